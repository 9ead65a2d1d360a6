"""Semi-explicit systems of index 1: E = diag(E₁₁, 0) with E₁₁ and A₂₂ regular.

The proper part is the ODE with A₁₁ − A₁₂A₂₂⁻¹A₂₁, which is never formed.
"""

from functools import cached_property, partial
from typing import Any

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.operators import Implicit, chained, inverse
from pbt_mpi.parameters.affine import Affine
from pbt_mpi.systems.layout import BlockLayout
from pbt_mpi.systems.parts import SemiExplicit
from pbt_mpi.systems.registry import Candidate, Structure, recogniser, structure
from pbt_mpi.systems.structures.general_ode import GeneralOde
from pbt_mpi.systems.system import Pencil, Projectors


@structure
class Index1System(GeneralOde):
    name = "index 1"
    parts_type = SemiExplicit
    parts: SemiExplicit

    @property
    def projectors_vary(self) -> bool:
        return self.parts.A22.varies

    @property
    def degree(self) -> int:
        return 0

    @cached_property
    def Ct(self) -> Affine:
        return self._eliminated(self.parts.Ct, self.parts.C2t, dual=True)

    @cached_property
    def pencil(self) -> Pencil:
        parts, place = self.parts, self._layout.place
        A = place(parts.A, 0, 0) + place(parts.A12, 0, 1)
        A = A + place(parts.A21, 1, 0) + place(parts.A22, 1, 1)
        B = place(parts.B, 0) + place(parts.B2, 1)
        return Pencil(place(parts.E, 0, 0), A, B, place(parts.Ct, 0) + place(parts.C2t, 1))

    def closed_form(self) -> list[Affine]:
        outputs = self.parts.C2t.map(RowMatrix.dense)
        return [outputs.combine(self.input_states()[0], self.backend.comm.dot)]

    @property
    def origins(self) -> list[Affine | None]:
        return [self.parts.origin, self.parts.origin2]

    def algebraic_states(self) -> Affine:
        return self.parts.A21.map(lambda term: chained(self._inverse_A22, term * -1.0))

    def input_states(self) -> list[Affine]:
        return [self.parts.B2.map(lambda term: self._inverse_A22 @ -term.dense())]

    @cached_property
    def projectors(self) -> Projectors:
        return Projectors(partial(self._finite_part, False), partial(self._finite_part, True))

    def _finite_part(self, dual: bool, block: Array) -> Array:
        first, second = (self._layout.extract(block, which) for which in (0, 1))
        return self._layout.embed(first - self._coupling(dual).first @ second, 0)

    @cached_property
    def _layout(self) -> BlockLayout:
        return BlockLayout(self.backend, *self.parts.A12.first.shape)

    @cached_property
    def _inverse_A22(self) -> Implicit:
        return inverse(self.backend, self.parts.A22.first)

    def _coupling(self, dual: bool) -> Affine:
        """A₁₂A₂₂⁻¹, or A₂₁ᵀA₂₂⁻ᵀ."""
        if dual:
            return self.parts.A21.map(lambda term: chained(term.T, self._inverse_A22.T))
        return self.parts.A12.map(lambda term: chained(term, self._inverse_A22))

    def _eliminated(self, first: Affine, second: Affine, dual: bool) -> Affine:
        correction = self._coupling(dual).combine(second, lambda left, term: left @ term.dense())
        return first.map(RowMatrix.dense) - correction

    def _dynamics(self) -> Affine:
        def implicit(term: Any) -> Implicit:
            return Implicit(term.__matmul__, term.T.__matmul__)

        correction = self._coupling(False).combine(self.parts.A21 * -1.0, chained)
        return self.parts.A.map(implicit) + correction

    def _input(self) -> Affine:
        return self._eliminated(self.parts.B, self.parts.B2, dual=False)


@recogniser(turn=60)
def recognise(candidate: Candidate) -> Structure | Candidate:
    blocks, center = candidate.index1_blocks, candidate.center
    if blocks is None:
        return candidate
    system = Index1System(candidate.backend, center, blocks, candidate.scaled[1])
    return candidate.taken_unproved(system, "no bound is proved for systems of index 1")
