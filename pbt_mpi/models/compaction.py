"""Finding one small subspace of a model's basis that serves every parameter.

The order is the least that meets the tolerance there and at fresh parameters.
"""

from functools import cache, partial
from typing import Any

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError, NumericalError
from pbt_mpi.lti.affine_system import AffineSystem
from pbt_mpi.lti.decomposition import grading
from pbt_mpi.models.contents import ModelContents
from pbt_mpi.models.distance import distance
from pbt_mpi.models.findings import largest_gain, lost_in_rounding
from pbt_mpi.models.reduction import before_truncation, failed_assumption
from pbt_mpi.models.subspaces import Directions, least_count, responding_states, snapshots
from pbt_mpi.parameters.affine import Point

# The first parameters are the centre, so many corners and so many random ones.
_CORNERS, _RANDOM_POINTS = 16, 12
# Each round tries so many fresh parameters, and one that fails joins the others.
_VALIDATION_POINTS, _MOST_VALIDATIONS = 24, 4
# Of what the basis leaves of the tolerance, the order may use this share. The rest is for the
# parameters that were not tried.
_SHARE_USED = 0.7


class Trial:
    """The model's own projection at one parameter, against which smaller systems are judged."""

    def __init__(self, model: ModelContents, point: Point) -> None:
        self.projected = projected = model.projection.at(point)
        error, polynomial, self.basis_error = before_truncation(model, projected)
        self.unproved = failed_assumption(model, projected)
        # What the tolerance is relative to. Where H vanishes, any figure within rounding will do.
        self.norm = np.inf if error.vanishes else largest_gain(error, polynomial)
        self.warnings = lost_in_rounding(error, polynomial)

    def error(self, system: AffineSystem) -> float:
        """Against the full system."""
        return self.basis_error + distance(self.projected, system)


def compact_system(model: ModelContents, tolerance: float) -> tuple[AffineSystem, dict[str, Any]]:
    """The system, and facts about the search."""
    whole, domain, rng = _whole_system(model), model.domain, np.random.default_rng(0)

    if (share := model.interpolation) is not None and share.error >= tolerance:
        raise NumericalError(
            f"the tolerance {tolerance:.1e} is out of reach: the interpolation accounts for "
            f"{share.error:.1e}, because {share.advice}"
        )

    def trials(points: Array) -> list[Trial]:
        found = [Trial(model, Point(domain, mu)) for mu in np.unique(points, axis=0)]
        _require_accurate_basis(found, tolerance)
        return found

    known = [Trial(model, Point(domain, domain.center))]
    _require_accurate_basis(known, tolerance)
    if domain.dimension:
        known += trials(np.r_[domain.corners(_CORNERS, rng), domain.sample(_RANDOM_POINTS, rng)])
    copies = model.projection.copies
    directions, joined, rounds = Directions(whole.order // copies), 0, 0
    while True:
        for trial in known[joined:] if whole.order else ():
            directions.add(
                snapshots(*responding_states(trial.projected)) / np.sqrt(trial.norm or 1.0)
            )
        joined, rounds = len(known), rounds + 1
        system, errors = _least_order(whole, directions.ordered(), copies, known, tolerance)
        if not domain.dimension or rounds > _MOST_VALIDATIONS:
            break
        fresh = {
            t: t.error(system) / t.norm for t in trials(domain.sample(_VALIDATION_POINTS, rng))
        }
        if not (failed := [trial for trial, error in fresh.items() if not error <= tolerance]):
            known, errors = [*known, *fresh], [*errors, *fresh.values()]
            break
        known += failed
    unproved = next((trial.unproved for trial in known if trial.unproved), None)
    facts: dict[str, Any] = {"tolerance": tolerance, "largest_error": max(errors)}
    facts["test_points"] = len(known)
    if warnings := next((trial.warnings for trial in known if trial.warnings), None):
        facts["warnings"] = warnings
    return system, facts | {"reason": unproved.reason if unproved else ""}


def _whole_system(model: ModelContents) -> AffineSystem:
    algebraic = model.algebraic
    constant, *growing = algebraic.markov or [algebraic.feedthrough * 0.0]
    system = model.projection.affine_system([constant + algebraic.feedthrough, *growing])
    if system is None:
        constrained = model.description["constraints"]
        advice = "keep G constant, and E too if there is a B2 or C2"
        raise InputError(
            "this model has no compact form, because its projectors move with the parameter: no "
            "fixed subspace meets its algebraic equations everywhere. Use online, or "
            + (advice if constrained else "run offline afresh without --algebraic")
        )
    if algebraic.markov is None:
        raise InputError(
            f"this model has no compact form, because its polynomial part comes from "
            f"{algebraic.method} at each parameter and is not affine in it. Run offline afresh "
            "without --algebraic, and without Pl and Pr if the problem has them"
        )
    return system


def _require_accurate_basis(trials: list[Trial], tolerance: float) -> None:
    worst = max(trials, key=lambda trial: trial.basis_error / (trial.norm or 1.0))
    if not worst.basis_error <= tolerance * worst.norm:
        point, share = worst.projected.point, worst.basis_error / (worst.norm or 1.0)
        raise NumericalError(
            f"the tolerance {tolerance:.1e} is out of reach: at {point.domain.format(point.mu)} "
            f"the model's own relative error figure is {share:.1e}. Choose a larger one, or run "
            f"offline with --resume --estimator transfer --tolerance {tolerance / 10:.0e}"
        )


def _least_order(
    whole: AffineSystem, directions: Array, copies: int, trials: list[Trial], tolerance: float
) -> tuple[AffineSystem, list[float]]:
    """With the relative errors."""
    first, most = trials[0].projected, len(directions)

    @cache
    def system(count: int) -> AffineSystem:
        if count == most:
            return whole
        U = directions[:, :count]
        if count and first.proved:
            # Part slow and fast motions, by E or by a mechanical system's M.
            mass = whole.E.at(first.point)[copies - 1 :: copies, copies - 1 :: copies]
            U = U if (rotation := grading(U.T @ mass @ U)) is None else U @ rotation
        return whole.projected(np.kron(U, np.eye(copies)))

    @cache
    def error(trial: Trial, count: int) -> float:
        found = trial.error(system(count))
        return found / trial.norm if found < np.inf else np.inf

    def meets(trial: Trial, count: int) -> bool:
        own = trial.basis_error / trial.norm
        return error(trial, count) <= own + _SHARE_USED * (tolerance - own)

    count, queue = 0, list(trials)
    while count < most and (worst := next((t for t in queue if not meets(t, count)), None)):
        # It is the likeliest to fail again.
        queue.insert(0, queue.pop(queue.index(worst)))
        count = least_count(partial(meets, worst), count, most)
    errors = [error(trial, count) for trial in trials]
    if not max(errors) <= tolerance:
        point = trials[int(np.argmax(errors))].projected.point
        cause = "is unstable" if max(errors) == np.inf else f"has an error of {max(errors):.1e}"
        raise NumericalError(
            f"no compact model meets the tolerance {tolerance:.1e}: at "
            f"{point.domain.format(point.mu)} even the whole basis {cause}. Choose a larger "
            "tolerance or a band, or use online, which treats each parameter by itself"
        )
    return system(count), errors
