"""NumPy arrays: their type, and the dense kernels that both phases share."""

from typing import Any, TypeAlias

import numpy as np
import scipy.linalg
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]

EPS = float(np.finfo(float).eps)
_QR_PANEL, _GRAM_PANEL = 48, 64


def tall_product(block: Array, weights: Array) -> Array:
    """block · weights in column-major order."""
    return (weights.T @ block.T).T


def symmetric_product(block: Array, image: Array) -> Array:
    """blockᵀ · image from its upper part alone, for a product that is symmetric."""
    count = block.shape[1]
    product = np.empty((count, count))
    for start in range(0, count, _GRAM_PANEL):
        end = start + _GRAM_PANEL
        product[:end, start:end] = block[:, :end].T @ image[:, start:end]
        product[start:end, :start] = product[:start, start:end].T
    return product


def inverse_root(E: Array) -> Array:
    """The upper triangular R⁻¹ for E = RᵀR. Products with it are faster than solves with R."""
    return scipy.linalg.lapack.dtrtri(scipy.linalg.cholesky(E, check_finite=False))[0]


def state_scales(A: Array, B: Array, C: Array) -> Array:
    """Powers of two that balance [A, B; C, 0]. A alone would let a triangular part drift apart."""
    size = np.abs(A).max() or 1.0
    driven, seen = (np.abs(X).max(axis=1, initial=0.0) for X in (B, C.T))
    driven, seen = (x * (size / (x.max() or 1.0)) for x in (driven, seen))
    whole = np.block([[A, driven[:, None]], [seen, 0.0]])
    return scipy.linalg.matrix_balance(whole, permute=False, separate=True)[1][0][:-1]


def bordered(matrix: Array, new_columns: Array, new_rows: Array) -> Array:
    """A square matrix with more columns, and as many more rows, which are given as columns."""
    return np.hstack([np.vstack([matrix, new_rows[: len(matrix)].T]), new_columns])


def triangular_factor(tall: Array) -> Array:
    """The R of a QR factorisation, which may overwrite `tall`. The recursive form is fastest."""
    rank = min(tall.shape)
    if not rank:
        return np.zeros((0, tall.shape[1]))
    return np.triu(scipy.linalg.lapack.dgeqrt(min(rank, _QR_PANEL), tall, overwrite_a=1)[0][:rank])
