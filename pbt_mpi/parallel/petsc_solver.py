"""One KSP, by default MUMPS, refactored for each new set of values."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import scipy.sparse as sp

from pbt_mpi.arrays import Array
from pbt_mpi.errors import OUT_OF_MEMORY, InputError, NumericalError
from pbt_mpi.parallel.backend import Backend, Factorization, SingularMatrix
from pbt_mpi.parallel.libraries import petsc
from pbt_mpi.parallel.petsc_objects import csr_arrays, dense_view, owned, sparse_matrix

_MUMPS_CONTROLS = {
    7: 2,  # AMF ordering: the default's fill, in a quarter of its time
    8: 7,  # scale anew at each factorisation, since the shifts span many decades
    13: 1,  # no ScaLAPACK at the root, which would hide its pivots from the inertia
    14: 40,  # per cent of spare workspace
}
# Values of MUMPS's INFOG(1).
_WORKSPACE_TOO_SMALL = (-8, -9, -11, -12, -14, -15, -17, -20)
_NO_MEMORY = (-5, -7, -13, -19)
_SINGULAR = (-6, -10)
_PETSC_NO_MEMORY = 55
_MOST_RETRIES = 8


class KspFactorization(Factorization):
    """Every method is collective on the backend's group."""

    def __init__(self, backend: Backend, symmetric: bool, prefix: str, chain_like: bool) -> None:
        super().__init__(symmetric)
        self._chain_like = chain_like and backend.group.size == 1
        self._team, self._prefix, self._counts = backend.group, prefix, backend.stopwatch.counts
        self._ksp: Any = None
        self._direct: Any = None
        self._backend, self._mumps = backend, False
        self._for_inertia: KspFactorization | None = None
        self._spare_workspace: int | None = None

    def factor(self, rows: sp.csr_matrix) -> None:
        PETSc, self._rows = petsc()[0], rows
        try:
            if self._ksp is None:
                self._create(rows)
            else:
                self._matrix.setValuesCSR(*csr_arrays(rows))
                self._matrix.assemble()
            self._set_up(rows)
        except PETSc.Error as error:
            if error.ierr == _PETSC_NO_MEMORY:
                raise NumericalError(OUT_OF_MEMORY) from error
            if self._chain_like and self._direct is not None and not self._mumps:
                # KLU has no way to say why it failed, so let MUMPS try.
                self._chain_like = False
                self.destroy()
                return self.factor(rows)
            detail = str(error).strip().splitlines()[-1]
            raise InputError(
                f"PETSc cannot set up the solver with the option prefix -{self._prefix}: {detail}"
            ) from error

    def solve(self, block: Array, transposed: bool) -> Array:
        block = np.asfortranarray(block)
        result = np.zeros(block.shape, order="F")
        if self._direct is None or (transposed and not self._mumps):
            self._solve_by_columns(block, result, transposed)
            return result
        if self._mumps:
            # PETSc 3.18 has no transposed block solve in Python, but MUMPS has a switch.
            self._direct.setMumpsIcntl(9, 0 if transposed else 1)
        with (
            dense_view(self._team, block, self._size) as right_side,
            dense_view(self._team, result, self._size) as solution,
        ):
            self._direct.matSolve(right_side, solution)
        return result

    def multiply(self, vector: Array, transposed: bool) -> Array:
        source, target = self._matrix.createVecs()
        with owned(source), owned(target):
            source.array[:] = vector
            (self._matrix.multTranspose if transposed else self._matrix.mult)(source, target)
            return target.array_r.copy()

    def negative_pivots(self) -> int | None:
        if self._mumps and self._ksp.getPC().getType() == "cholesky":
            return int(self._direct.getMumpsInfog(12))
        if not self._chain_like:
            return None
        # KLU's factors do not show the inertia.
        if self._for_inertia is None:
            self._for_inertia = KspFactorization(self._backend, self.symmetric, self._prefix, False)
        try:
            self._for_inertia.factor(self._rows)
        except SingularMatrix:
            return None
        return self._for_inertia.negative_pivots()

    def destroy(self) -> None:
        if self._ksp is not None:
            for resource in (self._for_inertia, self._direct, self._ksp, self._matrix):
                if resource is not None:
                    resource.destroy()
        self._ksp = self._direct = self._for_inertia = None

    def _create(self, rows: sp.csr_matrix) -> None:
        PETSc = petsc()[0]
        self._size = rows.shape[1]
        self._matrix = sparse_matrix(self._team, rows, (self._size, self._size))
        self._matrix.setOptionsPrefix(self._prefix)
        if self.symmetric:
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
            self._matrix.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
        self._ksp = PETSc.KSP().create(self._team.comm)
        self._ksp.setOptionsPrefix(self._prefix)
        self._ksp.setOperators(self._matrix)
        self._ksp.setType("preonly")
        self._ksp.setTolerances(rtol=1e-12)
        preconditioner = self._ksp.getPC()
        # MUMPS spends a microsecond on each of its many tiny fronts when nothing fills in.
        light = self._chain_like and PETSc.Sys.hasExternalPackage("suitesparse")
        preconditioner.setType("cholesky" if self.symmetric and not light else "lu")
        preconditioner.setFactorSolverType("klu" if light else "mumps")
        self._ksp.setFromOptions()
        if self._ksp.getType() == "preonly" and preconditioner.getType() in ("lu", "cholesky"):
            preconditioner.setFactorSetUpSolverType()
            self._direct = preconditioner.getFactorMatrix()
            self._mumps = preconditioner.getFactorSolverType() == "mumps"

    @contextmanager
    def _mumps_controls(self) -> Iterator[None]:
        """As options, because PETSc 3.18 forgets an ordering that is set as a control."""
        options = petsc()[0].Options(self._prefix)
        wanted = {f"mat_mumps_icntl_{index}": value for index, value in _MUMPS_CONTROLS.items()}
        wanted = {name: value for name, value in wanted.items() if not options.hasName(name)}
        if self._spare_workspace is not None:
            # It may be the user's own value that was too small.
            wanted["mat_mumps_icntl_14"] = self._spare_workspace
        for name, value in wanted.items():
            options.setValue(name, value)
        try:
            yield
        finally:
            for name in wanted:
                options.delValue(name)

    def _set_up(self, rows: sp.csr_matrix) -> None:
        for retries_left in range(_MOST_RETRIES, -1, -1):
            # KSP.setUp would keep the factors of the old values.
            with self._mumps_controls():
                self._ksp.getPC().setUp()
            status = self._direct.getMumpsInfog(1) if self._mumps else 0
            if status not in _WORKSPACE_TOO_SMALL or not retries_left:
                break
            # PETSc does not factor again after a failure, so start over, with more room.
            self._counts["workspace_retries"] += 1
            self._spare_workspace = 4 * max(self._direct.getMumpsIcntl(14), 20)
            self.destroy()
            self._create(rows)
        if status >= 0:
            return
        if status in _SINGULAR:
            # PETSc remembers a failed analysis, so the next matrix gets a new solver.
            self.destroy()
            raise SingularMatrix("a sparse factorisation failed: the matrix is singular")
        if status in _NO_MEMORY + _WORKSPACE_TOO_SMALL:
            raise NumericalError(f"MUMPS error {status}: {OUT_OF_MEMORY}")
        raise NumericalError(f"a sparse factorisation failed with MUMPS error {status}")

    def _solve_by_columns(self, block: Array, result: Array, transposed: bool) -> None:
        source, target = self._matrix.createVecs()
        with owned(source), owned(target):
            for column in range(block.shape[1]):
                source.array[:] = block[:, column]
                (self._ksp.solveTranspose if transposed else self._ksp.solve)(source, target)
                result[:, column] = target.array_r
