"""Which real shifts the series takes, and when it is done or given up. All of it is collective."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.expansion.iteration import Iteration
from pbt_mpi.greedy.adi import factor_shifts
from pbt_mpi.greedy.estimators import Goal
from pbt_mpi.greedy.shifts import spread_shifts
from pbt_mpi.lti.band import WHOLE_AXIS
from pbt_mpi.lti.cascade import CascadeSystem, cascade_response
from pbt_mpi.lti.nodes import spectral_peak
from pbt_mpi.projections.explicit import ExplicitModel, pencil_of
from pbt_mpi.projections.projected_model import Calibration, ProjectionError
from pbt_mpi.systems.preparation.prepared import Prepared
from pbt_mpi.systems.structures.ode import DissipativeOde

# These only tune speed: the remainder's bound judges whatever series they give.
# The shifts' distance in decades. The outer ones lie so many times inside the spectrum.
_DECADES, _INSET = 1.25, 2.0
# A basis is quicker beyond so many steps, or states of the series, or this share of the system's.
_MOST_STEPS, _MOST_STATES, _SHARE_OF_STATES = 300, 2500, 0.25
# A further sweep reaches so many times further at both ends.
_MOST_SWEEPS, _WIDENING = 3, 4.0
# Over the tolerance: what the remainder aims at, and the most that rounding may add, in all and in
# one step without a correction.
_AIM, _MOST_ROUNDING, _STEP_ROUNDING = 0.5, 6.0, 0.05
# Likewise, the least Hankel singular value that is found.
_RESOLUTION = 0.03
# The first guess of the gain is at least this share of the largest that the ports allow.
_LEAST_GUESS = 1e-3
# In the second half of the last shift's steps, the remainder is measured after so many.
_STEPS_UNMEASURED = 4


class Unsuited(Exception):
    """A basis serves this system better."""


@dataclass(eq=False)
class Series(ExplicitModel):
    remedy = "rounding allows no less for this system"

    system: CascadeSystem
    found: ProjectionError
    port_norms: list[Array]

    def error(self) -> ProjectionError:
        return self.found

    @property
    def unresolved_tail(self) -> float:
        return self.system.unresolved_tail

    @property
    def port_coordinates(self) -> list[Array]:
        return self.port_norms


def expand(prepared: Prepared, goal: Goal, report: Callable[[int, float], None]) -> Series | None:
    """None where a basis is needed. `report` hears the size and the estimate after each sweep."""
    structure = prepared.structure
    system = structure.system
    if not isinstance(system, DissipativeOde) or structure.scope.band != WHOLE_AXIS:
        return None
    # A basis needs fewer solves, and they may be rougher.
    if system.backend.strategy.costly_solves or prepared.needs_check or prepared.sampling:
        return None
    try:
        with (
            system.backend.stopwatch.phase("adi"),
            system.backend.strategy.rough(goal.tolerance),
        ):
            return _Expansion(prepared, goal).run(report)
    except Unsuited:
        return None


class _Expansion:
    def __init__(self, prepared: Prepared, goal: Goal) -> None:
        self._structure, self._goal = prepared.structure, goal
        self._system = system = prepared.structure.system
        self._comm, ports = system.backend.comm, min(prepared.algebraic.feedthrough.first.shape)
        self._most_steps = min(
            _MOST_STEPS, min(_MOST_STATES, _SHARE_OF_STATES * system.size) / ports
        )
        if self._most_steps < -math.log(goal.tolerance):
            raise Unsuited
        # A constant can at most halve the norm.
        self._share = 0.5 if any(D.any() for D in prepared.algebraic.feedthrough.values()) else 1.0
        self._iteration = Iteration(prepared.structure)
        # The peak gain: a guess at first, and then the largest that the series shows.
        largest = self._iteration.driven * self._iteration.seen
        self._gain = max(self._iteration.static_gain, _LEAST_GUESS * largest)
        self._remainder = largest

    def run(self, report: Callable[[int, float], None]) -> Series:
        iteration, system = self._iteration, self._system
        if not 0 < self._remainder < np.inf:
            raise Unsuited
        self._require_little_rounding()
        low, high = 1 / iteration.time_constant, system.spectral_radius(system.center)
        for _ in range(_MOST_SWEEPS):
            self._sweep(low, high)
            figure = self._remainder + iteration.rounding
            report(len(iteration.rates) * iteration.residual.shape[1], figure / self._gain)
            if self._remainder <= self._allowed:
                return self._series()
            low, high = low / _WIDENING, high * _WIDENING
        raise Unsuited

    def _sweep(self, low: float, high: float) -> None:
        """From slow to fast, so that what is left in all bounds what is left at each rate."""
        iteration, system, backend = self._iteration, self._system, self._system.backend
        shifts = spread_shifts(_INSET * low, high / _INSET, _DECADES, backend.group_count, 1)[0]
        rates, grid = -np.real(shifts), np.geomspace(low, high, 8 * len(shifts))
        gains, left = _damping(rates, grid, iteration.skewness), np.full(len(grid), np.inf)
        for first in range(0, len(rates), backend.group_count):
            own, later = np.split(np.arange(first, len(rates)), [backend.group_count])
            left = np.minimum(left, np.log(self._remainder))
            # These shifts answer for the rates up to their neighbours, and count on later ones
            # being used as often. A miss further back would take them far too many steps.
            near = (rates[:first].max(initial=0) <= grid) & (grid <= rates[later].min(initial=high))
            needed = (left - np.log(_AIM * self._allowed)) / gains[first:].sum(axis=0)
            most = self._comm.broadcast(needed[near].max(initial=0.0))
            if not len(iteration.rates) + most * (len(rates) - first) <= self._most_steps:
                raise Unsuited
            # The fastest pole is only roughly known, so the last shift may go on for longer.
            repeats = max(math.ceil(most), 1) * (1 if later.size else 2)
            solve = factor_shifts(system, [(system.center, -rate) for rate in rates[own]])
            for done in range(1, repeats + 1):
                iteration.advance(rates[own], solve, _STEP_ROUNDING * self._allowed)
                self._require_little_rounding()
                may_end = not later.size and 2 * done >= most
                if done == repeats or (may_end and not done % _STEPS_UNMEASURED):
                    self._measure()
                    if self._remainder <= self._allowed:
                        return
            left -= repeats * gains[own].sum(axis=0)

    def _measure(self) -> None:
        iteration = self._iteration
        rates, coefficients = np.array(iteration.rates), np.array(iteration.coefficients)
        gain = spectral_peak(cascade_response(rates, coefficients, np.unique([0.0, *rates])))
        self._gain, self._remainder = self._comm.broadcast((gain, iteration.remainder()))
        self._require_little_rounding()

    def _require_little_rounding(self) -> None:
        if self._comm.any(not self._iteration.rounding < _MOST_ROUNDING * self._allowed):
            raise Unsuited

    @property
    def _allowed(self) -> float:
        """The goal, as an absolute error."""
        return self._goal.tolerance * min(self._share * self._gain, self._goal.largest_norm)

    def _series(self) -> Series:
        iteration, none = self._iteration, np.zeros(0)
        terms = np.array(iteration.rates), np.array(iteration.coefficients)
        cascade = CascadeSystem(*terms, _RESOLUTION * self._allowed)
        figures = self._remainder, iteration.rounding, self._gain
        error = ProjectionError(*figures, False, none, none, cascade.poles)
        ports = [np.array(iteration.driven), np.array(iteration.seen)]
        place = self._system.center, pencil_of(cascade), self._structure.scope
        return Series(*place, Calibration(), True, cascade, error, ports)


def _damping(rates: Array, grid: Array, skewness: float) -> Array:
    """By rate and size of a pole, −log of the factor that one step leaves at the sector's edge."""
    ratios, cosine = grid / rates[:, None], 1 / np.hypot(1.0, skewness)
    # A pole may lie anywhere between the grid's points, so none counts as met exactly.
    return np.arctanh(np.minimum(2 * cosine / (ratios + 1 / ratios), 0.99))
