"""A small system that stands for the full one, and is reduced like a projection but is none."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pbt_mpi.lti.decomposition import Decomposition
from pbt_mpi.lti.pencil import SmallPencil, Symmetry
from pbt_mpi.lti.splitting import Split
from pbt_mpi.lti.triangular import TriangularSystem
from pbt_mpi.projections.projected_model import ProjectedModel


@dataclass(eq=False)
class ExplicitModel(ProjectedModel):
    """It is stable and triangular as it comes. A kind supplies `error`."""

    system: TriangularSystem

    @cached_property
    def split(self) -> Split:
        identity = self.pencil.E
        return Split(Decomposition(self.pencil, self.system, identity, identity), self.system)


def pencil_of(system: TriangularSystem) -> SmallPencil:
    E = np.eye(len(system.T))
    return SmallPencil(E=E, A=system.T, B=system.B, Ct=system.Ct, symmetry=Symmetry.MASS)
