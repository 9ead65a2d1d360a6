"""Krylov solves with algebraic multigrid, for definite matrices and complex sums of two."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.linalg.communicator import Communicator
from pbt_mpi.linalg.ksp_method import KspMethod, Unsuited, diagonal_sign, own_diagonal
from pbt_mpi.linalg.libraries import petsc
from pbt_mpi.linalg.local_proofs import dominant_with
from pbt_mpi.linalg.petsc_objects import owned, sparse_matrix

# The residual, relative to the right side, of a solve that the bound depends on.
_RESIDUAL = 1e-10
_MOST_KRYLOV_STEPS, _MOST_PLAIN_ITERATIONS = 1000, 20_000
# Where multigrid was chosen only for its speed, it has lost beyond these.
_MOST_FOR_SPEED = 50
# Enough sweeps for a vector to adapt to the scaling of the states within one aggregate.
_SMOOTHING_SWEEPS = 10
# One symmetric Gauss-Seidel sweep takes a third less time to the solution than Chebyshev's does.
_OPTIONS = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
    "ksp_gmres_restart": 60,
}
# The chance that the test of `_looks_definite` passes a matrix that is not.
_RISK = 1e-9


class Multigrid(KspMethod):
    name = "Krylov with multigrid"

    @staticmethod
    def suits(comm: Communicator, rows: sp.csr_matrix, doubled: bool) -> bool:
        """Collective. Whether the diagonal allows a symmetric matrix to be definite."""
        return bool(diagonal_sign(comm, _definite_companion(comm, rows) if doubled else rows))

    def factor(self, rows: sp.csr_matrix) -> None:
        PETSc, comm = petsc()[0], self._comm
        # The aggregates depend on the values, so nothing is kept.
        self.destroy()
        self._matrix, self._sign = rows, 1.0 if self._doubled else diagonal_sign(comm, rows)
        rough = self._backend.strategy.allowed_error
        self.inexactness = residual = max(rough, _RESIDUAL)
        self.tolerance, self._measured = 10 * residual, not rough and not self._doubled
        self._load(self._sign * rows.data)
        ksp, norms = self._ksp, PETSc.KSP.NormType
        ksp.setType("gmres" if self._doubled else "cg")
        # A snapshot is judged by its energy, which the natural norm measures.
        ksp.setNormType(norms.NATURAL if rough and not self._doubled else norms.UNPRECONDITIONED)
        most = _MOST_KRYLOV_STEPS if self._backend.strategy.iterative else _MOST_FOR_SPEED
        ksp.setTolerances(residual, 1e-300, max_it=most)
        ksp.getPC().setType("gamg")
        try:
            if self._doubled:
                pairs = sp.kron(_definite_companion(comm, rows), sp.identity(2), "coo").tocsr()
                with owned(sparse_matrix(comm, pairs, (rows.shape[1],) * 2)) as companion:
                    self._coarsen(companion, _smooth_vector(comm, pairs, 1.0))
            else:
                self._coarsen(self._operator, _smooth_vector(comm, rows, self._sign))
        except PETSc.Error as error:
            raise Unsuited from error

    def solve(self, block: Array, transposed: bool) -> Array:
        self._diverged = False
        solution = super().solve(block, False)
        if self._diverged:
            return np.full(block.shape, np.nan)
        if self._measured:
            self.inexactness = self._largest_backward_error(block, solution)
        return solution

    def negative_pivots(self) -> int | None:
        """0 for a positive definite matrix, 1 for any other, and None if that stays open."""
        comm, rows = self._comm, self._matrix
        if self._sign < 0:
            return 1
        weights = self.solve(np.sqrt(own_diagonal(comm, rows))[:, None], False)[:, 0]
        if dominant_with(comm, rows, weights):
            return 0
        if not self._backend.strategy.iterative:
            return None
        verdict = self._looks_definite("gamg")
        verdict = self._looks_definite("jacobi") if verdict is None else verdict
        self._backend.strategy.unproved_definiteness |= bool(verdict)
        return None if verdict is None else int(not verdict)

    def _largest_backward_error(self, block: Array, solution: Array) -> float:
        """Of any column, from its true residual in the norms of the diagonal."""
        diagonal = np.abs(own_diagonal(self._comm, self._matrix))
        residuals = block - self.multiply(solution, False)
        missed, sizes = self._comm.sum([(1 / diagonal) @ residuals**2, diagonal @ solution**2])
        return float(np.sqrt(missed / np.where(sizes > 0, sizes, 1.0)).max())

    def _coarsen(self, matrix: Any, smooth: Array) -> None:
        PETSc, vector = petsc()[0], self._vectors[0]
        vector.array[:] = smooth / self._comm.norm(smooth)
        with (
            owned(vector.copy()) as copy,
            owned(PETSc.NullSpace().create(vectors=[copy], comm=self._comm.mpi)) as space,
        ):
            matrix.setNearNullSpace(space)
        self._ksp.setOperators(self._operator, matrix)
        with self._options(_OPTIONS):
            try:
                self._ksp.setFromOptions()
            except PETSc.Error as error:
                raise InputError(
                    f"PETSc cannot set up the solver with the option prefix -{self._prefix}: "
                    + str(error).strip().splitlines()[-1]
                ) from error
            self._ksp.setUp()
            self._ksp.getPC().setUp()

    def _solve_vector(self, transposed: bool) -> None:
        if not self._diverged:
            self._ksp.solve(*self._vectors)
            self._diverged = self._ksp.getConvergedReason() < 0

    def _looks_definite(self, preconditioner: str) -> bool | None:
        """Conjugate gradients on a Gaussian right side, in units of the diagonal.

        While they meet only positive curvature, they cannot shrink the residual's share along an
        eigenvector whose eigenvalue is not positive. That share is below `_RISK` only by chance.
        """
        PETSc, (source, target) = petsc()[0], self._vectors
        scales = np.sqrt(own_diagonal(self._comm, self._matrix))
        source.array[:] = scales * np.random.default_rng(self._comm.rank).normal(size=len(scales))
        with owned(PETSc.KSP().create(self._comm.mpi)) as ksp:
            ksp.setType("cg")
            if preconditioner == "gamg":
                ksp.setPC(self._ksp.getPC())
            else:
                ksp.setOperators(self._operator)
                ksp.getPC().setType(preconditioner)
            ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)
            most = _MOST_KRYLOV_STEPS if preconditioner == "gamg" else _MOST_PLAIN_ITERATIONS
            ksp.setTolerances(0.0, _RISK / self._comm.largest(1 / scales), 1e30, most)
            ksp.solve(source, target)
            reason = ksp.getConvergedReason()
        if reason == PETSc.KSP.ConvergedReason.DIVERGED_INDEFINITE_MAT:
            return False
        # All curvatures had one sign, which is that of this product.
        return bool(source.dot(target) > 0) if reason > 0 else None


def _definite_companion(comm: Communicator, doubled: sp.csr_matrix) -> sp.csr_matrix:
    """Collective. |R| + |J|. For definite R and J it is within a factor √2 of R + iJ."""
    real, imaginary = doubled[::2, ::2], doubled[::2, 1::2]
    signs = (np.sign(comm.sum(own_diagonal(comm, part).sum())) for part in (real, imaginary))
    return float(next(signs)) * real + float(next(signs)) * imaginary


def _smooth_vector(comm: Communicator, rows: sp.csr_matrix, sign: float) -> Array:
    """Collective. What the constant vector has become by the scaling of the states."""
    pulls = sp.csr_matrix((np.maximum(-sign * rows.data, 0), rows.indices, rows.indptr), rows.shape)
    diagonal = sign * own_diagonal(comm, rows)
    vector = np.ones(rows.shape[0])
    for _ in range(_SMOOTHING_SWEEPS):
        vector = (vector + pulls @ comm.join(vector) / diagonal) / 2
    return vector
