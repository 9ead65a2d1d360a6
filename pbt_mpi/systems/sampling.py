"""The full transfer function at given frequencies, split across the groups of ranks."""

from collections.abc import Iterator

import numpy as np

from pbt_mpi.arrays import EPS, Array
from pbt_mpi.parallel.backend import Backend
from pbt_mpi.parallel.compensated import SplitMatrix
from pbt_mpi.parallel.solver import Factors, join_columns
from pbt_mpi.parameters.affine import Point
from pbt_mpi.systems.system import Pencil, System

# Refinement ends once the error that is left, by its rate so far, is below this share.
_REFINED, _MOST_CORRECTIONS = 1e-13, 4


def full_response(
    system: System, point: Point, frequencies: Array, ports: tuple[Array, Array] | None = None
) -> Array:
    """Collective. Ctᵀ (iωE − A)⁻¹ B of the whole pencil without D, or the same for (B, Ct)."""
    pencil, dot = system.pencil, system.backend.team.dot
    B, Ct = ports or (pencil.B.at(point).dense(), pencil.Ct.at(point).dense())
    with system.backend.scope() as backend:
        batches = _factored(pencil, point, frequencies, backend)
        return np.array(
            [
                dot(Ct, x + 0j)
                for batch, factors in batches
                for x in factors.solve_each([B] * len(batch))
            ]
        )


def corrected_response(system: System, point: Point, frequencies: Array) -> Array:
    """Collective. `full_response`, accurate even where the entries of Ex or Ax cancel.

    Rounding iωE − A alone can move a sharp resonance by a fair share of its width. So the solutions
    are corrected by residuals whose products are exact.
    """
    pencil, team, responses = system.pencil, system.backend.team, list[Array]()
    B, Ct = pencil.B.at(point).dense(), pencil.Ct.at(point).dense()
    with system.backend.scope() as backend:
        E, A = (
            SplitMatrix(form.at(point).on(backend), np.ones(form.first.shape[0]))
            for form in (pencil.E, pencil.A)
        )

        def remainder(residual: Array, x: Array, omega: float) -> Array:
            parts = join_columns([x.real, x.imag])
            real, imaginary = np.hsplit(A.product(parts) - 1j * omega * E.product(parts), 2)
            return residual + real + 1j * imaginary

        for batch, factors in _factored(pencil, point, frequencies, backend):
            residuals, changes = [B + 0j] * len(batch), list[Array]()
            while True:
                states = factors.solve_each(residuals)
                changes.append(team.broadcast(np.array([team.dot(Ct, x) for x in states])))
                if len(changes) > _MOST_CORRECTIONS or _has_settled(changes):
                    break
                residuals = list(map(remainder, residuals, states, batch))
            responses.extend(np.sum(changes, axis=0))
    return np.array(responses)


def _has_settled(changes: list[Array]) -> bool:
    sizes = np.linalg.norm(changes, axis=(2, 3))
    return len(sizes) > 1 and bool(np.all(sizes[-1] ** 2 <= _REFINED * sizes[-2] * sizes[0]))


def _factored(
    pencil: Pencil, point: Point, frequencies: Array, backend: Backend
) -> Iterator[tuple[Array, Factors]]:
    """As many frequencies at a time as there are groups."""
    solver = pencil.solver(backend)
    for start in range(0, len(frequencies), solver.width):
        batch = frequencies[start : start + solver.width]
        yield batch, solver.factor([pencil.weights(point, 1j * omega) for omega in batch])


def solve_rounding(system: System, point: Point, omega: float) -> float:
    """Collective. How far a computed Cᵀx may be from H(iω), to first order.

    The error is zᵀr for the dual solution z and the residual r, which is itself rounded.
    """
    pencil, team = system.pencil, system.backend.team
    E, A = pencil.E.at(point), pencil.A.at(point)
    B, Ct = pencil.B.at(point).dense(), pencil.Ct.at(point).dense()
    with system.backend.scope() as backend:
        solver = pencil.solver(backend)
        factors = solver.factor([pencil.weights(point, 1j * omega)])
        x, z = np.hsplit(factors.solve_each([join_columns([B, Ct])], B.shape[1])[0], [B.shape[1]])
    real = B + A @ x.real + omega * (E @ x.imag)
    imaginary = A @ x.imag - omega * (E @ x.real)
    sizes = np.abs(B) + abs(A) @ np.abs(x) + omega * (abs(E) @ np.abs(x))
    residual = 2 * np.hypot(real, imaginary) + (4 * EPS + system.settings.asymmetry) * sizes
    return float(np.linalg.norm(team.dot(np.abs(z), residual), 2))
