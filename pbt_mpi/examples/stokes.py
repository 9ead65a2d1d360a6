"""Stokes flow in the unit square, by finite differences on a staggered grid.

The velocities are u on the inner vertical faces, then v on the inner horizontal faces. The
pressures are those of all cells but the last. In each group x runs fastest.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError


def state_count(cells: int) -> int:
    return 2 * cells * (cells - 1) + cells**2 - 1


def proper_matrices(cells: int) -> dict[str, Any]:
    """The model of Przybilla and Voigt, whose A holds only ∂²u/∂x² and ∂²v/∂y²."""
    matrices = _ports_and_gradient(cells)
    along, _ = _link_weights(cells)
    matrices["A"] = sp.block_diag(
        [_diffusion(cells, "x", along), _diffusion(cells, "y", along.T)], format="csr"
    )
    return matrices


def improper_matrices(cells: int) -> dict[str, Any]:
    """The same flow with a source in the last constraint and two pressures in the output."""
    pressures = cells**2 - 1
    B2, C2 = np.zeros((pressures, 1)), np.zeros((1, pressures))
    B2[-1] = C2[0, [0, -1]] = 1
    return proper_matrices(cells) | {"B2": B2, "C2": C2}


def region_matrices(cells: int) -> dict[str, Any]:
    """The no-slip Laplacian as A1 + … + A4: each link counts for the quadrant of its midpoint."""
    matrices = _ports_and_gradient(cells)
    along, across = _link_weights(cells)
    centres, faces = _centres(cells), np.arange(cells + 1) / cells
    inner = faces[1:-1]
    for number, (east, north) in enumerate([(0, 0), (1, 0), (0, 1), (1, 1)], start=1):
        u_x, u_y, v_x, v_y = (
            weights * np.outer((y >= 0.5) == north, (x >= 0.5) == east)
            for weights, x, y in [
                (along, centres, centres),
                (across, inner, faces),
                (across.T, faces, inner),
                (along.T, centres, centres),
            ]
        )
        matrices[f"A{number}"] = sp.block_diag(
            [
                _diffusion(cells, "x", u_x) + _diffusion(cells, "y", u_y),
                _diffusion(cells, "x", v_x) + _diffusion(cells, "y", v_y),
            ],
            format="csr",
        )
    return matrices


def _centres(cells: int) -> Array:
    return (np.arange(cells) + 0.5) / cells


def _link_weights(cells: int) -> tuple[Array, Array]:
    """Weights, indexed [y, x], of the links between neighbouring u in x and in y."""
    across = np.ones((cells + 1, cells - 1))
    # These links end at a wall half a cell away.
    across[[0, -1]] = 2
    return np.ones((cells, cells)), across


def _differences(axis: str, shape: tuple[int, ...]) -> Any:
    """Map values to their differences over the links of `shape`, with zero beyond both ends."""
    rows, columns = shape
    links = columns if axis == "x" else rows
    line = sp.eye(links, links - 1) - sp.eye(links, links - 1, -1)
    factors = (sp.identity(rows), line) if axis == "x" else (line, sp.identity(columns))
    return sp.kron(*factors, format="csr")


def _diffusion(cells: int, axis: str, weights: Array) -> Any:
    differences = _differences(axis, weights.shape)
    return -(cells**2) * (differences.T @ sp.diags(weights.ravel()) @ differences)


def _ports_and_gradient(cells: int) -> dict[str, Any]:
    x, y = (grid.ravel() for grid in np.meshgrid(np.arange(1, cells) / cells, _centres(cells)))
    force = 100 * (0.9 - x) / 0.8 * np.sin(np.pi * (y - 0.1) / 0.2)
    force[~((x > 0.1) & (x < 0.9) & (y > 0.1) & (y < 0.3))] = 0
    sensor = 10 / cells**2 * (0.9 - y) / 0.5
    sensor[~((x > 0.4) & (x < 0.6) & (y > 0.4) & (y < 0.9))] = 0
    if not (force.any() and sensor.any()):
        raise InputError(
            f"size {cells} puts no grid point inside the input or the output region: "
            f"use {cells + 1}"
        )
    divergence = sp.hstack([_differences(axis, (cells, cells)) for axis in "xy"], format="csr")
    return {
        "G": cells * divergence[:-1].T,
        "B": np.pad(force, (0, force.size))[:, None],
        "C": np.pad(sensor, (0, sensor.size))[None, :],
    }
