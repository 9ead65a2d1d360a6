"""What the offline phase hands to the online phase."""

from dataclasses import dataclass, field
from typing import Any, Protocol

from pbt_mpi.arrays import Array
from pbt_mpi.basis.mechanical_galerkin import AffineMechanicalGalerkin
from pbt_mpi.bounds.calibration import Calibration
from pbt_mpi.bounds.case import Case
from pbt_mpi.models.algebraic import AlgebraicPart
from pbt_mpi.models.state_basis import Labels, StateBasis
from pbt_mpi.models.stored_system import StoredSystem
from pbt_mpi.parameters.domain import Domain
from pbt_mpi.small.band import Scope
from pbt_mpi.small.galerkin import AffineGalerkin
from pbt_mpi.small.prefixes import Prefixes
from pbt_mpi.systems.certificate import Certificate
from pbt_mpi.systems.registry import Unproved


@dataclass(frozen=True, eq=False)
class ModelContents:
    domain: Domain
    # For display only.
    description: dict[str, Any]
    certificate: Certificate | None
    # Why no figure is a bound, if none is. A certificate may be there all the same.
    unproved: Unproved | None
    algebraic: AlgebraicPart
    # None where the projectors move. Then `basis` is projected anew for each parameter.
    galerkin: AffineGalerkin | AffineMechanicalGalerkin | None
    system: StoredSystem | None = None
    basis: Array | None = None
    # With separate bases, the coordinates of each Gramian's space in the joint basis.
    gramian_spaces: list[Array] = field(default_factory=list)
    scope: Scope = field(default_factory=Scope)
    calibration: Calibration = field(default_factory=Calibration)
    prefixes: Prefixes | None = None
    # Of a model without parameters, as the greedy has judged it. It is not stored.
    only_case: Case | None = None


class Archive(Protocol):
    """What a model needs of the file that holds it."""

    @staticmethod
    def pack(model: ModelContents) -> bytes: ...

    def states(self, model: ModelContents) -> tuple[StateBasis | None, Labels | None]: ...
