"""A projection at one parameter, which the greedy and the online phase both judge."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import ClassVar, Self

import scipy.linalg

from pbt_mpi.arrays import Array
from pbt_mpi.lti.band import Scope
from pbt_mpi.lti.decomposition import Decomposition, decompose
from pbt_mpi.lti.nodes import spectral_peak
from pbt_mpi.lti.one_sided.first_order import FirstOrderForm
from pbt_mpi.lti.one_sided.form import OneSidedForm
from pbt_mpi.lti.pencil import SmallPencil
from pbt_mpi.lti.polynomial import Polynomial
from pbt_mpi.lti.splitting import Split, Verdicts, split_poles
from pbt_mpi.parameters.affine import Point
from pbt_mpi.projections.bases.growth import Growth

# An estimate is at least this multiple of the largest error that was measured, because a few
# samples may miss the worst frequency and the worst parameter.
MEASUREMENT_MARGIN = 10.0
# A response below this share of its terms is nothing but their rounding.
VANISHING = 1e-13
# Directions of a subspace below this relative size were projected away.
_VANISHED = 1e-12


@dataclass(frozen=True)
class Calibration:
    """What full solves showed of a projection's error. The default trusts the residuals."""

    # The factors on the two indicators of an estimate. Without the second, it is not computed.
    residual_scale: float = 1.0
    comparison_scale: float | None = None
    # The largest error of the projected system in `samples` full solves, relative to its norm.
    measured: float = 0.0
    samples: int = 0
    # Whether that exceeded a bound, which is then raised to what was measured.
    overruled: bool = False

    def scaled(self, factor: float) -> "Calibration":
        comparison = self.comparison_scale and factor * self.comparison_scale
        return replace(
            self, residual_scale=factor * self.residual_scale, comparison_scale=comparison
        )


@dataclass(frozen=True)
class ProjectionError:
    """A bound on ‖H − H_V‖∞, or an estimate of it, in two parts."""

    # The basis's share, with what dropped poles and polynomial terms contributed.
    residual: float
    rounding: float
    # What tolerances are relative to: a lower bound on the peak of the projected system's poles.
    norm: float
    # Whether the transfer function is zero to working precision, so that nothing is relative to it.
    vanishes: bool
    # How `residual` spreads over these frequencies, and the poles near which it may peak.
    frequencies: Array
    profile: Array
    poles: Array
    # The part of `residual` that dropped poles cause.
    omitted: float = 0.0
    # What the poles beyond the cutoff become.
    polynomial: Polynomial | None = None

    @property
    def total(self) -> float:
        return self.residual + self.rounding


@dataclass(eq=False)
class ProjectedModel:
    """A kind supplies `_bound` and `restricted`. Nothing here communicates or has the size N."""

    # What lowers the error, where a finer offline tolerance would not.
    remedy: ClassVar[str] = ""

    point: Point
    pencil: SmallPencil
    scope: Scope
    calibration: Calibration
    # Whether the system is proved dissipative here, so that `error` is a bound.
    proved: bool
    # Where the projectors vary: the system at this parameter with V(μ), and the global basis in the
    # coordinates of V(μ).
    growth: Growth | None = field(default=None, kw_only=True)
    coordinates: Array | None = field(default=None, kw_only=True)

    @cached_property
    def split(self) -> Split:
        """Its decomposition, and what becomes of each pole."""
        decomposition = decompose(self.pencil, self.proved, self.scope)
        return split_poles(decomposition, self._verdicts(decomposition))

    def error(self) -> ProjectionError:
        found, calibration = self._bound_with_dropped, self.calibration
        least = calibration.overruled * MEASUREMENT_MARGIN * calibration.measured * found.norm
        return replace(found, residual=least, vanishes=False) if least > found.residual else found

    def cheap_estimate(self) -> ProjectionError | None:
        """What `error` will roughly be, where that is far quicker to find."""
        return None

    @property
    def unresolved_tail(self) -> float:
        """What Hankel singular values that are never computed add to the error of any order."""
        return 0.0

    def constant_rounding(self, accuracy: float) -> float:
        """The error of M₀, whose method states this `accuracy`."""
        return accuracy

    @property
    def port_coordinates(self) -> list[Array]:
        """Of the inputs and the outputs, in the norms of the bound."""
        return []

    def converged_modes(self, poles: Array) -> Array:
        """Those of its `poles` that are known to be vibrations of a full structure."""
        return poles[:0]

    def responding_part(self, x: Array, z: Array) -> tuple[Array, Array]:
        """Of primal and dual states, what a smaller basis of this kind would have to hold."""
        return x, z

    def one_sided(self, known: Polynomial, error: ProjectionError) -> OneSidedForm:
        """The structure that a smaller model can keep. `known` is the polynomial part beside it."""
        return FirstOrderForm.of(self.split.decomposition, known, error.polynomial)

    def restricted(self, U: Array) -> Self:
        """On a subspace that `local_space` gave."""
        raise NotImplementedError

    def local_space(self, U: Array) -> Array:
        """A subspace of the global basis, in the coordinates of `pencil`."""
        if self.coordinates is None or not U.size:
            return U
        return scipy.linalg.orth(self.coordinates @ U, _VANISHED)

    def _bound(self) -> ProjectionError:
        """For the whole decomposed system."""
        raise NotImplementedError

    def _verdicts(self, decomposition: Decomposition) -> Verdicts:
        # Only rounding can have put a pole there, or else a parameter outside the domain.
        return Verdicts.all_dropped(decomposition.system.poles.real >= 0)

    @cached_property
    def _bound_with_dropped(self) -> ProjectionError:
        found, split, system = self._bound(), self.split, self.split.decomposition.system
        if not split.dropped:
            return found
        dropped = system.sampled_response - split.response(system.nodes.frequencies)
        omitted = system.nodes.supremum(spectral_peak(dropped))
        return replace(found, residual=found.residual + omitted, omitted=omitted)
