"""M x″ + D x′ + K x = G λ + B u, Gᵀx = 0, y = C x + Cv x′, as a Stokes-like system in (x, x′).

For γ > 0 the companion form is multiplied by T = [K, γI; γM, I], which gives

    E = [K, γM; γM, M],   A = [−γK, K − γD; −K, γM − D],   input [γB; B].

It is strictly dissipative if γ < λ_min(sym D, M + ¼ Dᵀ K⁻¹ D) on ker Gᵀ. D may be gyroscopic.
Without a proof, the system stays in a companion form.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.solver import Factors, FamilySolver, join_columns
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.systems.layout import EACH_HALF, embeddings, interleaved, with_velocities
from pbt_mpi.systems.parts import (
    FirstOrder,
    SecondOrder,
    Terms,
    companion,
    dissipative_form,
)
from pbt_mpi.systems.preparation.cleaning import is_symmetric
from pbt_mpi.systems.preparation.scaling import power_of_two
from pbt_mpi.systems.registry import structure
from pbt_mpi.systems.structures.stokes import StokesSystem
from pbt_mpi.systems.system import Shifted, ShiftedSolver


def _as_terms(parts: SecondOrder) -> Terms[Affine]:
    """With D whole."""
    return Terms(parts.M, parts.D, parts.K, parts.B, parts.Ct, Cvt=parts.Cvt)


def companion_form(parts: SecondOrder, center: Point) -> FirstOrder:
    """Collective. The plain first-order form, for structures that do not know second order.

    x′ = v is weighted like K, so that positions and velocities match in any unit of time.
    """
    backend = parts.K.first.backend
    sums = backend.comm.join(parts.K.at(center).row_sums)
    weights = power_of_two(np.where(sums > 0, sums, sums.max()))
    springs = Affine.constant(RowMatrix.identity(backend, len(sums)).scaled(weights, None))
    E, A, B, Ct = companion(_as_terms(parts), springs, 1.0, interleaved)
    return FirstOrder(
        E,
        A,
        B,
        Ct,
        G=interleaved(parts.G, EACH_HALF) if parts.G else None,
        units=interleaved(parts.units, EACH_HALF) if parts.units else None,
        origin=with_velocities(parts.origin),
    )


@structure
class MechanicalSystem(StokesSystem):
    name = "mechanical"
    parts_type = SecondOrder
    parts: SecondOrder

    @property
    def size(self) -> int:
        return 2 * int(self.parts.M.first.shape[0])

    @property
    def gamma(self) -> float:
        return self.settings.gamma or 0.0

    @cached_property
    def blocks(self) -> FirstOrder:
        parts = self.parts
        E, A, B, Ct = dissipative_form(_as_terms(parts), self.gamma, interleaved)
        G = interleaved(parts.G, EACH_HALF) if parts.G else None
        return FirstOrder(E.map(RowMatrix.as_symmetric), A, B, Ct, G)

    # These two would otherwise build `blocks`, which a basis of positions never needs.
    @property
    def projectors_vary(self) -> bool:
        return self.parts.G is not None and self.parts.G.varies

    @property
    def degree(self) -> int:
        return -1

    @property
    def origins(self) -> list[Affine | None]:
        return [with_velocities(self.parts.origin, self.settings.rate)]

    @property
    def units(self) -> RowMatrix:
        return interleaved(Affine.constant(super().units), EACH_HALF).first

    @cached_property
    def halves(self) -> list[RowMatrix]:
        """The embeddings of positions and of velocities."""
        return embeddings(self.backend, self.size // 2)

    def factor_positions(self, samples: Sequence[Shifted]) -> Factors:
        """Factor p²M − pD + K, which is half the size of A + pE."""
        return self._shifted.factor([self.position_weights(*sample) for sample in samples])

    def position_weights(self, at: Point, p: complex) -> Array:
        """Of the terms of M, D and K in that matrix."""
        M, D, K = self.parts.squares.values()
        return np.r_[p * p * at.weights(M), -p * at.weights(D), at.weights(K)]

    def factor(self, samples: Sequence[Shifted]) -> ShiftedSolver:
        M, D, K, gamma = self.parts.M, self.parts.D, self.parts.K, self.gamma
        (positions, velocities), shifted = self.halves, self.factor_positions(samples)
        transform = self._transforms(
            tuple((*-(gamma**2) * point.weights(M), *point.weights(K)) for point, _ in samples)
        )

        def solve(sides: Sequence[Array], inputs: int) -> list[Array]:
            primal, dual = np.s_[:, :inputs], np.s_[:, inputs:]
            f, g = ([half.T @ side for side in sides] for half in (positions, velocities))
            a = transform.solve_each([(u - gamma * v)[primal] for u, v in zip(f, g, strict=True)])
            loads = []
            for k, (point, p) in enumerate(samples):
                force = (gamma + p) * M.apply(point, a[k]) - D.apply(point, a[k]) - g[k][primal]
                loads.append(join_columns([force, (p * g[k] - f[k])[dual]]))
            x = shifted.solve_each(loads, inputs)
            z = transform.solve_each(
                [
                    v[dual] + D.apply(point, y[dual], True) - (p + gamma) * M.apply(point, y[dual])
                    for (point, p), v, y in zip(samples, g, x, strict=True)
                ]
            )
            return [
                positions @ join_columns([x[k][primal], z[k]])
                + velocities @ join_columns([a[k] - p * x[k][primal], x[k][dual] - gamma * z[k]])
                for k, (_, p) in enumerate(samples)
            ]

        return solve

    def spectral_radius(self, point: Point) -> float:
        masses = np.abs(self.parts.M.at(point).diagonal())
        masses[masses == 0] = np.inf
        damping, stiffness = (X.at(point).row_sums / masses for X in (self.parts.D, self.parts.K))
        return self.backend.comm.largest(damping + np.sqrt(stiffness)) or 1.0

    @cached_property
    def _shifted(self) -> FamilySolver:
        return self._second_order_solver("pbt_", *self.parts.squares.values())

    @cached_property
    def _transforms(self) -> Callable[[tuple[tuple[float, ...], ...]], Factors]:
        """The factors of K − γ²M, which is all that T⁻¹ needs. One parameter's serve all shifts."""
        family = self._second_order_solver("pbt_norm_", self.parts.M, self.parts.K)
        return lru_cache(1)(lambda weight_sets: family.factor(list(map(np.array, weight_sets))))

    def _second_order_solver(self, prefix: str, *forms: Affine) -> FamilySolver:
        terms = [term for form in forms for term in form.values()]
        return FamilySolver(
            self.backend, terms, self.parts.G.first if self.parts.G else None, prefix
        )


class CompanionSystem(MechanicalSystem):
    """In the form of `companion`, with the W among its parts."""

    @cached_property
    def blocks(self) -> FirstOrder:
        parts = self.parts
        E, A, B, Ct = companion(_as_terms(parts), parts.W, self.settings.rate, interleaved)
        E = E.map(RowMatrix.as_symmetric) if is_symmetric(parts.M) else E
        return FirstOrder(E, A, B, Ct, interleaved(parts.G, EACH_HALF) if parts.G else None)

    def factor(self, samples: Sequence[Shifted]) -> ShiftedSolver:
        M, D, rate = self.parts.M, self.parts.D, self.settings.rate
        (positions, velocities), shifted = self.halves, self.factor_positions(samples)

        def inertia(sample: Shifted, x: Array, transposed: bool) -> Array:
            point, p = sample
            return p * M.apply(point, x, transposed) - D.apply(point, x, transposed)

        def solve(sides: Sequence[Array], inputs: int) -> list[Array]:
            primal, dual = np.s_[:, :inputs], np.s_[:, inputs:]
            f, g = ([half.T @ side for side in sides] for half in (positions, velocities))
            a, loads, solutions = [self._unweighted(u[primal]) for u in f], [], []
            for k, sample in enumerate(samples):
                force = inertia(sample, a[k], False) - g[k][primal] / rate
                loads.append(join_columns([force, (sample[1] * g[k] / rate - f[k])[dual]]))
            for k, x in enumerate(shifted.solve_each(loads, inputs)):
                y = self._unweighted(g[k][dual] / rate - inertia(samples[k], x[dual], True))
                lower = join_columns([a[k] - samples[k][1] * x[primal], x[dual]]) / rate
                solutions.append(positions @ join_columns([x[primal], y]) + velocities @ lower)
            return solutions

        return solve

    @cached_property
    def _weight(self) -> InnerProduct:
        W, G = (form.first if form else None for form in (self.parts.W, self.parts.G))
        return InnerProduct(self.backend, self.size // 2, W, G)

    def _unweighted(self, block: Array) -> Array:
        """W⁻¹ on ker Gᵀ."""
        if np.iscomplexobj(block):
            return self._unweighted(block.real) + 1j * self._unweighted(block.imag)
        return self._weight.riesz(np.asfortranarray(block)) if block.shape[1] else block


class MasslessSystem(CompanionSystem):
    """Its M is singular, so the projection holds the polynomial part too."""

    projects_polynomial = True

    def spectral_radius(self, point: Point) -> float:
        return self.settings.radius or 1.0
