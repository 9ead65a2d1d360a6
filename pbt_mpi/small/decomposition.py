"""One eigenvalue or Schur decomposition of the Galerkin pencil, which serves everything else."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg
from scipy.linalg.blas import dtrmm

from pbt_mpi.arrays import Array
from pbt_mpi.dense import inverse_root
from pbt_mpi.errors import NumericalError
from pbt_mpi.small.band import Band
from pbt_mpi.small.diagonal import DiagonalSystem
from pbt_mpi.small.galerkin import Galerkin, SmallPencil, Symmetry
from pbt_mpi.small.second_order import MechanicalGalerkin
from pbt_mpi.small.triangular import TriangularSystem, schur

SmallSystem = DiagonalSystem | TriangularSystem
# Beyond this ratio of time constants, rounding relative to the largest would show in the bound.
STIFF = 1e8
# A matrix is graded if the diagonal of its inverse is, on average, within this of the reciprocals.
_GRADED = 10.0


@dataclass(frozen=True)
class Decomposition:
    """leftᵀ E right = I, and leftᵀ A right is the matrix of `system`."""

    system: SmallSystem
    right: Array
    left: Array

    def within(self, band: Band) -> "Decomposition":
        """With the suprema and the Gramians of the system taken over `band`."""
        return Decomposition(self.system.within(band), self.right, self.left)

    def gramian_factor(self, dual: bool) -> Array:
        """In the coordinates of the basis."""
        return (self.left if dual else self.right) @ self.system.gramian_factor(dual)


def decompose(
    galerkin: Galerkin | SmallPencil | MechanicalGalerkin, dissipative: bool
) -> Decomposition:
    E, A = galerkin.E, galerkin.A
    if not len(A):
        return Decomposition(DiagonalSystem(np.zeros(0), galerkin.B, galerkin.Ct), A, A)
    try:
        if galerkin.symmetry is not Symmetry.NONE:
            inverse = inverse_root(E) if galerkin.mass_root is None else galerkin.mass_root
            stiff = _is_stiff(E, inverse)
            if galerkin.symmetry is Symmetry.BOTH and dissipative:
                rates, right = _graded_modes(E, A) if stiff else _modes(inverse, A)
                if rates[0] > 0:
                    system = DiagonalSystem(rates, right.T @ galerkin.B, right.T @ galerkin.Ct)
                    return Decomposition(system, right, right)
            if stiff:
                inverse = _graded_root(E)
            T, Q = schur(inverse.T @ A @ inverse if stiff else _congruent(inverse, A))
            left = right = inverse @ Q
        else:
            inverse = np.linalg.inv(E)
            T, right = schur(inverse @ A)
            left = inverse.T @ right
    except np.linalg.LinAlgError as error:
        raise NumericalError(
            "the projected E is singular or indefinite at this parameter, to working precision"
        ) from error
    return Decomposition(
        TriangularSystem(T, left.T @ galerkin.B, right.T @ galerkin.Ct), right, left
    )


def grading(E: Array) -> Array | None:
    """A rotation to the eigenvectors of a stiff E, unless its diagonal shows its scales."""
    with suppress(np.linalg.LinAlgError):
        inverse = inverse_root(E)
        if not _is_stiff(E, inverse) or E.diagonal() @ _squares(inverse) <= _GRADED * len(E):
            return None
    return np.linalg.eigh(E)[1][:, ::-1].copy()


def _is_stiff(E: Array, inverse: Array) -> bool:
    return bool(E.diagonal().max() * _squares(inverse).max() > STIFF)


def _squares(inverse: Array) -> Array:
    """The diagonal of E⁻¹."""
    return np.einsum("ij,ij->i", inverse, inverse)


def _congruent(triangle: Array, A: Array) -> Array:
    return dtrmm(1.0, triangle, dtrmm(1.0, triangle, A, side=1), trans_a=1, overwrite_b=1)


def _modes(inverse: Array, A: Array) -> tuple[Array, Array]:
    """The rising rates and the modes of a symmetric pencil. A failure gives rates of 0."""
    rates, Q, failed = scipy.linalg.lapack.dsyevd(-_congruent(inverse, A), lower=1, overwrite_a=1)
    return rates * (not failed), dtrmm(1.0, inverse, Q, overwrite_b=1)


def _graded_root(E: Array) -> Array:
    """An X with XᵀEX = I whose columns fall in length, as the QR algorithm needs them to."""
    order = np.argsort(-E.diagonal())
    return inverse_root(E[np.ix_(order, order)])[np.argsort(order), ::-1]


def _graded_modes(E: Array, A: Array) -> tuple[Array, Array]:
    """`_modes` by the Jacobi SVD, which finds each rate to its own relative accuracy."""
    inverse = _graded_root(E)
    root, indefinite = scipy.linalg.lapack.dpotrf(-A)
    # The options ask for accuracy under any scaling of the columns, and for right vectors only.
    values, _, V, scale, _, failed = scipy.linalg.lapack.dgejsv(
        root @ inverse, joba=0, jobu=3, jobv=0, jobr=0, jobp=0
    )
    rates = (values[::-1] * (scale[0] / scale[1])) ** 2
    return rates * (not (failed or indefinite)), inverse @ V[:, ::-1].copy()
