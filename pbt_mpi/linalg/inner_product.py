"""The inner product xᵀ Y y on the constraint space ker Gᵀ."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pbt_mpi.arrays import Array, symmetric_product
from pbt_mpi.linalg.backend import Backend
from pbt_mpi.linalg.definiteness import is_definite
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.solver import Factors, FamilySolver

_DRIFT_PROBES = 3


class InnerProduct:
    """Y is the identity where `matrix` is None. Every method is collective.

    `is_dissipation` says that Y is the system's −(A + Aᵀ)/2 at the centre.
    """

    def __init__(
        self,
        backend: Backend,
        size: int,
        matrix: RowMatrix | Callable[[], RowMatrix] | None = None,
        constraint: RowMatrix | None = None,
        is_dissipation: bool = False,
    ) -> None:
        self.backend, self.size, self.is_dissipation = backend, size, is_dissipation
        self._given, self.constraint = matrix, constraint
        self._euclidean = matrix is None and constraint is None
        self._ordered: Factors | None = None
        self._ports = np.zeros(0), np.zeros(0)

    def copied_to(self, crew: Backend) -> "InnerProduct":
        matrix, constraint = (X and X.copied_to(crew) for X in (self._matrix, self.constraint))
        return InnerProduct(crew, self.size, matrix, constraint, self.is_dissipation)

    @cached_property
    def _matrix(self) -> RowMatrix | None:
        """One that is given as a function is made when it is first needed."""
        return self._given() if callable(self._given) else self._given

    @cached_property
    def matrix(self) -> RowMatrix:
        return self._matrix or RowMatrix.identity(self.backend, self.size).as_symmetric()

    @cached_property
    def solver(self) -> Factors:
        return (self._ordered or self.order_factors()).finished()

    def order_factors(self, groups: range | None = None) -> Factors:
        """Those of `solver`, on these groups alone. They have yet to `begin`."""
        family = FamilySolver(self.backend, [self.matrix], self.constraint, "pbt_norm_", groups)
        self.backend.stopwatch.counts["auxiliary_factorizations"] += 1
        self._ordered = family.order([np.ones(1)] * family.width)
        return self._ordered

    @property
    def backward_error(self) -> float:
        return 0.0 if self._euclidean else self.solver.backward_error

    @cached_property
    def drift(self) -> float:
        """How far from ker Gᵀ a vector may lie when Gᵀv is mere rounding, in units of rounding."""
        if self.constraint is None:
            return 0.0
        return self.backend.comm.largest(self.constraint_probes[1])

    @cached_property
    def constraint_probes(self) -> tuple[Array, Array]:
        """Random g in the sizes of G's columns, and the shortest x with Gᵀx = g."""
        assert self.constraint is not None
        sizes = self.constraint.T.row_sums
        wanted = sizes[:, None] * self.backend.random(self.constraint.shape[1], _DRIFT_PROBES)
        return wanted, self.solver.solve(wanted, source=self.solver.multipliers)

    @cached_property
    def definite_everywhere(self) -> bool:
        """Whether Y is a norm outside ker Gᵀ too, so that drift cannot hide from it."""
        return self._matrix is None or is_definite(self._matrix, None)

    def is_definite(self) -> bool:
        """On ker Gᵀ, and by more than rounding."""
        return self.definite_everywhere or (
            self.constraint is not None and is_definite(self.matrix, self.constraint)
        )

    def apply(self, block: Array) -> Array:
        return block if self._matrix is None else self._matrix @ block

    def gram(self, block: Array) -> Array:
        return self.backend.comm.sum(symmetric_product(block, self.apply(block)))

    def column_norms(self, block: Array) -> Array:
        squares = self.backend.comm.sum(np.einsum("ij,ij->j", block, self.apply(block)))
        return np.sqrt(np.maximum(squares, 0.0))

    def riesz(self, functionals: Array) -> Array:
        """The vectors of ker Gᵀ that represent the given functionals there."""
        return functionals if self._euclidean else self.solver.solve(functionals)

    def riesz_of_ports(self, ports: Array) -> Array:
        """Several stages ask for the same ones, and only the first has them solved."""
        if self.backend.comm.any(not np.array_equal(ports, self._ports[0])):
            self._ports = ports, self.riesz(ports)
        return self._ports[1]

    def project(self, block: Array) -> Array:
        """The orthogonal projection onto ker Gᵀ."""
        if self.constraint is None:
            return block
        return block - self.solver.solve(self.constraint.T @ block, source=self.solver.multipliers)
