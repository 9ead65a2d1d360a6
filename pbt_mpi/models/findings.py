"""What a reduction tells the user besides its figures."""

from typing import Any

import numpy as np

from pbt_mpi.errors import NumericalError
from pbt_mpi.lti.balancing import Truncation
from pbt_mpi.lti.gains import Gains
from pbt_mpi.lti.polynomial import Polynomial
from pbt_mpi.models.contents import ModelContents
from pbt_mpi.projections.projected_model import ProjectedModel, ProjectionError
from pbt_mpi.spelling import listed

# An error above this share of the norm makes a model worthless.
WORTHLESS = 0.5
OUTSIDE_HULL = "the parameter is outside the hull of the samples, where no figure holds"


def largest_gain(basis: ProjectionError, polynomial: Polynomial) -> float:
    """Of the poles or of the constant term."""
    return max(basis.norm, float(np.linalg.norm(polynomial.coefficients[0], 2)))


def interpolation_error(
    model: ModelContents, basis: ProjectionError, polynomial: Polynomial
) -> float:
    share = model.interpolation
    return share.error * largest_gain(basis, polynomial) if share else 0.0


def details(
    model: ModelContents, projected: ProjectedModel, basis: ProjectionError, polynomial: Polynomial
) -> dict[str, Any]:
    split, calibration = projected.split, projected.calibration
    details: dict[str, Any] = {"basis_error": basis.residual, "basis_size": projected.pencil.size}
    if model.algebraic.degree >= 0 or basis.polynomial is not None:
        details |= {"algebraic": model.algebraic.method, "markov_accuracy": polynomial.accuracy}
    if polynomial.improper_hsv:
        details["improper_hsv"] = polynomial.improper_hsv
    if model.interpolation is not None:
        details["interpolation_error"] = interpolation_error(model, basis, polynomial)
        proved = model.interpolation.rest_proved and model.domain.contains(projected.point.mu)
        details["rest_proved"] = proved and projected.proved
    if calibration.samples:
        details["measured_error"] = calibration.measured * basis.norm
        details["measured_samples"] = calibration.samples
    if projected.scope.keep_unstable:
        details["kept_poles"] = [
            [pole.real, pole.imag] for pole in np.sort(split.kept_poles).tolist()
        ]
    if split.band.holes and split.kept is not None:
        details |= {
            "axis_frequencies": list(split.band.holes),
            "axis_clearance": split.band.clearance,
        }
    return details


def lost_in_rounding(basis: ProjectionError, polynomial: Polynomial) -> list[str]:
    """A warning where H seems to vanish, since a very stiff system looks just the same."""
    constant = np.abs(polynomial.coefficients[0]).max(initial=0.0)
    if not (basis.vanishes and basis.total > WORTHLESS * max(basis.norm, constant)):
        return []
    return [
        f"rounding allows an error of {basis.total:.1e}, and no larger response was found. Unless "
        "the outputs do not see the inputs, the system is too stiff and this model is worthless"
    ]


def doubts(
    model: ModelContents, projected: ProjectedModel, basis: ProjectionError, polynomial: Polynomial
) -> list[str]:
    """Warnings about the projection. A worthless one without a proof is refused instead."""
    found, point, split = [*model.description.get("warnings", ())], projected.point, projected.split
    if not point.domain.is_sampled_around(point.mu):
        found.append(OUTSIDE_HULL)
    if split.dropped:
        found.append(
            f"{split.dropped} of the projection's poles lay on or right of the imaginary axis "
            "without having converged, and were split off. The error figure includes the "
            f"{basis.omitted:.1e} that this costs"
        )
    if basis.total > WORTHLESS * basis.norm and not basis.vanishes:
        cause = "rounding" if basis.rounding > basis.residual else "the basis"
        found.append(f"{cause} allows an error of {basis.total:.1e}, as large as the peak gain")
        if not projected.proved:
            notes = model.description.get("notes", ())
            raise NumericalError(
                ". Note: ".join([f"no model{point.place}: {'; '.join(found[::-1])}", *notes])
            )
    return found + lost_in_rounding(basis, polynomial)


class OutOfReach(NumericalError):
    """No order has the error that was asked for."""


def out_of_reach(
    truncation: Truncation,
    model: ModelContents,
    projected: ProjectedModel,
    basis: ProjectionError,
    polynomial: Polynomial,
    fixed: float,
) -> OutOfReach:
    """Why no order has the error that is wanted, where `fixed` is there before any truncation."""
    wanted, floor = truncation.max_error or 0.0, fixed - basis.residual
    share = interpolation_error(model, basis, polynomial)
    if model.interpolation is not None and 2 * share >= min(wanted, fixed):
        return OutOfReach(
            f"an error of {wanted:.3g} is out of reach: the interpolation accounts for "
            f"{share:.3g}, because {model.interpolation.advice}"
        )
    if projected.remedy:
        advice = projected.remedy
    elif 2 * floor >= wanted or basis.residual < wanted / 4:
        advice = f"rounding alone accounts for {floor:.1e}, so no offline tolerance would do"
    else:
        # Rounding this to one digit raises it by a third at most.
        tolerance = wanted / 3 / max(basis.norm, wanted)
        advice = (
            f"an offline tolerance of {tolerance:.0e} would: run offline with --resume "
            f"--estimator transfer --tolerance {tolerance:.0e}"
        )
    return OutOfReach(
        f"the basis cannot support an error of {wanted:.3g} here, since its own share of the "
        f"bound is {fixed:.3g}; {advice}"
    )


def true_but_useless(gain: Gains, error: float, truncation: Truncation, order: int) -> list[str]:
    """Warnings where the error figure holds, and yet exceeds what the user came for."""
    if not order and (truncation.max_error or 0.0) >= gain.peak > 0:
        return [
            f"the model has no states, because the error allowed, {truncation.max_error:.3g}, is "
            f"above the peak gain of {gain.peak:.3g}. --max-error is absolute, and "
            "--relative-error is a share of that gain"
        ]
    if error > gain.peak > 0 and truncation.order is None and order:
        return [f"the error figure {error:.1e} exceeds the peak gain of {gain.peak:.1e}"]
    found = []
    for port, peaks, part in (("input", gain.inputs, "column"), ("output", gain.outputs, "row")):
        weak = np.flatnonzero((peaks > 0) & (peaks < error) & (error < peaks.max()))
        if weak.size:
            k, matrix = weak[0], "B" if port == "input" else "C"
            others = f", as do those of {port}s {listed(map(str, weak[1:] + 1))}" * (weak.size > 1)
            found.append(
                f"the peak gain of {port} {k + 1}, {peaks[k]:.1e}, lies below the error figure "
                f"{error:.1e}{others}, so the model may be wholly wrong there. Multiply {part} "
                f"{k + 1} of {matrix} by {peaks.max() / peaks[k]:.0e} and divide the result by that"
            )
    return found


def false_poles(extra: int) -> list[str]:
    warning = (
        f"the model has unstable poles that the system lacks, {extra} in all. The error figure "
        "holds for its frequency response, but do not use it in time. Balanced truncation has none"
    )
    return [warning] if extra else []


def missed_rtol(truncation: Truncation, error: float, gain: float) -> list[str]:
    """With `keep_structure`, an `rtol` that the user gave is an error that is asked for."""
    if not (truncation.keep_structure and truncation.rtol and error > truncation.rtol * gain > 0):
        return []
    return [
        f"the error figure is {error / gain:.1e} of the peak gain, which is above --rtol: the "
        "basis or rounding allows no less"
    ]


def above_the_rank(wanted: int | None, order: int) -> list[str]:
    short = wanted is not None and order < wanted
    return [f"order {wanted} is above the numerical rank {order}"] if short else []
