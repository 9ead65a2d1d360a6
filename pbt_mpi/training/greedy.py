"""The greedy: enrich the basis at the worst test parameter until all meet the tolerance."""

from collections.abc import Callable
from dataclasses import dataclass

from pbt_mpi.parameters.affine import Point
from pbt_mpi.storage.checkpoints import GreedyState
from pbt_mpi.training import stalls
from pbt_mpi.training.estimators import Estimator, Evaluation
from pbt_mpi.training.snapshots import Snapshots
from pbt_mpi.training.spaces import FixedSpace
from pbt_mpi.training.stalls import Stall
from pbt_mpi.training.sweeps import TestSet

_FRESH_POINTS = 16

# Sees the worst test parameter before each step, and may answer with a better estimator.
Review = Callable[[Evaluation], Estimator | None]


@dataclass(frozen=True)
class Outcome:
    """The worst estimate over the test set and the fresh parameters."""

    estimate: float
    point: Point
    # Why it is above the tolerance, if it is.
    stall: Stall | None


class Greedy:
    """Every method is collective. `report` hears of each sweep and `save` of each step.

    `poll` is called between pieces of work, and may stop the greedy by raising. A `firm` goal is
    pursued whatever the basis's size.
    """

    def __init__(
        self,
        space: FixedSpace,
        snapshots: Snapshots,
        state: GreedyState,
        report: Callable[[str, int, float, Point], None],
        save: Callable[[], None],
        poll: Callable[[], None],
        firm: bool,
    ) -> None:
        self._space, self._snapshots = space, snapshots
        self._state, self._report, self._save = state, report, save
        self.test_set = TestSet(space, state, poll)
        self._firm = firm
        self._visits: dict[int, list[float]] = {}

    def run(
        self,
        estimator: Estimator,
        tolerance: float,
        last_step: int,
        seed: int,
        review: Review | None = None,
    ) -> Outcome:
        """Go on until the tolerance is met, more basis stops helping, or `last_step` is made."""
        state, space, test_set = self._state, self._space, self.test_set
        self._tolerance = tolerance
        if not space.basis.count:
            self._start()
        # The hardest parameters are often corners, and finding that out late costs whole sweeps.
        test_set.add_points(seed, 0)
        stage, pending = "greedy", test_set.all
        while True:
            index, failing = test_set.sweep(pending, estimator, tolerance)
            point = test_set.point(index)
            self._report(stage, space.basis.count, float(test_set.values[index]), point)
            if failing is not None:
                if review is not None and (revised := review(failing)) is not None:
                    estimator = revised
                    continue
                if stall := self._step(index, point, failing, state.steps >= last_step):
                    return self.survey(estimator, stall)
                stage, pending = "greedy", test_set.all
            elif stage == "validation" or not point.domain.dimension:
                return self._outcome(stalls.ROUNDING)
            else:
                state.validations += 1
                stage, pending = "validation", test_set.add_points(seed, _FRESH_POINTS)

    def survey(self, estimator: Estimator, stall: Stall) -> Outcome:
        """The outcome over all test parameters, with `stall` as the cause if it falls short."""
        self.test_set.sweep(self.test_set.all, estimator, self._tolerance, complete=True)
        return self._outcome(stall)

    def enrich(self, point: Point, worst: Evaluation, excess: float) -> bool:
        """One step. Returns whether the basis has grown."""
        space, before = self._space, self._space.basis.count
        with space.growing_at(point) as (system, projection):
            self._snapshots.enrich(
                system, projection, point, worst, excess, space.coercivity(point)
            )
        if space.basis.count > before:
            self._finish_step()
        return space.basis.count > before

    def _start(self) -> None:
        space, center = self._space, self._space.system.center
        with space.growing_at(center) as (system, projection):
            self._snapshots.start(system, projection, center, space.dissipative_at(center))
        for point, poles in space.structure.unstable:
            with space.growing_at(point) as (system, projection):
                self._snapshots.add_modes(system, projection, point, poles)
        self._finish_step()

    def _step(
        self, index: int, point: Point, worst: Evaluation, out_of_steps: bool
    ) -> Stall | None:
        """Enrich the basis, or return why that is of no use."""
        visits = self._visits.setdefault(index, [])
        visits.append(worst.value)
        if out_of_steps:
            return stalls.OUT_OF_STEPS
        if not self._firm and stalls.is_too_large(size := self._space.basis.count, worst):
            return stalls.too_large(size, worst)
        excess = worst.excess(self._tolerance) * self.test_set.overshoot(index)
        if stalls.has_stalled(visits, worst.floor) or not self.enrich(point, worst, excess):
            return stalls.diagnose(worst)
        return None

    def _outcome(self, cause: Stall) -> Outcome:
        worst = int(self.test_set.values.argmax())
        estimate, point = float(self.test_set.values[worst]), self.test_set.point(worst)
        return Outcome(estimate, point, cause if estimate > self._tolerance else None)

    def _finish_step(self) -> None:
        self._state.steps += 1
        self._save()
