"""The tall part of a projection, which only the offline phase has. All of it is collective."""

from typing import Any

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.linalg.solver import join_columns
from pbt_mpi.parameters.affine import Point
from pbt_mpi.projections.bases.orthonormal import OrthonormalBasis
from pbt_mpi.systems.system import System

# Static responses are taken in down to this share of the largest.
_STATIC_CUT = 1e-6


class Growth:
    """A basis of the `system`'s states, with the Galerkin matrices kept up to date as it grows."""

    system: System
    # What files hold.
    basis: OrthonormalBasis

    @property
    def snapshot_system(self) -> System:
        """The form of the system on which ADI runs."""
        return self.system

    @property
    def snapshot_norm(self) -> InnerProduct:
        return self.basis.product

    @property
    def overshoot(self) -> float:
        """How much further than the tolerance a step at one of many parameters should aim."""
        return 1.0

    def snapshot_of(self, states: Array) -> Array:
        """What `enrich` takes of the states of the `snapshot_system`."""
        return states

    def enrich(self, snapshot: Array, cut: float) -> None:
        """Add the directions that are new, down to `cut` times the largest of them."""
        raise NotImplementedError

    def restore(self, block: Array) -> None:
        """Add stored vectors, which need not be orthonormal any more."""
        self.enrich(block, 0.0)

    def append(self, block: Array) -> None:
        """Add vectors that keep the basis orthonormal, as they are."""
        raise NotImplementedError

    def regrade(self) -> None:
        """If the basis mixes very slow and very fast motions, rotate it to part them.

        Otherwise the rounding of the slow would swamp the fast. The span and the widths of the
        panels stay, so a checkpoint that holds all panels so far stays valid.
        """

    def regularise(self, point: Point) -> None:
        """Add what keeps the projected pencil regular, where snapshots alone may not."""

    def galerkin(self) -> Any:
        """The small matrices for every parameter. It is the same object until the basis changes."""
        raise NotImplementedError

    def add_static(self, point: Point) -> float | None:
        """Add the ports' representers. Returns their slowest rate, or None if they are zero."""
        static = self.snapshot_norm.riesz_of_ports(self._loads(point))
        lengths = self.snapshot_norm.column_norms(static)
        if not lengths.any():
            return None
        static = static[:, lengths > 0] / lengths[lengths > 0]
        self.enrich(static, _STATIC_CUT)
        return 1 / (float(self._time_constants(point, static).max()) or 1.0)

    def _loads(self, point: Point) -> Array:
        return join_columns([self.system.B.at(point), self.system.Ct.at(point)])

    def _time_constants(self, point: Point, static: Array) -> Array:
        return np.diag(self.system.backend.comm.dot(static, self.system.E.apply(point, static)))
