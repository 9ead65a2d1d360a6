"""Diagonal scalings by powers of two, which change no digit. Every function is collective."""

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.parallel.matrix import RowMatrix
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.systems.system import Parts

_SWEEPS = 300


def power_of_two(values: Array) -> Array:
    usable = np.isfinite(values) & (values > 0)
    return np.exp2(np.round(np.log2(np.where(usable, values, 1.0)) + 0.01))


def scale_symmetrically(parts: Parts, reference: str, center: Point) -> Parts:
    """Scale states by congruence so that `reference` has a diagonal near 1, and G's columns."""
    backend = parts[reference].first.backend
    team = backend.team
    diagonal = team.join(parts[reference].map(RowMatrix.diagonal).at(center))
    states = 1 / power_of_two(np.sqrt(np.abs(diagonal)))
    sides: dict[str, tuple[Array, Array | None]] = dict.fromkeys(("B", "Ct"), (states, None))
    sides |= dict.fromkeys("EAMDK", (states, states))
    if "G" in parts:
        sums = parts["G"].at(center).scaled(states, None).T.row_sums
        multipliers = 1 / power_of_two(team.join(sums))
        sides |= {"G": (states, multipliers)} | dict.fromkeys(("B2", "C2t"), (multipliers, None))
    scaled = {name: _scaled(form, *sides[name]) for name, form in parts.items()}
    units = RowMatrix.identity(backend, len(states)).scaled(states, states)
    return scaled | {"units": Affine.constant(units)}


def typical_rate(E: RowMatrix, A: RowMatrix) -> float:
    """The geometric mean of |a_ij / e_ij|, which no diagonal scaling changes."""
    team, reciprocal = E.backend.team, E.local.copy()
    reciprocal.data = 1 / reciprocal.data
    ratios = np.abs(A.local.multiply(reciprocal).data)
    ratios = ratios[ratios > 0]
    total, count = team.sum([np.log(ratios).sum(), len(ratios)])
    if count:
        return float(np.exp(total / count))
    return (A.largest() or 1.0) / (E.largest() or 1.0)


def equilibrate(parts: Parts, center: Point, responses: tuple[Array, Array] | None = None) -> Parts:
    """Scale rows and columns of a whole pencil so that |A| + ω|E| is nearly doubly stochastic.

    `responses` are the local sizes of each state when driven by the inputs and when seen from
    the outputs. They tie down the scale of states that the matrices alone leave free.
    """
    E, A = (parts[name].at(center) for name in "EA")
    team, sizes = A.backend.team, abs(A) + abs(E) * typical_rate(E, A)
    squares = RowMatrix(A.backend, sizes.local.multiply(sizes.local), sizes.shape)
    right = np.ones((sizes.local.shape[0], 1))
    driven, seen = (0 * right, 0 * right) if responses is None else (r**2 for r in responses)
    for _ in range(_SWEEPS):
        left = 1 / np.maximum(squares @ right, 1e-200)
        pull = np.maximum(squares.T @ left + seen, 1e-200)
        previous, right = right, (1 + np.sqrt(1 + 4 * pull * driven)) / (2 * pull)
        if team.largest(np.log(right / previous)) < 0.05:
            break
    rows, columns = (power_of_two(np.sqrt(team.join(side[:, 0]))) for side in (left, right))
    sides = {"B": (rows, None), "Ct": (columns, None), "E": (rows, columns), "A": (rows, columns)}
    sides |= {"Pl": (rows, 1 / rows), "Pr": (1 / columns, columns)}
    return {name: _scaled(form, *sides[name]) for name, form in parts.items() if name in sides}


def _scaled(form: Affine, left: Array, right: Array | None) -> Affine:
    return form.map(lambda term: term.scaled(left, right))
