"""Sparse sums and products whose rounding is relative to the result, however much cancels."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse as sp

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.backend import Backend
from pbt_mpi.linalg.matrix import RowMatrix, common_pattern

# The product of two numbers of this many bits is exact in double precision.
_HALF = 26
_PRECISION = 53


@np.errstate(over="ignore", invalid="ignore")
def compensated_sum(
    terms: Sequence[sp.csr_matrix], weights: Sequence[float] | Array
) -> tuple[sp.csr_matrix, bool]:
    """Σ weight · term as if in twice the precision and then rounded, and whether it was rounded.

    Uses the error-free product of Dekker (1971) and the error-free sum of Knuth (1969). The rows
    of each term must be sorted, without duplicates.
    """
    pattern, places = common_pattern(terms)
    total, lost = np.zeros((2, pattern.nnz))
    for term, at, weight in zip(terms, places, weights, strict=True):
        if not weight:
            continue
        part = term.data * weight
        if abs(np.frexp(weight)[0]) != 0.5:
            (x, x_rest), (w, w_rest) = _halves(term.data), _halves(np.array(weight, float))
            lost[at] += x * w - part + x * w_rest + x_rest * w + x_rest * w_rest
        before = total[at]
        after = before + part
        added = after - before
        lost[at] += (before - (after - added)) + (part - added)
        total[at] = after
    # An entry that overflowed stays infinite, for the caller to report.
    lost[~np.isfinite(lost)] = 0.0
    entries = total + lost, pattern.indices.copy(), pattern.indptr.copy()
    found = sp.csr_matrix(entries, pattern.shape)
    found.eliminate_zeros()
    return found, bool(lost.any())


def combination(
    backend: Backend, terms: Sequence[RowMatrix], weights: Sequence[float] | Array
) -> tuple[RowMatrix, bool]:
    """Collective. `compensated_sum` of distributed matrices, owned by `backend`."""
    local, rounded = compensated_sum([term.local for term in terms], weights)
    symmetric = all(term.symmetric for term in terms)
    return RowMatrix(backend, local, terms[0].shape, symmetric), backend.comm.any(rounded)


class SplitMatrix:
    """A matrix as coarse + fine, where products of the coarse part are exact. Collective.

    After Ozaki, Ogita, Oishi and Rump (2012): entries of a row, and of a column of the block,
    are cut to so few bits of one grid that no sum of their products rounds. `scales` is a whole
    vector of powers of two, which make the entries of the blocks alike in size.
    """

    def __init__(self, matrix: RowMatrix, scales: Array) -> None:
        self._comm, self._scales = matrix.backend.comm, scales[matrix.rows, None]
        self._whole = matrix.scaled(None, 1 / scales)
        local, lengths = self._whole.local.copy(), np.diff(self._whole.local.indptr)
        longest = self._comm.largest(lengths)
        self._bits = (_PRECISION - int(np.ceil(np.log2(longest + 1)))) // 2
        local.data = _cut(local.data, np.repeat(self._whole.row_sums, lengths), self._bits)
        self._coarse = RowMatrix(matrix.backend, local, matrix.shape)
        self._fine = self._whole + self._coarse * -1.0
        self._sizes = abs(self._coarse), abs(self._fine)

    def product(self, block: Array) -> Array:
        return self._in_parts(block)[0]

    def times(self, block: Array) -> tuple[Array, Array]:
        """The product, and the size of all that was rounded in each of its entries."""
        image, fine, whole = self._in_parts(block)
        return image, np.abs(image) + self._sizes[0] @ np.abs(fine) + self._sizes[1] @ np.abs(whole)

    def _in_parts(self, block: Array) -> tuple[Array, Array, Array]:
        """The product, and of the scaled block its fine part and the whole."""
        block = block * self._scales
        coarse = _cut(block, self._comm.max(np.abs(block).max(axis=0, initial=0.0)), self._bits)
        fine = block - coarse
        return self._coarse @ coarse + (self._coarse @ fine + self._fine @ block), fine, block


def _cut(values: Array, ceiling: Array, bits: int) -> Array:
    """Rounded to the grid on which numbers up to `ceiling` have so many bits."""
    exponent = np.frexp(ceiling)[1] - bits
    return np.ldexp(np.rint(np.ldexp(values, -exponent)), exponent)


def _halves(values: Array) -> tuple[Array, Array]:
    """By rounding the bits, which is several times as fast as `_cut`."""
    last = np.int64(1) << (_PRECISION - _HALF)
    leading = ((np.asarray(values, float).view(np.int64) + last // 2) & -last).view(float)
    return leading, values - leading
