"""Norms from a few random combinations of the entries. They serve estimates, and never a bound."""

import numpy as np

from pbt_mpi.arrays import Array

# With so many combinations, a norm's standard deviation is an eighth of it.
SKETCH_ROWS = 32
# It differs from those of the random vectors that are sketched.
_SEED = 32


def sketched(matrix: Array) -> Array:
    """A matrix of few rows whose products have about the same norms."""
    if len(matrix) <= SKETCH_ROWS:
        return matrix
    mixes = np.random.default_rng(_SEED).standard_normal((SKETCH_ROWS, len(matrix)))
    return mixes @ matrix / np.sqrt(SKETCH_ROWS)
