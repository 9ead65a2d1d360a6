"""A system that is fitted to samples of the full response. It is reduced like a projection."""

from dataclasses import dataclass

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.fitting.rational_fit import fit_response
from pbt_mpi.fitting.samples import ResponseSamples
from pbt_mpi.lti.band import Scope
from pbt_mpi.lti.nodes import spectral_peak
from pbt_mpi.lti.polynomial import Polynomial, fitted_terms
from pbt_mpi.parameters.affine import Point
from pbt_mpi.projections.explicit import ExplicitModel, pencil_of
from pbt_mpi.projections.projected_model import MEASUREMENT_MARGIN, Calibration, ProjectionError

_MOST_FITTED_POWERS = 4


@dataclass(eq=False)
class FittedModel(ExplicitModel):
    remedy = "it is a fit to samples of the response, and a --band allows less"

    # Beyond the part that was known before.
    polynomial: Polynomial | None
    norm: float
    # The largest error at the samples that it was fitted to.
    misfit: float
    rounding: float = 0.0

    @classmethod
    def of(
        cls,
        poles: Array,
        samples: ResponseSamples,
        used: Array,
        accuracy: float,
        scope: Scope,
        point: Point,
    ) -> "FittedModel":
        """To the `used` samples. The others check it."""
        omega, responses = samples.frequencies, samples.responses
        powers = 1 if scope.band.bounded else _MOST_FITTED_POWERS if scope.cutoff else 0
        system, terms = fit_response(poles, omega[used], responses[used], powers, accuracy)
        proper, polynomial = system.response(omega), None
        misses, norm = (
            responses - proper,
            spectral_peak(responses if scope.band.bounded else proper),
        )
        if powers:
            top = omega[used][-1]
            whole = Polynomial([M / top**k for k, M in enumerate(terms)], [])
            misfit = spectral_peak((misses - whole.response(omega))[used])
            polynomial = fitted_terms(terms, top, misfit, norm)
            misses = misses - polynomial.response(omega)
        checked = Calibration(measured=spectral_peak(misses) / (norm or 1.0), samples=len(omega))
        found = system.within(scope.band), polynomial, norm, spectral_peak(misses[used])
        return cls(point, pencil_of(system), scope, checked, False, *found)

    def error(self) -> ProjectionError:
        residual = MEASUREMENT_MARGIN * self.calibration.measured * self.norm
        spread = np.zeros(0), np.zeros(0), self.system.poles
        return ProjectionError(
            residual, self.rounding, self.norm, False, *spread, polynomial=self.polynomial
        )
