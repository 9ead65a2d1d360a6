"""The small matrices that stand for a mechanical system on a basis U of positions.

The first-order basis holds each column of U twice, as a position and then as a velocity.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple

import numpy as np
import scipy.linalg

from pbt_mpi.arrays import Array
from pbt_mpi.lti.pencil import SmallPencil, Symmetry
from pbt_mpi.lti.triangular import real_product
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.projections.galerkin import X
from pbt_mpi.systems.parts import Kronecker, Terms, companion, dissipative_form
from pbt_mpi.systems.proofs.mechanical_certificate import InfSupBound, MechanicalCertificate
from pbt_mpi.systems.proofs.pieces import PieceNorm


def kronecker(matrix: Array, pattern: Any) -> Array:
    """`np.kron`, several times as fast for a small `pattern`."""
    rows, columns = np.shape(pattern)
    product = np.zeros((rows * matrix.shape[0], columns * matrix.shape[1]))
    for i, j in np.argwhere(pattern):
        product[i::rows, j::columns] = pattern[i][j] * matrix
    return product


class Equation(NamedTuple):
    """Σ sᵏ matrices[k] x = Σ sᵏ loads[k]."""

    matrices: list[Array]
    loads: list[Array]

    @classmethod
    def of(cls, terms: Terms[Array], dual: bool, sizes: bool = False) -> "Equation":
        """The dual one is transposed, which turns the sign of S unless the terms are `sizes`."""
        sign = -1.0 if dual and not sizes else 1.0
        damping = terms.D if terms.S is None else terms.D + sign * terms.S
        outputs = [terms.Ct] if terms.Cvt is None else [terms.Ct, terms.Cvt]
        K = terms.Kt if dual and terms.Kt is not None else terms.K
        M = terms.Mt if dual and terms.Mt is not None else terms.M
        return cls([K, damping, M], outputs if dual else [terms.B])

    def load(self, s: Array) -> Array:
        """It broadcasts against the axes state, port and frequency."""
        constant, *rate = (load[:, :, None] for load in self.loads)
        return constant + s * rate[0] if rate else constant

    def residual(self, x: Array, s: Array) -> Array:
        """For solutions with those axes."""
        derivatives = np.concatenate([x, s * x, s * s * x])
        return self.load(s) - real_product(np.hstack(self.matrices), derivatives)


class FirstOrderForm(NamedTuple):
    """The dissipative form with this γ, or without one the companion form with this rate."""

    gamma: float
    rate: float = 1.0
    # With a proof, the multiple of D that makes a singular M definite. The bound measures what that
    # changes.
    least_inertia: float = 0.0
    # Whether M is symmetric.
    symmetric: bool = True
    # Without a proof, the cutoff of a singular M.
    cutoff: float = 0.0

    def mass(self, terms: Terms) -> Any:
        return terms.M + terms.D * self.least_inertia if self.least_inertia else terms.M

    def energy(self, M: Array) -> Array | None:
        """That of a `SmallPencil`, unless E is one."""
        if self.symmetric and not self.cutoff:
            return None
        identity = np.eye(len(M))
        mass = M if self.symmetric else np.diag(np.abs(M.diagonal()))
        mass = mass + identity / self.cutoff**2 if self.cutoff else mass
        return np.kron(identity, [[1, 0], [0, 0]]) + np.kron(mass, [[0, 0], [0, self.rate**2]])

    def of(self, terms: Terms, identity: Any, kronecker: Kronecker) -> list[Any]:
        """E, A, B and Ct."""
        if self.gamma:
            return dissipative_form(replace(terms, M=self.mass(terms)), self.gamma, kronecker)
        return companion(terms, identity, self.rate, kronecker)


@dataclass(frozen=True)
class DualNorm(Generic[X]):
    """Coordinates of M U, …, Cvt in an orthonormal basis of the dual norm of K̄, D̄ or W."""

    coordinates: Terms[X]
    # For each column of a matrix, and for each port as a whole, what they may miss.
    slack: Terms[X]
    # The relative error of a squared norm.
    error: float


@dataclass(frozen=True)
class MechanicalGalerkin:
    """At one parameter."""

    form: FirstOrderForm
    matrices: Terms[Array]
    # The rounding scales by column of U. A matrix has two rows of squares, for the column and for
    # its image: an entry's scale is the root of one column's first times the other's second.
    magnitudes: Terms[Array]
    # The duals of K̄ and of D̄, or a sketch of that of W.
    norms: list[DualNorm[Array]]
    # For each, a triangular R that gives the dual of K(μ) or D(μ) at most as ‖R r‖, or None.
    roots: list[Array | None]
    # None where it is not proved.
    inf_sup: InfSupBound | None
    # Whether the dual equation is the primal one.
    collocated: bool
    # The relative error of one arithmetic step.
    unit: float
    # Those of K, D and M that are rounded sums of the user's terms.
    rounded: list[str]

    def restricted(self, U: Array) -> "MechanicalGalerkin":
        """On the least basis of positions whose first-order basis holds the columns of U."""
        halves = np.hstack([U[0::2], U[1::2]])
        P = scipy.linalg.orth(halves) if halves.size else halves[:, :0]

        def mixed(sizes: Array) -> Array:
            return sizes @ np.abs(P)

        norms = [
            DualNorm(
                n.coordinates.map(P.__rmatmul__, np.asarray),
                n.slack.map(mixed, np.asarray),
                n.error,
            )
            for n in self.norms
        ]
        return replace(
            self,
            matrices=self.matrices.map(lambda X: P.T @ X @ P, P.T.__matmul__),
            magnitudes=self.magnitudes.map(lambda squares: mixed(squares**0.5) ** 2, mixed),
            norms=norms,
        )

    def first_order(self) -> SmallPencil:
        E, A, B, Ct = self.form.of(self.matrices, np.eye(len(self.matrices.K)), kronecker)
        symmetry = Symmetry.MASS if self.form.symmetric else Symmetry.NONE
        energy = self.form.energy(self.matrices.M)
        return SmallPencil(E=E, A=A, B=B, Ct=Ct, symmetry=symmetry, energy=energy)

    def force_rows(self, left: Array) -> Array:
        """From dual states of `first_order` to the positions that solve the transposed equation."""
        return self.form.gamma * left[0::2] + self.form.rate * left[1::2]


class _Stack:
    """An affine form in one array, so that a parameter costs one product."""

    def __init__(self, form: Affine) -> None:
        self.coefficients, self._shape = list(form), np.shape(form.first)
        self._rows = np.array([np.ravel(term) for term in form.values()])

    def sum(self, weights: Array) -> Array:
        return (weights @ self._rows).reshape(self._shape)


@dataclass(frozen=True)
class AffineMechanicalGalerkin:
    """The fields are those of `MechanicalGalerkin`, or give them."""

    form: FirstOrderForm
    matrices: Terms[Affine]
    magnitudes: Terms[Affine]
    norms: list[DualNorm[Affine]]
    pieces: list[PieceNorm | None]
    certificate: MechanicalCertificate | None
    collocated: bool
    unit: float
    rounded: list[str]

    @property
    def size(self) -> int:
        return 2 * len(self.matrices.K.first)

    def at(self, point: Point) -> MechanicalGalerkin:
        def value(stack: _Stack) -> Array:
            return stack.sum(point.weights(stack.coefficients))

        def uncancelled(stack: _Stack) -> Array:
            return stack.sum(np.abs(point.weights(stack.coefficients)))

        matrices, magnitudes, norms = self._stacks
        return MechanicalGalerkin(
            form=self.form,
            matrices=matrices.map(value),
            magnitudes=magnitudes.map(uncancelled),
            norms=[
                DualNorm(norm.coordinates.map(value), norm.slack.map(uncancelled), norm.error)
                for norm in norms
            ],
            roots=[pieces.root(point) if pieces else None for pieces in self.pieces],
            inf_sup=self.certificate.inf_sup(point) if self.certificate else None,
            collocated=self.collocated,
            unit=self.unit,
            rounded=self.rounded,
        )

    @cached_property
    def _stacks(self) -> tuple[Terms[_Stack], Terms[_Stack], list[DualNorm[_Stack]]]:
        norms = [
            DualNorm(norm.coordinates.map(_Stack), norm.slack.map(_Stack), norm.error)
            for norm in self.norms
        ]
        return self.matrices.map(_Stack), self.magnitudes.map(_Stack), norms
