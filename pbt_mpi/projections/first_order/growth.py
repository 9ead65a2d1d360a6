"""A basis V, with the system's Galerkin matrices and residual factors kept up to date."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from pbt_mpi.arrays import EPS, Array, bordered
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.linalg.solver import join_columns
from pbt_mpi.lti.decomposition import STIFF, grading
from pbt_mpi.lti.pencil import Symmetry
from pbt_mpi.parameters.affine import Affine, Key, by_key, by_name
from pbt_mpi.projections.bases.growth import Growth
from pbt_mpi.projections.bases.images import (
    Scales,
    Term,
    plain_up_to,
    rounding_unit,
    with_changed_data,
)
from pbt_mpi.projections.bases.orthonormal import OrthonormalBasis
from pbt_mpi.projections.bases.residuals import Residuals
from pbt_mpi.projections.first_order.spared import BASIS, spared_products
from pbt_mpi.projections.galerkin import AffineGalerkin, Magnitudes, Side
from pbt_mpi.systems.preparation.cleaning import is_symmetric
from pbt_mpi.systems.proofs.pieces import Pieces
from pbt_mpi.systems.system import System

# With consistent masses the fastest rate can exceed the rough spectral radius this many times.
_RADIUS_MARGIN = 3.0


class FirstOrderGrowth(Growth):
    """V is orthonormal in `norm`; residuals are measured in the dual of `residual_norm`.

    Their norms come from coordinates in a second orthonormal basis, which spans the Riesz
    representers of all of E_k V, A_k V and B_k. `pieces` are those of the dissipation, if that is
    the norm.
    """

    _latest: AffineGalerkin | None
    _projected_panels: int
    _residuals: Residuals

    def __init__(
        self,
        system: System,
        norm: InnerProduct,
        residual_norm: InnerProduct | None = None,
        pieces: Pieces | None = None,
    ) -> None:
        self.system, self._comm = system, system.backend.comm
        self.basis, self._residual_norm = OrthonormalBasis(norm), residual_norm
        self._for_bound = norm.is_dissipation and residual_norm is None
        self._pieces = pieces if self._for_bound else None
        self._spared = spared_products(system.A, system.center) if self._for_bound else {}
        self._unit = rounding_unit(system, norm)
        scales = Scales(norm)
        self._operators = {
            key: Term(term, scales, self._plain_up_to(key))
            for key, term in by_key(E=system.E, A=system.A).items()
        }
        self._ports, self._uncancelled = (
            by_key(B=system.B, Ct=system.Ct),
            system.uncancelled(self._unit),
        )
        self._port_sizes = by_key(B=self._uncancelled.B, Ct=self._uncancelled.Ct)
        self._graded_count, self._stiff = 0, False
        self._clear()

    def enrich(self, snapshot: Array, cut: float) -> None:
        with self.system.backend.stopwatch.phase("basis"):
            block = self.basis.new_directions(snapshot, cut)
        self.append(block)

    def append(self, block: Array) -> None:
        if block.shape[1]:
            with self.system.backend.stopwatch.phase("basis"):
                self.basis.append(block)
                self._latest = None
                self._stiff = self._stiff or self._may_be_stiff(block)

    def regrade(self) -> None:
        if not self._for_bound or self._graded_count == self.basis.count:
            return
        self._graded_count = self.basis.count
        with self.system.backend.stopwatch.phase("basis"):
            if not self._stiff:
                self._catch_up()
            mass = self._mass()
            if (rotation := self._comm.on_root(lambda: grading(mass))) is not None:
                self.basis.rotate(rotation)
                self._clear()
                self._stiff = True

    def _mass(self) -> Array:
        """VᵀEV at the centre."""
        system, columns = self.system, self.basis.columns
        if self._projected_panels == len(columns.panels):
            return by_name(self._small)["E"].at(system.center)
        return np.hstack([columns.dot(system.E.apply(system.center, V)) for V in columns.panels])

    def galerkin(self) -> AffineGalerkin:
        if self._latest is None:
            with self.system.backend.stopwatch.phase("basis"):
                self._catch_up()
            self._latest = self._assembled()
        return self._latest

    def _may_be_stiff(self, block: Array) -> bool:
        """Then projecting waits for `regrade`, which might undo it."""
        if not self._for_bound:
            return False
        moved = self.system.E.apply(self.system.center, block)
        slowest = self._comm.sum(np.einsum("ij,ij->j", block, moved)).max()
        return bool(slowest * self._fastest_rate > STIFF)

    @cached_property
    def _fastest_rate(self) -> float:
        return _RADIUS_MARGIN * self.system.spectral_radius(self.system.center)

    def _catch_up(self) -> None:
        panels = self.basis.columns.panels
        if waiting := panels[self._projected_panels :]:
            self._projected_panels = len(panels)
            self._project(waiting[0] if len(waiting) == 1 else join_columns(waiting))

    def _assembled(self) -> AffineGalerkin:
        residuals, small = self._residuals, by_name(self._small)
        factors = {key: residuals.coordinates(key) for key in self._residual_keys()}
        for key, weights in self._spared.items():
            factors[key] = sum(w * residuals.coordinates(other) for other, w in weights.items())
        forms = by_name(factors)
        primal = Side(forms["E"], forms["A"], forms["B"])
        # A symmetric term has no transposed coordinates of its own.
        Et, At = (
            Affine(form | forms[name]) if name in forms else form
            for form, name in ((primal.E, "Et"), (primal.A, "At"))
        )
        # Terms that cancel at the centre leave their rounding in the norm's matrix.
        pieces, norm_error = None, max(residuals.norm_error, EPS * self._spread())
        if self._pieces is not None:
            pieces = residuals.piece_norm(self._pieces, norm_error)
        return AffineGalerkin(
            E=small["E"],
            A=small["A"],
            B=small["B"],
            Ct=small["Ct"],
            primal=primal,
            dual=Side(Et, At, forms["Ct"]),
            magnitudes=self._magnitudes(),
            symmetry=self._symmetry(),
            unit=self._unit,
            norm_error=norm_error,
            metric=None if self._residual_norm is None else self._metric,
            pieces=pieces,
        )

    def _clear(self) -> None:
        """Forget all that was projected."""
        self._small = {key: np.zeros((0, 0)) for key in self._operators}
        self._small |= {key: np.zeros((0, B.shape[1])) for key, B in self._ports.items()}
        # For each column its magnitude and, of an operator, that of its image.
        self._sizes = {key: np.zeros((2, 0)) for key in self._small}
        self._metric, self._projected_panels = np.zeros((0, 0)), 0
        self._latest = None
        self._residuals = self._new_residuals()
        self._residuals.add_ports(self._ports)

    def _new_residuals(self) -> Any:
        shares = self._pieces.shares if self._pieces else {}
        pieces = [self.system.A[c].symmetric_part() * -share for c, share in shares.items()]
        return Residuals(self._residual_norm or self.basis.product, self._unit, pieces)

    def _project(self, block: Array) -> None:
        """Take in the basis's last columns."""
        absolute = np.abs(block)
        for key, port in self._ports.items():
            self._small[key] = np.vstack([self._small[key], self._comm.dot(block, port)])
            sizes = np.linalg.norm(self._comm.dot(absolute, self._port_sizes[key]), axis=1)
            self._sizes[key] = np.hstack([self._sizes[key], [sizes, sizes]])
        if self._residual_norm is not None:
            columns = self.basis.columns.dot(self._residual_norm.apply(block))
            self._metric = bordered(self._metric, columns, columns)
        if self._spared:
            self._residuals.add_represented(BASIS, block, self._spread())
        images = self._project_operators(block, np.square(absolute, out=absolute))
        self._residuals.add(
            (image for image in images if image[0] not in self._spared), self._spread()
        )

    def _project_operators(self, block: Array, squares: Array) -> Iterator[tuple[Key, Array]]:
        """Border each small matrix, and yield the images of `block` that the residuals need."""
        for key, term in self._operators.items():
            images = term.images(block, squares)
            self._sizes[key] = np.hstack([self._sizes[key], [images.sizes, images.image_sizes]])
            columns = rows = self.basis.columns.dot(images.block)
            yield key, images.block
            if images.transposed is not None:
                rows = self.basis.columns.dot(images.transposed)
                yield (key[0] + "t", key[1]), images.transposed
            small = bordered(self._small[key], columns, rows)
            self._small[key] = (small + small.T) / 2 if term.matrix.symmetric else small

    def _magnitudes(self) -> Magnitudes[Affine]:
        residuals, found = self._residuals, dict[Key, Array]()
        for key in self._operators:
            (name, coefficient), (sizes, image) = key, self._scales_of(key)
            missed = np.max([self._missed(side) for side in self._sides_of(key)], axis=0)
            found |= {key: sizes, (name + "_missed", coefficient): missed}
            if name == "A":
                found["A_image", coefficient] = image
        for key, sizes in self._port_sizes.items():
            missed = np.linalg.norm(residuals.missed(key)) + residuals.missed_of_port(sizes)
            found |= {key: self._sizes[key][0], (key[0] + "_missed", key[1]): np.array(missed)}
        dropped, constant = Affine.constant(np.array(0.0)), self._uncancelled.constant
        return Magnitudes(**by_name(found), dropped=dropped, constant=constant)

    def _missed(self, key: Key) -> Array:
        """What the coordinates miss of each column, the rounding of the product included."""
        if key in self._spared:
            missed = sum(abs(w) * self._missed(other) for other, w in self._spared[key].items())
        else:
            missed = self._residuals.missed(key)
        if key == BASIS:
            return missed
        sizes, image = self._scales_of((key[0].removesuffix("t"), key[1]))
        return missed + self._unit * np.sqrt(sizes.max(initial=0.0) * image)

    def _scales_of(self, key: Key) -> tuple[Array, Array]:
        sizes, image = self._sizes[key]
        return sizes, with_changed_data(self.system, self._unit, sizes, image)

    def _sides_of(self, key: Key) -> list[Key]:
        """The keys of a term's residuals. A symmetric one serves the dual side too."""
        return [key] if self._operators[key].matrix.symmetric else [key, (key[0] + "t", key[1])]

    def _residual_keys(self) -> list[Key]:
        return [*(side for key in self._operators for side in self._sides_of(key)), *self._ports]

    def _symmetry(self) -> Symmetry:
        if not is_symmetric(self.system.E):
            return Symmetry.NONE
        return Symmetry.BOTH if is_symmetric(self.system.A) else Symmetry.MASS

    def _spread(self) -> float:
        """The uncancelled size of VᵀAV. Only in the norm of the dissipation is it a pure number."""
        if not self.basis.product.is_dissipation:
            return 1.0
        weight, sizes = self.system.center.value, by_name(self._sizes)["A"]
        return float(sum(abs(weight(c)) * rows[0].max(initial=0.0) for c, rows in sizes.items()))

    def _plain_up_to(self, key: Key) -> float:
        # A structure that builds its A from other matrices has rounded it already.
        as_given = self.system.A is getattr(self.system.parts, "A", None)
        useful = self._for_bound and key[0] == "A" and as_given
        return plain_up_to(self.system, self.basis.product, key[1]) if useful else np.inf
