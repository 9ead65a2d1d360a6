"""Coordinates of a stream of tall blocks in one growing orthonormal basis.

The stored columns Z are only nearly orthonormal. A small triangular T makes Z T exactly so, which
saves the tall products of a second Gram-Schmidt update.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg

from pbt_mpi.arrays import Array, inverse_root, symmetric_product, tall_product
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.solver import join_columns

# Relative size below which a remainder is rounding noise.
NOISE = 1e-12
_MOST_PASSES = 6
# A difference of Gram matrices is trusted down to this share of their size.
_GRAM_DOUBT = 1e-8
# Columns are stored once their cosines with each other, and with the basis, are below these.
_MUTUAL_COSINE, _BASIS_COSINE = 0.5, 5e-3
# BLAS needs wide operands. A slab takes up memory only as it fills.
_SLAB_COLUMNS = 256


@dataclass(frozen=True)
class _Pass:
    """The fate of the pending columns. The first `stored` of them join the basis."""

    stored: int
    # The new columns of T.
    border: Array
    coordinates: Array
    # The singular values and right singular vectors of what the basis lacks of the others.
    values: Array
    vectors: Array


class StreamingQR:
    """Every method is collective."""

    def __init__(self, product: InnerProduct) -> None:
        self.product, self._comm = product, product.backend.comm
        self._slabs: list[Array] = []
        self._T = np.zeros((0, 0))

    @property
    def count(self) -> int:
        return len(self._T)

    def absorb(self, block: Array, noise: float = NOISE) -> tuple[Array, Array]:
        """Grow until `block` lies in the span, but for parts of relative size `noise`.

        Returns its coordinates, and the relative part of each column that they miss.
        """
        gram, overlap = self._measure(block)
        norms = np.sqrt(np.abs(np.diag(gram)))
        scales = 1 / np.where(norms > 0, norms, 1.0)
        # The normalised block is basis · coordinates + pending · diag(scales) · mixing.
        pending, mixing = block, np.eye(len(norms))
        coordinates, missed = np.zeros((0, len(norms))), np.zeros(len(norms))
        for passes_left in reversed(range(_MOST_PASSES)):
            step = self._comm.on_root(partial(_plan, self._T, gram, overlap, scales, noise))
            self._store(pending[:, : step.stored], step.border)
            coordinates = np.pad(coordinates, ((0, self.count - len(coordinates)), (0, 0)))
            coordinates += step.coordinates @ mixing
            mixing = step.vectors.T @ mixing[step.stored :]
            keep = (step.values > noise) & (passes_left > 0)
            missed += np.linalg.norm(step.values[~keep, None] * mixing[~keep], axis=0)
            if not keep.any():
                break
            rest, rotation = slice(step.stored, None), step.vectors[:, keep]
            pending = tall_product(pending[:, rest], scales[rest, None] * rotation)
            self._add_to(pending, -step.coordinates[:, rest] @ rotation)
            if self.product.constraint is not None and not self.product.definite_everywhere:
                # Drift out of ker Gᵀ would grow with each small remainder that is stored.
                pending = self.product.project(pending)
            mixing, scales = mixing[keep], np.ones(rotation.shape[1])
            gram, overlap = self._measure(pending)
        return coordinates * norms, missed

    def vectors(self) -> Array:
        """This rank's rows of the orthonormal basis."""
        rows = self._comm.rows(self.product.size)
        basis = np.zeros((rows.stop - rows.start, self.count), order="F")
        self._add_to(basis, np.eye(self.count))
        return basis

    def stored_products(self, matrices: list[RowMatrix], first: int) -> Array:
        """Zᵀ · P · Z for each symmetric P and the stored columns Z, from column `first` on."""
        slabs, products = self._filled(), []
        ends = [max(first - k * _SLAB_COLUMNS, 0) for k in range(len(slabs))]
        earlier = [slab[:, :end] for slab, end in zip(slabs, ends, strict=True)]
        block = join_columns([slab[:, end:] for slab, end in zip(slabs, ends, strict=True)])
        for matrix in matrices:
            image, support = matrix @ block, np.flatnonzero(np.diff(matrix.local.indptr))
            # Picking rows takes a copy, which pays where the matrix covers only a region.
            rows = support if 4 * len(support) < 3 * len(image) else slice(None)
            image = image[rows]
            above = [slab[rows].T @ image for slab in earlier]
            products.append(np.vstack([*above, symmetric_product(block[rows], image)]))
        return self._comm.sum(products)

    def orthonormalized(self, form: Array, first: int) -> Array:
        """A bilinear form on Z in the orthonormal basis, from column `first` on."""
        return self._T.T @ (form @ self._T[:, first:])

    def _filled(self) -> list[Array]:
        return [slab[:, : self.count - k * _SLAB_COLUMNS] for k, slab in enumerate(self._slabs)]

    def _measure(self, block: Array) -> tuple[Array, Array]:
        """The inner products of `block` with itself and with the stored columns."""
        image = self.product.apply(block)
        overlaps = [(image.T @ slab).T for slab in self._filled()]
        local = np.vstack([symmetric_product(block, image), *overlaps])
        gram, overlap = np.vsplit(self._comm.sum(local), [block.shape[1]])
        return (gram + gram.T) / 2, overlap

    def _add_to(self, block: Array, coordinates: Array) -> None:
        """In place, for a column-major `block`."""
        weights = self._T @ coordinates
        for k, slab in enumerate(self._filled() if block.size else ()):
            part = weights[k * _SLAB_COLUMNS : (k + 1) * _SLAB_COLUMNS]
            scipy.linalg.blas.dgemm(1.0, slab, part, 1.0, block, overwrite_c=True)

    def _store(self, columns: Array, border: Array) -> None:
        for index, column in enumerate(columns.T, self.count):
            if not index % _SLAB_COLUMNS:
                self._slabs.append(np.empty((len(column), _SLAB_COLUMNS), order="F"))
            self._slabs[-1][:, index % _SLAB_COLUMNS] = column
        self._T = np.hstack([np.pad(self._T, ((0, columns.shape[1]), (0, 0))), border])


def _plan(T: Array, gram: Array, overlap: Array, scales: Array, noise: float) -> _Pass:
    gram, known = scales[:, None] * gram * scales, T.T @ overlap * scales
    lacking = gram - known.T @ known
    lengths = np.sqrt(np.abs(np.diag(gram)))
    count = _orthogonal_run(lacking, known, lengths, noise)
    inverse = inverse_root(lacking[:count, :count]) if count else np.zeros((0, 0))
    new = inverse.T @ lacking[:count]
    border = np.vstack([-T @ known[:, :count], np.diag(scales[:count])]) @ inverse
    squares, vectors = np.linalg.eigh(lacking[count:, count:] - new[:, count:].T @ new[:, count:])
    values = np.sqrt(np.maximum(squares, 0.0) + _GRAM_DOUBT * np.sum(lengths[count:] ** 2))
    # NumPy multiplies a reversed view without BLAS.
    return _Pass(count, border, np.vstack([known, new]), values[::-1], vectors[:, ::-1].copy())


def _orthogonal_run(lacking: Array, known: Array, lengths: Array, noise: float) -> int:
    """How many leading columns are above the noise and nearly orthogonal to all before them."""
    units = np.maximum(lengths, noise)
    cosines = np.triu(lacking / units / units[:, None] - np.eye(len(units)))
    defects = 2 * np.sum(cosines**2, axis=0) / _MUTUAL_COSINE**2
    defects += np.sum((known / units) ** 2, axis=0) / _BASIS_COSINE**2
    return int(np.count_nonzero(np.cumsum(np.where(lengths > noise, defects, np.inf)) <= 1))
