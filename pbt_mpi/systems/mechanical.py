"""M x″ + D x′ + K x = G λ + B u, Gᵀx = 0, y = C x, as a Stokes-like system in (x, x′).

For γ > 0 the companion form is multiplied by T = [K, γI; γM, I], which gives

    E = [K, γM; γM, M],   A = [−γK, K − γD; −K, γM − D],   input [γB; B].

It is strictly dissipative if γ < λ_min(D, M + ¼ D K⁻¹ D) on ker Gᵀ.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.parallel.matrix import RowMatrix
from pbt_mpi.parallel.solver import FamilySolver, join_columns
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.systems.scaling import power_of_two
from pbt_mpi.systems.stokes import StokesSystem
from pbt_mpi.systems.system import Parts


def interleaved(form: Affine, pattern: Sequence[Sequence[float]]) -> Affine:
    """The Kronecker product form ⊗ pattern: each position is followed by its velocity."""
    weights = np.array(pattern, dtype=float)
    height, width = weights.shape
    below, right = np.nonzero(weights)

    def expand(term: RowMatrix) -> RowMatrix:
        rows, columns, values = (part[:, None] for part in term.entries())
        entries = rows * height + below, columns * width + right, values * weights[below, right]
        shape = (term.shape[0] * height, term.shape[1] * width)
        return RowMatrix.from_entries(
            term.backend, shape, (entries[0].ravel(), entries[1].ravel(), entries[2].ravel())
        )

    return form.map(expand)


def companion_form(parts: Parts, center: Point) -> Parts:
    """Collective. The plain first-order form, for matrices that allow no γ.

    x′ = v is weighted like K, so that positions and velocities match in any unit of time.
    """
    M, D, K = (parts[name] for name in "MDK")
    backend = K.first.backend
    sums = backend.team.join(K.at(center).row_sums)
    weights = power_of_two(np.where(sums > 0, sums, sums.max()))
    springs = Affine.constant(RowMatrix.identity(backend, len(sums)).scaled(weights, None))
    first_order = {
        "E": interleaved(springs, [[1, 0], [0, 0]]) + interleaved(M, [[0, 0], [0, 1]]),
        "A": interleaved(springs, [[0, 1], [0, 0]])
        + interleaved(K, [[0, 0], [-1, 0]])
        + interleaved(D, [[0, 0], [0, -1]]),
        "B": interleaved(parts["B"], [[0], [1]]),
        "Ct": interleaved(parts["Ct"], [[1], [0]]),
    }
    if "G" in parts:
        first_order["G"] = interleaved(parts["G"], [[1, 0], [0, 1]])
    return first_order


class MechanicalSystem(StokesSystem):
    name = "mechanical"

    @property
    def size(self) -> int:
        return 2 * int(self.parts["M"].first.shape[0])

    @cached_property
    def E(self) -> Affine:
        gamma = self.settings["gamma"]
        stiffness = interleaved(self.parts["K"], [[1, 0], [0, 0]])
        mass = interleaved(self.parts["M"], [[0, gamma], [gamma, 1]])
        return (stiffness + mass).map(RowMatrix.declare_symmetric)

    @cached_property
    def A(self) -> Affine:
        gamma = self.settings["gamma"]
        return (
            interleaved(self.parts["K"], [[-gamma, 1], [-1, 0]])
            + interleaved(self.parts["D"], [[0, -gamma], [0, -1]])
            + interleaved(self.parts["M"], [[0, 0], [0, gamma]])
        )

    def factor(self, point: Point, shifts: Sequence[complex]) -> None:
        """Factor p²M − pD + K, which is symmetric and half the size of A + pE."""
        M, D, K = (point.weights(self.parts[name]) for name in "MDK")
        self._shifted.factor([np.r_[p * p * M, -p * D, K] for p in shifts])
        if point is not self.__dict__.get("_point"):
            self._transform.factor_everywhere(np.r_[-(self.settings["gamma"] ** 2) * M, K])
        self._point, self._shifts = point, list(shifts)

    def solve(self, primal: Array, dual: Array) -> list[Array]:
        gamma, inputs = self.settings["gamma"], primal.shape[1]
        f, g = (half.T @ primal for half in self._halves)
        a = self._transform.solve(f - gamma * g) if inputs else f
        Ma, Da = self._times("M", a), self._times("D", a)
        f_dual, g_dual = (half.T @ dual for half in self._halves)
        sides = [
            join_columns([(gamma + p) * Ma - Da - g, p * g_dual - f_dual]) for p in self._shifts
        ]
        solutions = []
        for p, both in zip(self._shifts, self._shifted.solve_each(sides), strict=True):
            x, y = both[:, :inputs], both[:, inputs:]
            force = g_dual + self._times("D", y) - (p + gamma) * self._times("M", y)
            z = self._transform.solve(force) if y.shape[1] else y
            positions, velocities = join_columns([x, z]), join_columns([a - p * x, y - gamma * z])
            solutions.append(self._halves[0] @ positions + self._halves[1] @ velocities)
        return solutions

    def spectral_radius(self, point: Point) -> float:
        masses = np.abs(self.parts["M"].at(point).diagonal())
        masses[masses == 0] = np.inf
        damping, stiffness = (self.parts[name].at(point).row_sums / masses for name in "DK")
        return self.backend.team.largest(damping + np.sqrt(stiffness)) or 1.0

    @cached_property
    def _G(self) -> Affine:
        return interleaved(self.parts["G"], [[1, 0], [0, 1]])

    @cached_property
    def _shifted(self) -> FamilySolver:
        return self._second_order_solver("MDK", "pbt_")

    @cached_property
    def _transform(self) -> FamilySolver:
        """K − γ²M, which is all that T⁻¹ needs."""
        return self._second_order_solver("MK", "pbt_norm_")

    @cached_property
    def _halves(self) -> list[RowMatrix]:
        """The embeddings of positions and of velocities."""
        identity = Affine.constant(RowMatrix.identity(self.backend, self.size // 2))
        return [interleaved(identity, pattern).first for pattern in ([[1], [0]], [[0], [1]])]

    def _second_order_solver(self, names: str, prefix: str) -> FamilySolver:
        terms = [term for name in names for term in self.parts[name].values()]
        constraint = self.parts["G"].first if "G" in self.parts else None
        return FamilySolver(self.backend, terms, constraint, prefix)

    def _times(self, name: str, block: Array) -> Array:
        return self.parts[name].apply(self._point, block)

    def _state_weights(self, units: RowMatrix) -> RowMatrix:
        return interleaved(Affine.constant(units), [[1, 0], [0, 1]]).first.declare_symmetric()

    def _sparse_port(self, name: str) -> Affine:
        pattern = [[self.settings["gamma"]], [1]] if name == "B" else [[1], [0]]
        return interleaved(self.parts[name], pattern)
