"""The small matrices that stand for the system on a basis V. Nothing here has size N."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.linalg

from pbt_mpi.arrays import Array
from pbt_mpi.parameters.affine import Affine, Point


@dataclass(frozen=True)
class Side:
    """Coordinates of E V, A V and B in an orthonormal basis of the residual norm.

    The residual B − (sE − A) V x has the norm of side.B − (s side.E − side.A) x. For the dual
    side read Eᵀ, Aᵀ and Cᵀ. `E` may have fewer rows than `A`; the missing ones are zero.
    """

    E: Array
    A: Array
    B: Array


@dataclass(frozen=True)
class Galerkin:
    """VᵀEV, VᵀAV, VᵀB and VᵀCᵀ at one parameter, with what the residuals need."""

    E: Array
    A: Array
    B: Array
    Ct: Array
    primal: Side
    dual: Side
    # For E, A, B and Ct, the size of an entry's sum if nothing cancelled: its scale of rounding.
    magnitudes: dict[str, float]
    symmetric: bool
    symmetric_mass: bool
    # The relative errors of one arithmetic step, and of a residual's coordinates.
    unit: float
    slack: float
    # VᵀYV, where residuals are measured in a norm Y other than the basis's own.
    metric: Array | None = None

    @property
    def size(self) -> int:
        return len(self.A)

    def restricted(self, U: Array) -> "Galerkin":
        """The same on the basis V U, for U with orthonormal columns."""
        primal, dual = (Side(s.E @ U, s.A @ U, s.B) for s in (self.primal, self.dual))
        E, A, B, Ct = U.T @ self.E @ U, U.T @ self.A @ U, U.T @ self.B, U.T @ self.Ct
        metric = None if self.metric is None else U.T @ self.metric @ U
        return replace(self, E=E, A=A, B=B, Ct=Ct, primal=primal, dual=dual, metric=metric)


@dataclass(frozen=True)
class AffineGalerkin:
    """`Galerkin` for every parameter. `residuals` lacks "Et" or "At" where it equals E or A."""

    matrices: dict[str, Affine]
    residuals: dict[str, Affine]
    magnitudes: dict[str, Affine]
    unit: float
    slack: float

    @property
    def size(self) -> int:
        return len(self.matrices["A"].first)

    def at(self, point: Point) -> Galerkin:
        small = {name: _sum(terms, point) for name, terms in self.matrices.items()}
        R = {name: _sum(terms, point) for name, terms in self.residuals.items()}
        return Galerkin(
            small["E"],
            small["A"],
            small["B"],
            small["Ct"],
            Side(R["E"], R["A"], R["B"]),
            Side(R.get("Et", R["E"]), R.get("At", R["A"]), R["Ct"]),
            {
                name: sum(abs(point.value(c)) * float(size) for c, size in terms.items())
                for name, terms in self.magnitudes.items()
            },
            symmetric="Et" not in R and "At" not in R,
            symmetric_mass="Et" not in R,
            unit=self.unit,
            slack=self.slack,
            metric=small.get("Y"),
        )

    def compressed(self) -> "AffineGalerkin":
        """Rotate the residual coordinates so that E V needs as few rows as it has columns."""
        masses = [name for name in ("E", "Et") if name in self.residuals]
        stacked = np.hstack([term for name in masses for term in self.residuals[name].values()])
        rows = stacked.shape[1]
        if not 0 < rows < len(stacked):
            return self
        Q = scipy.linalg.qr(stacked)[0]
        residuals = {
            name: terms.map((Q[:, :rows] if name in masses else Q).T.__matmul__)
            for name, terms in self.residuals.items()
        }
        return replace(self, residuals=residuals)


def _sum(terms: Affine, point: Point) -> Any:
    """`Affine.at` without temporaries, which would cost as much as the eigensolver."""
    if not terms.varies or not terms.first.size:
        return terms.first
    total = np.zeros(terms.first.size)
    for coefficient, term in terms.items():
        total = scipy.linalg.blas.daxpy(term.ravel(), total, a=point.value(coefficient))
    return total.reshape(terms.first.shape)
