"""The test parameters, and the search for the worst of them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import NumericalError
from pbt_mpi.parameters.affine import Point
from pbt_mpi.parameters.domain import MOST_CORNERS
from pbt_mpi.small import prefixes
from pbt_mpi.storage.checkpoints import GreedyState
from pbt_mpi.training.estimators import Estimator, Evaluation, Quantity
from pbt_mpi.training.spaces import CaseMaker, FixedSpace

# Test parameters in a batch, which is larger while the basis is small enough to be cheap. From the
# second size on, each rank takes only one.
_BATCH, _CHEAP_BATCH = 6, 12
_CHEAP_SIZE, _COSTLY_SIZE = 120, 500
# A resonant system whose worst first estimate is above the first, and the second times the median,
# will need a far larger basis at some parameters than at others.
_HOPELESS, _UNEVEN = 100.0, 10.0
_OVERSHOOT = 1e3
# On a large basis of first order, a near miss costs further decompositions of all of it.
_LARGE_OVERSHOOT = 10.0


class TestSet:
    """The parameters are split across the ranks. Every method is collective."""

    def __init__(self, space: FixedSpace, state: GreedyState, poll: Callable[[], None]) -> None:
        self._space, self._state, self._poll = space, state, poll
        self._backend, self._domain = space.system.backend, space.system.center.domain
        # For each parameter: its latest estimate, the basis size of that, and whether it passed.
        self.values, self._sizes, self._passed = np.zeros(0), np.zeros(0, int), np.zeros(0, bool)
        # A guess at how far each is from the goal now, which orders them.
        self._excesses = np.zeros(0)
        # Their first estimates, where they are taken from easy to hard.
        self._rising: Array | None = None

    @property
    def all(self) -> Array:
        return np.arange(len(self._state.points))

    def point(self, index: int) -> Point:
        return Point(self._domain, self._state.points[index])

    def add_points(self, seed: int, random: int) -> Array:
        """Add missing corners and `random` fresh points. Returns the indices that are new."""
        state, first = self._state, len(self.values)
        generator = np.random.default_rng([seed, state.validations])
        corners = self._domain.corners(MOST_CORNERS, generator)
        known = {tuple(mu) for mu in state.points}
        fresh = [mu for mu in corners if tuple(mu) not in known]
        if random:
            fresh.extend(self._domain.sample(random, generator))
        state.points = np.vstack([state.points, *fresh])
        more = 0, len(state.points) - first
        self.values, self._sizes, self._passed = (
            np.pad(x, more) for x in (self.values, self._sizes, self._passed)
        )
        self._excesses = np.pad(self._excesses, more, constant_values=np.inf)
        return np.arange(first, len(state.points))

    def overshoot(self, index: int) -> float:
        """How much further than needed a step should aim, so that it serves the next ones too."""
        rising = self._rising
        if rising is not None and index < len(rising) and rising[index] < rising.max():
            return _OVERSHOOT
        costly = self._domain.dimension and self._space.nested and self._space.is_large
        return _LARGE_OVERSHOOT if costly else 1.0

    def prefixes(self, tolerance: float) -> prefixes.Prefixes | None:
        """For the online phase, where shorter bases have served."""
        if not (self._space.allows_prefixes and (self._space.is_large or self._rising is not None)):
            return None
        sizes = np.where(self._passed, self._sizes, self._space.basis.count)
        return prefixes.Prefixes(self._state.points, sizes, tolerance)

    def sweep(
        self, indices: Array, estimator: Estimator, tolerance: float, complete: bool = False
    ) -> tuple[int, Evaluation | None]:
        """The worst of these parameters, with its evaluation if it fails.

        Unless it is to be `complete`, the sweep ends with the first batch in which one fails.
        """
        may_shorten = estimator.quantity is Quantity.TRANSFER and self._space.allows_prefixes
        if may_shorten and self._rising is not None and not complete:
            return self._sweep_rising(indices, estimator, tolerance)
        shortening = may_shorten and self._space.is_large
        excesses, pending = self._excesses, indices[~(self._passed[indices] & shortening)]
        pending = pending[np.argsort(-excesses[pending], kind="stable")]
        size = max(len(pending), 1) if complete else self._batch_size(pending)
        with self._backend.stopwatch.phase("estimator"):
            for end in range(size, len(pending) + size, size):
                self._poll()
                batch = pending[end - size : end]
                before = excesses[batch]
                index, worst = self._evaluate(batch, estimator, tolerance, shortening)
                if may_shorten and len(batch) == len(self.values) and np.isinf(before).all():
                    self._choose_order(worst)
                    if self._rising is not None:
                        return self._sweep_rising(indices, estimator, tolerance)
                if not self._passed[index]:
                    excesses[pending[end:]] *= _typical_fall(before, excesses[batch])
                    return index, worst
        return int(indices[self.values[indices].argmax()]), None

    def _choose_order(self, worst: Evaluation) -> None:
        """After the first look at all parameters."""
        resonant = np.any(np.abs(worst.poles.imag) > np.abs(worst.poles.real))
        if resonant and worst.value > max(_HOPELESS, _UNEVEN * np.median(self.values)):
            self._rising = self.values.copy()

    def _sweep_rising(
        self, indices: Array, estimator: Estimator, tolerance: float
    ) -> tuple[int, Evaluation | None]:
        """The easiest parameter that fails, so that the basis's first vectors serve the easy."""
        known, ranks = np.asarray(self._rising), self._backend.team.size
        difficulty = np.pad(known, (0, len(self.values) - len(known)), constant_values=np.inf)
        pending = indices[~self._passed[indices]]
        pending = pending[np.argsort(difficulty[pending], kind="stable")]
        with self._backend.stopwatch.phase("estimator"):
            for batch in (pending[k : k + ranks] for k in range(0, len(pending), ranks)):
                self._poll()
                index, worst = self._evaluate(batch, estimator, tolerance, batch[-1] >= len(known))
                if not self._passed[index]:
                    return index, worst
        return int(indices[self.values[indices].argmax()]), None

    def _batch_size(self, pending: Array) -> int:
        ranks, count = self._backend.team.size, self._space.basis.count
        cheap = not self._space.system.moving and count <= _CHEAP_SIZE
        if cheap and len(pending) and np.isinf(self._excesses[pending]).all():
            # Without earlier estimates to go by, look at all of them.
            return len(pending)
        wanted = _CHEAP_BATCH if cheap else _BATCH if count < _COSTLY_SIZE else 1
        return -(-wanted // ranks) * ranks

    def _evaluate(
        self, indices: Array, estimator: Estimator, tolerance: float, shortening: bool
    ) -> tuple[int, Evaluation]:
        team, whole = self._backend.team, self._space.basis.count
        makers = self._space.own_cases([self.point(k) for k in indices])

        def judge(index: int, make: CaseMaker) -> tuple[Evaluation, int]:
            for size in prefixes.tries(self._first_try(index) if shortening else whole, whole):
                evaluation = estimator(make() if size == whole else make(size))
                if not np.isfinite(evaluation.value):
                    raise NumericalError("the error estimate is not finite: the data overflow")
                if evaluation.excess(tolerance) <= 1:
                    break
            return evaluation, size

        def own_share() -> list[tuple[Evaluation, int]]:
            own = indices[team.rank :: team.size]
            return [judge(index, make) for index, make in zip(own, makers, strict=True)]

        found = team.together(own_share)
        figures = [(one.excess(tolerance), one.value, size) for one, size in found]
        for rank, share in enumerate(team.allgather(figures)):
            own = indices[rank :: team.size]
            self._excesses[own], self.values[own], self._sizes[own] = np.reshape(share, (-1, 3)).T
        self._passed[indices] = self._excesses[indices] <= 1
        place, owner = divmod(position := int(np.argmax(self._excesses[indices])), team.size)
        worst: Any = team.broadcast(found[place][0] if team.rank == owner else None, owner)
        return int(indices[position]), worst

    def _first_try(self, index: int) -> int:
        """Beyond where it failed, and not far below what its neighbour needed."""
        size, points = prefixes.longer(self._sizes[index]), self._state.points
        if np.count_nonzero(self._passed) > len(points) / 4:
            known = prefixes.Prefixes(points[self._passed], self._sizes[self._passed], 0.0)
            return max(size, known.near(points[index]) // 2)
        return size


def _typical_fall(before: Array, after: Array) -> float:
    """A guess at how the estimates that were not renewed have changed. It only orders them."""
    known = np.isfinite(before) & (before > 0)
    return float(np.clip(np.median(after[known] / before[known]), 1e-6, 1)) if known.any() else 1.0
