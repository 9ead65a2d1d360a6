"""What a structure supplies to ADI, the greedy and the online phase."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.backend import Backend, Operator
from pbt_mpi.linalg.compensated import combination
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.solver import FamilySolver
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.systems.parts import FirstOrder, Parts

# A parameter and a shift p, which stand for the matrix A + pE there.
Shifted = tuple[Point, complex]
# From one tall block for each such matrix to the solutions. The columns from the given number on
# are solved with the transpose.
ShiftedSolver = Callable[[Sequence[Array], int], list[Array]]

# Enough steps of the power method for the order of magnitude.
_POWER_STEPS = 8


@dataclass(frozen=True)
class Pencil:
    """The whole system in sparse affine matrices, algebraic equations included."""

    E: Affine
    A: Affine
    B: Affine
    Ct: Affine

    @classmethod
    def of(cls, parts: FirstOrder) -> "Pencil":
        return cls(parts.E, parts.A, parts.B, parts.Ct)

    def as_parts(self) -> FirstOrder:
        return FirstOrder(self.E, self.A, self.B, self.Ct)

    def solver(self, backend: Backend) -> FamilySolver:
        return FamilySolver(backend, [*self.E.values(), *self.A.values()])

    def weights(self, point: Point, s: complex) -> Array:
        """The solver's weights for sE − A."""
        return np.r_[s * point.weights(self.E), -point.weights(self.A)]


class Projectors(NamedTuple):
    """The spectral projectors onto the finite eigenvalues of a `Pencil`, by their action."""

    left: Operator
    right_transposed: Operator


class Uncancelled(NamedTuple):
    """By how many units of rounding each entry of B and Ct is off, and the norm of M₀."""

    B: Affine
    Ct: Affine
    constant: Affine


@dataclass(frozen=True)
class Settings:
    """What recognising a structure decided, besides its matrices."""

    # The relative change made to the user's matrices, to sum them or make them symmetric.
    asymmetry: float = 0.0
    # The γ of a mechanical system's first-order form.
    gamma: float | None = None
    # Of a pencil that is projected whole: its fastest pole that matters, and a σ with σE − A
    # regular.
    radius: float | None = None
    expansion_point: float | None = None
    # The unit of velocities in a mechanical system's companion form.
    rate: float = 1.0
    # Whether the system is passive as it stands, so that no inverse of E may multiply it.
    passive: bool = False


class System:
    """A structure, given by its sparse affine `parts`. Nearly everything here is collective.

    Its strictly proper part is E ẋ = A x + B u, y = Ctᵀ x on ker Gᵀ, with G the `constraint`.
    The terms of E and A offer `@`, `.T` and `.symmetric`; those of B and Ct are tall blocks. If its
    `projectors_vary`, it has this form only once it is `assembled_at` a parameter. The defaults
    describe an ODE in the `FirstOrder` parts.
    """

    # How results and model files call the structure. It must never change.
    name: ClassVar[str]
    parts_type: ClassVar[type[Parts]] = FirstOrder
    # Whether `closed_form` gives the polynomial part.
    has_closed_form: ClassVar[bool] = True
    # Whether E may be singular, so that the projection holds the polynomial part too.
    projects_polynomial: ClassVar[bool] = False

    def __init__(
        self, backend: Backend, center: Point, parts: Any, settings: Settings | None = None
    ) -> None:
        self.backend, self.center, self.parts = backend, center, parts
        self.settings = settings or Settings()
        self._radii: dict[bytes, float] = {}

    @property
    def projectors_vary(self) -> bool:
        return False

    @property
    def degree(self) -> int:
        """The highest power of s that the polynomial part can have, D aside; −1 for none."""
        return -1

    @property
    def size(self) -> int:
        return int(self.parts.A.first.shape[0])

    @property
    def constraint_count(self) -> int:
        """The columns of the user's G that are in use."""
        return 0

    @cached_property
    def constraint(self) -> RowMatrix | None:
        return None

    @cached_property
    def E(self) -> Affine:
        return self.pencil.E

    @cached_property
    def A(self) -> Affine:
        return self.pencil.A

    @cached_property
    def B(self) -> Affine:
        return self.pencil.B.map(RowMatrix.dense)

    @cached_property
    def Ct(self) -> Affine:
        return self.parts.Ct.map(RowMatrix.dense)

    @cached_property
    def pencil(self) -> Pencil:
        return Pencil.of(self.parts)

    @cached_property
    def projectors(self) -> Projectors:
        """Of an assembled system."""
        return Projectors(lambda block: block, lambda block: block)

    def allow_for(self, rounding: float) -> None:
        """Take note that the entries differ from the user's by this share more."""
        self.settings = replace(self.settings, asymmetry=self.settings.asymmetry + rounding)

    def assembled_at(self, point: Point, backend: Backend) -> "System":
        """This system with constant matrices, owned by `backend`."""

        def value(form: Affine) -> Affine:
            return Affine.constant(combination(backend, [*form.values()], point.weights(form))[0])

        parts = self.parts.map(value)
        return type(self)(backend, point, parts, self.settings)

    def copied_to(self, crew: Backend) -> "System":
        """For `side_by_side`."""
        parts = self.parts.map(lambda form: form.map(lambda term: term.copied_to(crew)))
        return type(self)(crew, self.center, parts, self.settings)

    def basis_norm(self, dissipative: bool) -> InnerProduct:
        """The inner product in which bases are orthonormal, fixed at the centre."""
        return InnerProduct(self.backend, self.size)

    def gramian_norm(self, kind: str) -> InnerProduct:
        """The inner product for a Gramian's error; `kind` is "energy" or "euclidean"."""
        return InnerProduct(self.backend, self.size)

    def factor(self, samples: Sequence[Shifted]) -> ShiftedSolver:
        """Factor each matrix on ker Gᵀ. There is at most one for each group of ranks."""
        weights = [np.r_[p * point.weights(self.E), point.weights(self.A)] for point, p in samples]
        return self._shifted.factor(weights).solve_each

    def resolvent(self, point: Point, shift: complex) -> Operator:
        """(A + pE)⁻¹ for one shift p."""
        solve = self.factor([(point, shift if shift.imag else shift.real)])
        return lambda block: solve([block], block.shape[1])[0]

    def closed_form(self) -> list[Affine]:
        """The Markov parameters M₀, M₁, … without D."""
        return []

    def uncancelled(self, unit: float) -> Uncancelled:
        """The scales of rounding, where one arithmetic step has the relative error `unit`."""
        return Uncancelled(self.B.map(np.abs), self.Ct.map(np.abs), Affine.constant(np.array(0.0)))

    @property
    def origins(self) -> list[Affine | None]:
        """That of the states, and then that of any `algebraic_states`. See `systems.layout`."""
        return [self.parts.origin]

    def algebraic_states(self) -> Affine:
        """Operators that give the eliminated states from the others. No terms if there are none."""
        return Affine()

    def input_states(self) -> list[Affine] | None:
        """What u, u′, … add to the states of the last origin. None if that is not affine."""
        return []

    def finite_states(self, block: Array) -> Array:
        """States of an assembled system, without those that stand in for infinite eigenvalues."""
        return block

    def spectral_radius(self, point: Point) -> float:
        """A rough size of the largest finite eigenvalue."""
        if (key := point.mu.tobytes()) not in self._radii:
            self._radii[key] = self._power_method(point)
        return self._radii[key]

    def _power_method(self, point: Point) -> float:
        comm = self.backend.comm
        vector, growth = self.backend.random(self.size, 1), 1.0
        for _ in range(_POWER_STEPS):
            image = self.A.apply(point, vector)
            growth = comm.norm(image) / (comm.norm(self.E.apply(point, vector)) or 1.0)
            vector = image / (comm.norm(image) or 1.0)
        return growth or 1.0

    @cached_property
    def _shifted(self) -> FamilySolver:
        return FamilySolver(self.backend, [*self.E.values(), *self.A.values()], self.constraint)


class EnergySystem(System):
    @cached_property
    def dissipation(self) -> Affine:
        """S = −(A + Aᵀ)/2."""
        return self.A.map(lambda term: term.symmetric_part() * -1.0)

    @property
    def units(self) -> RowMatrix:
        """The weights that give the Euclidean norm in the user's own units."""
        return self.parts.units.first

    def basis_norm(self, dissipative: bool) -> InnerProduct:
        matrix = (self.dissipation if dissipative else self.E).at(self.center)
        return InnerProduct(self.backend, self.size, matrix, self.constraint, dissipative)

    def gramian_norm(self, kind: str) -> InnerProduct:
        matrix = self.E.at(self.center) if kind == "energy" else self.units.as_symmetric()
        return InnerProduct(self.backend, self.size, matrix, self.constraint)

    def require_independent_constraints(self, factored: InnerProduct | None) -> None:
        """Refuse a G without full rank. A `factored` norm saves a factorisation."""

    def spectral_radius(self, point: Point) -> float:
        masses = np.abs(self.E.at(point).diagonal())
        rates = self.A.at(point).row_sums / np.where(masses > 0, masses, np.inf)
        return self.backend.comm.largest(rates) or 1.0
