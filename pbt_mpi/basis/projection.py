"""A basis V, with the system's Galerkin matrices and residual factors kept up to date."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pbt_mpi.arrays import EPS, Array
from pbt_mpi.basis.galerkin import AffineGalerkin
from pbt_mpi.basis.inner_product import InnerProduct
from pbt_mpi.basis.orthonormal import OrthonormalBasis
from pbt_mpi.parallel.matrix import RowMatrix
from pbt_mpi.parallel.solver import join_columns
from pbt_mpi.parameters.affine import Affine, Coefficient
from pbt_mpi.systems.system import System

Key = tuple[str, Coefficient]
# Residual columns are processed in chunks of about this many numbers, to cap the memory.
_CHUNK = 2**24
_LEAST_CHUNK_COLUMNS = 32


class Projection:
    """V is orthonormal in `norm`; residuals are measured in the dual of `residual_norm`.

    Residual norms come from coordinates in a second orthonormal basis, which spans the Riesz
    representers of all of E_k V, A_k V and B_k. Every method is collective.
    """

    def __init__(
        self, system: System, norm: InnerProduct, residual_norm: InnerProduct | None = None
    ) -> None:
        self._system, self._team = system, system.backend.team
        self.basis = OrthonormalBasis(norm)
        self._residual_basis = OrthonormalBasis(residual_norm or norm)
        self._operators = _terms(E=system.E, A=system.A)
        self._ports = _terms(B=system.B, Ct=system.Ct)
        self._small = {key: np.zeros((0, 0)) for key in self._operators}
        self._small |= {key: np.zeros((0, B.shape[1])) for key, B in self._ports.items()}
        self._magnitudes = dict.fromkeys(self._small, 0.0)
        self._coordinates: dict[Key, list[Array]] = {}
        self._row_weights: dict[int, Array] = {}
        self._missed = 0.0
        self._residual_norm, self._metric = residual_norm, np.zeros((0, 0))
        self._represent(iter(self._ports.items()))

    def enrich(self, snapshot: Array, cut: float) -> Array:
        """Add what is new in `snapshot`, and return the columns added."""
        with self._system.backend.stopwatch.phase("basis"):
            block = self.basis.new_directions(snapshot, cut)
        self.append(block)
        return block

    def append(self, block: Array) -> None:
        """Add columns that keep the basis orthonormal."""
        if not block.shape[1]:
            return
        with self._system.backend.stopwatch.phase("basis"):
            self.basis.append(block)
            for key, port in self._ports.items():
                self._small[key] = np.vstack([self._small[key], self._team.dot(block, port)])
                self._record_magnitude(key, self._team.dot(np.abs(block), np.abs(port)))
            if self._residual_norm is not None:
                columns = self.basis.columns.dot(self._residual_norm.apply(block))
                self._metric = _bordered(self._metric, columns, columns)
            self._represent(self._project_operators(block))

    def galerkin(self) -> AffineGalerkin:
        rows, size = self._residual_basis.count, self.basis.count
        factors = {key: np.zeros((rows, size)) for key in self._operators}
        for key, parts in self._coordinates.items():
            factors[key] = np.hstack([np.pad(p, ((0, rows - len(p)), (0, 0))) for p in parts])
        residuals = _forms(factors)
        for name, terms in (("E", self._system.E), ("A", self._system.A)):
            if not all(term.symmetric for term in terms.values()):
                residuals[name + "t"] = Affine(residuals[name] | residuals.get(name + "t", {}))
        unit = EPS * max(4.0, self.basis.product.drift / 24) + self._system.data_error
        norm = self._residual_basis.product
        # A Riesz solve loses about the square root of its matrix's condition number.
        center, magnitudes = self._system.center, _forms(self._magnitudes)
        spread = 1.0 + sum(abs(center.value(c)) * size for c, size in magnitudes["A"].items())
        slack = self._missed + 10 * (unit + norm.backward_error) * np.sqrt(spread)
        small = _forms(self._small)
        if self._residual_norm is not None:
            small["Y"] = Affine.constant(self._metric)
        return AffineGalerkin(small, residuals, magnitudes, unit, slack)

    def _project_operators(self, block: Array) -> Iterator[tuple[Key, Array]]:
        """Border each small matrix, and yield the images of `block` that the residuals need."""
        squares = block**2
        for (name, coefficient), term in self._operators.items():
            key, image = (name, coefficient), term @ block
            columns = rows = self.basis.columns.dot(image)
            self._record_magnitude(key, self._uncancelled(term, squares, image))
            yield key, image
            if not term.symmetric:
                image = term.T @ block
                rows = self.basis.columns.dot(image)
                yield (name + "t", coefficient), image
            small = _bordered(self._small[key], columns, rows)
            self._small[key] = (small + small.T) / 2 if term.symmetric else small

    def _uncancelled(self, term: Any, squares: Array, image: Array) -> Array:
        if isinstance(term, RowMatrix):
            if id(term) not in self._row_weights:
                self._row_weights[id(term)] = self._dominating_diagonal(term)
            return self._team.sum(self._row_weights[id(term)] @ squares)
        return np.sqrt(self._team.sum(np.sum(image**2, axis=0)))

    def _dominating_diagonal(self, term: RowMatrix) -> Array:
        """A d with |x|ᵀ|term||y| ≤ ‖x‖_d ‖y‖_d, fitted to the scales of the basis's norm."""
        diagonal = self._team.join(np.abs(self.basis.product.matrix.diagonal()))
        scales = np.sqrt(np.where(diagonal > 0, diagonal, diagonal.max()))
        sums = (abs(side.local) @ (1 / scales) for side in (term, term.T))
        return np.maximum(*sums) * scales[term.rows]

    def _record_magnitude(self, key: Key, sizes: Array) -> None:
        self._magnitudes[key] = max(self._magnitudes[key], float(sizes.max(initial=0.0)))

    def _represent(self, functionals: Iterator[tuple[Key, Array]]) -> None:
        limit = max(_LEAST_CHUNK_COLUMNS, _CHUNK // max(self._system.size, 1))
        waiting: list[tuple[Key, Array]] = []
        for item in functionals:
            waiting.append(item)
            if sum(block.shape[1] for _, block in waiting) >= limit:
                self._absorb(waiting)
        if waiting:
            self._absorb(waiting)

    def _absorb(self, waiting: list[tuple[Key, Array]]) -> None:
        keys, ends = [key for key, _ in waiting], np.cumsum([b.shape[1] for _, b in waiting])
        block = join_columns([block for _, block in waiting])
        waiting.clear()
        with self._system.backend.stopwatch.phase("residuals"):
            block = self._residual_basis.product.riesz(block)
            coordinates, missed = self._residual_basis.absorb(block)
        self._missed = max(self._missed, missed)
        for key, part in zip(keys, np.split(coordinates, ends[:-1], axis=1), strict=True):
            self._coordinates.setdefault(key, []).append(part)


def _bordered(matrix: Array, new_columns: Array, new_rows: Array) -> Array:
    return np.hstack([np.vstack([matrix, new_rows[: len(matrix)].T]), new_columns])


def _terms(**forms: Affine) -> dict[Key, Any]:
    return {(name, c): term for name, form in forms.items() for c, term in form.items()}


def _forms(terms: dict[Key, Any]) -> dict[str, Affine]:
    forms: dict[str, Affine] = {}
    for (name, coefficient), term in terms.items():
        forms.setdefault(name, Affine())[coefficient] = term
    return forms
