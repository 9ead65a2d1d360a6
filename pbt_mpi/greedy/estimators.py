"""Error estimators at one parameter. They work on small matrices and never communicate."""

from dataclasses import dataclass, field
from enum import Enum, auto
from typing import ClassVar, NamedTuple, Protocol

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.parameters.affine import Point
from pbt_mpi.projections.projected_model import ProjectedModel, ProjectionError

# The relative estimate of a basis whose error may exceed the quantity itself.
HOPELESS = 1e30
# Once the residual is this share of the rounding, more basis gains nothing.
_BELOW_ROUNDING = 0.1
# The excesses between which a cheap estimate cannot tell whether the tolerance is met, with a
# proof and without. Only a bound adds a margin for the gaps between its frequencies.
_UNDECIDED = {True: (0.25, 2.0), False: (0.25, 1.3)}


class Quantity(Enum):
    """What an estimator judges."""

    TRANSFER = auto()
    GRAMIANS = auto()

    @property
    def residual_power(self) -> int:
        """The power of the residual to which its error is proportional."""
        return 2 if self is Quantity.TRANSFER else 1


@dataclass(frozen=True)
class Goal:
    """Where the greedy may stop."""

    tolerance: float
    # Whether the user chose it, so that missing it is a failure.
    firm: bool = True
    # The tolerance is relative to ‖H‖∞ or to this, whichever is less.
    largest_norm: float = np.inf


@dataclass(frozen=True)
class Evaluation:
    """An estimate, the part of it that is rounding, and how the rest spreads over frequency."""

    value: float
    floor: float
    poles: Array
    frequencies: Array
    profile: Array
    # The poles that are kept, and the part of `value` that dropped poles cause.
    kept_poles: Array = field(default_factory=lambda: np.zeros(0))
    omitted: float = 0.0

    def excess(self, tolerance: float) -> float:
        """The factor by which the basis's share must still fall. Up to 1, more basis is idle."""
        # Where rounding alone exceeds the tolerance, the basis's share gets all of it.
        allowed = tolerance - self.floor if self.floor < tolerance else tolerance
        return (self.value - self.floor) / max(allowed, _BELOW_ROUNDING * self.floor)


class Failure(NamedTuple):
    """A parameter that misses the tolerance, and the factor by which its estimate should fall."""

    point: Point
    evaluation: Evaluation
    excess: float


class Estimator(Protocol):
    quantity: ClassVar[Quantity]

    def __call__(self, projected: ProjectedModel) -> Evaluation: ...

    def quick(self, projected: ProjectedModel) -> Evaluation | None:
        """None where a cheap estimate leaves it to the costly one to decide."""


@dataclass(frozen=True)
class TransferEstimator:
    """The bound on ‖H − H_V‖∞, relative to a lower bound on ‖H‖∞."""

    quantity: ClassVar[Quantity] = Quantity.TRANSFER
    has_feedthrough: bool
    largest_norm: float = np.inf
    # Far from this tolerance, a cheap estimate stands in for the whole bound.
    tolerance: float = 0.0

    def quick(self, projected: ProjectedModel) -> Evaluation | None:
        if not self.tolerance or (rough := projected.cheap_estimate()) is None:
            return self(projected)
        evaluation = self._relative(rough, np.zeros(0))
        low, high = _UNDECIDED[projected.proved]
        return None if low < evaluation.excess(self.tolerance) < high else evaluation

    def __call__(self, projected: ProjectedModel) -> Evaluation:
        return self._relative(projected.error(), projected.split.kept_poles)

    def _relative(self, error: ProjectionError, kept_poles: Array) -> Evaluation:
        # Adding a constant can at most halve the norm of a strictly proper function.
        norm = min(error.norm / (2 if self.has_feedthrough else 1), self.largest_norm) or 1e-300
        value, floor, omitted = (
            min(x / norm, HOPELESS) for x in (error.total, error.rounding, error.omitted)
        )
        # The norm is that of H_V, which may exceed that of H by the error.
        widening = 0.0 if error.vanishes else 1 / (1 - min(value, 0.5))
        return Evaluation(
            widening * value, widening * floor, error.poles, error.frequencies, error.profile,
            kept_poles, widening * omitted,
        )  # fmt: skip
