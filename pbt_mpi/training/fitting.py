"""What `reduce` does where no basis is accurate enough.

It samples the response and fits a system to that. See docs/fitting.md.
"""

from typing import Any

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import NumericalError
from pbt_mpi.models.findings import WORTHLESS
from pbt_mpi.models.fitted import Fitted
from pbt_mpi.small.local_poles import LocalPoles, local_poles, windows
from pbt_mpi.small.nodes import spectral_peak
from pbt_mpi.small.polynomial import Polynomial, fitted_terms
from pbt_mpi.small.rational_fit import fit_response
from pbt_mpi.small.singular import top_frequency
from pbt_mpi.systems.sampling import corrected_response, solve_rounding
from pbt_mpi.training.estimators import Goal
from pbt_mpi.training.greedy import Outcome
from pbt_mpi.training.preparation import Prepared
from pbt_mpi.training.stalls import OUT_OF_STEPS

# A relative estimate above this is poor, for a basis and for a fit.
_POOR = 1e-4
# Balancing more states takes many minutes. Beyond any of these limits, the least Hankel singular
# value that counts is raised tenfold, up to the last share of the peak.
_MOST_STATES, _MOST_SAMPLES, _MOST_ROUNDS, _COARSEST = 4000, 12_000, 60, 1e-6
# The least Hankel singular value over a basis's aim. That is where the truncation cuts, and each
# finer one costs about two factorisations.
_FLOOR_OVER_AIM = 5.0
# Below this share of the peak, the samples' rounding would pass for poles.
_FINEST = 1e-11
# The samples reach this far above a horizon. Without one they climb from the rough spectral radius,
# by so many decades at most.
_BEYOND_HORIZON, _LONGEST_CLIMB = 2.0, 30
# The first samples cover so many decades, with so many in each.
_FIRST_DECADES, _FIRST_DENSITY = 10, 10
# Poles that lie further than this above a band act in it as polynomial terms.
_ABOVE_BAND = 10.0
_MOST_POWERS = 4
# Sampling ends once it adds less than this share, since rounding keeps moving a few poles.
_SETTLED = 2e-3
# A fit is checked at so many of its sharpest peaks, and between so many pairs of samples. If it is
# so many times worse there than at its own samples, it is made again, a few times at most.
_PEAKS, _BETWEEN, _SURPRISE, _MOST_FITS = 40, 120, 10.0, 3


def calls_for_a_fit(prepared: Prepared, outcome: Outcome) -> bool:
    """A proof is given up only if it says nothing."""
    structure = prepared.structure
    strategy = structure.system.backend.strategy
    if structure.unstable or strategy.costly_factors or strategy.iterative:
        return False
    if outcome.stall is None or outcome.stall == OUT_OF_STEPS:
        return False
    if prepared.unproved:
        return outcome.estimate > _POOR
    return outcome.stall.crowded and outcome.estimate > WORTHLESS


class Fitting:
    """For a problem without parameters. Every method is collective."""

    def __init__(self, prepared: Prepared, goal: Goal) -> None:
        self._system, self._scope = prepared.structure.system, prepared.structure.scope
        self._algebraic, self._team = prepared.algebraic, self._system.backend.team
        self._tolerance, self._largest_norm = _FLOOR_OVER_AIM * goal.tolerance, goal.largest_norm
        self._known = self._algebraic.without_feedthrough(self._system.center, None)
        self._generator = np.random.default_rng([prepared.options.seed, 2])
        # Rising frequencies, and the response there without the polynomial part that is known.
        self._frequencies = np.zeros(0)
        self._responses = np.zeros((0, *self._algebraic.feedthrough.first.shape), complex)

    def run(self) -> Fitted | None:
        """None if the fit is poor too."""
        with self._system.backend.stopwatch.phase("fitting"):
            try:
                self._sample(self._first_frequencies())
                self._climb()
                for _ in range(_MOST_FITS):
                    if (poles := self._find_poles()) is None:
                        return None
                    fitted, surprised = self._checked_fit(poles)
                    if not surprised:
                        break
                fitted = fitted._replace(rounding=self._data_rounding(fitted))
            except NumericalError:
                # Such as a sample that has met a pole on the axis.
                return None
        return fitted if fitted.residual + fitted.rounding <= _POOR * fitted.norm else None

    def _data_rounding(self, fitted: Fitted) -> float:
        """The samples are exact for our matrices, which may differ from the user's by rounding."""
        system, settings = self._system, self._system.settings
        if not settings.asymmetry and settings.gamma is None:
            return fitted.rounding
        peaks = self._sharpest_peaks(fitted.system.poles)
        return fitted.rounding + max(
            solve_rounding(system, system.center, omega) for omega in (self._frequencies[0], *peaks)
        )

    def _first_frequencies(self) -> Array:
        band, horizon = self._scope.band, self._scope.horizon
        if band.bounded:
            high = band.high
        elif horizon is not None:
            high = _BEYOND_HORIZON * horizon
        else:
            high = self._system.spectral_radius(self._system.center)
        low = max(band.low, high / 10**_FIRST_DECADES)
        count = _FIRST_DECADES * _FIRST_DENSITY
        return self._team.broadcast(np.r_[band.low, np.geomspace(low, high, count)])

    def _climb(self) -> None:
        """Until the response has died away, unless a band or a horizon says where to stop."""
        if top_frequency(self._scope) < np.inf:
            return
        decade = np.logspace(0, 1, _FIRST_DENSITY + 1)[1:]
        for _ in range(_LONGEST_CLIMB):
            self._sample(self._frequencies[-1] * decade)
            noise = np.polyval(self._known.accuracy[::-1], self._frequencies[-1])
            if spectral_peak(self._responses[-len(decade) :]) <= self._floor() + noise:
                return
        raise NumericalError("the response does not die away")

    def _floor(self) -> float:
        """The least Hankel singular value that counts."""
        peak = spectral_peak(self._responses[self._frequencies <= top_frequency(self._scope)])
        return max(self._tolerance * min(peak, self._largest_norm), _FINEST * peak)

    def _sample(self, frequencies: Array) -> None:
        system, new = self._system, np.setdiff1d(frequencies, self._frequencies)
        system.backend.stopwatch.counts["factorizations"] += len(new)
        responses = corrected_response(system, system.center, new)
        responses = self._team.broadcast(responses - self._known.response(new))
        places = np.searchsorted(self._frequencies, new)
        self._frequencies = np.insert(self._frequencies, places, new)
        self._responses = np.insert(self._responses, places, responses, axis=0)

    def _find_poles(self) -> Array | None:
        """Sample until the poles of all windows are resolved. None if they are too many."""
        rounds, copies = 0, min(self._responses.shape[1:])
        while True:
            found, count = self._poles_by_window(), len(self._frequencies)
            poles, wanted = (np.concatenate(arrays) for arrays in zip(*found, strict=True))
            wanted = np.setdiff1d(wanted, self._frequencies)
            too_many = 2 * len(poles) * copies > _MOST_STATES
            if not too_many and len(wanted) <= _SETTLED * count:
                return poles[np.abs(poles) <= self._fastest_pole()]
            if too_many or count + len(wanted) > _MOST_SAMPLES or rounds >= _MOST_ROUNDS:
                if self._tolerance >= _COARSEST:
                    return None
                self._tolerance, rounds = 10 * self._tolerance, 0
            else:
                self._sample(wanted)
                rounds += 1

    def _poles_by_window(self) -> list[LocalPoles]:
        team, omega, responses, floor = (
            self._team,
            self._frequencies,
            self._responses,
            self._floor(),
        )
        own = windows(omega)[team.rank :: team.size]
        found = team.together(lambda: [local_poles(one, omega, responses, floor) for one in own])
        return [one for share in team.allgather(found) for one in share]

    def _fastest_pole(self) -> float:
        band = self._scope.band
        if band.bounded:
            return _ABOVE_BAND * band.high
        return min(top_frequency(self._scope), float(self._frequencies[-1]))

    def _checked_fit(self, poles: Array) -> tuple[Fitted, bool]:
        """With whether fresh samples, which it adds, show a far larger error than its own."""
        team, used = self._team, self._frequencies
        self._sample(team.broadcast(self._fresh_frequencies(poles)))
        return team.on_root(lambda: self._fit(poles, np.isin(self._frequencies, used)))

    def _fresh_frequencies(self, poles: Array) -> Array:
        omega = self._frequencies
        between = self._generator.permutation((omega[1:] + omega[:-1]) / 2)[:_BETWEEN]
        return np.r_[self._sharpest_peaks(poles), between]

    def _sharpest_peaks(self, poles: Array) -> Array:
        low, high = np.maximum(self._frequencies[0], -poles.real), self._frequencies[-1]
        inside = poles[(low < poles.imag) & (poles.imag < high)]
        return inside.imag[np.argsort(-inside.real / inside.imag)[:_PEAKS]]

    def _fit(self, poles: Array, used: Array) -> tuple[Fitted, bool]:
        """To the `used` samples. Not collective."""
        omega, responses, scope = self._frequencies, self._responses, self._scope
        powers = _MOST_POWERS if scope.band.bounded or scope.horizon is not None else 0
        fit = fit_response(poles, omega[used], responses[used], powers)
        proper = fit.system.response(omega)
        norm = spectral_peak(responses if scope.band.bounded else proper)
        polynomial = self._algebraic.at(self._system.center, None)
        details: dict[str, Any] = {"kept_poles": []} if scope.keep_unstable else {}
        misses = responses - proper
        if powers:
            whole = Polynomial([M / omega[-1] ** k for k, M in enumerate(fit.terms)], [])
            misfit = spectral_peak((misses - whole.response(omega))[used])
            terms = fitted_terms(fit.terms, omega[-1], misfit, norm)
            misses, polynomial = misses - terms.response(omega), polynomial + terms
        if powers or self._algebraic.degree >= 0:
            details |= {"algebraic": self._algebraic.method, "markov_accuracy": polynomial.accuracy}
        own, measured = spectral_peak(misses[used]), spectral_peak(misses)
        system = fit.system.within(scope.band)
        rounding = polynomial.accuracy[0]
        fitted = Fitted(system, polynomial, norm, measured, len(omega), rounding, details)
        return fitted, measured > _SURPRISE * own
