"""The work of `reduce`: from a problem without parameters to its reduced model."""

from dataclasses import replace
from itertools import count

from pbt_mpi.errors import NumericalError
from pbt_mpi.expansion.series import expand
from pbt_mpi.fitting.fitting import Fitting, calls_for_a_fit
from pbt_mpi.fitting.local_poles import NoFit
from pbt_mpi.greedy.estimators import Goal
from pbt_mpi.greedy.interpolation_error import interpolation_share
from pbt_mpi.greedy.loop import Outcome
from pbt_mpi.greedy.training import Progress, Training, step_record
from pbt_mpi.lti.balancing import Transformation, Truncation
from pbt_mpi.models.contents import ModelContents
from pbt_mpi.models.findings import OutOfReach
from pbt_mpi.models.reduced import ReducedModel
from pbt_mpi.models.reduction import reduce_projected
from pbt_mpi.models.states import with_states
from pbt_mpi.projections.projection import Projection
from pbt_mpi.systems.preparation.prepared import Prepared
from pbt_mpi.systems.registry import Unproved

# The basis aims to be this much more accurate than its truncation, within these limits.
_BASIS_MARGIN, _COARSEST_RTOL, _FINEST_TOLERANCE = 10, 1e-6, 1e-14
# The share of `max_error` that the basis is granted.
_BASIS_SHARE = 1 / 20
_FITTED = Unproved(
    "no basis was accurate enough, so the model was fitted to samples of the response"
)


def reduce_prepared(
    prepared: Prepared, truncation: Truncation, states: bool, progress: Progress | None
) -> ReducedModel:
    """Collective."""
    system, goal = prepared.structure.system, _goal(truncation)
    comm, stopwatch = system.backend.comm, system.backend.stopwatch
    # A series knows nothing of the states or the structure, and has no exact steady state.
    plain = not (states or truncation.keep_structure or truncation.match_dc)
    reduced = _reduce_series(prepared, goal, truncation, progress) if plain else None
    if reduced is None:
        training = Training(prepared, goal, progress)
        reduced, prepared = _reduce_basis(training, goal, truncation, states), training.prepared
    facts = {
        "structure": system.name,
        "notes": prepared.describe()["notes"],
        "factorizations": stopwatch.counts["factorizations"],
        "workspace_retries": int(comm.max(stopwatch.counts["workspace_retries"])),
        "timings": comm.broadcast(stopwatch.timings()),
    }
    return replace(reduced, details=reduced.details | facts)


def _reduce_series(
    prepared: Prepared, goal: Goal, truncation: Truncation, progress: Progress | None
) -> ReducedModel | None:
    """Collective. None where it takes a basis."""
    structure, steps = prepared.structure, count(1)
    backend, center = structure.system.backend, structure.system.center

    def report(size: int, estimate: float) -> None:
        if progress is not None and backend.comm.rank == 0:
            progress(step_record(backend.stopwatch, "series", next(steps), size, estimate, center))

    if (series := expand(prepared, goal, report)) is None:
        return None
    empty = Projection(structure.scope, structure.certificate)
    model = ModelContents(center.domain, {}, None, empty, prepared.algebraic)
    return backend.comm.on_root(lambda: reduce_projected(model, series, truncation)[0])


def _reduce_basis(
    training: Training, goal: Goal, truncation: Truncation, states: bool
) -> ReducedModel:
    """Collective."""
    system = training.prepared.structure.system
    comm = system.backend.comm
    labels = comm.on_root(training.prepared.state_labels) if states else None
    outcome, remark = training.grow(), ""
    # A fit knows nothing of the states or the structure.
    if not (states or truncation.keep_structure) and calls_for_a_fit(training.prepared, outcome):
        try:
            return _reduce_fit(training.prepared, goal, training.projection, outcome, truncation)
        except NoFit as failure:
            remark = f". A fit to samples of the response did no better, since {failure}"
    model = training.finish(outcome, remark)

    def truncate() -> tuple[ReducedModel, Transformation | None]:
        projected = model.projection.at(system.center)
        reduced, transformation = reduce_projected(model, projected, truncation)
        return reduced, transformation() if states else None

    reduced, transformation = comm.on_root(truncate)
    if transformation is None:
        return reduced
    return with_states(reduced, transformation, training.projection.growth, labels)


def _reduce_fit(
    prepared: Prepared, goal: Goal, projection: Projection, outcome: Outcome, truncation: Truncation
) -> ReducedModel:
    """Collective. The `projection` has fallen short, and only lends its poles."""
    system = prepared.structure.system
    poles = projection.on_root(system.center, lambda found: found.split.decomposition.system.poles)
    fitted = Fitting(prepared, goal, poles).run(outcome.estimate)
    model = ModelContents(system.center.domain, {}, _FITTED, projection, prepared.algebraic)
    model = replace(model, interpolation=interpolation_share(prepared, projection))

    def truncate() -> ReducedModel:
        try:
            return reduce_projected(model, fitted, truncation)[0]
        except OutOfReach:
            raise
        except NumericalError as error:
            raise NoFit("rounding leaves it no stable truncation") from error

    return system.backend.comm.on_root(truncate)


def _goal(truncation: Truncation) -> Goal:
    """Hankel singular values move by at most the basis's error."""
    rtol = min(truncation.relative_cut, _COARSEST_RTOL)
    tolerance = max(rtol / _BASIS_MARGIN, _FINEST_TOLERANCE)
    if truncation.relative_error is not None:
        tolerance = max(min(tolerance, _BASIS_SHARE * truncation.relative_error), _FINEST_TOLERANCE)
    if truncation.max_error is None:
        return Goal(tolerance, firm=False)
    return Goal(tolerance, False, _BASIS_SHARE * truncation.max_error / tolerance)
