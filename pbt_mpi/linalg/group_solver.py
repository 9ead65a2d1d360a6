"""One group's factors: complex weights in real arithmetic, and checked residuals."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.backend import Backend, Factorization, SingularMatrix
from pbt_mpi.linalg.communicator import Communicator
from pbt_mpi.linalg.matrix import common_pattern

T = TypeVar("T")

# Above this backward error a solution is refused.
_ACCEPTABLE = 1e-9
_MOST_REFINEMENTS = 3


def joint_pattern(
    terms: list[sp.csr_matrix], first_row: int
) -> tuple[sp.csr_matrix, sp.csc_matrix]:
    """Of these rows of the terms, and the map from their weights to the values on it."""
    # Solvers want the diagonal stored even where it is zero.
    count, steps = terms[0].shape[0], np.arange(terms[0].shape[0] + 1)
    diagonal = sp.csr_matrix((np.ones(count), first_row + steps[:-1], steps), terms[0].shape)
    pattern, found = common_pattern([*terms, diagonal])
    numbers = np.arange(pattern.nnz, dtype=pattern.indptr.dtype)
    places = np.concatenate([numbers[at] for at in found[:-1]])
    values, ends = np.concatenate([t.data for t in terms]), np.cumsum([0, *(t.nnz for t in terms)])
    return pattern, sp.csc_matrix((values, places, ends), (pattern.nnz, len(terms)))


class GroupSolver:
    """Every method is collective on the backend's group.

    A complex matrix R + iJ becomes [R, −J; −J, −R], interleaved. That form is symmetric when
    the complex matrix is, and its transpose is the form of the transpose.
    """

    def __init__(
        self,
        backend: Backend,
        pattern: sp.csr_matrix,
        values_of_terms: sp.csc_matrix,
        symmetric: bool,
        prefix: str,
    ) -> None:
        self._group, self._strategy = backend.group, backend.strategy
        self._pattern, self._values_of_terms = pattern, values_of_terms
        self._real_engine = backend.factorization(symmetric, prefix, False)
        self._complex_engine = backend.factorization(symmetric, prefix, True)

    def factor(self, weights: Array) -> "GroupFactors":
        doubled = bool(np.any(weights.imag))
        pattern, values = self._pattern, self._values_of_terms @ weights.real
        if doubled:
            pattern, order = self._doubled_pattern
            imaginary = self._values_of_terms @ weights.imag
            values = np.r_[values, -imaginary, -values][order]
        matrix_size = self._group.largest(values)
        engine = self._complex_engine if doubled else self._real_engine
        engine.factor(sp.csr_matrix((values, pattern.indices, pattern.indptr), pattern.shape))
        rough = bool(self._strategy.allowed_error)
        return GroupFactors(self._group, engine, doubled, matrix_size, rough)

    def ask(self, question: Callable[[Factorization, sp.csr_matrix], T]) -> T:
        """Put a question about the sum of the terms to the method for real matrices."""
        pattern, values = self._pattern, self._values_of_terms.sum(axis=1).A1
        rows = sp.csr_matrix((values, pattern.indices, pattern.indptr), pattern.shape)
        return question(self._real_engine, rows)

    @cached_property
    def _doubled_pattern(self) -> tuple[sp.csr_matrix, Array]:
        """The real form's pattern, and where each of its values lies in [R, −J, −R]."""
        pattern, count = self._pattern, self._pattern.nnz
        labels = 1 + np.arange(count)[:, None, None] + count * np.array([[0, 1], [1, 2]])
        shape = (2 * pattern.shape[0], 2 * pattern.shape[1])
        doubled = sp.bsr_matrix((labels, pattern.indices, pattern.indptr), shape).tocsr()
        return doubled, doubled.data - 1


class GroupFactors:
    """Solves with one matrix, which is `doubled` if it stands for a complex one.

    No proof rests on `rough` factors, so they are trusted once a solve has needed no refinement.
    """

    def __init__(
        self,
        group: Communicator,
        engine: Factorization,
        doubled: bool,
        matrix_size: float,
        rough: bool,
    ) -> None:
        self._group, self._engine = group, engine
        self._doubled, self._matrix_size = doubled, matrix_size
        # The largest relative residual that any solve has left.
        self.backward_error = 0.0
        self._rough, self._trusted = rough, set[bool]()

    def negative_pivots(self) -> int | None:
        return self._engine.negative_pivots()

    def solve(self, block: Array, transposed_from: int | None) -> Array:
        if self._doubled:
            doubled = np.empty((2 * len(block), block.shape[1]), order="F")
            doubled[0::2], doubled[1::2] = block.real, -block.imag
            solution = self._solve_real(doubled, transposed_from)
            return solution[0::2] + 1j * solution[1::2]
        if np.iscomplexobj(block):
            parts = np.empty((len(block), 2 * block.shape[1]), order="F")
            parts[:, 0::2], parts[:, 1::2] = block.real, block.imag
            solution = self._solve_real(parts, transposed_from and 2 * transposed_from)
            return solution[:, 0::2] + 1j * solution[:, 1::2]
        return self._solve_real(block, transposed_from)

    def _solve_real(self, block: Array, transposed_from: int | None) -> Array:
        count = block.shape[1]
        split = count if transposed_from is None or self._engine.symmetric else transposed_from
        if 0 < split < count:
            parts = self._checked(block[:, :split], False), self._checked(block[:, split:], True)
            return np.hstack(parts)
        return self._checked(block, split == 0) if count else block

    def _checked(self, block: Array, transposed: bool) -> Array:
        engine = self._engine
        if transposed in self._trusted:
            solution = engine.solve(block, transposed)
            if not self._group.any(not np.isfinite(solution.sum())):
                return solution
        solution, error = self._refined(block, transposed)
        while error > engine.tolerance and engine.retreat(error <= _ACCEPTABLE):
            solution, error = self._refined(block, transposed)
        if error > max(_ACCEPTABLE, engine.tolerance):
            raise SingularMatrix(
                f"a sparse solve left a relative residual of {error:.1e}: the matrix is singular"
            )
        self.backward_error = max(self.backward_error, error, engine.inexactness)
        return solution

    def _refined(self, block: Array, transposed: bool) -> tuple[Array, float]:
        engine = self._engine
        solution = engine.solve(block, transposed)
        error = self._backward_error(block, solution, transposed)
        self._trusted.discard(transposed)
        if self._rough and error <= engine.tolerance:
            self._trusted.add(transposed)
        for _ in range(_MOST_REFINEMENTS):
            if error <= engine.tolerance or not np.isfinite(error):
                break
            residual = block - engine.multiply(solution, transposed)
            solution = solution + engine.solve(residual, transposed)
            error = self._backward_error(block, solution, transposed)
        return solution, error

    def _backward_error(self, block: Array, solution: Array, transposed: bool) -> float:
        """The true residual of one mix of all columns, each scaled to its own size."""
        with np.errstate(all="ignore"):
            local = np.maximum(self._matrix_size * _column_peaks(solution), _column_peaks(block))
            sizes = self._group.max(np.where(np.isnan(local), np.inf, local))
        if not np.all(np.isfinite(sizes)):
            return np.inf
        count = len(sizes)
        mix = (1 + np.sin(np.arange(count)) / 2) / np.maximum(sizes, 1e-280) / np.sqrt(count)
        image = self._engine.multiply((solution @ mix)[:, None], transposed)
        return self._group.largest(block @ mix - image[:, 0])


def _column_peaks(block: Array) -> Array:
    return np.maximum(block.max(axis=0, initial=0.0), -block.min(axis=0, initial=0.0))
