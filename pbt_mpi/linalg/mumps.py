"""MUMPS: the distributed solver, the fallback, and the judge of singularity and inertia."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from pbt_mpi.arrays import Array
from pbt_mpi.errors import OUT_OF_MEMORY, InputError, NumericalError
from pbt_mpi.linalg.backend import Backend, SingularMatrix
from pbt_mpi.linalg.ksp_method import OWN_PREFIX, KspMethod
from pbt_mpi.linalg.libraries import has_fortran_in_place, petsc
from pbt_mpi.linalg.petsc_objects import owned
from pbt_mpi.linalg.strategy import COSTLY_WORK, Forecast

ORDERINGS = ("AMD", "given", "AMF", "SCOTCH", "PORD", "METIS", "QAMD")
# Asked for METIS, a MUMPS without it takes the nested dissection that it has.
_MINIMUM_FILL, _DISSECTION = 2, 5
# Only with this choice does PETSc pass an ordering of its own on.
_AUTOMATIC = 7
# Up to this many rows MUMPS itself prefers minimum fill.
_FEW_ROWS = 5000
_CONTROLS = {
    8: 7,  # scale anew at each factorisation, since the shifts span many decades
    13: 1,  # no ScaLAPACK at the root, which would hide its pivots from the inertia
    14: 40,  # per cent of spare workspace
}
# Distributed right sides crash where Fortran's MPI_IN_PLACE fails. PETSc guards only old MPICH.
_CENTRAL_RIGHT_SIDES = {20: 0}
# PETSc has no analysis alone, but a limit of 1 MB (23) stops the factorisation at its start.
_ANALYSIS_CONTROLS = {6: 0, 8: 0, 12: 1, 13: 1, 14: 20, 23: 1}
# Values of MUMPS's INFOG(1).
_WORKSPACE_TOO_SMALL = (-8, -9, -11, -12, -14, -15, -17, -20)
_NO_MEMORY = (-5, -7, -13, -19)
_SINGULAR = (-6, -10)
_PETSC_NO_MEMORY = 55
_MOST_RETRIES = 8
# Of the factors, with their share of indices and workspace.
_BYTES_PER_ENTRY = 11


class Mumps(KspMethod):
    """MUMPS, or whatever the user's options put in its place."""

    name = "MUMPS"
    _spare_workspace: int | None = None
    # Whether the KSP's preconditioner is a factorisation by MUMPS.
    _in_use = False

    @property
    def is_exact(self) -> bool:
        """Whether the user's options have left a full factorisation by MUMPS."""
        whole = self.symmetric or self._ksp.getPC().getType() == "lu"
        return self._in_use and whole and self._ksp.getType() == "preonly"

    def factor(self, rows: sp.csr_matrix) -> None:
        self._matrix = rows
        try:
            status = self._factor_with_retries()
        except petsc()[0].Error as error:
            if error.ierr == _PETSC_NO_MEMORY:
                raise NumericalError(OUT_OF_MEMORY) from error
            detail = str(error).strip().splitlines()[-1]
            raise InputError(
                f"PETSc cannot set up the solver with the option prefix -{self._prefix}: {detail}"
            ) from error
        if status in _SINGULAR:
            # PETSc remembers a failed analysis, so the next matrix gets a new solver.
            self.destroy()
            raise SingularMatrix("a sparse factorisation failed: the matrix is singular")
        if status in _NO_MEMORY + _WORKSPACE_TOO_SMALL:
            raise NumericalError(f"MUMPS error {status}: {OUT_OF_MEMORY}")
        if status < 0:
            raise NumericalError(f"a sparse factorisation failed with MUMPS error {status}")

    def solve(self, block: Array, transposed: bool) -> Array:
        if not self.is_exact:
            return super().solve(block, transposed)
        # PETSc 3.18 has no transposed block solve in Python, but MUMPS has a switch.
        self._direct.setMumpsIcntl(9, 0 if transposed else 1)
        result = np.zeros(block.shape, order="F")
        self._solve_block(np.asfortranarray(block), result)
        return result

    def negative_pivots(self) -> int | None:
        if not self.is_exact or self._ksp.getPC().getType() != "cholesky":
            return None
        # ScaLAPACK (13) and low-rank compression (35) spoil the count.
        spoilt = self._direct.getMumpsIcntl(13) <= 0 or self._direct.getMumpsIcntl(35)
        return None if spoilt else int(self._direct.getMumpsInfog(12))

    def _controls(self) -> dict[int, int]:
        small = self._matrix.shape[1] <= _FEW_ROWS
        found = None if small else forecast(self._backend, self._matrix, self._doubled)
        right_sides = {} if has_fortran_in_place() else _CENTRAL_RIGHT_SIDES
        return _CONTROLS | right_sides | {7: found.ordering if found else _MINIMUM_FILL}

    def _factor_with_retries(self) -> int:
        for retries_left in range(_MOST_RETRIES, -1, -1):
            status = self._set_up()
            if status not in _WORKSPACE_TOO_SMALL or not retries_left:
                break
            # PETSc does not factor again after a failure, so start over, with more room.
            self._backend.stopwatch.counts["workspace_retries"] += 1
            with owned(self._ksp.getPC().getFactorMatrix()) as factors:
                self._spare_workspace = 4 * max(factors.getMumpsIcntl(14), 20)
            self.destroy()
        return status

    def _set_up(self) -> int:
        """MUMPS's status. Controls go as options, because PETSc 3.18 forgets an ordering."""
        wanted: dict[str, Any] = {}
        if self._load(self._matrix.data):
            wanted = {f"mat_mumps_icntl_{k}": value for k, value in self._controls().items()}
            self._configure()
        # It may be the user's own value that was too small.
        forced = {"mat_mumps_icntl_14": self._spare_workspace} if self._spare_workspace else {}
        with self._options(wanted, forced):
            # KSP.setUp would keep the factors of the old values.
            self._ksp.getPC().setUp()
        if not self._in_use:
            return 0
        with owned(self._ksp.getPC().getFactorMatrix()) as factors:
            return int(factors.getMumpsInfog(1))

    def _configure(self) -> None:
        ksp, preconditioner = self._ksp, self._ksp.getPC()
        ksp.setType("preonly")
        ksp.setTolerances(rtol=1e-12)
        # A type that changes later would lose MUMPS.
        usual = "cholesky" if self.symmetric else "lu"
        kind = petsc()[0].Options(self._prefix).getString("pc_type", usual)
        factoring = kind in ("lu", "cholesky")
        if factoring:
            preconditioner.setType(kind)
            preconditioner.setFactorSolverType("mumps")
        ksp.setFromOptions()
        self._in_use = factoring and preconditioner.getFactorSolverType() == "mumps"
        if self.is_exact:
            preconditioner.setFactorSetUpSolverType()
            self._direct = preconditioner.getFactorMatrix()


class _Analysis(Mumps):
    def run(self, rows: sp.csr_matrix, ordering: int) -> Forecast:
        places = self._backend.strategy.dissection
        # The run's own dissection spares MUMPS the search for one.
        known = (
            ordering == _DISSECTION and np.shape(places) == rows.shape[:1] and self._comm.size == 1
        )
        if known:
            order = np.argsort(places)
            rows = rows[order].tocsc()[:, order].tocsr()
        self._matrix, self._ordering = rows, _AUTOMATIC if known else ordering
        with self._options({}, {"pc_factor_mat_ordering_type": "natural"} if known else {}):
            self._set_up()
        # MUMPS's own forecast of the memory grows with the ranks that make the analysis.
        operations, entries = self._direct.getMumpsRinfog(1), self._direct.getMumpsInfog(20)
        megabytes = _BYTES_PER_ENTRY * (entries if entries > 0 else -1e6 * entries) / 2**20
        return Forecast(operations, megabytes, ordering if known else self._direct.getMumpsInfog(7))

    def _controls(self) -> dict[int, int]:
        return _ANALYSIS_CONTROLS | {7: self._ordering}


def forecast(
    backend: Backend, rows: sp.csr_matrix, doubled: bool = False, dissect: bool = True
) -> Forecast:
    """Collective on the group. The cost of LU without pivoting; a symmetric matrix takes half.

    A `doubled` matrix is judged by the pattern that it came from. With `dissect`, the better of
    minimum fill and nested dissection is taken.
    """
    known, scale = backend.strategy.forecasts, 1 + doubled
    size, entries = rows.shape[1] // scale, int(backend.group.sum(rows.nnz)) // scale**2

    def under(ordering: int) -> Forecast:
        key = size, entries, ordering
        if key not in known:
            with owned(_Analysis(backend, False, OWN_PREFIX, False)) as analysis:
                known[key] = analysis.run(rows[::2, ::2] if doubled else rows, ordering)
        return known[key]

    best = under(_MINIMUM_FILL)
    if dissect and size > _FEW_ROWS and best.operations > COSTLY_WORK * size:
        best = min(best, under(_DISSECTION))
    return Forecast(best.operations * scale**3, best.megabytes * scale**2, best.ordering)


def require_room(backend: Backend, rows: sp.csr_matrix, symmetric: bool, doubled: bool) -> None:
    """Collective on the group. Refuse a factorisation that would get the job killed."""
    if rows.shape[1] <= _FEW_ROWS:
        return
    needed = forecast(backend, rows, doubled).megabytes / (1 + symmetric)
    available = backend.strategy.megabytes / backend.group_count
    if needed > available:
        raise NumericalError(
            f"multigrid cannot serve one of the matrices, and its factors would take {needed:,.0f} "
            f"MB where there are {available:,.0f} MB. Spread the job over more nodes"
        )
