"""Proofs that a symmetric matrix is positive definite, without factoring all of it.

One suits the stiffness of diffusion, and the other masses. All is collective on the group.
"""

import numpy as np
import scipy.sparse as sp

from pbt_mpi.arrays import EPS, Array
from pbt_mpi.errors import NumericalError
from pbt_mpi.linalg.backend import Backend
from pbt_mpi.linalg.communicator import Communicator
from pbt_mpi.linalg.ksp_method import OWN_PREFIX, own_diagonal
from pbt_mpi.linalg.mumps import Mumps, require_room
from pbt_mpi.linalg.petsc_objects import owned

# Windows start this many layers apart. They raise the coupling between layers by 8%.
_WINDOW_STEP = 4
# The layers beyond these are lumped into one.
_MOST_LAYERS = 4000
# What the proof takes from each window's diagonal, to cover the rounding of its factorisation.
_DIAGONAL_MARGIN = 1e-10


def couples_negatively(comm: Communicator, rows: sp.csr_matrix) -> bool:
    """Whether only the diagonal is positive. If such a matrix is definite, some weights show it."""
    positive = (abs(rows) + rows) @ np.full(rows.shape[1], 0.5)
    return not comm.any(positive > (1 + _DIAGONAL_MARGIN) * own_diagonal(comm, rows))


def dominant_with(comm: Communicator, rows: sp.csr_matrix, weights: Array) -> bool:
    """Whether the diagonal is positive and dominates once the columns are scaled by `weights`.

    Gershgorin's discs of diag(w)⁻¹ · matrix · diag(w) then lie right of zero.
    """
    if comm.any(~(weights > 0)):
        return False
    rounding = 1 + 4 * EPS * (np.diff(rows.indptr) + 2)
    sums = abs(rows) @ comm.join(weights)
    return not comm.any(~(2 * own_diagonal(comm, rows) * weights > rounding * sums))


def definite_by_layers(backend: Backend, rows: sp.csr_matrix, share: slice) -> bool:
    """Whether this `share` of thin overlapping windows of the matrix's graph is definite.

    Sort the rows into layers, each coupled only to its neighbours. Let χ_j be half a wave of a
    cosine over the layers of window j, so that Σ χ_j² = 1. Then Σ χ_j(i) χ_j(k) is 1 within a layer
    and c = cos(π / 2 step) between neighbours, and the matrix equals Σ χ_j W χ_j, where W has the
    couplings between layers divided by c. So it is definite if W is so on every window.
    """
    comm = backend.group
    first = sum(comm.allgather(rows.shape[0])[: comm.rank])
    layers = _layers(comm, rows, first)
    for middle in range(0, int(layers.max()) + _WINDOW_STEP, _WINDOW_STEP)[share]:
        inside = np.abs(layers - middle) < _WINDOW_STEP
        own = np.flatnonzero(inside[first : first + rows.shape[0]])
        window = rows[own][:, inside]
        row_of = np.repeat(first + own, np.diff(window.indptr))
        column_of = np.flatnonzero(inside)[window.indices]
        window.data[layers[row_of] != layers[column_of]] /= np.cos(np.pi / 2 / _WINDOW_STEP)
        window.data[row_of == column_of] *= 1 - _DIAGONAL_MARGIN
        if not _factors_as_definite(backend, window):
            return False
    return True


def _layers(comm: Communicator, rows: sp.csr_matrix, first: int) -> Array:
    """Each row's distance from the first, whole. Rows out of reach form one more layer."""
    layers, front = np.full(rows.shape[1], -1), np.zeros(1, dtype=int)
    for distance in range(_MOST_LAYERS):
        layers[front] = distance
        reached = rows[front[(front >= first) & (front < first + rows.shape[0])] - first].indices
        front = np.unique(comm.join(np.unique(reached[layers[reached] < 0])))
        if not len(front):
            break
    return np.where(layers < 0, distance + 1, layers)


def _factors_as_definite(backend: Backend, window: sp.csr_matrix) -> bool:
    with (
        backend.stopwatch.phase("factorization"),
        owned(Mumps(backend, True, OWN_PREFIX, False)) as method,
    ):
        try:
            require_room(backend, window, True, False)
            method.factor(window)
        except NumericalError:
            return False
        return method.negative_pivots() == 0
