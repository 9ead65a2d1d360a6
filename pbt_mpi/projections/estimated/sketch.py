"""Coordinates of functionals that keep their dual norms only roughly, for systems without a proof.

If ξ is Gaussian with the covariance Y⁻¹, the mean of |ξᵀr|² is ‖r‖² in the dual of Y. So a few such
vectors, found once, stand in for a solve and a basis vector for each functional.
"""

from collections.abc import Iterable, Mapping

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.parameters.affine import Key
from pbt_mpi.projections.bases.images import Scales

# With so many combinations, a norm's standard deviation is an eighth of it.
SKETCH_ROWS = 32
# It differs from those of the random vectors that are sketched.
_SEED = 32


class SketchedResiduals:
    """Stands where `Residuals` does. Every method is collective."""

    norm_error = 0.0

    def __init__(self, norm: InnerProduct) -> None:
        self._comm = norm.backend.comm
        # Without a proof Y is the identity or a mass, which is close to its diagonal.
        roots = Scales(norm).whole[norm.matrix.rows, None]
        noise = norm.backend.random(norm.size, SKETCH_ROWS) / np.sqrt(SKETCH_ROWS)
        self._probes = norm.riesz(roots * noise)
        self._coordinates: dict[Key, list[Array]] = {}

    def add(self, functionals: Iterable[tuple[Key, Array]], spread: float = 1.0) -> None:
        for key, block in functionals:
            self._coordinates.setdefault(key, []).append(self._comm.dot(self._probes, block))

    def add_ports(self, ports: Mapping[Key, Array]) -> None:
        self.add(ports.items())

    def coordinates(self, key: Key) -> Array:
        return np.hstack([np.zeros((SKETCH_ROWS, 0)), *self._coordinates.get(key, [])])

    def missed(self, key: Key) -> Array:
        """Only a bound has a use for what the coordinates miss."""
        return np.zeros(sum(part.shape[1] for part in self._coordinates.get(key, [])))

    def missed_of_port(self, sizes: Array) -> float:
        return 0.0


def sketch(size: int) -> Array:
    """A matrix of few rows that about keeps the norms of vectors of this `size`."""
    if size <= SKETCH_ROWS:
        return np.eye(size)
    return np.random.default_rng(_SEED).standard_normal((SKETCH_ROWS, size)) / np.sqrt(SKETCH_ROWS)
