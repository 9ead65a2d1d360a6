"""The projected system at one parameter, which the greedy and the online phase both judge."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import wraps
from typing import Any, TypeVar

import scipy.linalg

from pbt_mpi.arrays import Array
from pbt_mpi.basis.projection import Projection
from pbt_mpi.parameters.affine import Point
from pbt_mpi.small.band import Scope
from pbt_mpi.small.galerkin import Galerkin
from pbt_mpi.small.second_order import MechanicalGalerkin

# Directions of a moving subspace below this relative size were projected away.
_VANISHED = 1e-12
T = TypeVar("T")


@dataclass(frozen=True)
class Case:
    point: Point
    galerkin: Galerkin | MechanicalGalerkin
    # A β with S(μ) ≥ β Y for the basis's norm Y, or None if none is proved.
    coercivity: float | None
    # Where the basis moves, the global basis in the coordinates of V(μ).
    coordinates: Array | None = None
    scope: Scope = field(default_factory=Scope)
    # What the functions that work `once_per_case` have found.
    results: dict[str, Any] = field(default_factory=dict, init=False, repr=False, compare=False)

    @classmethod
    def frozen(
        cls, point: Point, projection: Projection, coordinates: Array, scope: Scope
    ) -> "Case":
        """Collective. Of a system frozen at `point`, whose own dissipation may be the norm."""
        coercivity = 1.0 if projection.basis.product.is_dissipation else None
        return cls(point, projection.galerkin().at(point), coercivity, coordinates, scope)

    @property
    def proved(self) -> bool:
        return self.coercivity is not None

    @property
    def first_order(self) -> Galerkin:
        """For all that needs the residuals of the first-order form."""
        if not isinstance(self.galerkin, Galerkin):
            raise TypeError("a basis of positions has no residuals of the first-order form")
        return self.galerkin

    def local_space(self, U: Array) -> Array:
        """A subspace of the global basis, in the coordinates of `galerkin`."""
        if self.coordinates is None or not U.size:
            return U
        return scipy.linalg.orth(self.coordinates @ U, _VANISHED)

    def restricted(self, U: Array) -> "Case":
        """On a subspace that `local_space` gave."""
        return replace(self, galerkin=self.galerkin.restricted(U), coordinates=None)


def once_per_case(function: Callable[[Case], T]) -> Callable[[Case], T]:
    """The greedy's last look, the measurement and the reduction may all concern the same case."""

    @wraps(function)
    def remembered(case: Case) -> T:
        if function.__name__ not in case.results:
            case.results[function.__name__] = function(case)
        result: T = case.results[function.__name__]
        return result

    return remembered
