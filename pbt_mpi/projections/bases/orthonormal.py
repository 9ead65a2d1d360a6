"""A growing orthonormal basis that reveals the rank of what is added to it."""

from functools import partial

import numpy as np

from pbt_mpi.arrays import Array, inverse_root, tall_product
from pbt_mpi.errors import NumericalError
from pbt_mpi.io.basis_file import Tall
from pbt_mpi.linalg.columns import Columns
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.linalg.streaming_qr import NOISE

# A Gram matrix resolves singular values down to about this fraction of its largest.
_GRAM_RANGE = 1e-6


class OrthonormalBasis:
    """Every method is collective."""

    def __init__(self, product: InnerProduct) -> None:
        self.product, self._comm = product, product.backend.comm
        self.columns = Columns(self._comm)
        self.count = 0
        # Whether the vectors have lost the order in which they were added.
        self.rotated = False

    @property
    def tall(self) -> Tall:
        """For files. It follows the basis as that grows."""
        return Tall(self.columns.panels, self.product.size)

    def append(self, block: Array) -> None:
        """Add columns that are orthonormal to each other and to the basis."""
        if block.shape[1]:
            self.columns.append(block)
            self.count += block.shape[1]

    def combine(self, weights: Array) -> Array:
        rows = self._comm.rows(self.product.size)
        zero = np.zeros((rows.stop - rows.start, weights.shape[1]), order="F")
        return self.columns.add_to(zero, weights)

    def rotate(self, rotation: Array) -> Array:
        """Replace the basis V by V · `rotation`, in the same panels, and return that."""
        rotated, end, self.rotated = self.combine(rotation), 0, True
        for panel in self.columns.panels:
            start, end = end, end + panel.shape[1]
            panel[...] = rotated[:, start:end]
        return rotated

    def coordinates(self, block: Array) -> Array:
        return self.columns.dot(self.product.apply(block))

    def new_directions(self, block: Array, cut: float) -> Array:
        """Orthonormal directions in ker Gᵀ that the basis lacks, largest first.

        Those under `cut` times the largest new one are dropped. Judging them against the whole
        block would drop everything once the basis is good.
        """
        image = self.product.apply(block)
        size = abs(float(self._comm.sum(np.einsum("ij,ij->", block, image)))) ** 0.5
        rest = self.columns.add_to(block, -self.columns.dot(image))
        del image
        directions = self._dominant(rest, max(cut, _GRAM_RANGE), 0.1 * NOISE * size)
        if not directions.shape[1]:
            return directions
        # Normalising a small remainder magnifies its drift out of ker Gᵀ, so project again.
        return self._renormalize(self._remove(self.product.project(directions)))

    def orthonormal_in_order(self, block: Array) -> Array:
        """Independent columns, each made orthonormal to the basis and to those before it."""

        def weights(gram: Array) -> Array:
            try:
                return inverse_root(gram)
            except np.linalg.LinAlgError as error:
                raise NumericalError("the vectors are dependent in this norm") from error

        for _ in range(2):
            block = self._remove(block)
            block = tall_product(
                block, self._comm.on_root(partial(weights, self.product.gram(block)))
            )
        return block

    def _remove(self, block: Array) -> Array:
        return self.columns.add_to(block, -self.coordinates(block)) if self.count else block

    def _dominant(self, block: Array, cut: float, floor: float) -> Array:
        """Left singular vectors above both thresholds."""
        gram = self.product.gram(block)

        def weights() -> Array:
            squares, vectors = np.linalg.eigh(gram)
            values = np.sqrt(np.maximum(squares[::-1], 0.0))
            keep = values > max(cut * values.max(initial=0.0), floor)
            return vectors[:, ::-1][:, keep] / values[keep]

        return tall_product(block, self._comm.on_root(weights))

    def _renormalize(self, block: Array) -> Array:
        """Make nearly orthonormal columns exactly so. Any that collapsed were noise."""
        gram = self.product.gram(block)

        def weights() -> Array:
            squares, vectors = np.linalg.eigh(gram)
            keep = squares > 0.25
            if keep.all() and len(gram):
                return inverse_root(gram)
            return vectors[:, keep] / np.sqrt(squares[keep])

        return tall_product(block, self._comm.on_root(weights))
