"""Sparse matrices distributed by rows. Tall blocks are plain arrays of the same local rows."""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.backend import Backend, Operator
from pbt_mpi.linalg.communicator import Communicator, row_offsets

# The relative asymmetry that assembly in floating point, or a file of few digits, may leave.
ASSEMBLY_ROUNDING = 1e-11

Entries = tuple[Array, Array, Array]
Ranges = Sequence[tuple[int, int]]


def route_entries(comm: Communicator, entries: Entries, targets: Ranges) -> Entries:
    """Collective. Send rank k the entries whose rows lie in `targets[k]`. These do not overlap."""
    low, high = targets[comm.rank]
    if comm.size == 1 or not comm.any((entries[0] < low) | (entries[0] >= high)):
        return entries
    chosen = [np.flatnonzero((entries[0] >= low) & (entries[0] < high)) for low, high in targets]
    rows, columns, values = (_exchanged(comm, [part[c] for c in chosen]) for part in entries)
    return rows, columns, values


def _exchanged(comm: Communicator, parcels: list[Array]) -> Array:
    return np.concatenate([part for part in comm.exchange(parcels) if part is not None])


def same_pattern(X: sp.csr_matrix, Y: sp.csr_matrix) -> bool:
    return np.array_equal(X.indptr, Y.indptr) and np.array_equal(X.indices, Y.indices)


def common_pattern(terms: Sequence[sp.csr_matrix]) -> tuple[sp.csr_matrix, list[Array | slice]]:
    """With the places of each term's entries in it. Many terms mostly share a few patterns."""

    def marks(X: sp.csr_matrix) -> sp.csr_matrix:
        return sp.csr_matrix((np.ones(X.nnz, bool), X.indices, X.indptr), X.shape)

    pattern = marks(terms[0])
    for term in terms[1:]:
        if not same_pattern(term, pattern):
            pattern = pattern + marks(term)

    def places(term: sp.csr_matrix) -> Array | slice:
        if term.nnz == pattern.nnz:
            return slice(None)
        # The product keeps the numbers of the term's own places, and would drop a zero.
        numbers = np.arange(1, pattern.nnz + 1, dtype=pattern.indptr.dtype)
        numbered = sp.csr_matrix((numbers, pattern.indices, pattern.indptr), pattern.shape)
        return numbered.multiply(marks(term)).data - 1

    return pattern, list(map(places, terms))


class RowMatrix:
    """An immutable matrix; `local` holds this rank's rows with global column indices.

    Vectors that are called whole, such as scalings and index sets, are the same on every rank.
    Methods that can move entries or that return a global fact are collective.
    """

    def __init__(
        self, backend: Backend, local: sp.spmatrix, shape: tuple[int, int], symmetric: bool = False
    ) -> None:
        """`symmetric` is the caller's word, and is not checked."""
        self.backend, self.shape, self.symmetric = backend, shape, symmetric
        self.local = sp.csr_matrix(local)
        self.local.sum_duplicates()
        self.local.eliminate_zeros()
        self.rows = backend.comm.rows(shape[0])

    @classmethod
    def from_entries(
        cls, backend: Backend, shape: tuple[int, int], entries: Entries
    ) -> "RowMatrix":
        """Collective. The sum of all ranks' entries, wherever they lie."""
        comm = backend.comm
        offsets = row_offsets(shape[0], comm.size)
        targets = list(pairwise(offsets))
        rows, columns, values = route_entries(comm, entries, targets)
        low, high = targets[comm.rank]
        local = sp.csr_matrix((values, (rows - low, columns)), (high - low, shape[1]))
        return cls(backend, local, shape)

    @classmethod
    def identity(cls, backend: Backend, size: int) -> "RowMatrix":
        rows = backend.comm.rows(size)
        count = rows.stop - rows.start
        entries = (np.ones(count), np.arange(rows.start, rows.stop), np.arange(count + 1))
        return cls(backend, sp.csr_matrix(entries, (count, size)), (size, size))

    @classmethod
    def zeros(cls, backend: Backend, shape: tuple[int, int]) -> "RowMatrix":
        rows = backend.comm.rows(shape[0])
        return cls(backend, sp.csr_matrix((rows.stop - rows.start, shape[1])), shape)

    def entries(self, first_row: int = 0, first_column: int = 0) -> Entries:
        """The local entries with global indices, moved by the given offsets."""
        local, own = self.local, np.arange(self.rows.start, self.rows.stop, dtype=np.int64)
        rows = np.repeat(own + first_row, np.diff(local.indptr))
        return rows, np.add(local.indices, first_column, dtype=np.int64), local.data.copy()

    def placed(self, shape: tuple[int, int], row: int, column: int) -> "RowMatrix":
        """This matrix as a block of a larger one that is zero elsewhere."""
        if shape == self.shape:
            return self
        return RowMatrix.from_entries(self.backend, shape, self.entries(row, column))

    def take(self, rows: Array | None, columns: Array | None) -> "RowMatrix":
        """The submatrix selected by two whole boolean masks; None keeps everything."""
        *indices, values = self.entries()
        shape, keep = list(self.shape), np.ones(len(values), dtype=bool)
        for axis, mask in enumerate((rows, columns)):
            if mask is not None:
                keep &= mask[indices[axis]]
                indices[axis] = (np.cumsum(mask) - 1)[indices[axis]]
                shape[axis] = int(mask.sum())
        entries = (indices[0][keep], indices[1][keep], values[keep])
        return RowMatrix.from_entries(self.backend, (shape[0], shape[1]), entries)

    def scaled(self, left: Array | None, right: Array | None) -> "RowMatrix":
        """diag(left) · self · diag(right), for whole vectors."""
        local = self.local.copy()
        if left is not None:
            local.data *= np.repeat(left[self.rows], np.diff(local.indptr))
        if right is not None:
            local.data *= right[local.indices]
        # Only powers of two give an entry and its mirror image the same digits.
        exact = left is right and left is not None and bool((np.frexp(left)[0] == 0.5).all())
        return RowMatrix(self.backend, local, self.shape, self.symmetric and exact)

    @property
    def T(self) -> "RowMatrix":
        return self if self.symmetric else self._transpose

    def as_symmetric(self) -> "RowMatrix":
        """The same entries, marked as symmetric."""
        return self if self.symmetric else RowMatrix(self.backend, self.local, self.shape, True)

    def symmetric_part(self) -> "RowMatrix":
        return self if self.symmetric else ((self + self.T) * 0.5).as_symmetric()

    def __add__(self, other: "RowMatrix") -> "RowMatrix":
        symmetric = self.symmetric and other.symmetric
        return RowMatrix(self.backend, self.local + other.local, self.shape, symmetric)

    @staticmethod
    def weighted_sum(terms: Sequence["RowMatrix"], weights: Array) -> "RowMatrix":
        """Many terms mostly share one pattern, and then only their values are added."""
        first, total = terms[0], terms[0].local * weights[0]
        for term, weight in zip(terms[1:], weights[1:], strict=True):
            if same_pattern(total, term.local):
                total.data += term.local.data * weight
            else:
                total = total + term.local * weight
        return RowMatrix(first.backend, total, first.shape, all(term.symmetric for term in terms))

    def __mul__(self, factor: float) -> "RowMatrix":
        return self.on(self.backend, factor)

    def __abs__(self) -> "RowMatrix":
        return RowMatrix(self.backend, abs(self.local), self.shape)

    def on(self, backend: Backend, factor: float = 1.0) -> "RowMatrix":
        """A multiple of this matrix that `backend` owns."""
        return RowMatrix(backend, self.local * factor, self.shape, self.symmetric)

    def routed(self, targets: Ranges) -> sp.csr_matrix:
        """On rank k, the rows in the range `targets[k]`, as far as there are any."""
        comm, local = self.backend.comm, self.local
        ends = np.clip(np.array(targets) - self.rows.start, 0, local.shape[0])
        if comm.size == 1 and ends[0, 1] - ends[0, 0] == local.shape[0]:
            return local
        lengths, indices, values = (
            _exchanged(comm, [part[low:high] for low, high in limits])
            for part, limits in (
                (np.diff(local.indptr), ends),
                (local.indices, local.indptr[ends]),
                (local.data, local.indptr[ends]),
            )
        )
        pointers = np.r_[0, np.cumsum(lengths)]
        return sp.csr_matrix((values, indices, pointers), (len(lengths), self.shape[1]))

    def copied_to(self, crew: Backend) -> "RowMatrix":
        """Collective on this matrix's ranks. Each crew among them gets the whole of it."""
        own = crew.comm.rows(self.shape[0])
        local = self.routed(self.backend.comm.allgather((own.start, own.stop)))
        return RowMatrix(crew, local, self.shape, self.symmetric)

    def __matmul__(self, block: Array) -> Array:
        if np.iscomplexobj(block):
            return self @ block.real + 1j * (self @ block.imag)
        if not block.shape[1] or self.is_zero:
            return np.zeros((self.local.shape[0], block.shape[1]), order="F")
        return self._multiply(block)

    def times(self, other: "RowMatrix") -> "RowMatrix":
        shape = (self.shape[0], other.shape[1])
        return RowMatrix(self.backend, self.backend.sparse_product(self, other), shape)

    @cached_property
    def is_zero(self) -> bool:
        return not self.backend.comm.any(self.local.nnz)

    def largest(self) -> float:
        return self.backend.comm.largest(self.local.data)

    def dense(self) -> Array:
        return self.local.toarray(order="F")

    def diagonal(self) -> Array:
        """The local part of the diagonal."""
        return self.local.diagonal(self.rows.start) if self.local.shape[0] else np.zeros(0)

    @cached_property
    def row_sums(self) -> Array:
        """The sum of magnitudes in each local row."""
        return abs(self.local) @ np.ones(self.shape[1])

    @cached_property
    def _transpose(self) -> "RowMatrix":
        rows, columns, values = self.entries()
        return RowMatrix.from_entries(self.backend, self.shape[::-1], (columns, rows, values))

    @cached_property
    def _multiply(self) -> Operator:
        return self.backend.multiplier(self.local, self.shape)
