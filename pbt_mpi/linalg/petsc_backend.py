"""Distributed matrices and solves from PETSc, and eigenvalues from SLEPc."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any, Self

import numpy as np
import scipy.sparse as sp

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError, PbtError
from pbt_mpi.linalg.backend import Backend, Factorization, Operator
from pbt_mpi.linalg.chosen_method import ChosenMethod
from pbt_mpi.linalg.communicator import Communicator, even_groups, row_offsets
from pbt_mpi.linalg.libraries import petsc, single_threaded, world
from pbt_mpi.linalg.memory import job_megabytes
from pbt_mpi.linalg.petsc_objects import dense_view, owned, sparse_matrix
from pbt_mpi.linalg.strategy import MOST_GROUPS, Strategy

# Up to this many columns, setting up a block product costs more than it saves.
_NARROW = 2
# Up to this many multiplications, SciPy is done before PETSc has set the product up.
_SMALL_PRODUCT = 120_000
# MUMPS on fewer ranks is slower than the serial methods on one.
_LEAST_FOR_MUMPS = 4


@contextmanager
def open_backend(comm: Any = None, groups: int | None = None) -> Iterator["PetscBackend"]:
    """Collective. A backend on `comm`, by default the world, split into `groups` groups.

    Without `groups` there are as many as are of use, and they may be merged to save memory.
    """
    petsc()
    comm = world() if comm is None else comm
    comm = comm.tompi4py() if hasattr(comm, "tompi4py") else comm
    strategy = Strategy(free_groups=groups is None, megabytes=job_megabytes(comm))
    groups = even_groups(comm.size, MOST_GROUPS) if groups is None else groups
    if not 1 <= groups <= comm.size:
        raise InputError(f"groups is {groups}, but must lie between 1 and the {comm.size} ranks")
    private = comm.Dup()
    with single_threaded(), PetscBackend(Communicator(private)).scope() as backend:
        backend.strategy = strategy
        backend.regroup(groups)
        yield backend
    _free(private)


def _free(mpi: Any) -> None:
    petsc()[0].garbage_cleanup(mpi)
    mpi.Free()


class PetscBackend(Backend):
    def __init__(self, comm: Communicator) -> None:
        super().__init__()
        self.comm = self.group = comm

    def regroup(self, count: int) -> None:
        from mpi4py import MPI

        self.group_count, strategy = count, self.strategy
        group = self._kept(self.comm.mpi.Split(self._own_group, self.comm.rank))
        node = self._kept(group.Split_type(MPI.COMM_TYPE_SHARED))
        small = node.size == group.size < _LEAST_FOR_MUMPS
        free = strategy.free_groups and not strategy.iterative
        self.lone_solvers = free and not self.comm.any(not small)
        self.group = Communicator(
            self._kept(group.Split(group.rank)) if self.lone_solvers else group
        )

    def _kept(self, mpi: Any) -> Any:
        self._owned.callback(_free, mpi)
        return mpi

    @contextmanager
    def split(self, sizes: Sequence[int]) -> Iterator[tuple[Self, int]]:
        number = int(np.searchsorted(np.cumsum(sizes), self._own_group, "right"))
        mpi = self.comm.mpi.Split(number, self.comm.rank)
        with self.scope() as crew:
            crew.comm, crew.group_count = Communicator(mpi), sizes[number]
            yield crew, number
        _free(mpi)

    @property
    def _own_group(self) -> int:
        firsts = row_offsets(self.comm.size, self.group_count)
        return int(np.searchsorted(firsts, self.comm.rank, "right")) - 1

    def multiplier(self, rows: sp.csr_matrix, shape: tuple[int, int]) -> Operator:
        by_petsc = cache(partial(self._petsc_multiplier, rows, shape))

        def multiply(block: Array) -> Array:
            count = block.shape[1]
            if self.comm.size == 1 and (count == 1 or count * rows.nnz <= _SMALL_PRODUCT):
                return np.asfortranarray(rows @ block)
            return by_petsc()(block)

        return multiply

    def _petsc_multiplier(self, rows: sp.csr_matrix, shape: tuple[int, int]) -> Operator:
        matrix = self._owned.enter_context(owned(sparse_matrix(self.comm, rows, shape)))
        source, target = (self._owned.enter_context(owned(v)) for v in matrix.createVecs())

        def multiply(block: Array) -> Array:
            result = np.empty((rows.shape[0], block.shape[1]), order="F")
            if block.shape[1] <= _NARROW:
                for column, image in zip(block.T, result.T, strict=True):
                    source.array[:] = column
                    matrix.mult(source, target)
                    image[:] = target.array_r
                return result
            with (
                dense_view(self.comm, np.asfortranarray(block), shape[1]) as factor,
                dense_view(self.comm, result, shape[0]) as product,
            ):
                matrix.matMult(factor, product)
            return result

        return multiply

    def sparse_product(self, left: Any, right: Any) -> sp.csr_matrix:
        with (
            owned(sparse_matrix(self.comm, left.local, left.shape)) as first,
            owned(sparse_matrix(self.comm, right.local, right.shape)) as second,
            owned(first.matMult(second)) as product,
        ):
            pointers, indices, values = product.getValuesCSR()
        return sp.csr_matrix((values, indices, pointers), (left.local.shape[0], right.shape[1]))

    def factorization(self, symmetric: bool, prefix: str, doubled: bool) -> Factorization:
        solver = ChosenMethod(self, symmetric, prefix, doubled)
        return self._owned.enter_context(owned(solver))

    def dominant_eigenvalues(
        self, operator: Operator, start: Array, size: int, count: int, tolerance: float
    ) -> Array:
        PETSc, SLEPc = petsc()
        comm, layout = self.comm.mpi, (len(start), size)
        shell = _Shell(operator)
        with (
            owned(PETSc.Mat().createPython((layout, layout), shell, comm)) as matrix,
            owned(PETSc.Vec().createMPI(layout, comm=comm)) as first,
            owned(SLEPc.EPS().create(comm)) as solver,
        ):
            matrix.setUp()
            first.array[:] = start.ravel()
            solver.setOptionsPrefix("pbt_")
            solver.setOperators(matrix)
            solver.setProblemType(SLEPc.EPS.ProblemType.NHEP)
            solver.setDimensions(count, 2 * count + 10)
            solver.setTolerances(tolerance, 10)
            solver.setInitialSpace(first)
            solver.setFromOptions()
            solver.solve()
            values = [solver.getEigenvalue(k) for k in range(solver.getConverged())]
        if shell.failure is not None:
            raise shell.failure
        return np.array(values, dtype=complex)


class _Shell:
    """An operator for SLEPc. PETSc would turn an exception into a bare error code."""

    def __init__(self, operator: Operator) -> None:
        self._operator = operator
        self.failure: Exception | None = None

    def mult(self, _: Any, vector: Any, result: Any) -> None:
        result.array[:] = vector.array_r
        if self.failure is None:
            try:
                result.array[:] = self._operator(vector.array_r[:, None].copy())[:, 0]
            except PbtError as error:
                self.failure = error
