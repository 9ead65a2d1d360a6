"""A small descriptor system whose matrices are affine in the parameters."""

from dataclasses import dataclass

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.lti.pencil import SmallPencil, Symmetry
from pbt_mpi.parameters.affine import Affine, Point


@dataclass(frozen=True)
class AffineSystem:
    """H(s) = C (sE − A)⁻¹ B + Σ markov[k] sᵏ."""

    E: Affine
    A: Affine
    B: Affine
    C: Affine
    markov: list[Affine]

    @property
    def order(self) -> int:
        return len(self.A.first)

    @property
    def forms(self) -> dict[str, Affine]:
        """By the names that files give them."""
        polynomial = {f"M{k}": M for k, M in enumerate(self.markov)}
        return {"E": self.E, "A": self.A, "B": self.B, "C": self.C} | polynomial

    def pencil_at(self, point: Point, symmetry: Symmetry) -> SmallPencil:
        E, A, B, C = (form.at(point) for form in (self.E, self.A, self.B, self.C))
        return SmallPencil(E=E, A=A, B=B, Ct=C.T, symmetry=symmetry)

    def projected(self, U: Array) -> "AffineSystem":
        def congruent(X: Array) -> Array:
            small = U.T @ X @ U
            return (small + small.T) / 2 if np.array_equal(X, X.T) else small

        B, C = self.B.map(U.T.__matmul__), self.C.map(U.__rmatmul__)
        return AffineSystem(self.E.map(congruent), self.A.map(congruent), B, C, self.markov)

    def descriptor_form(self) -> list[Affine]:
        """A, B, C, D and E. Further states u, su, s²u, … carry the terms in s."""
        constant, *growing = self.markov
        if not growing:
            return [self.A, self.B, self.C, constant, self.E]
        r, (outputs, inputs) = self.order, constant.first.shape
        extra = inputs * len(self.markov)
        n = r + extra

        def placed(form: Affine, shape: tuple[int, int], row: int, column: int) -> Affine:
            after = np.subtract(shape, form.first.shape) - (row, column)
            return form.map(lambda X: np.pad(X, [(row, after[0]), (column, after[1])]))

        one, shift, entry = (
            Affine.constant(X)
            for X in (np.eye(extra), np.eye(extra, k=-inputs), -np.eye(extra, inputs))
        )
        C = placed(self.C, (outputs, n), 0, 0)
        for k, M in enumerate(growing, start=1):
            C += placed(M, (outputs, n), 0, r + k * inputs)
        A = placed(self.A, (n, n), 0, 0) + placed(one, (n, n), r, r)
        B = placed(self.B, (n, inputs), 0, 0) + placed(entry, (n, inputs), r, 0)
        return [A, B, C, constant, placed(self.E, (n, n), 0, 0) + placed(shift, (n, n), r, r)]
