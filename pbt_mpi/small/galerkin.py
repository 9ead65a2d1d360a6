"""The small matrices that stand for the system on a basis V. Nothing here has size N."""

from contextlib import suppress
from dataclasses import dataclass, fields, replace
from enum import Enum, auto
from functools import cached_property
from typing import Generic, NamedTuple

import numpy as np
import scipy.linalg

from pbt_mpi.arrays import Array
from pbt_mpi.dense import inverse_root
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.small.magnitudes import Magnitudes, MagnitudeTable, X, mixed
from pbt_mpi.small.pieces import PieceNorm


class Symmetry(Enum):
    """Which of the full system's E and A are symmetric."""

    NONE = auto()
    MASS = auto()
    BOTH = auto()


@dataclass(frozen=True)
class Side(Generic[X]):
    """Coordinates of E V, A V and B in an orthonormal basis of the residual norm.

    The residual B − (sE − A) V x has the norm of side.B − (s side.E − side.A) x. For the dual
    side read Eᵀ, Aᵀ and Cᵀ. `E` may have fewer rows than `A`; the missing ones are zero.
    """

    E: X
    A: X
    B: X


class SmallPencil(NamedTuple):
    """All that a decomposition reads of a `Galerkin`."""

    E: Array
    A: Array
    B: Array
    Ct: Array
    symmetry: Symmetry
    mass_root: Array | None = None


@dataclass(frozen=True)
class Galerkin:
    """VᵀEV, VᵀAV, VᵀB and VᵀCᵀ at one parameter, with what the residuals need."""

    E: Array
    A: Array
    B: Array
    Ct: Array
    primal: Side[Array]
    dual: Side[Array]
    magnitudes: Magnitudes[Array]
    symmetry: Symmetry
    # The relative errors of one arithmetic step, and of a squared norm.
    unit: float
    norm_error: float
    # VᵀYV, where residuals are measured in a norm Y other than the basis's own.
    metric: Array | None = None
    # `inverse_root(E)`, where it is the same for every parameter.
    mass_root: Array | None = None
    # An upper triangular R with rᴴ S(μ)⁻¹ r ≤ ‖R r‖² for the coordinates r of a residual.
    residual_root: Array | None = None

    @property
    def size(self) -> int:
        return len(self.A)

    @property
    def port_coordinates(self) -> list[Array]:
        """Of B and Ct in the residual norm."""
        return [self.primal.B, self.dual.B]

    def leading(self, size: int) -> SmallPencil:
        """On the first vectors of the basis. A triangular factor's leading block serves them."""
        E, A = self.E[:size, :size], self.A[:size, :size]
        root = None if self.mass_root is None else self.mass_root[:size, :size]
        return SmallPencil(E, A, self.B[:size], self.Ct[:size], self.symmetry, root)

    def restricted(self, U: Array) -> "Galerkin":
        """The same on the basis V U, for U with orthonormal columns."""
        primal, dual = (Side(s.E @ U, s.A @ U, s.B) for s in (self.primal, self.dual))
        E, A, B, Ct = U.T @ self.E @ U, U.T @ self.A @ U, U.T @ self.B, U.T @ self.Ct
        metric = None if self.metric is None else U.T @ self.metric @ U
        small = replace(self, E=E, A=A, B=B, Ct=Ct, metric=metric, mass_root=None)
        return replace(small, primal=primal, dual=dual, magnitudes=mixed(self.magnitudes, U))


@dataclass(frozen=True)
class AffineGalerkin:
    """`Galerkin` for every parameter. The sides share each form that symmetry makes equal."""

    E: Affine
    A: Affine
    B: Affine
    Ct: Affine
    primal: Side[Affine]
    dual: Side[Affine]
    magnitudes: Magnitudes[Affine]
    symmetry: Symmetry
    unit: float
    norm_error: float
    metric: Array | None = None
    pieces: PieceNorm | None = None

    @property
    def size(self) -> int:
        return len(self.A.first)

    def at(self, point: Point) -> Galerkin:
        values = {key: stack.at(point) for key, stack in self._stacks.items()}
        E, A, B, Ct, *sides = (values[id(form)] for form in self._forms)
        return Galerkin(
            E, A, B, Ct, Side(*sides[:3]), Side(*sides[3:]), self._magnitudes.at(point),
            self.symmetry, self.unit, self.norm_error, self.metric, self._mass_root,
            self.pieces.root(point) if self.pieces else None,
        )  # fmt: skip

    @cached_property
    def _magnitudes(self) -> MagnitudeTable:
        return MagnitudeTable(self.magnitudes)

    @cached_property
    def _forms(self) -> list[Affine]:
        sides = [form for side in (self.primal, self.dual) for form in (side.E, side.A, side.B)]
        return [self.E, self.A, self.B, self.Ct, *sides]

    @cached_property
    def _stacks(self) -> dict[int, "_Stack"]:
        return {id(form): _Stack(form) for form in self._forms}

    def __getstate__(self) -> dict[str, object]:
        # `_stacks` goes by the identities of objects, which another process does not share.
        return {part.name: getattr(self, part.name) for part in fields(self)}

    @cached_property
    def _mass_root(self) -> Array | None:
        with suppress(np.linalg.LinAlgError):
            if self.size and not self.E.varies and self.symmetry is not Symmetry.NONE:
                return inverse_root(self.E.first)
        return None

    def compressed(self, center: Point, negligible: float) -> "AffineGalerkin":
        """Fewer residual coordinates, for a faster online phase.

        They are rotated so that E V needs few rows. Rows in which A V is `negligible` beside
        the least dissipation go, and what each term loses is recorded as the magnitude `dropped`.
        """
        primal, dual = self.primal, self.dual
        masses, dynamics = distinct(primal.E, dual.E), distinct(primal.A, dual.A)
        mass_terms = [term for form in masses for term in form.values()]
        exact = np.hstack([*mass_terms, *primal.B.values(), *dual.B.values()])
        if not self.size or exact.shape[1] >= len(exact):
            return self
        kept, rest = np.hsplit(scipy.linalg.qr(exact)[0], [exact.shape[1]])
        weighted = [
            rest.T @ term * (abs(center.value(c)) or 1.0)
            for form in dynamics
            for c, term in form.items()
        ]
        U, values, _ = np.linalg.svd(np.linalg.qr(np.hstack(weighted).T, mode="r").T)
        A_r = self.A.at(center)
        negligible *= np.abs(np.linalg.eigvalsh(A_r + A_r.T)).min() / 2
        useful, useless = np.hsplit(rest @ U, [np.count_nonzero(values > negligible)])
        few, every = kept[:, : len(mass_terms) * self.size].T, np.hstack([kept, useful]).T
        E = [form.map(few.__matmul__) for form in masses]
        A = [form.map(every.__matmul__) for form in dynamics]
        dropped = Affine(
            (c, np.max([np.linalg.norm(useless.T @ form[c]) for form in dynamics]))
            for c in primal.A
        )
        return replace(
            self,
            primal=Side(E[0], A[0], primal.B.map(every.__matmul__)),
            dual=Side(E[-1], A[-1], dual.B.map(every.__matmul__)),
            magnitudes=replace(self.magnitudes, dropped=dropped),
            pieces=self.pieces and self.pieces.rotated(every),
        )


def distinct(first: Affine, second: Affine) -> list[Affine]:
    """A form that the primal and the dual side share counts once."""
    return [first] if first is second else [first, second]


class _Stack:
    """An affine form in one array. Summing term by term would cost half as much as LAPACK."""

    def __init__(self, form: Affine) -> None:
        self._form = form
        self._rows = np.array([term.ravel() for term in form.values()]) if form.varies else None

    def at(self, point: Point) -> Array:
        if self._rows is None:
            return self._form.first
        return (point.weights(self._form) @ self._rows).reshape(self._form.first.shape)
