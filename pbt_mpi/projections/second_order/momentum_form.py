"""A mechanical system in the first-order form that is cheapest for ADI.

    M x′ = w − D x + f,   w′ = −K x + g,   so that   (K + sD + s²M) x = g + s f.

The dual side is the same form of the transposed system, with g = Ct and f = Cvt. So both sides have
positions as their first half, and a shifted solve is one solve of half the size.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.backend import Operator
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.operators import Implicit
from pbt_mpi.linalg.solver import FamilySolver
from pbt_mpi.parameters.affine import Affine, Point, by_key
from pbt_mpi.systems.parts import Proportional
from pbt_mpi.systems.structures.second_order import SecondOrderStructure
from pbt_mpi.systems.system import Shifted, ShiftedSolver, System

# With a block for each parameter, and whether the matrices are transposed.
_Products = Callable[[Sequence[Array], bool], list[Array]]
# Assembling a matrix for its products costs about as much as those of so many terms.
_ASSEMBLY_COST = 4


class MomentumForm(System):
    """Only what ADI uses. Each rank holds its rows of x above its rows of w.

    Where the ports are `collocated`, the dual side has no columns.
    """

    def __init__(
        self, structure: SecondOrderStructure, collocated: bool, proportional: Proportional
    ) -> None:
        system = self._system = structure.system
        self._terms, self._collocated = structure.terms, collocated
        super().__init__(system.backend, system.center, system.parts, system.settings)
        # The solver needs no terms of D that those of M and K give.
        every = by_key(**self.parts.squares)
        own = [key for key in every if key[0] != "D" or key[1] not in proportional]
        sums = [proportional.get(c, {}) if name == "D" else {} for name, c in every]
        self._shares = np.array(
            [
                [shares.get(key, key == term) for key in own]
                for term, shares in zip(every, sums, strict=True)
            ],
            float,
        )
        G = self.parts.G.first if self.parts.G else None
        self._solver = FamilySolver(self.backend, [every[key] for key in own], G)

    @cached_property
    def E(self) -> Affine:
        def on_halves(upper: Operator, lower: Operator) -> Operator:
            def product(states: Array) -> Array:
                x, w = np.vsplit(states, 2)
                return np.vstack([upper(x), lower(w)])

            return product

        def mass(M: RowMatrix) -> Implicit:
            return Implicit(*(on_halves(X.__matmul__, np.zeros_like) for X in (M, M.T)))

        momenta = on_halves(np.zeros_like, np.asarray)
        return self.parts.M.map(mass) + Affine.constant(Implicit(momenta, momenta))

    @cached_property
    def B(self) -> Affine:
        return self._terms.B.map(lambda g: np.vstack([0 * g, g]))

    @cached_property
    def Ct(self) -> Affine:
        ports = self._terms.Ct.map(lambda g: np.vstack([0 * g, g]))
        if self._terms.Cvt:
            ports += self._terms.Cvt.map(lambda f: np.vstack([f, 0 * f]))
        return ports.map(lambda port: port[:, :0]) if self._collocated else ports

    def factor(self, samples: Sequence[Shifted]) -> ShiftedSolver:
        weights = [self._system.position_weights(*sample) @ self._shares for sample in samples]
        factors, points = self._solver.factor(weights), [point for point, _ in samples]
        M, D = (_products(form, points) for form in (self.parts.M, self.parts.D))

        def solve(sides: Sequence[Array], inputs: int) -> list[Array]:
            halves = [np.vsplit(side, 2) for side in sides]
            loads = [p * f - g for (_, p), (f, g) in zip(samples, halves, strict=True)]
            X = factors.solve_each(loads, inputs)

            def times(products: _Products) -> list[Array]:
                primal = products([x[:, :inputs] for x in X], False)
                dual = products([x[:, inputs:] for x in X], True)
                return list(map(np.hstack, zip(primal, dual, strict=True)))

            damping, inertia = times(D), times(M)
            return [
                np.vstack([X[k], damping[k] - p * inertia[k] + halves[k][0]])
                for k, (_, p) in enumerate(samples)
            ]

        return solve

    def spectral_radius(self, point: Point) -> float:
        return self._system.spectral_radius(point)


def _products(form: Affine, points: list[Point]) -> _Products:
    if len(form) <= _ASSEMBLY_COST * len(points):
        return partial(form.apply_each, points)
    values = [form.at(point) for point in points]

    def products(blocks: Sequence[Array], transposed: bool) -> list[Array]:
        if not blocks[0].shape[1]:
            return list(blocks)
        sides = [X.T if transposed else X for X in values]
        # The scope frees what the library makes for them, which would add up over the steps.
        with form.first.backend.scope() as backend:
            pairs = zip(sides, blocks, strict=True)
            return [RowMatrix(backend, X.local, X.shape) @ block for X, block in pairs]

    return products
