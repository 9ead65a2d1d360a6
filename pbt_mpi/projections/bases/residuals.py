"""Coordinates of functionals in an orthonormal basis of a dual norm, and what they miss."""

from collections.abc import Iterable, Mapping

import numpy as np

from pbt_mpi.arrays import EPS, Array, bordered
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.solver import join_columns
from pbt_mpi.linalg.streaming_qr import NOISE, StreamingQR
from pbt_mpi.parameters.affine import Key
from pbt_mpi.projections.bases.images import Scales
from pbt_mpi.systems.proofs.pieces import PieceNorm, Pieces

# Parts of a representer within this factor of its solve's error are not worth a column.
_SOLVE_MARGIN = 10.0
# Functionals are processed in chunks of about this many numbers for each group, to cap the memory.
_CHUNK = 2**24
_LEAST_CHUNK_COLUMNS = 32
# Gram matrices of more entries than this would cost more time and memory than a larger basis.
_MOST_PIECE_ENTRIES = 2**24


class Residuals:
    """The basis spans the Riesz representers of all that was added. Every method is collective.

    `unit` is the relative error of one arithmetic step. The Gram matrices of `pieces` in that
    basis are kept up to date.
    """

    def __init__(self, norm: InnerProduct, unit: float, pieces: list[RowMatrix]) -> None:
        self._norm, self._comm, self._unit = norm, norm.backend.comm, unit
        self._basis, self._pieces = StreamingQR(norm), pieces
        diagonal = Scales(norm).dominating_diagonal(norm.matrix)
        self._diagonal = np.where(diagonal > 0, diagonal, self._comm.largest(diagonal))
        # The most by which a vector's squared norm would be larger if nothing in it cancelled.
        self._cancellation = 1.0
        self._coordinates: dict[Key, list[Array]] = {}
        # For each column: what was left out, and the uncancelled norm of the representer.
        self._errors: dict[Key, list[Array]] = {}
        self._stored_grams = [np.zeros((0, 0)) for _ in pieces]
        self._grams = list(self._stored_grams)

    @property
    def count(self) -> int:
        return self._basis.count

    @property
    def norm_error(self) -> float:
        """The relative error of a squared norm."""
        return EPS * self._cancellation

    def add(self, functionals: Iterable[tuple[Key, Array]], spread: float = 1.0) -> None:
        """`spread` is a ratio like the cancellation, of the matrix that made the functionals."""
        limit = max(_LEAST_CHUNK_COLUMNS, _CHUNK // max(self._norm.size, 1))
        limit *= self._norm.backend.group_count
        waiting: list[tuple[Key, Array]] = []
        for item in functionals:
            waiting.append(item)
            if sum(block.shape[1] for _, block in waiting) >= limit:
                self._solve(waiting, spread)
        if waiting:
            self._solve(waiting, spread)

    def add_ports(self, ports: Mapping[Key, Array]) -> None:
        representers = self._norm.riesz_of_ports(join_columns([*ports.values()]))
        self._record([*ports], [port.shape[1] for port in ports.values()], representers, 1.0)

    def add_represented(self, key: Key, vectors: Array, spread: float) -> None:
        """Add the functionals that these vectors represent."""
        self._record([key], [vectors.shape[1]], vectors, spread)

    def coordinates(self, key: Key) -> Array:
        parts = self._coordinates.get(key, [])
        found = np.zeros((self.count, sum(part.shape[1] for part in parts)))
        end = 0
        for part in parts:
            start, end = end, end + part.shape[1]
            found[: len(part), start:end] = part
        return found

    def missed(self, key: Key) -> Array:
        """For each column, the norm of what its coordinates miss, the solve's error included."""
        left_out, uncancelled = np.hstack([np.zeros((2, 0)), *self._errors.get(key, [])])
        return left_out + self._solve_error() * uncancelled

    def missed_of_port(self, sizes: Array) -> float:
        """The same for a block whose entries are off by `sizes` units of rounding."""
        return self._solve_error() * self._comm.norm(sizes / np.sqrt(self._diagonal)[:, None])

    def piece_norm(self, pieces: Pieces, norm_error: float) -> PieceNorm | None:
        """None where its Gram matrices would be too large."""
        if len(self._pieces) * self.count**2 > _MOST_PIECE_ENTRIES:
            return None
        with self._norm.backend.stopwatch.phase("residuals"):
            return PieceNorm(pieces.weights, pieces.margin + norm_error, self.piece_grams())

    def piece_grams(self) -> Array:
        known = len(self._grams[0])
        if known < self.count:
            for k, fresh in enumerate(self._basis.stored_products(self._pieces, known)):
                self._stored_grams[k] = bordered(self._stored_grams[k], fresh, fresh)
                fresh = self._basis.orthonormalized(self._stored_grams[k], known)
                self._grams[k] = bordered(self._grams[k], fresh, fresh)
        return np.array(self._grams)

    def _solve_error(self, spread: float = 1.0) -> float:
        """In the dual norm, of a functional that is off by one unit of the norm's diagonal."""
        return (self._unit + self._norm.backward_error) * max(self._cancellation, spread) ** 0.5

    def _solve(self, waiting: list[tuple[Key, Array]], spread: float) -> None:
        keys, widths = [key for key, _ in waiting], [block.shape[1] for _, block in waiting]
        block = join_columns([block for _, block in waiting])
        waiting.clear()
        block = self._norm.riesz(block)
        self._record(keys, widths, block, spread)

    def _record(
        self, keys: list[Key], widths: list[int], representers: Array, spread: float
    ) -> None:
        with self._norm.backend.stopwatch.phase("residuals"):
            noise = max(NOISE, _SOLVE_MARGIN * self._solve_error(spread))
            coordinates, missed = self._basis.absorb(representers, noise)
            squares = np.einsum("i,ij,ij->j", self._diagonal, representers, representers)
        uncancelled, lengths = np.sqrt(self._comm.sum(squares)), np.linalg.norm(coordinates, axis=0)
        # A representer that is mostly left out is itself rounding, and says nothing of the norm.
        sound = (lengths > 0) & (missed < 0.5)
        ratios = uncancelled[sound] / lengths[sound]
        self._cancellation = max(self._cancellation, float(ratios.max(initial=0.0)) ** 2)
        cuts, errors = np.cumsum(widths)[:-1], np.array([missed * lengths, uncancelled])
        for key, part, error in zip(
            keys, np.hsplit(coordinates, cuts), np.hsplit(errors, cuts), strict=True
        ):
            self._coordinates.setdefault(key, []).append(part)
            self._errors.setdefault(key, []).append(error)
