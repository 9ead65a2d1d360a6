"""Norms from a few random combinations of the entries. They serve estimates, and never a bound."""

import numpy as np

from pbt_mpi.arrays import Array

# With so many combinations, a norm's standard deviation is an eighth of it.
SKETCH_ROWS = 32
# It differs from those of the random vectors that are sketched.
_SEED = 32


def sketch(size: int) -> Array:
    """A matrix of few rows that about keeps the norms of vectors of this `size`."""
    if size <= SKETCH_ROWS:
        return np.eye(size)
    return np.random.default_rng(_SEED).standard_normal((SKETCH_ROWS, size)) / np.sqrt(SKETCH_ROWS)
