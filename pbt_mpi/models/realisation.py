"""The matrices of a reduced model, from its three kinds of states."""

import numpy as np
import scipy.linalg

from pbt_mpi.arrays import Array
from pbt_mpi.models.frames import kept_scale
from pbt_mpi.small.balancing import Truncated
from pbt_mpi.small.polynomial import Polynomial, realize
from pbt_mpi.small.triangular import TriangularSystem


def realise(
    kept: TriangularSystem | None, truncated: Truncated, polynomial: Polynomial
) -> tuple[Array, Array, Array, Array, Array]:
    """E, A, B, C and D. The states are the kept ones, the balanced ones and the algebraic ones."""
    D = polynomial.coefficients[0] + truncated.D
    A, B, C = truncated.A, truncated.B, truncated.Ct.T
    if kept is not None:
        scale = kept_scale(kept)
        A = scipy.linalg.block_diag(kept.T, A) if len(A) else kept.T
        B, C = np.vstack([kept.B * scale, B]), np.hstack([kept.Ct.T / scale, C])
    order = len(A)
    if len(polynomial.coefficients) == 1:
        return np.eye(order), A, B, C, D
    N, B_algebraic, C_algebraic = realize(polynomial.coefficients, (D.shape[0], D.shape[1]))
    E, whole = np.eye(order + len(N)), np.eye(order + len(N))
    E[order:, order:], whole[:order, :order] = N, A
    return E, whole, np.vstack([B, B_algebraic]), np.hstack([C, C_algebraic]), D
