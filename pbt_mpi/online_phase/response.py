"""The transfer function C (sI - A)^-1 B of a small dense system at many points."""

import numpy as np
import scipy.linalg

from pbt_mpi.arrays import Array

# One Schur form costs about as much as this many LU factorisations.
_DIRECT_POINTS = 24
_WORK_ENTRIES = 1 << 18


def strictly_proper_response(A: Array, B: Array, C: Array, points: Array) -> Array:
    """Values of shape (points, outputs, inputs). They are not finite at a pole."""
    n, inputs, outputs = len(A), B.shape[1], len(C)
    if outputs < inputs:
        return strictly_proper_response(A.T, C.T, B.T, points).transpose(0, 2, 1)
    values = np.zeros((len(points), outputs, inputs), dtype=complex)
    if n == 0 or values.size == 0:
        return values
    A, (scale, _) = scipy.linalg.matrix_balance(A, permute=False, separate=True)
    B, C = B / scale[:, None], C * scale
    if len(points) <= _DIRECT_POINTS:
        for index, s in enumerate(points):
            try:
                values[index] = C @ np.linalg.solve(s * np.eye(n) - A, B)
            except np.linalg.LinAlgError:
                values[index] = np.inf
        return values
    T, U = scipy.linalg.rsf2csf(*scipy.linalg.schur(A))
    T, B, C = np.ascontiguousarray(T), U.conj().T @ B, C @ U
    step = max(1, _WORK_ENTRIES // (n * inputs))
    for start in range(0, len(points), step):
        # Back substitution for a whole slab of points at once.
        s = np.repeat(points[start : start + step], inputs)
        X = np.tile(B, len(s) // inputs)
        for row in reversed(range(n)):
            X[row] = (X[row] + T[row, row + 1 :] @ X[row + 1 :]) / (s - T[row, row])
        values[start : start + step] = (C @ X).reshape(outputs, -1, inputs).transpose(1, 0, 2)
    return values
