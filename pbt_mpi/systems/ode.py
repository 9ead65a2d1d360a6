"""ODEs with any regular E, multiplied by the inverse of a fixed Ē = E(μ̄).

Without an energy, VᵀEV may be singular. VᵀĒ⁻¹EV is close to the identity instead.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.parallel.backend import Backend, Operator
from pbt_mpi.parallel.matrix import RowMatrix
from pbt_mpi.parallel.solver import FamilySolver, join_columns
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.systems.system import Pencil, System


class Implicit:
    """A matrix that is known only by its action and that of its transpose."""

    symmetric = False

    def __init__(self, forward: Operator, backward: Operator) -> None:
        self._forward, self._backward = forward, backward

    @property
    def T(self) -> "Implicit":
        return Implicit(self._backward, self._forward)

    def __matmul__(self, block: Array) -> Array:
        return self._forward(block)

    def __add__(self, other: Any) -> "Implicit":
        return Implicit(lambda x: self @ x + other @ x, lambda x: self.T @ x + other.T @ x)


def inverse(backend: Backend, matrix: RowMatrix) -> Implicit:
    """Collective."""
    solver = FamilySolver(backend, [matrix], prefix="pbt_norm_").factor_everywhere(np.ones(1))
    return Implicit(solver.solve, lambda block: solver.solve(block, transposed=True))


def chained(left: Any, right: Any) -> Implicit:
    return Implicit(lambda x: left @ (right @ x), lambda x: right.T @ (left.T @ x))


class GeneralOde(System):
    """Subclasses say how their sparse parts make an ODE."""

    name = "general ode"

    @cached_property
    def E(self) -> Affine:
        if not self._mass.varies:
            return Affine.constant(RowMatrix.identity(self.backend, self.size).declare_symmetric())
        return self._mass.map(lambda term: chained(self._inverse_mass, term))

    @cached_property
    def A(self) -> Affine:
        return self._dynamics().map(lambda term: chained(self._inverse_mass, term))

    @cached_property
    def B(self) -> Affine:
        return self._input().map(self._inverse_mass.__matmul__)

    def factor(self, point: Point, shifts: Sequence[complex]) -> None:
        self._shifted.factor([-self._sparse.weights(point, -shift) for shift in shifts])
        self._shift_count = len(shifts)

    def solve(self, primal: Array, dual: Array) -> list[Array]:
        inputs, mass = primal.shape[1], self._center_mass
        solutions = self._solve_sparse(join_columns([mass @ primal, dual]), inputs)
        return [join_columns([x[:, :inputs], mass.T @ x[:, inputs:]]) for x in solutions]

    @property
    def _sparse(self) -> Pencil:
        """The pencil whose shifted matrices are factored."""
        return self.pencil

    @cached_property
    def _shifted(self) -> FamilySolver:
        return self._sparse.solver(self.backend)

    @cached_property
    def _mass(self) -> Affine:
        return self.parts["E"]

    @cached_property
    def _center_mass(self) -> RowMatrix:
        return self._mass.at(self.center)

    @cached_property
    def _inverse_mass(self) -> Implicit:
        return inverse(self.backend, self._center_mass)

    def _dynamics(self) -> Affine:
        return self.parts["A"]

    def _input(self) -> Affine:
        return self.parts["B"].map(RowMatrix.dense)

    def _solve_sparse(self, block: Array, inputs: int) -> list[Array]:
        return self._shifted.solve_each([block] * self._shift_count, inputs)
