"""The one check: a projection against solves of the system as the user gave it.

It runs wherever there is no proof, or the input was changed on the way. See docs/estimates.md.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import NumericalError
from pbt_mpi.greedy.estimators import Evaluation, TransferEstimator
from pbt_mpi.linalg.tasks import side_by_side
from pbt_mpi.lti.nodes import highest_peaks
from pbt_mpi.lti.singular import top_frequency
from pbt_mpi.lti.splitting import Split
from pbt_mpi.parameters.affine import Point
from pbt_mpi.projections.projected_model import ProjectedModel, ProjectionError
from pbt_mpi.projections.projection import ModelMaker, Projection
from pbt_mpi.systems.preparation.given import GivenSystem, Samples
from pbt_mpi.systems.preparation.prepared import Prepared, landmarks
from pbt_mpi.systems.registry import Structure
from pbt_mpi.systems.system import System

# Beside the problem's own frequencies: so many peaks of the estimate, and then others until no more
# than so many decades are left without one.
_PEAKS, _UNSAMPLED_DECADES = 3, 3.0


@dataclass(frozen=True)
class Measurement:
    """Figures are relative to the norm of the projected system."""

    error: float
    samples: int
    # A smaller error would have gone unseen.
    resolution: float
    # The largest estimate at the same parameters, without what dropped poles add.
    expected: float
    # Whether the error exceeded the figure at any of them.
    exceeded: bool
    # Where the error was largest, with the errors there as its profile.
    point: Point
    evaluation: Evaluation


class _Prediction(NamedTuple):
    """What a projection says of the response at the frequencies `omega`."""

    error: ProjectionError
    evaluation: Evaluation
    omega: Array
    # Of all its poles, and of what a reduced model stands for.
    whole: Array
    modelled: Array


def measure(
    prepared: Prepared,
    projection: Projection,
    estimator: TransferEstimator,
    points: list[Point],
    generator: np.random.Generator,
) -> Measurement:
    """Collective. The points are worked on side by side."""
    structure, backend = prepared.structure, prepared.structure.system.backend
    given, comm, draws = prepared.given, backend.comm, generator.random(len(points))

    def predict(k: int, make: ModelMaker) -> _Prediction:
        return _predict(make(None), estimator, chosen[k], structure.slowest, draws[k])

    with backend.stopwatch.phase("measuring"):
        tasks = [partial(_landmarks, structure, point) for point in points]
        chosen = side_by_side(backend, tasks, given, structure.system)
        own, makers = range(comm.rank, len(points), comm.size), projection.own_models(points)
        shares = comm.allgather(comm.together(lambda: [*map(predict, own, makers)]))
        predictions = [shares[k % comm.size][k // comm.size] for k in range(len(points))]
        solves = [
            partial(GivenSystem.sample, point=point, frequencies=prediction.omega)
            for point, prediction in zip(points, predictions, strict=True)
        ]
        samples = side_by_side(backend, solves, given)
        found = list(map(partial(_compare, prepared), points, predictions, samples))
    return replace(
        max(found, key=lambda one: one.error),
        samples=sum(one.samples for one in found),
        resolution=max(one.resolution for one in found),
        expected=max(one.expected for one in found),
        exceeded=any(one.exceeded for one in found),
    )


def _landmarks(structure: Structure, point: Point, given: GivenSystem, system: System) -> Array:
    return landmarks(given, replace(structure, system=system), point)


def _compare(
    prepared: Prepared, point: Point, prediction: _Prediction, samples: Samples
) -> Measurement:
    system, algebraic, structure = prepared.structure.system, prepared.algebraic, prepared.structure
    error, evaluation, omega, whole, modelled = prediction
    system.backend.stopwatch.counts["auxiliary_factorizations"] += len(omega)
    exact, accuracy, _ = samples
    within = omega <= top_frequency(structure.scope)
    resolution = accuracy[within].max(initial=0.0)
    if algebraic.degree >= 0:
        with system.backend.scope() as backend:
            assembled = system.assembled_at(point, backend) if algebraic.needs_system else None
            polynomial = algebraic.without_feedthrough(point, assembled)
        # The polynomial part answers for its own error.
        exact = exact - polynomial.response(omega)
        accuracy = accuracy + np.polyval(polynomial.accuracy[::-1], omega)
    of_basis, of_model = (np.linalg.norm(exact - X, 2, (1, 2)) for X in (whole, modelled))
    if error.polynomial is not None:
        of_model -= ~within * np.polyval(error.polynomial.accuracy[::-1], omega)
    misses = np.maximum(of_basis * within, of_model - error.omitted) - accuracy
    misses = system.backend.comm.broadcast(np.maximum(misses, 0.0))
    # Nothing is relative to a response that vanishes, unless it does not.
    exceeded = bool(misses.max() > error.total)
    norm = np.inf if error.vanishes and not exceeded else error.norm or misses.max() or np.inf
    evaluation = replace(evaluation, frequencies=omega, profile=misses)
    expected = (error.total - error.omitted) / norm
    worst = float(misses.max() / norm)
    return Measurement(worst, len(omega), resolution / norm, expected, exceeded, point, evaluation)


def _predict(
    projected: ProjectedModel,
    estimator: TransferEstimator,
    own: Array,
    slowest: float | None,
    draw: float,
) -> _Prediction:
    split, error = projected.split, projected.error()
    _require_dynamics_covered(split, slowest)
    omega = _with_telling_samples(split.band.outside_holes(own), error, draw)
    whole, modelled = split.decomposition.response(omega), split.response(omega)
    if error.polynomial is not None:
        modelled = modelled + error.polynomial.response(omega)
    return _Prediction(error, estimator(projected), omega, whole, modelled)


def _require_dynamics_covered(split: Split, slowest: float | None) -> None:
    if slowest and split.band.clearance > slowest:
        raise NumericalError(
            "no error figure would cover the system's dynamics: it has a pole of the size "
            f"{slowest:.3g}, and rounding blurs those on the axis up to {split.band.clearance:.3g}"
        )


def _with_telling_samples(chosen: Array, error: ProjectionError, draw: float) -> Array:
    """Some of the estimate's own frequencies. They are fresh, since no shift lies on the axis."""
    frequencies, highest = error.frequencies, highest_peaks(error.profile, _PEAKS)
    chosen = np.union1d(chosen, frequencies[np.r_[highest, int(draw * len(frequencies))]])
    while True:
        distances = np.abs(np.log10(frequencies[:, None] / chosen)).min(axis=1)
        if distances.max() <= _UNSAMPLED_DECADES:
            return chosen
        chosen = np.union1d(chosen, frequencies[distances.argmax()])
