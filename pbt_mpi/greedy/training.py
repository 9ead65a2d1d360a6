"""The offline phase, from a prepared problem to a parametric model."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import NumericalError
from pbt_mpi.greedy import stalls
from pbt_mpi.greedy.barely_damped import barely_damped
from pbt_mpi.greedy.calibration import Calibrator, IdleProof
from pbt_mpi.greedy.estimators import Estimator, Goal, TransferEstimator
from pbt_mpi.greedy.gramians.estimator import GramianEstimator, gramian_estimator
from pbt_mpi.greedy.gramians.selection import Selection
from pbt_mpi.greedy.interpolation_error import interpolation_share
from pbt_mpi.greedy.loop import Greedy, Outcome
from pbt_mpi.greedy.snapshots import Snapshots
from pbt_mpi.greedy.test_set import TestSet
from pbt_mpi.io.checkpoints import BasisForm, Checkpoints, GreedyState
from pbt_mpi.linalg.communicator import RankFailure
from pbt_mpi.linalg.stopwatch import Stopwatch
from pbt_mpi.models.contents import InterpolationShare, ModelContents
from pbt_mpi.models.findings import OUTSIDE_HULL, WORTHLESS
from pbt_mpi.options import Options
from pbt_mpi.parameters.affine import Point
from pbt_mpi.parameters.domain import Domain
from pbt_mpi.projections.kinds import open_projection
from pbt_mpi.projections.prefixes import Prefixes
from pbt_mpi.systems.preparation.prepared import Prepared
from pbt_mpi.systems.proofs.coercivity import inner_extremes
from pbt_mpi.systems.registry import Unproved, interpolated
from pbt_mpi.systems.stored_system import StoredSystem

Progress = Callable[[dict[str, Any]], None]

# The error space of Δ2 is this much more accurate than the basis.
_ERROR_SPACE_MARGIN = 10
# The default tolerances, with parameters and without.
_DEFAULT_TOLERANCE, _SINGLE_TOLERANCE = 1e-4, 1e-9
# A factor by which the second of these may be missed without a warning.
_NEAR_MISS = 1e4


def offline_goal(options: Options, domain: Domain) -> Goal:
    if options.tolerance is not None:
        return Goal(options.tolerance)
    single = not domain.dimension and options.estimator_name() == "transfer"
    return Goal(_SINGLE_TOLERANCE if single else _DEFAULT_TOLERANCE, firm=False)


def step_record(
    stopwatch: Stopwatch, stage: str, step: int, size: int, estimate: float, point: Point
) -> dict[str, Any]:
    """What a `Progress` hears."""
    return {
        "stage": stage,
        "step": step,
        "basis_size": size,
        "estimate": estimate,
        "mu": point.domain.format(point.mu),
        "factorizations": stopwatch.counts["factorizations"],
        "seconds": stopwatch.whole_time,
    }


class Training:
    """Every method is collective."""

    def __init__(
        self,
        prepared: Prepared,
        goal: Goal,
        progress: Progress | None,
        checkpoints: Checkpoints | None = None,
    ) -> None:
        options = prepared.options
        self._prepared, self._options, self._goal = prepared, options, goal
        self._progress, self._checkpoints = progress, checkpoints
        self._structure, self._backend = prepared.structure, prepared.structure.system.backend
        self._domain = prepared.structure.system.center.domain
        self._name = options.estimator_name()
        self.projection = open_projection(
            self._structure, None if self._name == "transfer" else options.norm
        )
        self.state = GreedyState(self._test_points())
        # With separate bases, the coordinates of each Gramian's space.
        self._gramian_spaces: list[Array] = []
        self._prefix_sizes: Prefixes | None = None

    def grow(self) -> Outcome:
        """Run the greedy as far as it gets. A proof that says nothing gives way to the estimate."""
        proved = self._prepared
        try:
            return self._grow(self._structure.may_give_way)
        except IdleProof as idle:
            figure = idle.figure
        try:
            self._start_over(proved.without_proof(), BasisForm.ESTIMATED)
            if (outcome := self._grow()).estimate < min(figure, WORTHLESS):
                return outcome
        except RankFailure:
            raise
        except NumericalError:
            pass  # The proof stands, and its model warns of what rounding allows.
        self._start_over(proved, proved.candidate.form)
        return self._grow()

    @property
    def prepared(self) -> Prepared:
        """As the greedy has left it."""
        return self._prepared

    def _start_over(self, prepared: Prepared, form: BasisForm) -> None:
        self._prepared, self._structure = prepared, prepared.structure
        self.projection = open_projection(self._structure)
        if self._checkpoints is not None:
            self._checkpoints.start_over(form, self._structure.system.projects_polynomial)

    def _grow(self, may_give_way: bool = False) -> Outcome:
        goal, algebraic = self._goal, self._prepared.algebraic
        constant = self._structure.system.projects_polynomial or algebraic.degree >= 0
        constant |= any(D.any() for D in algebraic.feedthrough.values())
        transfer = TransferEstimator(constant, goal.largest_norm, goal.tolerance)
        if self._name != "transfer":
            outcome = self._train_on_gramians()
            return Calibrator(self._prepared, self.projection, transfer).checked(
                outcome, goal.tolerance
            )
        greedy = self._greedy(transfer, goal)
        outcome = Calibrator(self._prepared, self.projection, transfer).run(greedy, may_give_way)
        self._prefix_sizes = greedy.test_set.prefix_sizes(goal.tolerance)
        return outcome

    def finish(self, outcome: Outcome, remark: str = "") -> ModelContents:
        """The model, unless the greedy has failed. `remark` ends the message of a miss."""
        prepared, warnings = self._prepared, self._judge(outcome, remark)
        share = interpolation_share(prepared, self.projection)
        warnings += self._judge_samples(share) if share else []
        if (sampling := prepared.sampling) and sampling.mu is not None:
            warnings += [] if sampling.domain.is_sampled_around(sampling.mu) else [OUTSIDE_HULL]
        projection = self.projection.finished(self._goal.tolerance, self._prefix_sizes)
        apart = prepared.algebraic.needs_system and projection.is_affine
        system = StoredSystem.gather(self._structure.system) if apart else None
        description, unproved = self._description(outcome, warnings), prepared.unproved
        if projection.calibration.overruled:
            unproved = unproved or Unproved("full solves show a larger error than the bound")
            description |= {"certified": False, "reason": unproved.reason}
        if share is not None:
            unproved = interpolated(unproved)
            description |= {"reason": unproved.reason, "interpolation_error": share.error}
        parts = projection, prepared.algebraic, system, self._gramian_spaces, share
        return ModelContents(self._domain, description, unproved, *parts)

    def _greedy(self, estimator: Estimator, goal: Goal) -> Greedy:
        options, structure, state = self._options, self._structure, self.state
        poll = self._checkpoints.stop_if_asked if self._checkpoints else lambda: None
        # A parameter that only scales a matrix changes no Gramian's range.
        parametric = any(len(form) > 1 for form in structure.system.parts.by_key().values())
        error_equation, band = options.error_space == "adi", structure.scope.band
        return Greedy(
            structure,
            self.projection,
            estimator,
            goal,
            TestSet(self.projection, state, options.seed, poll),
            Snapshots(estimator.quantity, parametric, error_equation, poll, goal.tolerance, band),
            state,
            last_step=state.steps + options.max_steps,
            report=self._report,
            save=self._save,
        )

    def _train_on_gramians(self) -> Outcome:
        options, tolerance = self._options, self._goal.tolerance
        estimator = gramian_estimator(self._structure, options.norm)
        selecting = self._name == "delta2" or options.bases == "separate"
        aim = tolerance / _ERROR_SPACE_MARGIN if selecting else tolerance
        outcome = self._greedy(estimator, replace(self._goal, tolerance=aim)).run()
        basis = self.projection.growth.basis
        joint = np.eye(basis.count)
        # The margin is an aim. An error space that stalls well within the tolerance still serves.
        if selecting and len(joint) and outcome.estimate <= tolerance / 2:
            joint, self._gramian_spaces, estimate = self._select(estimator, tolerance)
            outcome = replace(outcome, estimate=estimate)
        # The H∞ bound needs the residuals in the basis's own norm.
        self.projection = open_projection(self._structure)
        self.projection.growth.append(basis.combine(joint))
        return replace(outcome, stall=outcome.stall if outcome.estimate > tolerance else None)

    def _judge(self, outcome: Outcome, remark: str) -> list[str]:
        """Warnings, unless the outcome is a failure."""
        goal, calibration = self._goal, self.projection.calibration
        if outcome.stall is None:
            return []
        measured = f" (full solves show {calibration.measured:.1e})" if calibration.samples else ""
        cause = outcome.stall.cause
        if outcome.stall in (stalls.ROUNDING, stalls.CONTRADICTED):
            examine = partial(barely_damped, accuracy=max(goal.tolerance, outcome.estimate / 10))
            cause = self.projection.on_root(outcome.point, examine) or cause
        message = (
            f"the tolerance {goal.tolerance:.1e} was not reached: the estimate stays at "
            f"{outcome.estimate:.1e}{measured} after {self.state.steps} steps, "
            f"because {cause}{remark}"
        )
        supported = calibration.samples and calibration.measured < WORTHLESS
        if goal.firm or not (outcome.estimate < WORTHLESS or supported):
            raise NumericalError(". Note: ".join([message, *self._prepared.notes]))
        # Without parameters the goal is the best there is, and a near miss is not worth a word.
        return (
            [message]
            if outcome.estimate > min(_DEFAULT_TOLERANCE, _NEAR_MISS * goal.tolerance)
            else []
        )

    def _judge_samples(self, share: InterpolationShare) -> list[str]:
        """As `_judge`. The interpolation may take as much of the tolerance as the basis."""
        goal = self._goal
        if share.error <= (goal.tolerance if goal.firm else _DEFAULT_TOLERANCE):
            return []
        message = f"the interpolation leaves a relative error of {share.error:.1e}"
        if goal.firm:
            message = f"the tolerance {goal.tolerance:.1e} was not reached: {message}"
        if goal.firm or not share.error < WORTHLESS:
            raise NumericalError(f"{message}, because {share.advice}")
        return [f"{message}, because {share.advice}"]

    def _test_points(self) -> Array:
        domain, count = self._domain, self._options.test_points
        if not domain.dimension:
            return np.zeros((1, 0))
        if domain.dimension == 1 and count > 1:
            spread = domain.from_unit(np.linspace(0, 1, count)[:, None])
        else:
            spread = domain.sample(count, np.random.default_rng(self._options.seed))
        forms = self._prepared.given.parts.by_key().values()
        return np.vstack([spread, inner_extremes(domain, forms)])

    def _select(
        self, estimator: GramianEstimator, tolerance: float
    ) -> tuple[Array, list[Array], float]:
        points = [Point(self._domain, mu) for mu in self.state.points]
        groups = [[False], [True]] if self._options.bases == "separate" else [[False, True]]
        with self._backend.stopwatch.phase("estimator"):
            selection = Selection(self.projection, estimator, points)
            found = [selection.run(sides, self._name, tolerance, self._report) for sides in groups]
        spaces, estimate = [U for U, _ in found], max(value for _, value in found)
        if len(spaces) == 1:
            return spaces[0], [], estimate
        joint = self._backend.comm.on_root(lambda: np.linalg.qr(np.hstack(spaces))[0])
        return joint, [joint.T @ U for U in spaces], estimate

    def _description(self, outcome: Outcome, warnings: list[str]) -> dict[str, Any]:
        comm, stopwatch = self._backend.comm, self._backend.stopwatch
        calibration, description = self.projection.calibration, self._prepared.describe()
        description |= {
            "tolerance": self._goal.tolerance,
            "estimate": outcome.estimate,
            "estimator": self._name,
            "basis_size": self.projection.growth.basis.count,
            "steps": self.state.steps,
            "test_points": len(self.state.points),
            "factorizations": stopwatch.counts["factorizations"],
            "auxiliary_factorizations": stopwatch.counts["auxiliary_factorizations"],
            "workspace_retries": int(comm.max(stopwatch.counts["workspace_retries"])),
            "ranks": comm.size,
            "groups": self._backend.group_count,
            "timings": comm.broadcast(stopwatch.timings()),
            "peak_memory_mb": comm.allgather(stopwatch.peak_memory_mb()),
            "history": comm.broadcast(self.state.history),
        }
        if calibration.samples:
            description |= {
                "measured_error": calibration.measured,
                "measured_samples": calibration.samples,
            }
        if warnings:
            description["warnings"] = warnings
        if spaces := self._gramian_spaces:
            description["separate_basis_sizes"] = [U.shape[1] for U in spaces]
        return description

    def _report(self, stage: str, size: int, estimate: float, point: Point) -> None:
        if self._checkpoints is not None:
            self._checkpoints.wait()  # A step that is reported survives a kill.
        step = self.state.steps
        record = step_record(self._backend.stopwatch, stage, step, size, estimate, point)
        self.state.history.append(record)
        if self._progress is not None and self._backend.comm.rank == 0:
            self._progress(record)

    def _save(self) -> None:
        if self._checkpoints is not None:
            self._checkpoints.save(self.projection.growth.basis.tall, self.state)
