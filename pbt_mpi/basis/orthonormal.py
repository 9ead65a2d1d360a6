"""A growing orthonormal basis that reveals the rank of what is added to it."""

import numpy as np
import scipy.linalg

from pbt_mpi.arrays import Array
from pbt_mpi.basis.inner_product import InnerProduct

# A Gram matrix resolves singular values down to about this fraction of its largest.
_GRAM_RANGE = 1e-6
# Relative size below which a remainder is rounding noise.
NOISE = 1e-12
_MOST_PASSES = 6


def tall_product(block: Array, weights: Array) -> Array:
    """block · weights in column-major order."""
    return (weights.T @ block.T).T


class OrthonormalBasis:
    """Every method is collective."""

    def __init__(self, product: InnerProduct) -> None:
        self.product, self._team = product, product.backend.team
        self.columns = product.backend.columns(product.size)
        self.count = 0

    def append(self, block: Array) -> None:
        """Add columns that are orthonormal to each other and to the basis."""
        if block.shape[1]:
            self.columns.append(block)
            self.count += block.shape[1]

    def combine(self, weights: Array) -> Array:
        rows = self._team.rows(self.product.size)
        zero = np.zeros((rows.stop - rows.start, weights.shape[1]), order="F")
        return self.columns.add_to(zero, weights)

    def coordinates(self, block: Array) -> Array:
        return self.columns.dot(self.product.apply(block))

    def new_directions(self, block: Array, cut: float) -> Array:
        """Orthonormal directions in ker Gᵀ that the basis lacks, largest first.

        Those under `cut` times the largest new one are dropped. Judging them against the whole
        block would drop everything once the basis is good.
        """
        size = float(np.linalg.norm(self.product.column_norms(block)))
        remainder, _ = self._remove(block)
        directions, _ = self._dominant(remainder, max(cut, _GRAM_RANGE), 0.1 * NOISE * size)
        if not directions.shape[1]:
            return directions
        # Normalising a small remainder magnifies its drift out of ker Gᵀ, so project again.
        directions, _ = self._remove(self.product.project(directions))
        return self._renormalize(directions)

    def absorb(self, block: Array) -> tuple[Array, float]:
        """Grow until `block` lies in the span.

        Returns its coordinates, and the largest relative part of a column that they miss.
        """
        norms = self.product.column_norms(block)
        remainder, known = self._remove(block / np.where(norms > 0, norms, 1.0))
        coordinates = [known]
        for _ in range(_MOST_PASSES):
            directions, smallest = self._dominant(remainder, _GRAM_RANGE, NOISE)
            if not directions.shape[1]:
                break
            # Directions of fair size are orthogonal to the basis as they are.
            if smallest < 1e-2:
                directions, _ = self._remove(directions)
            directions = self._renormalize(directions)
            self.append(directions)
            coordinates.append(self._team.dot(directions, self.product.apply(remainder)))
            remainder -= tall_product(directions, coordinates[-1])
        missed = float(self.product.column_norms(remainder).max(initial=0.0))
        return np.vstack(coordinates) * norms, missed

    def _remove(self, block: Array) -> tuple[Array, Array]:
        coordinates = self.coordinates(block)
        return self.columns.add_to(block, -coordinates), coordinates

    def _dominant(self, block: Array, cut: float, floor: float) -> tuple[Array, float]:
        """Left singular vectors above both thresholds, and the least singular value kept."""
        gram = self.product.gram(block)

        def choose() -> tuple[Array, float]:
            squares, vectors = np.linalg.eigh(gram)
            values = np.sqrt(np.maximum(squares[::-1], 0.0))
            keep = values > max(cut * values.max(initial=0.0), floor)
            return vectors[:, ::-1][:, keep] / values[keep], float(values[keep].min(initial=1.0))

        weights, smallest = self._team.on_root(choose)
        return tall_product(block, weights), smallest

    def _renormalize(self, block: Array) -> Array:
        """Make nearly orthonormal columns exactly so. Any that collapsed were noise."""
        gram = self.product.gram(block)

        def weights() -> Array:
            squares, vectors = np.linalg.eigh(gram)
            keep = squares > 0.25
            if keep.all() and len(gram):
                return scipy.linalg.inv(scipy.linalg.cholesky(gram))
            return vectors[:, keep] / np.sqrt(squares[keep])

        return tall_product(block, self._team.on_root(weights))
