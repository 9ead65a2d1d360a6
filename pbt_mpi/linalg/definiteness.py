"""Proving symmetric matrices positive definite on ker Gᵀ. All of it is collective."""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import filterfalse

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.backend import Backend, SingularMatrix
from pbt_mpi.linalg.compensated import combination
from pbt_mpi.linalg.local_proofs import couples_negatively, definite_by_layers
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.solver import FamilySolver
from pbt_mpi.linalg.tasks import side_by_side

_PIVOT_MARGIN = 1e-14
_RETREATS = (0.02, 0.1, 0.3, 0.6, 0.9, 0.99, 3.0, 30.0, 1e3, 1e5, 1e8)


def diagonally_dominant(matrix: RowMatrix, margin: float) -> bool:
    """Whether Gershgorin's discs lie right of `margin` times the diagonal."""
    return not matrix.backend.comm.any((2 - margin) * matrix.diagonal() < matrix.row_sums)


class DefinitenessTest:
    """Decides by inertia whether combinations of symmetric terms are positive definite."""

    def __init__(
        self, backend: Backend, terms: Sequence[RowMatrix], constraint: RowMatrix | None
    ) -> None:
        self._backend, self._terms, self._constraint = backend, terms, constraint

    def __call__(self, *weight_sets: Array) -> bool:
        """Whether all of them are."""
        if self._backend.strategy.iterative and self._constraint is None:
            weight_sets = tuple(filterfalse(self._is_definite_by_layers, weight_sets))
            if not weight_sets:
                return True  # Making the solver would copy the terms to every group.
        for start in range(0, len(weight_sets), self._solver.width):
            batch = weight_sets[start : start + self._solver.width]
            self._backend.stopwatch.counts["auxiliary_factorizations"] += len(batch)
            try:
                with self._backend.strategy.for_inertia():
                    factors = self._solver.factor(batch)
            except SingularMatrix:
                return False
            if not all(factors.definite()):
                return False
        return True

    def floor(self, weights: Array, reference: Array, estimate: float) -> float:
        """A proved lower bound on one combination relative to another, or −1e300."""
        for retreat in _RETREATS:
            candidate = estimate - retreat * abs(estimate)
            if self(weights - candidate * reference):
                return candidate
        return -1e300

    def _is_definite_by_layers(self, weights: Array) -> bool:
        """The groups share the windows. Diffusion is left to multigrid, which has its own proof."""
        backend, count = self._backend, self._backend.group_count
        matrix = combination(backend, self._terms, weights)[0]
        if couples_negatively(backend.comm, matrix.local):
            return False

        def examine(share: slice, own: RowMatrix) -> bool:
            return definite_by_layers(own.backend, own.local, share)

        tasks = [partial(examine, slice(k, None, count)) for k in range(count)]
        return all(side_by_side(backend, tasks, matrix))

    @cached_property
    def _solver(self) -> FamilySolver:
        return FamilySolver(self._backend, self._terms, self._constraint, "pbt_norm_")


def is_definite(matrix: RowMatrix, constraint: RowMatrix | None) -> bool:
    """By more than rounding, which gives a singular matrix's last pivot either sign."""
    if diagonally_dominant(matrix, 1e-8) and not matrix.backend.comm.any(matrix.diagonal() <= 0):
        return True
    with matrix.backend.scope() as backend:
        sizes = backend.comm.join(np.abs(matrix.diagonal()))
        # A kernel among the states without a diagonal entry needs a margin too.
        sizes = np.where(sizes > 0, sizes, sizes.max())
        diagonal = RowMatrix.identity(backend, len(sizes)).scaled(sizes, None).as_symmetric()
        test = DefinitenessTest(backend, [matrix, diagonal], constraint)
        return test(np.array([1.0, -_PIVOT_MARGIN]))
