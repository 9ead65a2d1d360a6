"""One greedy step: a short ADI run at the worst parameter, added to the basis.

A snapshot need not converge, since the estimator judges the basis as a whole.
"""

from collections.abc import Callable

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.basis.projection import Projection
from pbt_mpi.bounds.case import Case
from pbt_mpi.bounds.split import split_poles
from pbt_mpi.lyapunov.adi import AdiFactor, adi
from pbt_mpi.lyapunov.shifts import aimed_shifts, clear_of, spread_shifts
from pbt_mpi.parallel.inner_product import InnerProduct
from pbt_mpi.parallel.solver import join_columns
from pbt_mpi.parameters.affine import Point
from pbt_mpi.small.band import WHOLE_AXIS, Band
from pbt_mpi.systems.system import System
from pbt_mpi.training.estimators import Evaluation, Quantity, residual_factors

# These constants only tune speed: the estimator judges whatever basis they give.
# How often a factorisation is used, and how many a step makes if there are no resonances.
_REPEATS, _SHIFTS_PER_STEP = 4, 6
# New directions are dropped below a share of the largest that lies between these.
_FINEST_CUT, _COARSEST_CUT = 3e-3, 0.1
# Without parameters no other snapshot will bring the small directions.
_FINEST_SINGLE_CUT = 1e-5
# Without an energy to tell the slowest rate, the start covers this share of the fastest.
_ASSUMED_SPREAD = 1e-5
# Steps are brief where the H∞ error comes more from the parameters than from the frequencies.
_BRIEF_REPEATS, _BRIEF_SHIFTS_PER_STEP, _BRIEF_COARSENING = 3, 2, 2.0
# Elsewhere the start does most of the work, and a second step would cost more than these.
_START_REPEATS = 6
# Its shifts' distance in decades. The second is for so many ports that the solves outweigh a
# factorisation.
_DECADES, _CLOSE_DECADES, _MANY_PORTS = 1.5, 1.2, 8
# Without parameters a step aims this much further, since a near miss costs a whole further step.
_SINGLE_OVERSHOOT = 10.0
_ERROR_EQUATION_RANK = 12
# Powers of a shift's rate that weigh its columns. With 0 they are a Gramian's factor, and with −½
# the states, to which the transfer function responds. Its bound needs the fast states too.
# Each comes with its importance.
_WEIGHTINGS = {Quantity.GRAMIANS: {0.0: 1.0}, Quantity.TRANSFER: {-0.5: 1.0, -0.25: 1.0, 0.0: 1.0}}
_BRIEF_WEIGHTINGS = {-0.5: 1.0, -0.25: 0.3, 0.0: 0.1}
# About the most vectors that one step adds.
_MOST_NEW = 500
# The error that a snapshot's solves may leave, as a share of the basis's.
_ROUGHNESS = 1e-3
# Inverse iteration for a kept pole: its steps, and its shift's distance over the pole and over the
# fastest pole. Any nearer, and the matrix would be singular at a double pole.
_MODE_ITERATIONS, _MODE_DISTANCE, _MODE_OFFSET = 4, 1e-4, 1e-6


class Snapshots:
    """Snapshots for the `quantity` that the estimator judges, in a `band`."""

    def __init__(
        self,
        quantity: Quantity,
        parametric: bool,
        error_equation: bool,
        poll: Callable[[], None],
        tolerance: float = 0.0,
        band: Band = WHOLE_AXIS,
    ) -> None:
        # A transfer function's error is quadratic in the basis's, so the solves may be rough.
        self._solve_error = _ROUGHNESS * tolerance**0.5 * (quantity is Quantity.TRANSFER)
        # Small directions are better left to other parameters' snapshots, if there are any.
        self._finest_cut = _FINEST_CUT if parametric else _FINEST_SINGLE_CUT
        self._overshoot = 1.0 if parametric else _SINGLE_OVERSHOOT
        self._brief = parametric and quantity is Quantity.TRANSFER
        self._power = quantity.residual_power
        self._weightings = _BRIEF_WEIGHTINGS if self._brief else _WEIGHTINGS[quantity]
        self._error_equation, self._poll, self._band = error_equation, poll, band

    def start(self, system: System, projection: Projection, point: Point, certified: bool) -> None:
        """Collective. The first snapshot, with shifts across the whole spectrum."""
        team, slowest = system.backend.team, self._add_static(system, projection, point)
        if slowest is None:
            return
        ports, high = (system.B.at(point), system.Ct.at(point)), system.spectral_radius(point)
        low = slowest if certified else _ASSUMED_SPREAD * high
        if self._band.bounded:
            high = min(high, 4 * self._band.high)
            low = max(min(low, _ASSUMED_SPREAD**0.5 * high), self._band.low / 2)
        repeats = _REPEATS if self._brief else _START_REPEATS
        close = not self._brief and sum(port.shape[1] for port in ports) >= _MANY_PORTS
        decades, groups = _CLOSE_DECADES if close else _DECADES, system.backend.group_count
        top = high / 4 if self._brief else high
        plan = team.broadcast(spread_shifts(2 * low, top, decades, groups, repeats))
        self._add(system, projection, point, ports, *plan, self._finest_cut / 10)

    def add_modes(self, system: System, projection: Projection, point: Point, poles: Array) -> None:
        """Collective. The right and left vectors of these poles, as far as the ports reach them."""
        norm, offset = projection.basis.product, _MODE_OFFSET * system.spectral_radius(point)
        for pole in poles:
            shift = -(pole + max(_MODE_DISTANCE * abs(pole), offset))
            solve = system.factor(point, [shift if shift.imag else shift.real])
            system.backend.stopwatch.counts["factorizations"] += 1
            primal, dual = system.B.at(point), system.Ct.at(point)
            for _ in range(_MODE_ITERATIONS):
                (both,) = solve(primal, dual)
                lengths = np.hypot(norm.column_norms(both.real), norm.column_norms(both.imag))
                both = both / np.where(lengths > 0, lengths, 1.0)
                x, z = np.hsplit(both, [primal.shape[1]])
                primal, dual = system.E.apply(point, x), system.E.apply(point, z, True)
            projection.enrich(join_columns([both.real, both.imag]), _COARSEST_CUT**3)

    def enrich(
        self,
        system: System,
        projection: Projection,
        point: Point,
        evaluation: Evaluation,
        excess: float,
        coercivity: float | None,
    ) -> None:
        """Collective. `excess` is the factor by which the estimate must still fall."""
        ports = system.B.at(point), system.Ct.at(point)
        excess *= self._overshoot
        port_count, groups = sum(port.shape[1] for port in ports), system.backend.group_count
        shifts, repeats = system.backend.team.on_root(
            lambda: self._plan(evaluation, excess, port_count, groups)
        )
        if self._error_equation:
            ports = _error_equation_ports(system, projection, point, coercivity)
        cut = float(np.clip(0.1 * excess ** (-1 / self._power), self._finest_cut, _COARSEST_CUT))
        if self._brief:
            cut *= _BRIEF_COARSENING
        if shifts:
            self._add(system, projection, point, ports, shifts, repeats, cut)

    def _plan(
        self, evaluation: Evaluation, excess: float, port_count: int, groups: int
    ) -> tuple[list[complex], int]:
        """The shifts, and how often to use each."""
        poles, repeats, most = evaluation.poles, _REPEATS, _SHIFTS_PER_STEP
        if np.any(np.abs(poles.imag) > 2 * np.abs(poles.real)):
            # Each resonance wants a shift of its own, so let the basis double.
            most = max(most, min(len(poles), _MOST_NEW) // (2 * _REPEATS * port_count))
        elif self._brief:
            repeats, most = _BRIEF_REPEATS, _BRIEF_SHIFTS_PER_STEP
        profile = evaluation.profile * (2 * excess / (evaluation.profile.max() or 1.0))
        target = poles, evaluation.frequencies, profile
        needed = len(aimed_shifts(*target, self._power * repeats, 1, most))
        # Idle groups take further shifts, which are then used less often.
        count = max(-(-needed // groups) * groups, 1)
        repeats = max(2, -(-needed * repeats // count))
        shifts = aimed_shifts(*target, self._power * repeats, count, count)
        return clear_of(evaluation.kept_poles, shifts), repeats

    def _add(
        self,
        system: System,
        projection: Projection,
        point: Point,
        ports: tuple[Array, Array],
        shifts: list[complex],
        repeats: int,
        cut: float,
    ) -> None:
        with (
            system.backend.stopwatch.phase("adi"),
            system.backend.strategy.rough(self._solve_error),
        ):
            factors = adi(system, point, ports, shifts, repeats, self._poll)
        self._absorb(projection, factors, cut)

    def _add_static(self, system: System, projection: Projection, point: Point) -> float | None:
        """Add the ports' representers. Returns their slowest rate, or None if they are zero."""
        norm, team = projection.basis.product, system.backend.team
        static = norm.riesz(join_columns([system.B.at(point), system.Ct.at(point)]))
        lengths = norm.column_norms(static)
        if not lengths.any():
            return None
        static = static[:, lengths > 0] / lengths[lengths > 0]
        projection.enrich(static, 1e-6)
        return 1 / (float(np.diag(team.dot(static, system.E.apply(point, static))).max()) or 1.0)

    def _absorb(self, projection: Projection, factors: list[AdiFactor], cut: float) -> None:
        projection.enrich(self._weighted(projection.basis.product, factors), cut)

    def _weighted(self, norm: InnerProduct, factors: list[AdiFactor]) -> Array:
        """Both sides' columns, each with the largest share that any weighting gives it."""
        powers, importances = np.array([*self._weightings.items()]).T[:, :, None]
        sides = []
        for factor in factors:
            weights = factor.rates**powers
            totals = np.linalg.norm(weights * norm.column_norms(factor.Z), axis=1, keepdims=True)
            sides.append(
                factor.Z
                * (importances * weights / np.where(totals > 0, totals, np.inf)).max(axis=0)
            )
        return join_columns(sides)


def _error_equation_ports(
    system: System, projection: Projection, point: Point, coercivity: float | None
) -> tuple[Array, Array]:
    """The left factors B_l of both error equations, whose right sides are B_l B_rᵀ.

    The paper's B_l = [A Z, E Z, B] has rank 2r + m. Compressed by the residual's eigenvectors,
    B_r is B_l with some signs changed, so one ADI run gives both factors of the error.
    """
    case = Case(point, projection.galerkin().at(point), coercivity)

    def weights(dual: bool) -> list[Array]:
        galerkin, decomposition = case.first_order, split_poles(case).decomposition
        Z = decomposition.gramian_factor(dual)
        AZ, EZ, B = residual_factors(galerkin.dual if dual else galerkin.primal, Z)
        values, vectors = np.linalg.eigh(AZ @ EZ.T + EZ @ AZ.T + B @ B.T)
        keep = np.argsort(-np.abs(values))[:_ERROR_EQUATION_RANK]
        keep = keep[np.abs(values[keep]) >= 1e-3 * np.abs(values).max()]
        U = vectors[:, keep] / np.sqrt(np.maximum(np.abs(values[keep]), 1e-300))
        return [Z @ (EZ.T @ U), Z @ (AZ.T @ U), B.T @ U]

    ports = []
    for dual, port in ((False, system.B), (True, system.Ct)):
        for_A, for_E, for_B = system.backend.team.on_root(lambda dual=dual: weights(dual))  # type: ignore[misc]
        ports.append(
            system.A.apply(point, projection.basis.combine(for_A), dual)
            + system.E.apply(point, projection.basis.combine(for_E), dual)
            + port.at(point) @ for_B
        )
    return ports[0], ports[1]
