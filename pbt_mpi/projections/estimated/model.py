"""A projection without a proof at one parameter, and the estimate of its error."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.lti.decomposition import Decomposition
from pbt_mpi.lti.nodes import spectral_peak
from pbt_mpi.lti.polynomial import fitted_terms
from pbt_mpi.lti.singular import top_frequency
from pbt_mpi.lti.splitting import Split, Verdicts
from pbt_mpi.lti.triangular import TriangularSystem
from pbt_mpi.projections.estimated.indicators import Indicator, indicate, latest_change
from pbt_mpi.projections.estimated.ritz import examine_poles, side_residuals
from pbt_mpi.projections.first_order.bound import FirstOrderModel
from pbt_mpi.projections.projected_model import (
    MEASUREMENT_MARGIN,
    VANISHING,
    ProjectedModel,
    ProjectionError,
)
from pbt_mpi.systems.preparation.regularity import Unstable

# Nodes can miss the peak of what is left out by a factor of about √2.
_OMISSION_MARGIN = 2.0
# The error above this share of the top frequency decides which powers are noise.
_NEAR_TOP = 0.1
# Where poles on the axis or polynomial terms are nearly all of a response, the rest is judged
# against this share of its typical size.
_LEAST_SHARE = 1e-3


@dataclass(eq=False)
class Estimating(ProjectedModel):
    """A kind supplies `_indicator` and `_ritz_residuals`."""

    def error(self) -> ProjectionError:
        split, indicator, calibration = self.split, self._indicator, self.calibration
        omega, whole, far = indicator.frequencies, indicator.whole_response, split.decomposition.far
        profile = calibration.residual_scale * indicator.residual
        blur = calibration.residual_scale * indicator.rounding
        if calibration.comparison_scale is not None:
            change = calibration.comparison_scale * self._latest_change
            profile, blur = np.minimum(profile, change), np.minimum(blur, change.max())
        modelled = split.response(omega) if split.parts else indicator.response
        norm, rounding = _norm(split, omega, modelled, whole), float(blur.max())
        measured = MEASUREMENT_MARGIN * calibration.measured * norm
        residual, polynomial = max(float(profile.max()), measured - rounding), None
        if far is not None:
            top = top_frequency(self.scope)
            terms = far.taylor(self.pencil.B, self.pencil.Ct, top)
            noise = float((profile + blur)[omega >= _NEAR_TOP * omega[-1]].max())
            polynomial = fitted_terms(terms, top, noise, norm)
            modelled = modelled + polynomial.response(omega)
        omissions = _OMISSION_MARGIN * np.linalg.norm(whole - modelled, axis=(1, 2))
        omitted, faint = float(omissions.max()), VANISHING * indicator.uncancelled.max()
        vanishes = bool(residual <= rounding and spectral_peak(whole) <= faint)
        spread = omega, profile + omissions, split.decomposition.system.poles
        return ProjectionError(
            residual + omitted, rounding, norm, vanishes, *spread, omitted, polynomial
        )

    def _verdicts(self, decomposition: Decomposition) -> Verdicts:
        if not isinstance(system := decomposition.system, TriangularSystem):
            return super()._verdicts(decomposition)
        verdicts, growing = examine_poles(self._ritz_residuals, decomposition, system, self.scope)
        if growing.size and not self.scope.keep_unstable:
            raise Unstable.at(self.point, complex(growing[growing.real.argmax()]))
        return verdicts

    @cached_property
    def _indicator(self) -> Indicator:
        raise NotImplementedError

    def _ritz_residuals(self, vectors: Array, poles: Array, dual: bool) -> Array:
        raise NotImplementedError

    @cached_property
    def _latest_change(self) -> Array:
        return latest_change(self.pencil, self._indicator, self.scope)


@dataclass(eq=False)
class EstimatedModel(FirstOrderModel, Estimating):
    @cached_property
    def _indicator(self) -> Indicator:
        return indicate(self.pencil, self.split, self.scope)

    def _ritz_residuals(self, vectors: Array, poles: Array, dual: bool) -> Array:
        return side_residuals(self.pencil.dual if dual else self.pencil.primal, vectors, poles)


def _norm(split: Split, omega: Array, near: Array, whole: Array) -> float:
    """Of the poles within the cutoff, or of all in a band, but never of those on the axis."""
    if split.band.holes:
        peak = spectral_peak(split.stable.response(omega)) or _LEAST_SHARE * spectral_peak(whole)
    else:
        peak = spectral_peak(whole if split.band.bounded else near)
    return max(peak, _LEAST_SHARE * float(np.median(np.abs(whole).max(axis=(1, 2)))))
