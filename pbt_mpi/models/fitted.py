"""A reduced model from a system that was fitted to samples of the full response."""

import time
from typing import Any, NamedTuple

import numpy as np

from pbt_mpi.bounds.calibration import MEASUREMENT_MARGIN
from pbt_mpi.errors import NumericalError
from pbt_mpi.models import findings
from pbt_mpi.models.realisation import realise
from pbt_mpi.models.reduced import ReducedModel
from pbt_mpi.small.balancing import Balancing, Truncation
from pbt_mpi.small.polynomial import Polynomial
from pbt_mpi.small.triangular import TriangularSystem

_REASON = "no basis was accurate enough, so the model was fitted to samples of the response"


class Fitted(NamedTuple):
    system: TriangularSystem
    # With D.
    polynomial: Polynomial
    norm: float
    # The largest error in so many full solves.
    measured: float
    samples: int
    rounding: float
    # What the reduced model's details say besides.
    details: dict[str, Any]

    @property
    def residual(self) -> float:
        return MEASUREMENT_MARGIN * self.measured


def reduce_fitted(fitted: Fitted, truncation: Truncation) -> ReducedModel:
    start, band = time.perf_counter(), fitted.system.band
    share, rounding = fitted.residual, fitted.rounding
    balancing = Balancing.of(fitted.system, truncation.match_dc)
    balancing.other_errors = share + rounding
    if (truncated := balancing.cut(truncation)) is None:
        raise NumericalError(
            f"an error of {truncation.max_error:.3g} is out of reach: {_REASON}, and the fit's own "
            f"share of the estimate is {share + rounding:.3g}. A --band allows less"
        )
    order = len(truncated.A)
    details = fitted.details | {
        "basis_error": share,
        "truncation_error": truncated.error,
        "rounding_error": rounding,
        "hankel_tail": 2 * float(balancing.hsv[order:].sum()),
        "norm": fitted.norm,
        "basis_size": len(fitted.system.T),
        "measured_error": fitted.measured,
        "measured_samples": fitted.samples,
        "seconds": time.perf_counter() - start,
    }
    if warnings := findings.above_the_rank(truncation.order, order):
        details["warnings"] = warnings
    return ReducedModel(
        *realise(None, truncated, fitted.polynomial),
        hsv=balancing.hsv,
        mu=np.zeros(0),
        parameter_names=(),
        order=order,
        error_bound=share + rounding + truncated.error,
        certified=False,
        reason=_REASON,
        details=details,
        band=(band.low, band.high) if band.bounded else None,
    )
