"""What a reduction tells the user besides its figures."""

from typing import Any

import numpy as np

from pbt_mpi.bounds.assessment import Assessment
from pbt_mpi.bounds.case import Case
from pbt_mpi.bounds.split import Split
from pbt_mpi.errors import NumericalError
from pbt_mpi.models.contents import ModelContents
from pbt_mpi.small.polynomial import Polynomial

# An error above this share of the norm makes a model worthless.
WORTHLESS = 0.5


def further_details(
    model: ModelContents, split: Split, basis: Assessment, polynomial: Polynomial
) -> dict[str, Any]:
    details: dict[str, Any] = {}
    if model.algebraic.degree >= 0 or basis.polynomial is not None:
        details |= {"algebraic": model.algebraic.method, "markov_accuracy": polynomial.accuracy}
    if polynomial.improper_hsv:
        details["improper_hsv"] = polynomial.improper_hsv
    if model.calibration.samples:
        details["measured_error"] = model.calibration.measured * basis.norm
        details["measured_samples"] = model.calibration.samples
    if model.scope.keep_unstable:
        details["kept_poles"] = [
            [pole.real, pole.imag] for pole in np.sort(split.kept_poles).tolist()
        ]
    if split.band.holes and split.kept is not None:
        details |= {
            "axis_frequencies": list(split.band.holes),
            "axis_clearance": split.band.clearance,
        }
    return details


def lost_in_rounding(basis: Assessment, polynomial: Polynomial) -> list[str]:
    """A warning where H seems to vanish, since a very stiff system looks just the same."""
    constant = np.abs(polynomial.coefficients[0]).max(initial=0.0)
    if not (basis.vanishes and basis.total > WORTHLESS * max(basis.norm, constant)):
        return []
    return [
        f"rounding allows an error of {basis.total:.1e}, and no larger response was found. Unless "
        "the outputs do not see the inputs, the system is too stiff and this model is worthless"
    ]


def warnings(
    model: ModelContents,
    case: Case,
    split: Split,
    basis: Assessment,
    wanted: int | None,
    order: int,
) -> list[str]:
    """A worthless model without a proof is refused instead."""
    found, point = list(model.description.get("warnings", ())), case.point
    if split.dropped:
        found.append(
            f"{split.dropped} of the projection's poles lay on or right of the imaginary axis "
            "without having converged, and were split off. The error figure includes the "
            f"{basis.omitted:.1e} that this costs"
        )
    if basis.total > WORTHLESS * basis.norm and not basis.vanishes:
        cause = "rounding" if basis.rounding > basis.residual else "the basis"
        found.append(f"{cause} allows an error of {basis.total:.1e}, as large as the peak gain")
        if not case.proved:
            raise NumericalError(
                f"no model at {point.domain.format(point.mu)}: {'; '.join(found[::-1])}"
            )
    return found + above_the_rank(wanted, order)


def above_the_rank(wanted: int | None, order: int) -> list[str]:
    short = wanted is not None and order < wanted
    return [f"order {wanted} is above the numerical rank {order}"] if short else []
