"""Projected low-rank ADI for both Gramians, with several shifts factored at the same time.

For shifts p_j and a residual factor W, the solves V_j = (A + p_j E)⁻¹W satisfy
A V + E V S = W ℓᵀ, with S real and block diagonal. With SᵀK + K S = −ℓℓᵀ and K = RᵀR, the
Gramian's factor gains V R⁻¹ and W gains E V K⁻¹ℓ. That equals one ADI step for each shift in
turn, a complex shift standing for its conjugate pair. The solves apply the projectors.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from pbt_mpi.arrays import Array, inverse_root, tall_product
from pbt_mpi.errors import NumericalError
from pbt_mpi.linalg.backend import SingularMatrix
from pbt_mpi.linalg.solver import join_columns
from pbt_mpi.parameters.affine import Point
from pbt_mpi.systems.system import Shifted, ShiftedSolver, System


@dataclass(frozen=True)
class AdiFactor:
    """P ≈ Z Zᵀ with the Lyapunov residual W Wᵀ. `rates` holds −2 Re p for each column of Z."""

    Z: Array
    W: Array
    rates: Array


class AdiRun:
    """The iteration at one parameter, on the right sides B and Ct in `ports`."""

    def __init__(
        self,
        point: Point,
        ports: tuple[Array, Array],
        shifts: Sequence[complex],
        weight: float = 1.0,
    ) -> None:
        """`weight` says how much its snapshot counts beside others."""
        self.weight = weight
        self.point, self.shifts, self.residuals = point, sorted(shifts, key=abs), list(ports)
        self._columns: list[list[Array]] = [[], []]
        self._rates: list[Array] = []

    def advance(self, shifts: Sequence[complex], solutions: list[Array]) -> list[Array]:
        """One step for each shift, whose solutions for the present residuals are given.

        Returns, for each side, the block whose product with E that residual has yet to gain.
        """
        to_factor, to_residual, rates = _step_weights(tuple(shifts))
        inputs, updates = self.residuals[0].shape[1], []
        for side, part in enumerate((slice(None, inputs), slice(inputs, None))):
            V = _real_columns([x[:, part] for x in solutions], shifts)
            ports = np.eye(self.residuals[side].shape[1])
            self._columns[side].append(tall_product(V, np.kron(to_factor, ports)))
            updates.append(tall_product(V, np.kron(to_residual, ports)))
        self._rates.append(rates)
        return updates

    def factors(self) -> list[AdiFactor]:
        """Of the controllability Gramian and of the observability Gramian."""
        rates = np.concatenate(self._rates)
        return [
            AdiFactor(join_columns(Z), W, np.repeat(rates, W.shape[1]))
            for Z, W in zip(self._columns, self.residuals, strict=True)
        ]


def adi(
    system: System,
    runs: Sequence[AdiRun],
    repeats: int,
    between_shifts: Callable[[], None] = lambda: None,
) -> None:
    """Collective. Use each shift `repeats` times."""
    inputs = runs[0].residuals[0].shape[1]
    for batches in _rounds(runs, system.backend.group_count):
        between_shifts()
        solve = factor_shifts(system, [(run.point, p) for run, shifts in batches for p in shifts])
        for _ in range(repeats):
            sides = [
                side
                for run, shifts in batches
                for side in [join_columns(run.residuals)] * len(shifts)
            ]
            solutions = iter(solve(sides, inputs))
            updates = [run.advance(ps, [next(solutions) for _ in ps]) for run, ps in batches]
            _update_residuals(system, [run for run, _ in batches], updates)
    if not np.isfinite(
        system.backend.comm.norm(np.hstack([W for run in runs for W in run.residuals]))
    ):
        raise NumericalError("ADI diverged, which means that the system is unstable")


def _rounds(runs: Sequence[AdiRun], groups: int) -> Iterator[list[tuple[AdiRun, list[complex]]]]:
    """The shifts of each run that are factored at once, with at most one for each group."""
    for start in range(0, len(runs), groups):
        together, count = runs[start : start + groups], 1
        while sum(len(run.shifts[::count]) for run in together) > groups:
            count += 1
        for k in range(count):
            # Taking every k-th shift keeps those of one round apart, and so K well conditioned.
            yield [(run, shifts) for run in together if (shifts := run.shifts[k::count])]


def _update_residuals(system: System, runs: list[AdiRun], updates: list[list[Array]]) -> None:
    points = [run.point for run in runs]
    for side, blocks in enumerate(zip(*updates, strict=True)):
        for run, image in zip(runs, system.E.apply_each(points, blocks, bool(side)), strict=True):
            run.residuals[side] = run.residuals[side] + image


def factor_shifts(system: System, samples: list[Shifted]) -> ShiftedSolver:
    system.backend.stopwatch.counts["factorizations"] += len(samples)
    try:
        return system.factor(samples)
    except SingularMatrix as error:
        point, shift = samples[0]
        raise NumericalError(
            f"ADI failed with the shift p = {shift:.3g} at {point.domain.format(point.mu)}, "
            f"where the system may be unstable: {error}"
        ) from error


def _real_columns(solutions: list[Array], shifts: Sequence[complex]) -> Array:
    pairs = zip(solutions, shifts, strict=True)
    return join_columns([part for V, p in pairs for part in (V.real, V.imag)[: 2 if p.imag else 1]])


@lru_cache
def _step_weights(shifts: tuple[complex, ...]) -> tuple[Array, Array, Array]:
    """R⁻¹, K⁻¹ℓ, and −2 Re p for each column."""
    # K is the Gram matrix of the functions Re(c exp(pt)). A Lyapunov solver would lose the slow
    # shifts' entries beside a very fast one.
    p, c = np.array([(p, c) for p in shifts for c in (1, -1j)[: 2 if p.imag else 1]], complex).T
    alike = np.outer(c, c) / np.add.outer(p, p)
    conjugate = np.outer(c, c.conj()) / np.add.outer(p, p.conj())
    K, ell = -(alike + conjugate).real / 2, c.real[:, None]
    try:
        inverse = inverse_root((K + K.T) / 2)
    except np.linalg.LinAlgError as error:
        raise NumericalError(
            f"ADI failed with the shift p = {shifts[0]:.3g}, which rounding cannot tell from the "
            "imaginary axis: the system is too stiff or too lightly damped"
        ) from error
    return inverse, inverse @ (inverse.T @ ell), -2 * p.real
