"""The second-order kind of projection."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import h5py
import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.lti.affine_system import AffineSystem
from pbt_mpi.lti.decomposition import Decomposition
from pbt_mpi.lti.one_sided.form import OneSidedForm, SecondOrderMatrices
from pbt_mpi.lti.one_sided.second_order import SecondOrderForm
from pbt_mpi.lti.polynomial import Polynomial
from pbt_mpi.lti.singular import top_frequency
from pbt_mpi.lti.splitting import Verdicts
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.projections.bases.growth import Growth
from pbt_mpi.projections.estimated.indicators import Indicator
from pbt_mpi.projections.estimated.model import Estimating
from pbt_mpi.projections.projected_model import ProjectedModel, ProjectionError
from pbt_mpi.projections.projection import Projection
from pbt_mpi.projections.second_order.bound import mechanical_error
from pbt_mpi.projections.second_order.cheap_estimate import cheap_estimate
from pbt_mpi.projections.second_order.galerkin import MechanicalGalerkin, kronecker
from pbt_mpi.projections.second_order.growth import PositionGrowth
from pbt_mpi.projections.second_order.indicator import indicate, ritz_residuals
from pbt_mpi.projections.second_order.stored import GROUP, read_positions, write_positions
from pbt_mpi.systems.parts import PORTS
from pbt_mpi.systems.structures.second_order import INERTIA_SHARE

# The relative residual of a mode. Its pole is off by about the square of that.
_CONVERGED = 1e-4


@dataclass(eq=False)
class SecondOrderModel(ProjectedModel):
    """Its `pencil` is the first-order form of `galerkin`."""

    galerkin: MechanicalGalerkin

    def cheap_estimate(self) -> ProjectionError | None:
        if self.scope.keep_unstable and not self.proved:
            return None  # Only the Schur form tells which poles are kept.
        return cheap_estimate(self.galerkin, self.scope.band, self.calibration)

    @property
    def port_coordinates(self) -> list[Array]:
        every = (norm.coordinates.named() for norm in self.galerkin.norms)
        return [named[name] for named in every for name in PORTS if name in named]

    def converged_modes(self, poles: Array) -> Array:
        parts = self.split.decomposition
        values, vectors = np.linalg.eig(parts.system.apply(np.eye(len(parts.system.B))))
        own = np.abs(values[:, None] - poles).argmin(axis=0)
        residuals = ritz_residuals(self.galerkin, parts.right @ vectors[:, own], values[own], False)
        return poles[residuals < _CONVERGED * np.abs(poles)]

    def responding_part(self, x: Array, z: Array) -> tuple[Array, Array]:
        """The positions that solve the second-order equation and its transpose."""
        return np.ascontiguousarray(x[0::2]), self.galerkin.force_rows(z)

    def one_sided(self, known: Polynomial, error: ProjectionError) -> OneSidedForm:
        terms, top = self.galerkin.matrices, top_frequency(self.scope)
        D = terms.D if terms.S is None else terms.D + terms.S
        Cvt = 0 * terms.Ct if terms.Cvt is None else terms.Cvt
        if top == np.inf:
            top = float(np.abs(self.split.decomposition.system.poles).max(initial=0.0)) or 1.0
            # The poles that this inertia adds are none of the system's.
            if inertia := self.galerkin.form.least_inertia:
                top = min(top, INERTIA_SHARE / inertia)
        matrices = SecondOrderMatrices(terms.M, D, terms.K, terms.B, terms.Ct.T, Cvt.T)
        cutoff = None if self.scope.band.bounded else self.scope.cutoff
        return SecondOrderForm(matrices, top, error.norm, cutoff)

    def restricted(self, U: Array) -> Self:
        galerkin = self.galerkin.restricted(U)
        return replace(self, pencil=galerkin.first_order(), galerkin=galerkin)

    def _bound(self) -> ProjectionError:
        return mechanical_error(self.galerkin, self.split.decomposition)


@dataclass(eq=False)
class EstimatedSecondOrderModel(Estimating, SecondOrderModel):
    """Without a proof, or beyond its reach."""

    def error(self) -> ProjectionError:
        found = super().error()
        return replace(found, rounding=max(found.rounding, self._indication[1]))

    @cached_property
    def _indicator(self) -> Indicator:
        return self._indication[0]

    @cached_property
    def _indication(self) -> tuple[Indicator, float]:
        return indicate(self.galerkin, self.split, self.scope)

    def _ritz_residuals(self, vectors: Array, poles: Array, dual: bool) -> Array:
        return ritz_residuals(self.galerkin, vectors, poles, dual)

    def _verdicts(self, decomposition: Decomposition) -> Verdicts:
        # A proof's basis is graded, so its poles are far more accurate than their spread suggests.
        judge = SecondOrderModel if self.galerkin.form.gamma else Estimating
        return judge._verdicts(self, decomposition)


class SecondOrderProjection(Projection):
    group = GROUP
    # Each direction serves as a position and as a velocity.
    copies = 2

    def affine_system(self, markov: list[Affine]) -> AffineSystem:
        def each_term(form: Affine, pattern: Any) -> Affine:
            return form.map(lambda term: kronecker(term, pattern))

        small, identity = self.galerkin, Affine.constant(np.eye(self.galerkin.size // 2))
        E, A, B, Ct = small.form.of(small.matrices, identity, each_term)
        return AffineSystem(E, A, B, Ct.map(np.transpose), markov)

    def _projected(self, point: Point, size: int | None) -> ProjectedModel:
        galerkin = self.galerkin.at(point)
        proved = galerkin.inf_sup is not None
        kind = SecondOrderModel if proved else EstimatedSecondOrderModel
        return kind(point, galerkin.first_order(), self.scope, self.calibration, proved, galerkin)

    def save(self, file: h5py.File) -> None:
        super().save(file)
        write_positions(file, self.galerkin)

    @classmethod
    def load(cls, file: h5py.File, center: Point, ports: tuple[int, int]) -> Self:
        projection, galerkin = (
            super().load(file, center, ports),
            read_positions(file, center, ports),
        )
        return replace(projection, certificate=galerkin.certificate, galerkin=galerkin)

    @staticmethod
    def _start(structure: Any, gramian_norm: str | None) -> Growth:
        return PositionGrowth(structure)
