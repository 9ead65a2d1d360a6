"""What the algorithms need from a linear algebra library, done by SciPy in one process.

The offline phase replaces this with `PetscBackend`. The online phase of a system whose
projectors move with the parameter runs the same algorithms on this class.
"""

import copy
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from pbt_mpi.arrays import Array
from pbt_mpi.errors import NumericalError
from pbt_mpi.linalg.communicator import Communicator
from pbt_mpi.linalg.stopwatch import Stopwatch
from pbt_mpi.linalg.strategy import Forecast, Outlook, Strategy

Operator = Callable[[Array], Array]

# The backward error of a stable factorisation.
GOOD_ERROR = 2e-14


class SingularMatrix(NumericalError):
    """A factorisation met a singular matrix."""


class Factorization:
    """Factors of a square matrix whose values change while its pattern stays."""

    # The backward error up to which a solution needs no refinement.
    tolerance = GOOD_ERROR
    # The backward error that stopping an iteration has left in the last solve.
    inexactness = 0.0

    def __init__(self, symmetric: bool) -> None:
        self.symmetric = symmetric

    def factor(self, rows: sp.csr_matrix) -> None:
        self._matrix = rows
        try:
            self._factors = splu(rows.tocsc())
        except RuntimeError as error:
            raise SingularMatrix("a sparse factorisation failed: the matrix is singular") from error

    def solve(self, block: Array, transposed: bool) -> Array:
        return self._factors.solve(block, "T" if transposed else "N")

    def multiply(self, block: Array, transposed: bool) -> Array:
        return (self._matrix.T if transposed else self._matrix) @ block

    def retreat(self, usable: bool) -> bool:
        """After a poor but perhaps `usable` solve, factor by a safer method if there is one."""
        return False

    def outlook(self, rows: sp.csr_matrix) -> Outlook:
        return Outlook("LU by SuperLU", "COLAMD")

    def forecast(self, rows: sp.csr_matrix, dissect: bool) -> Forecast:
        """Under minimum fill or, with `dissect`, the better of that and nested dissection."""
        raise NotImplementedError

    def work(self, rows: sp.csr_matrix) -> float:
        """The operations of LU for each row, or 0 where they are few or not known."""
        return 0.0

    def negative_pivots(self) -> int | None:
        """The number of negative eigenvalues, where the factorisation reveals it."""
        return None


class Backend:
    """Creates the library's objects and owns them until its scope ends."""

    def __init__(self) -> None:
        self.comm = Communicator()
        self.group = Communicator()
        self.group_count = 1
        # Whether each group's first rank does its solves alone, with the memory of the others.
        self.lone_solvers = False
        self.stopwatch = Stopwatch()
        self.strategy = Strategy()
        self._owned = ExitStack()

    @contextmanager
    def scope(self) -> Iterator[Self]:
        """Collective. A backend whose objects are freed when the block ends.

        After an error they are left to PETSc's garbage collection: the other ranks may not
        have failed, and a collective call would then hang.
        """
        inner = copy.copy(self)
        inner._owned = ExitStack()
        yield inner
        inner._owned.close()

    def split(self, sizes: Sequence[int]) -> AbstractContextManager[tuple[Self, int]]:
        """Collective. Deal the groups into crews, and give this rank's backend and its number."""
        raise NotImplementedError

    def regroup(self, count: int) -> None:
        """Collective. Let the ranks form so many groups, for the solvers made from now on."""

    def multiplier(self, rows: sp.csr_matrix, shape: tuple[int, int]) -> Operator:
        """Collective. The product of a distributed matrix with tall blocks."""
        return lambda block: rows @ block

    def sparse_product(self, left: Any, right: Any) -> sp.csr_matrix:
        """Collective. The local rows of the product of two `RowMatrix` objects."""
        return left.local @ right.local

    def factorization(self, symmetric: bool, prefix: str, doubled: bool) -> Factorization:
        """A `doubled` matrix is the real form of a complex one."""
        return Factorization(symmetric)

    def dominant_eigenvalues(
        self, operator: Operator, start: Array, size: int, count: int, tolerance: float
    ) -> Array:
        """Collective. Eigenvalues of largest magnitude; only the offline phase needs them."""
        raise NotImplementedError

    def random(self, size: int, columns: int, seed: int = 0) -> Array:
        """Local rows of a Gaussian block that is the same on any number of ranks."""
        generator, rows = np.random.default_rng(seed), self.comm.rows(size)
        return np.array([generator.standard_normal(size)[rows].copy() for _ in range(columns)]).T
