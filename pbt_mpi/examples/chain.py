"""Three chains of unit masses and springs, from a wall to one shared last mass."""

from typing import Any

import numpy as np
import scipy.sparse as sp


def state_count(length: int) -> int:
    """The size of the first-order form."""
    return 2 * (3 * length + 1) + 2


def chain_matrices(length: int) -> dict[str, Any]:
    """M, K, the dampers F1 … F4, the rigid link G from the first mass to the last, and B."""
    masses = 3 * length + 1
    chain = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], shape=(length, length))
    ends = sp.csr_matrix(
        (-np.ones(3), ([0, 0, 0], length * np.arange(1, 4) - 1)), shape=(1, masses - 1)
    )
    K = sp.bmat([[sp.block_diag([chain] * 3), ends.T], [ends, 4 * sp.identity(1)]])
    G = sp.csr_matrix(([1.0, -1.0], ([0, masses - 1], [0, 0])), shape=(masses, 1))
    # A quarter of the way along the third chain: mass 450 at length 200.
    B = np.zeros((masses, 1))
    B[2 * length + max(length // 4, 1) - 1] = 1
    group = np.arange(masses) // length
    dampers = {f"F{k + 1}": sp.diags((group == k).astype(float)) for k in range(4)}
    return {"M": sp.identity(masses), "K": K, "G": G, "B": B} | dampers
