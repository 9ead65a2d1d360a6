"""One greedy step: short ADI runs at the worst parameters, added to the basis as one block.

A snapshot need not converge, since the estimator judges the basis as a whole.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.greedy.adi import AdiRun, adi
from pbt_mpi.greedy.estimators import Failure, Quantity
from pbt_mpi.greedy.gramians.estimator import error_equation_ports
from pbt_mpi.greedy.shifts import (
    ASSUMED_SPREAD,
    START_REPEATS,
    Plan,
    aimed_plan,
    corner_shifts,
    first_plan,
    is_resonant,
    sparing_plans,
    step_width,
)
from pbt_mpi.linalg.solver import join_columns
from pbt_mpi.lti.band import WHOLE_AXIS, Band
from pbt_mpi.parameters.affine import Point
from pbt_mpi.projections.bases.growth import Growth
from pbt_mpi.systems.system import System

# These constants only tune speed: the estimator judges whatever basis they give.
# New directions are dropped below a share of the largest that lies between these.
_FINEST_CUT, _COARSEST_CUT = 3e-3, 0.1
# Without parameters no other snapshot will bring the small directions.
_FINEST_SINGLE_CUT = 1e-5
# Steps are brief where the H∞ error comes more from the parameters than from the frequencies.
# They cut this much more coarsely.
_BRIEF_COARSENING = 2.0
# Without parameters a step aims this much further, since a near miss costs a whole further step.
_SINGLE_OVERSHOOT = 10.0
# Powers of a shift's rate that weigh its columns. With 0 they are a Gramian's factor, and with −½
# the states, to which the transfer function responds. Its bound needs the fast states too.
# Each comes with its importance.
_WEIGHTINGS = {Quantity.GRAMIANS: {0.0: 1.0}, Quantity.TRANSFER: {-0.5: 1.0, -0.25: 1.0, 0.0: 1.0}}
_BRIEF_WEIGHTINGS = {-0.5: 1.0, -0.25: 0.3, 0.0: 0.1}
# The error that a snapshot's solves may leave, as a share of the basis's.
_ROUGHNESS = 1e-3
# In the first step, the weight of the other parameters beside the centre.
_CORNER_WEIGHT = 0.03
# Inverse iteration for a kept pole: its steps, and its shift's distance over the pole and over the
# fastest pole. Any nearer, and the matrix would be singular at a double pole.
_MODE_ITERATIONS, _MODE_DISTANCE, _MODE_OFFSET = 4, 1e-4, 1e-6


class Snapshots:
    """Snapshots for the `quantity` that the estimator judges, in a `band`. All is collective."""

    def __init__(
        self,
        quantity: Quantity,
        parametric: bool,
        error_equation: bool,
        poll: Callable[[], None],
        tolerance: float = 0.0,
        band: Band = WHOLE_AXIS,
    ) -> None:
        # Small directions are better left to other parameters' snapshots, if there are any.
        self._finest_cut = _FINEST_CUT if parametric else _FINEST_SINGLE_CUT
        self._overshoot = 1.0 if parametric else _SINGLE_OVERSHOOT
        self._brief = parametric and quantity is Quantity.TRANSFER
        # A transfer function's error is quadratic in the basis's, so the solves may be rough.
        self._solve_error = _ROUGHNESS * tolerance**0.5 * (quantity is Quantity.TRANSFER)
        self._power = quantity.residual_power
        self._weightings = _BRIEF_WEIGHTINGS if self._brief else _WEIGHTINGS[quantity]
        self._error_equation, self._poll, self._band = error_equation, poll, band

    def start(self, growth: Growth, point: Point, dissipative: bool, others: list[Point]) -> None:
        """The first snapshot, with shifts across the whole spectrum.

        Each group that this leaves idle takes one of the `others`, with a single shift.
        """
        system, slowest = growth.snapshot_system, growth.add_static(point)
        if slowest is None:
            return
        fastest, backend = system.spectral_radius(point), system.backend
        rates = slowest if dissipative else ASSUMED_SPREAD * fastest, fastest
        plan = partial(first_plan, rates, self._band, self._brief, _port_count(system))
        groups, cut = _width(system), self._finest_cut / 10
        spare = groups - len(backend.comm.broadcast(plan(1))[0])
        if spare <= 0 or not others:
            shifts, repeats = backend.comm.broadcast(plan(groups))
            self._add(growth, [AdiRun(point, _ports(system, point), shifts)], repeats, cut)
            return
        # The first of the others takes the slowest shift over from the centre.
        others = others[: spare + 1]
        shifts, _ = backend.comm.broadcast(plan(groups + 1 - len(others)))
        runs = [AdiRun(point, _ports(system, point), shifts[1:])]
        for other, shift in zip(others, corner_shifts(shifts, len(others)), strict=True):
            runs.append(AdiRun(other, _ports(system, other), [shift], _CORNER_WEIGHT))
        # Such a start may be the only step. Resonances show in its smallest directions.
        cut = min(cut, _FINEST_SINGLE_CUT) if backend.strategy.costly_factors else cut
        self._add(growth, runs, START_REPEATS, cut)

    def add_modes(self, growth: Growth, point: Point, poles: Array) -> None:
        """The right and left vectors of these poles, as far as the ports reach them."""
        system, norm = growth.snapshot_system, growth.snapshot_norm
        offset = _MODE_OFFSET * system.spectral_radius(point)
        for pole in poles:
            shift = -(pole + max(_MODE_DISTANCE * abs(pole), offset))
            solve = system.factor([(point, shift if shift.imag else shift.real)])
            system.backend.stopwatch.counts["factorizations"] += 1
            primal, dual = _ports(system, point)
            for _ in range(_MODE_ITERATIONS):
                (both,) = solve([join_columns([primal, dual])], primal.shape[1])
                modes = growth.snapshot_of(both)
                lengths = np.hypot(norm.column_norms(modes.real), norm.column_norms(modes.imag))
                both = both / np.where(lengths > 0, lengths, 1.0)
                x, z = np.hsplit(both, [primal.shape[1]])
                primal, dual = system.E.apply(point, x), system.E.apply(point, z, True)
            modes = growth.snapshot_of(both)
            growth.enrich(join_columns([modes.real, modes.imag]), _COARSEST_CUT**3)

    def enrich(self, growth: Growth, failures: Sequence[Failure]) -> None:
        """At the worst of the `failures`, and at more of them the more groups there are."""
        backend, before = growth.system.backend, growth.basis.count
        ports, worst = _port_count(growth.snapshot_system), failures[0].evaluation
        groups = _width(growth.snapshot_system)
        failures = failures[:1] if self._error_equation else failures
        if self._brief:
            failures = [one._replace(excess=one.excess * growth.overshoot) for one in failures]
        cut = 0.1 * (failures[0].excess * self._overshoot) ** (-1 / self._power)
        # Real shifts reach a band's resonances only through all those below it, and a long run
        # amplifies kept poles.
        sparing = backend.strategy.costly_factors and not self._band.low
        if sparing and is_resonant(worst.poles) and not worst.kept_poles.size:
            evaluations = [failure.evaluation for failure in failures]
            plans = backend.comm.on_root(lambda: sparing_plans(evaluations, ports, groups))
            # Such a step costs far more than further vectors do.
            self._follow(growth, failures, plans, max(cut / 10, _FINEST_SINGLE_CUT))
            if growth.basis.count > before:
                return
        plans = backend.comm.on_root(lambda: self._plans(failures, ports, groups))
        cut = float(np.clip(cut, self._finest_cut, _COARSEST_CUT))
        self._follow(growth, failures, plans, cut * (_BRIEF_COARSENING if self._brief else 1.0))

    def _follow(
        self, growth: Growth, failures: Sequence[Failure], plans: list[Plan], cut: float
    ) -> None:
        taken = zip(failures, plans, strict=False)
        if runs := [self._run(growth, one.point, shifts) for one, (shifts, _) in taken if shifts]:
            self._add(growth, runs, max(repeats for _, repeats in plans), cut)

    def _plans(self, failures: Sequence[Failure], ports: int, groups: int) -> list[Plan]:
        """For the first of the `failures`, so that every group gets a shift."""

        def plan(failure: Failure, share: int) -> Plan:
            excess = failure.excess * self._overshoot
            return aimed_plan(failure.evaluation, excess, self._power, self._brief, ports, share)

        if len(failures) == 1:
            return [plan(failures[0], groups)]
        needed = len(plan(failures[0], 1)[0]) or groups
        if not self._brief or is_resonant(failures[0].evaluation.poles):
            failures = failures[: max(groups // needed, 1)]
            return [plan(failure, groups // len(failures)) for failure in failures]
        # A further parameter brings more than a further shift. Neighbours would ask for the same
        # ones, so they take turns.
        failures, plans = failures[: max(groups, needed)], []
        share = max(groups, needed) // len(failures)
        for k, failure in enumerate(failures):
            shifts, repeats = plan(failure, share)
            turns = max(-(-len(shifts) // share), 1)
            plans.append((shifts[k % turns :: turns], repeats))
        return plans

    def _run(self, growth: Growth, point: Point, shifts: list[complex]) -> AdiRun:
        if self._error_equation:
            return AdiRun(point, error_equation_ports(growth, point), shifts)
        return AdiRun(point, _ports(growth.snapshot_system, point), shifts)

    def _add(self, growth: Growth, runs: list[AdiRun], repeats: int, cut: float) -> None:
        system = growth.snapshot_system
        with (
            system.backend.stopwatch.phase("adi"),
            system.backend.strategy.rough(self._solve_error),
        ):
            adi(system, runs, repeats, self._poll)
        growth.enrich(self._weighted(growth, runs), cut)
        for run in runs:
            growth.regularise(run.point)

    def _weighted(self, growth: Growth, runs: list[AdiRun]) -> Array:
        """All factors' columns, each with the largest share that any weighting gives it."""
        factors = [(run.weight, side) for run in runs for side in run.factors() if side.rates.size]
        Z = join_columns([growth.snapshot_of(factor.Z) for _, factor in factors])
        powers, importances = np.array([*self._weightings.items()]).T[:, :, None]
        ends = np.cumsum([factor.rates.size for _, factor in factors])
        lengths, scales = np.split(growth.snapshot_norm.column_norms(Z), ends[:-1]), []
        for (weight, factor), own in zip(factors, lengths, strict=True):
            weights = factor.rates**powers
            totals = np.linalg.norm(weights * own, axis=1, keepdims=True)
            shares = importances * weights / np.where(totals > 0, totals, np.inf)
            scales.append(weight * shares.max(axis=0))
        return np.multiply(Z, np.concatenate(scales), out=Z)


def _width(system: System) -> int:
    return step_width(system.backend.group_count, system.B.first.shape[0], _port_count(system))


def _port_count(system: System) -> int:
    return int(system.B.first.shape[1] + system.Ct.first.shape[1])


def _ports(system: System, point: Point) -> tuple[Array, Array]:
    return system.B.at(point), system.Ct.at(point)
