"""The H₂ norm of a small system, and its derivatives."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.linalg

from pbt_mpi.arrays import Array, state_scales
from pbt_mpi.errors import NumericalError
from pbt_mpi.lti.affine_system import AffineSystem
from pbt_mpi.parameters.affine import Affine, Point


def require_strictly_proper(markov: Iterable[Array]) -> None:
    if any(M.any() for M in markov):
        raise NumericalError(
            "the H2 norm is infinite, because H(s) does not vanish at high frequency; "
            "h2_norm(strictly_proper_part=True) leaves the polynomial part out"
        )


def h2_norm(A: Array, B: Array, C: Array) -> float:
    """Of C (sI − A)⁻¹ B."""
    return _norm(C, _gramians(np.eye(len(A)), A, B, C)[0]) if len(A) else 0.0


class H2(NamedTuple):
    """The norm of the strictly proper part, and its derivative in each term's weight."""

    norm: float
    slopes: list[Affine]

    @classmethod
    def of(cls, system: AffineSystem, point: Point) -> "H2":
        """Half of the square's derivatives in E, A, B and C are Q A P, Q E P, Q B and C P."""
        if not system.order:
            return cls(0.0, [])
        forms = system.E, system.A, system.B, system.C
        E, A, B, C = (form.at(point) for form in forms)
        P, Q = _gramians(E, A, B, C)
        norm, halves = _norm(C, P), (Q @ A @ P, Q @ E @ P, Q @ B, C @ P)
        slopes = [
            Affine({c: np.sum(half * term) / (norm or 1.0) for c, term in form.items()})
            for form, half in zip(forms, halves, strict=True)
        ]
        return cls(norm, slopes)


def _norm(C: Array, P: Array) -> float:
    """Its square is tr(C P Cᵀ)."""
    return float(np.sqrt(max(np.sum(C @ P * C), 0.0)))


def _gramians(E: Array, A: Array, B: Array, C: Array) -> tuple[Array, Array]:
    """P with A P Eᵀ + E P Aᵀ = −BBᵀ, and its dual Q, from one Schur form."""
    inverse = np.linalg.inv(E)
    scale = state_scales(rates := inverse @ A, inverse @ B, C)
    T, Z = scipy.linalg.schur(rates * scale / scale[:, None])
    if T.diagonal().max() >= 0:
        raise NumericalError("the H2 norm is infinite, because the model is unstable")
    right, left = Z * scale[:, None], inverse.T @ (Z / scale[:, None])
    P = right @ _lyapunov(T, left.T @ B, "NT") @ right.T
    return P, left @ _lyapunov(T, (C @ right).T, "TN") @ left.T


def _lyapunov(T: Array, ports: Array, transposes: str) -> Array:
    solution, scale, _ = scipy.linalg.lapack.dtrsyl(T, T, -ports @ ports.T, *transposes)
    return solution / scale
