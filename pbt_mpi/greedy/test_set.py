"""The test parameters, and the search for the worst of them."""

from collections.abc import Callable

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import NumericalError
from pbt_mpi.greedy.estimators import Estimator, Evaluation, Failure, Quantity
from pbt_mpi.greedy.shifts import is_resonant
from pbt_mpi.io.checkpoints import GreedyState
from pbt_mpi.parameters.affine import Point
from pbt_mpi.parameters.domain import MOST_CORNERS
from pbt_mpi.projections import prefixes
from pbt_mpi.projections.projected_model import ProjectedModel
from pbt_mpi.projections.projection import ModelMaker, Projection

# Test parameters in a batch. While the basis is below the first size, the first sweep takes all.
# From the second on, each rank takes only one.
_BATCH, _CHEAP_SIZE, _COSTLY_SIZE = 6, 120, 500
# A resonant system whose worst first estimate is above the first, and the second times the median,
# will need a far larger basis at some parameters than at others.
_FAR_FROM_GOAL, _UNEVEN = 100.0, 10.0
# There a step at an easy parameter aims so much further, so that it serves the next ones too.
_OVERSHOOT = 1e3


class TestSet:
    """The parameters are split across the ranks. Every method is collective.

    `poll` is called between pieces of work, and may stop a sweep by raising.
    """

    def __init__(
        self, projection: Projection, state: GreedyState, seed: int, poll: Callable[[], None]
    ) -> None:
        self._projection, self._state, self._seed, self._poll = projection, state, seed, poll
        system, self._basis = projection.growth.system, projection.growth.basis
        self._backend, self._domain = system.backend, system.center.domain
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

    def add_points(self, random: int) -> Array:
        """Add missing corners and `random` fresh points. Returns the indices that are new."""
        state, first = self._state, len(self.values)
        generator = np.random.default_rng([self._seed, state.validations])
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

    def prefix_sizes(self, tolerance: float) -> prefixes.Prefixes | None:
        """For the online phase, where shorter bases have served."""
        projection = self._projection
        if not (projection.allows_prefixes and (projection.is_large or self._rising is not None)):
            return None
        sizes = np.where(self._passed, self._sizes, self._basis.count)
        return prefixes.Prefixes(self._state.points, sizes, tolerance)

    def sweep(
        self, indices: Array, estimator: Estimator, tolerance: float, complete: bool = False
    ) -> tuple[int, list[Failure]]:
        """The worst of these parameters, and those that were seen to fail, from the worst down.

        Unless it is to be `complete`, the sweep ends with the first batch in which one fails.
        Costly evaluations wait until the end, where they are shared out anew, if still needed.
        """
        may_shorten = estimator.quantity is Quantity.TRANSFER and self._projection.allows_prefixes
        if may_shorten and self._rising is not None and not complete:
            return self._sweep_rising(indices, estimator, tolerance)
        shortening = may_shorten and self._projection.is_large
        excesses, pending = self._excesses, indices[~(self._passed[indices] & shortening)]
        pending = pending[np.argsort(-excesses[pending], kind="stable")]
        for evaluate in (estimator.quick, estimator):
            size, undecided = max(len(pending), 1) if complete else self._batch_size(pending), []
            for end in range(size, len(pending) + size, size):
                batch = pending[end - size : end]
                before = excesses[batch]
                failures, left = self._evaluate(batch, evaluate, tolerance, shortening)
                undecided += left
                if complete or not failures:
                    continue
                if may_shorten and len(batch) == len(self.values) and np.isinf(before).all():
                    self._choose_order(failures[0].evaluation)
                    if self._rising is not None:
                        return self._sweep_rising(indices, estimator, tolerance)
                excesses[pending[end:]] *= _typical_fall(before, excesses[batch])
                return int(batch[excesses[batch].argmax()]), failures
            pending = np.array(undecided, int)
        return int(indices[self.values[indices].argmax()]), []

    def _choose_order(self, worst: Evaluation) -> None:
        """After the first look at all parameters."""
        uneven = worst.value > max(_FAR_FROM_GOAL, _UNEVEN * np.median(self.values))
        if uneven and is_resonant(worst.poles):
            self._rising = self.values.copy()

    def _sweep_rising(
        self, indices: Array, estimator: Estimator, tolerance: float
    ) -> tuple[int, list[Failure]]:
        """The easiest parameters that fail, so that the basis's first vectors serve the easy."""
        known, ranks = np.asarray(self._rising), self._backend.comm.size
        difficulty = np.pad(known, (0, len(self.values) - len(known)), constant_values=np.inf)
        pending = indices[~self._passed[indices]]
        pending = pending[np.argsort(difficulty[pending], kind="stable")]
        for batch in (pending[k : k + ranks] for k in range(0, len(pending), ranks)):
            failures, _ = self._evaluate(batch, estimator, tolerance, batch[-1] >= len(known))
            if failures:
                worst = int(batch[self._excesses[batch].argmax()])
                further = _OVERSHOOT if difficulty[worst] < known.max() else 1.0
                return worst, [one._replace(excess=further * one.excess) for one in failures]
        return int(indices[self.values[indices].argmax()]), []

    def _batch_size(self, pending: Array) -> int:
        ranks, count = self._backend.comm.size, self._basis.count
        cheap = self._projection.is_affine and count <= _CHEAP_SIZE
        if cheap and len(pending) and np.isinf(self._excesses[pending]).all():
            # Without earlier estimates to go by, look at all of them.
            return len(pending)
        return -(-(_BATCH if count < _COSTLY_SIZE else 1) // ranks) * ranks

    def _evaluate(
        self,
        indices: Array,
        evaluate: Callable[[ProjectedModel], Evaluation | None],
        tolerance: float,
        shortening: bool,
    ) -> tuple[list[Failure], list[int]]:
        """Those that fail, from the worst down, and those that are left undecided."""
        self._poll()
        comm, whole = self._backend.comm, self._basis.count

        def judge(index: int, make: ModelMaker) -> tuple[int, Evaluation | None, int]:
            for size in prefixes.tries(self._first_try(index) if shortening else whole, whole):
                evaluation = evaluate(make(size if size < whole else None))
                if evaluation and not np.isfinite(evaluation.value):
                    raise NumericalError("the error estimate is not finite: the data overflow")
                if evaluation and evaluation.excess(tolerance) <= 1:
                    break
            return index, evaluation, size

        with self._backend.stopwatch.phase("estimator"):
            makers = self._projection.own_models([self.point(k) for k in indices])
            own = comm.together(lambda: [*map(judge, indices[comm.rank :: comm.size], makers)])
            found = {k: (one, size) for share in comm.allgather(own) for k, one, size in share}
        failures, undecided = [], []
        for index in indices:
            evaluation, self._sizes[index] = found[index]
            # An undecided parameter is close to the tolerance.
            self.values[index] = evaluation.value if evaluation else tolerance
            self._excesses[index] = excess = evaluation.excess(tolerance) if evaluation else 1.0
            self._passed[index] = evaluation is not None and excess <= 1
            if evaluation is None:
                undecided.append(index)
            elif excess > 1:
                failures.append(Failure(self.point(index), evaluation, excess))
        return sorted(failures, key=lambda failure: -failure.excess), undecided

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
