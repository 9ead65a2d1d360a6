"""Checking a projection against full solves, where a proof is missing or says little."""

from dataclasses import dataclass, replace

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.bounds.assessment import Assessment, assess
from pbt_mpi.bounds.split import split_poles
from pbt_mpi.models.algebraic import AlgebraicPart
from pbt_mpi.parameters.affine import Point
from pbt_mpi.systems.sampling import full_response, solve_rounding
from pbt_mpi.training.estimators import Evaluation, TransferEstimator
from pbt_mpi.training.spaces import FixedSpace

# At each parameter: the highest peaks of the estimate, then frequencies spread evenly over the
# poles, and then others until no more than so many decades are left without one.
_PEAKS, _SPREAD, _DECADES = 3, 2, 3.0


@dataclass(frozen=True)
class Measurement:
    """Figures are relative to the norm of the projected system."""

    error: float
    samples: int
    # The largest estimate at the same parameters, without what dropped poles add.
    expected: float
    # Where the error was largest, with the errors there as its profile.
    point: Point
    evaluation: Evaluation


def measure(
    space: FixedSpace,
    algebraic: AlgebraicPart,
    estimator: TransferEstimator,
    points: list[Point],
    generator: np.random.Generator,
) -> Measurement:
    """Collective."""
    with space.system.backend.stopwatch.phase("measuring"):
        found = [
            _measure_at(space, algebraic, estimator, point, generator.random()) for point in points
        ]
    return replace(
        max(found, key=lambda one: one.error),
        samples=sum(one.samples for one in found),
        expected=max(one.expected for one in found),
    )


def _measure_at(
    space: FixedSpace,
    algebraic: AlgebraicPart,
    estimator: TransferEstimator,
    point: Point,
    draw: float,
) -> Measurement:
    system, team = space.system, space.system.backend.team
    makers = space.own_cases([point])

    def projected() -> tuple[Assessment, Evaluation, Array, Array]:
        case = makers[0]()
        split = split_poles(case)
        error = assess(case, estimator.calibration)
        chosen = _telling_samples(error.frequencies, error.profile, draw)
        omega, galerkin = error.frequencies[chosen], case.galerkin
        response = split.decomposition.system.response(omega)
        if split.far is not None:
            response = response + split.far.response(omega, galerkin.B, galerkin.Ct)
        return error, estimator.evaluate(split, error), chosen, response

    error, evaluation, chosen, response = team.on_root(projected)
    omega = error.frequencies[chosen]
    if algebraic.degree >= 0:
        with system.backend.scope() as backend:
            frozen = system.frozen(point, backend) if algebraic.needs_system else None
            polynomial = algebraic.without_feedthrough(point, frozen)
        response = response + polynomial.response(omega)
    system.backend.stopwatch.counts["auxiliary_factorizations"] += len(omega)
    misses = np.linalg.norm(full_response(system, point, omega) - response, 2, (1, 2))
    if algebraic.degree >= 0:
        # The polynomial part answers for its own error.
        misses = np.maximum(misses - np.polyval(polynomial.accuracy[::-1], omega), 0.0)
    misses = team.broadcast(misses) * (not error.vanishes)
    if algebraic.degree >= 1:
        # H grows with ω, and so does the rounding of the full solve, which is no fault of the
        # basis.
        for k in np.flatnonzero(misses > error.total):
            misses[k] = max(misses[k] - solve_rounding(system, point, omega[k]), 0.0)
    norm, evaluation = error.norm or np.inf, replace(evaluation, frequencies=omega, profile=misses)
    expected = (error.total - error.omitted) / norm
    return Measurement(float(misses.max()) / norm, len(omega), expected, point, evaluation)


def _telling_samples(frequencies: Array, profile: Array, draw: float) -> Array:
    """Indices into the rising `frequencies`. They are fresh, since no shift lies on the axis."""
    padded, logarithms = np.r_[-1.0, profile, -1.0], np.log10(frequencies)
    peaks = np.flatnonzero((profile >= padded[:-2]) & (profile > padded[2:]))
    spread = (np.arange(_SPREAD) + draw) / _SPREAD * len(frequencies)
    chosen = np.union1d(peaks[np.argsort(-profile[peaks])][:_PEAKS], spread.astype(int))
    while True:
        distances = np.abs(logarithms[:, None] - logarithms[chosen]).min(axis=1)
        if distances.max() <= _DECADES:
            return chosen
        chosen = np.union1d(chosen, distances.argmax())
