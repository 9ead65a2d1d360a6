"""The global basis as the greedy sees it, whether or not the projectors move with μ."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from functools import partial
from typing import Any, Protocol

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.basis.mechanical_galerkin import AffineMechanicalGalerkin
from pbt_mpi.basis.moving import frozen_projection
from pbt_mpi.basis.orthonormal import OrthonormalBasis
from pbt_mpi.basis.positions import PositionProjection
from pbt_mpi.basis.projection import Projection
from pbt_mpi.bounds.case import Case
from pbt_mpi.parallel.inner_product import InnerProduct
from pbt_mpi.parameters.affine import Point
from pbt_mpi.small.galerkin import AffineGalerkin, Symmetry
from pbt_mpi.small.prefixes import is_large, leading
from pbt_mpi.systems.cleaning import is_symmetric
from pbt_mpi.systems.momentum_form import MomentumForm
from pbt_mpi.systems.registry import Structure
from pbt_mpi.systems.structures.second_order import SecondOrderStructure
from pbt_mpi.systems.system import System
from pbt_mpi.training.position_snapshots import PositionSnapshots
from pbt_mpi.training.snapshots import Snapshots


class CaseMaker(Protocol):
    def __call__(self, size: int | None = None) -> Case:
        """The case of one parameter, on a prefix of this `size` where those are allowed."""


class FixedSpace:
    """One projection serves every parameter. Every method is collective."""

    snapshots = Snapshots
    # Whether the first vectors of the basis have a projection of their own at hand.
    nested = True

    def __init__(self, structure: Structure, gramian_norm: str | None) -> None:
        self.structure, self.system = structure, structure.system
        self._gramian_norm = gramian_norm
        self._only: tuple[object, Case] | None = None
        self._start()

    def _start(self) -> None:
        kind = self._gramian_norm
        residual_norm = self.system.gramian_norm(kind) if kind else None
        certificate = self.structure.certificate
        pieces = certificate.dissipation.pieces if certificate else None
        self._projection = Projection(self.system, self.structure.norm, residual_norm, pieces)
        self.basis = self._projection.basis

    @property
    def panels(self) -> list[Array]:
        return self.basis.columns.panels

    @property
    def allows_prefixes(self) -> bool:
        """Whether a test parameter may be served by the first vectors alone."""
        in_order = self.nested and not self.basis.rotated
        return in_order and bool(self.structure.certificate and self.system.center.domain.dimension)

    @property
    def is_large(self) -> bool:
        symmetric = self.nested and is_symmetric(self.system.A)
        return is_large(self.basis.count, Symmetry.BOTH if symmetric else Symmetry.MASS)

    def galerkin(self) -> AffineGalerkin | AffineMechanicalGalerkin | None:
        return self._projection.galerkin()

    def own_cases(self, points: Sequence[Point]) -> list[CaseMaker]:
        """Makers of the cases of points[rank::size], which need no communication."""
        # By now a checkpoint holds every panel.
        self._projection.regrade()
        team, affine = self.system.backend.team, self._projection.galerkin()

        def make(point: Point, size: int | None = None) -> Case:
            if known := self.only_case(affine):
                return known
            galerkin = leading(affine, size) if size else affine
            case = Case(
                point, galerkin.at(point), self.coercivity(point), scope=self.structure.scope
            )
            self._only = None if point.domain.dimension else (affine, case)
            return case

        return [partial(make, point) for point in points[team.rank :: team.size]]

    def only_case(self, galerkin: object) -> Case | None:
        """Without parameters, the case that was last made of `galerkin`. Not collective."""
        return self._only[1] if self._only and self._only[0] is galerkin else None

    def coercivity(self, point: Point) -> float | None:
        certificate = self.structure.certificate
        return certificate.coercivity(point) if certificate else None

    def dissipative_at(self, point: Point) -> bool:
        return self.coercivity(point) is not None

    @contextmanager
    def growing_at(self, point: Point) -> Iterator[tuple[System, Projection]]:
        """What the block adds to the projection joins the global basis."""
        yield self.system, self._projection

    def restore(self, block: Array) -> None:
        """Add stored vectors, which need not be orthonormal any more."""
        self._projection.enrich(block, 0.0)

    def append(self, block: Array) -> None:
        """Add vectors as they are."""
        self._projection.append(block)


class MovingSpace(FixedSpace):
    """The system is frozen and the basis projected anew for each parameter."""

    nested = False

    def _start(self) -> None:
        self.basis = OrthonormalBasis(InnerProduct(self.system.backend, self.system.size))

    def galerkin(self) -> None:
        return None

    def own_cases(self, points: Sequence[Point]) -> list[CaseMaker]:
        team, makers = self.system.backend.team, list[CaseMaker]()
        for k, point in enumerate(points):
            with self._frozen(point) as (_, projection, coordinates):
                case = Case.frozen(point, projection, coordinates, self.structure.scope)
            if k % team.size == team.rank:
                makers.append(partial(_whole, case))
        return makers

    @contextmanager
    def growing_at(self, point: Point) -> Iterator[tuple[System, Projection]]:
        with self._frozen(point) as (frozen, projection, _):
            known = projection.basis.count
            yield frozen, projection
            self.restore(projection.basis.combine(np.eye(projection.basis.count)[:, known:]))

    def restore(self, block: Array) -> None:
        lengths = self.basis.product.column_norms(block)
        self.basis.append(self.basis.new_directions(block / lengths, 0.0))

    def append(self, block: Array) -> None:
        self.basis.append(block)

    def _frozen(self, point: Point) -> AbstractContextManager[tuple[System, Projection, Array]]:
        dissipative = self.dissipative_at(point)
        return frozen_projection(self.system, point, self.panels, dissipative, self._gramian_norm)


class PositionSpace(FixedSpace):
    """A mechanical system on a basis of positions."""

    snapshots = PositionSnapshots
    nested = False
    structure: SecondOrderStructure
    _projection: Any

    def _start(self) -> None:
        self._projection = PositionProjection(self.structure)
        self.basis = self._projection.basis

    @contextmanager
    def growing_at(self, point: Point) -> Iterator[tuple[System, Any]]:
        yield MomentumForm(self.structure, point, self._projection.collocated), self._projection


def _whole(case: Case, size: None = None) -> Case:
    return case


def open_space(structure: Structure, gramian_norm: str | None = None) -> FixedSpace:
    """Collective. Residuals are measured in `gramian_norm`, or else in the basis's own norm."""
    if isinstance(structure, SecondOrderStructure):
        return PositionSpace(structure, None)
    return (MovingSpace if structure.system.moving else FixedSpace)(structure, gramian_norm)
