"""Forces in a sketch of the dual of W, at a cost that is linear in their number. All collective.

If ξ is Gaussian with the covariance W⁻¹, the mean of |ξᵀr|² is the square of r's dual norm. So a
few such vectors, found once, stand in for a solve and an orthogonalisation for each force.
"""

import numpy as np

from pbt_mpi.arrays import EPS, Array
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.solver import FamilySolver
from pbt_mpi.projections.bases.images import Scales
from pbt_mpi.projections.estimated.sketch import SKETCH_ROWS

# Shifts this far apart give the inverse root to within 15%, as good as so few vectors are.
_SHIFT_RATIO = 200.0
# It differs from that of other random vectors.
_SEED = 32


def dual_probes(norm: InnerProduct) -> Array:
    """Columns Ξ in ker Gᵀ for which ΞΞᵀ is about W⁻¹ on average.

    Relative to its diagonal, W may span many decades. The trapezoidal rule in log σ turns
    W^(−1/2) = (1/π) ∫ σ^(1/2) (W + σ)⁻¹ d log σ into a few solves.
    """
    comm, scales = norm.backend.comm, Scales(norm)
    roots = scales.whole[norm.matrix.rows, None]
    noise = roots * norm.backend.random(norm.size, SKETCH_ROWS, _SEED) / np.sqrt(SKETCH_ROWS)
    static = norm.riesz(noise)
    # The noise holds each mode once, so this is a little below the least eigenvalue.
    least = max(1 / comm.norm(roots * static), EPS)
    greatest = comm.largest(scales.dominating_diagonal(norm.matrix) / roots[:, 0] ** 2)
    step = np.log(_SHIFT_RATIO)
    shifts = np.exp(np.arange(np.log(least) + step / 2, np.log(greatest) + step / 2, step))
    # All lower shifts are negligible beside W.
    probes = static * least**0.5 * _SHIFT_RATIO**-0.25 / (1 - _SHIFT_RATIO**-0.5)
    with norm.backend.scope() as backend:
        diagonal = RowMatrix.identity(backend, norm.size).scaled(scales.whole**2, None)
        terms = [norm.matrix, diagonal.as_symmetric()]
        solver = FamilySolver(backend, terms, norm.constraint, "pbt_norm_")
        backend.stopwatch.counts["auxiliary_factorizations"] += len(shifts)
        for start in range(0, len(shifts), solver.width):
            batch = shifts[start : start + solver.width]
            factors = solver.factor([np.array([1.0, shift]) for shift in batch])
            probes += sum(factors.solve_each([noise * shift**0.5 for shift in batch]))
    return probes * (step / np.pi)
