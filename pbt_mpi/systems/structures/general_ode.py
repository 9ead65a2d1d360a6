"""ODEs with any regular E, multiplied by the inverse of a fixed Ē = E(μ̄).

Without an energy, VᵀEV may be singular. VᵀĒ⁻¹EV is close to the identity instead. A passive
system has an energy, and stays as it is.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.operators import Implicit, chained, inverse
from pbt_mpi.linalg.solver import FamilySolver, Span, join_columns
from pbt_mpi.parameters.affine import Affine
from pbt_mpi.systems.layout import all_differential
from pbt_mpi.systems.preparation.regularity import is_regular_mass
from pbt_mpi.systems.registry import Candidate, Structure, recogniser, structure
from pbt_mpi.systems.system import Pencil, Shifted, ShiftedSolver, System


@structure
class GeneralOde(System):
    """Subclasses say how their sparse parts make an ODE."""

    name = "general ode"

    @cached_property
    def E(self) -> Affine:
        if self.settings.passive:
            return self._mass
        if not self._mass.varies:
            return Affine.constant(RowMatrix.identity(self.backend, self.size).as_symmetric())
        return self._mass.map(lambda term: chained(self._inverse_mass, term))

    @cached_property
    def A(self) -> Affine:
        return self._dynamics().map(lambda term: chained(self._inverse_mass, term))

    @cached_property
    def B(self) -> Affine:
        return self._input().map(self._inverse_mass.__matmul__)

    def factor(self, samples: Sequence[Shifted]) -> ShiftedSolver:
        factors = self._shifted.factor([-self._sparse.weights(point, -p) for point, p in samples])
        # The sparse pencil may have algebraic rows below those of the states.
        mass, states = self._center_mass, Span(0, self.size)

        def solve(sides: Sequence[Array], inputs: int) -> list[Array]:
            loads = _times_each(mass, sides, slice(None, inputs))
            solutions = factors.solve_each(loads, inputs, states, states)
            return _times_each(mass.T, solutions, slice(inputs, None))

        return solve

    @property
    def _sparse(self) -> Pencil:
        """The pencil whose shifted matrices are factored."""
        return self.pencil

    @cached_property
    def _shifted(self) -> FamilySolver:
        return self._sparse.solver(self.backend)

    @cached_property
    def _mass(self) -> Affine:
        return self.parts.E

    @cached_property
    def _center_mass(self) -> RowMatrix:
        if self.settings.passive:
            return RowMatrix.identity(self.backend, self.size)
        return self._mass.at(self.center)

    @cached_property
    def _inverse_mass(self) -> Implicit | RowMatrix:
        if self.settings.passive:
            return self._center_mass
        return inverse(self.backend, self._center_mass)

    def _dynamics(self) -> Affine:
        return self.parts.A

    def _input(self) -> Affine:
        return self.parts.B.map(RowMatrix.dense)


def _times_each(matrix: RowMatrix, blocks: Sequence[Array], columns: slice) -> list[Array]:
    """The blocks with these columns multiplied, by one product, since each waits for messages."""
    images = matrix @ join_columns([block[:, columns] for block in blocks])
    results = [np.array(block, order="F") for block in blocks]
    for result, image in zip(results, np.hsplit(images, len(blocks)), strict=True):
        result[:, columns] = image if np.iscomplexobj(result) else image.real
    return results


@recogniser(turn=50)
def recognise(candidate: Candidate) -> Structure | Candidate:
    (parts, settings), center = candidate.scaled, candidate.center
    precision = candidate.mass_precision
    if not (all_differential(parts) and is_regular_mass(parts.E.at(center), precision)):
        return candidate
    system = GeneralOde(candidate.backend, center, parts, settings)
    return candidate.taken_unproved(system, "the system is not strictly dissipative")
