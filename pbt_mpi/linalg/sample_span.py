"""A few matrices that span a stream of samples. Every method is collective.

Each rank holds its own rows, and of the samples only the first and what is new in the others.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.matrix import ASSEMBLY_ROUNDING, RowMatrix

# A coupling of this relative size was not dropped for being small.
_SIGNIFICANT = 0.01


class Modes(NamedTuple):
    """Sample j is the mean plus Σ values[j, k] · mode k, whose largest relative entry is 1."""

    values: Array
    # By mode, its coordinates in the span.
    mixing: Array


class SampleSpan:
    """Entries count relative to the largest of their row and column, which takes out the units.

    A sample that lies in the span but for entries of `negligible` size adds nothing to it.
    """

    def __init__(self, first: RowMatrix, negligible: float) -> None:
        self._backend, self._comm, self._negligible = first.backend, first.backend.comm, negligible
        self.shape, self._rows = first.shape, first.rows
        self._places = _places(first)
        self._first = first.local.data
        self._scales: tuple[Array, Array] | None = None
        self._units = np.ones(len(self._places))
        # Orthonormal. An entry that no sample changes is exactly zero in all of them.
        self._store, self._count = np.zeros((0, len(self._places))), 0
        self._coordinates: list[Array] = []
        # The largest that was left out.
        self._neglected, self._neglected_size = np.zeros(len(self._places)), 0.0
        # For each place: how many samples have an entry there, and one in which it is significant.
        self._counts, self._holders = np.zeros((2, len(self._places)), np.int16)
        self.add(first)

    def add(self, sample: RowMatrix) -> None:
        comm, at = self._comm, self._located(_places(sample))
        if self._scales is None and not sample.is_zero:
            self._scales = _scales(sample)
            self._units = self._units_at(self._places)
        rest = np.zeros(len(self._places))
        rest[at] = sample.local.data
        self._counts[at] += 1
        self._holders[np.abs(rest) > _SIGNIFICANT * self._units] = len(self._coordinates) + 1
        rest, coordinates = (rest - self._first) / self._units, np.zeros(self._count)
        # Only a new direction needs the second pass.
        for _ in range(2):
            found = comm.sum(self._directions @ rest)
            rest, coordinates = rest - self._combined(found), coordinates + found
            if (size := comm.largest(rest)) <= self._negligible:
                break
        if size > self._negligible:
            coordinates = np.r_[coordinates, comm.norm(rest)]
            self._append(rest / coordinates[-1])
        elif size > self._neglected_size:
            self._neglected, self._neglected_size = rest, size
        self._coordinates.append(coordinates)

    def stranger(self) -> int | None:
        """A sample that couples unknowns which most others do not, as another numbering does."""
        rare = (2 * self._counts < len(self._coordinates)) & (self._holders > 0)
        found = int(self._comm.max(self._holders[rare].max(initial=0) * 1.0))
        return found - 1 if found else None

    def modes(self) -> Modes:
        """By falling singular value."""
        centred = self._table() - self._table().mean(axis=0)
        if not centred.size:
            return Modes(centred, np.zeros((0, 0)))
        U, sizes, mixing = self._comm.on_root(lambda: np.linalg.svd(centred, full_matrices=False))
        peaks = np.array([self._comm.largest(self._combined(row)) for row in mixing])
        return Modes(U * sizes * peaks, mixing / peaks[:, None])

    def mean(self) -> RowMatrix:
        change = self._combined(self._table().mean(axis=0))
        return self._tidied(self._matrix(self._first + change * self._units), 1.0)

    def term(self, coordinates: Array, amplitude: float) -> RowMatrix:
        """`amplitude` is the largest factor that it will get."""
        return self._tidied(self._matrix(self._combined(coordinates) * self._units), amplitude)

    def neglected(self) -> RowMatrix:
        return self._matrix(self._neglected * self._units)

    def _tidied(self, term: RowMatrix, amplitude: float) -> RowMatrix:
        """The samples' rounding is large beside a faint mode, and would pass for real asymmetry."""
        if self.shape[0] != self.shape[1]:
            return term
        skew = term + term.T * -1.0
        size = self._comm.largest(skew.local.data / self._units_at(_places(skew)))
        return term.symmetric_part() if amplitude * size <= ASSEMBLY_ROUNDING else term

    def _table(self) -> Array:
        return np.array([np.pad(row, (0, self._count - len(row))) for row in self._coordinates])

    def _combined(self, coordinates: Array) -> Array:
        return coordinates @ self._directions

    @property
    def _directions(self) -> Array:
        return self._store[: self._count]

    def _append(self, direction: Array) -> None:
        if self._count == len(self._store):
            # Rows take up memory only as they fill.
            known, self._store = self._store, np.empty((2 * self._count + 1, len(direction)))
            self._store[: self._count] = known
        self._store[self._count] = direction
        self._count += 1

    def _matrix(self, values: Array) -> RowMatrix:
        shape = self._rows.stop - self._rows.start, self.shape[1]
        local = sp.csr_matrix((values, np.divmod(self._places, shape[1])), shape)
        return RowMatrix(self._backend, local, self.shape)

    def _units_at(self, places: Array) -> Array:
        if self._scales is None:
            return np.ones(len(places))
        rows, columns = np.divmod(places, self.shape[1])
        return self._scales[0][rows] * self._scales[1][columns]

    def _located(self, places: Array) -> Array | slice:
        """Where these are among all places so far, to which they are added."""
        if np.array_equal(places, self._places):
            return slice(None)
        at = np.searchsorted(self._places, places)
        is_new = np.r_[self._places, -1][at] != places
        if not is_new.any():
            return at

        def widened(values: Array, fresh: Array | int = 0) -> Array:
            return np.insert(values, at[is_new], fresh, axis=-1)

        self._places = widened(self._places, places[is_new])
        self._units = widened(self._units, self._units_at(places[is_new]))
        self._first, self._neglected = widened(self._first), widened(self._neglected)
        self._counts, self._holders = widened(self._counts), widened(self._holders)
        self._store = widened(self._directions)
        return np.searchsorted(self._places, places)


def _places(matrix: RowMatrix) -> Array:
    """One rising number for each local entry."""
    local = matrix.local
    starts = np.arange(local.shape[0], dtype=np.int64) * matrix.shape[1]
    return np.repeat(starts, np.diff(local.indptr)) + local.indices


def _scales(sample: RowMatrix) -> tuple[Array, Array]:
    """Of the local rows, and of all columns."""
    comm, (rows, columns, values) = sample.backend.comm, sample.entries()
    peaks = [np.zeros(length) for length in sample.shape]
    for peak, places in zip(peaks, (rows, columns), strict=True):
        np.maximum.at(peak, places, np.abs(values))
    of_rows, of_columns = (np.where(x > 0, x, x.max()) for x in map(comm.max, peaks))
    if len(of_rows) == len(of_columns):
        return np.sqrt(of_rows[sample.rows]), np.sqrt(of_columns)
    # A port is judged as a whole, since its smallest entries may be rounding.
    if len(of_rows) > len(of_columns):
        return np.ones_like(of_rows[sample.rows]), of_columns
    return of_rows[sample.rows], np.ones_like(of_columns)
