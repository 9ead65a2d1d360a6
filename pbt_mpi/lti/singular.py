"""Small pencils whose E may be singular, without any decision on its rank.

The matrix T = (σE − A)⁻¹E has the eigenvalue 1/(σ − λ) for each pole λ, and 0 for an infinite one.
The poles within a cutoff make an ODE. The others, however rounding and projection have scattered
them, have a Taylor series that converges inside the cutoff, and it is the polynomial part.
"""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pbt_mpi.arrays import Array
from pbt_mpi.lti.band import Band, Scope
from pbt_mpi.lti.pencil import SmallPencil
from pbt_mpi.lti.separation import separate
from pbt_mpi.lti.triangular import TriangularSystem, real_product, schur

# The cutoff over the largest finite pole, and over the top of a band. At the top, the first term
# that M₀ + M₁s leaves out is then 1e-8 of what a pole beyond the cutoff contributes.
_CUTOFF_OVER_POLES, _CUTOFF_OVER_BAND = 4.0, 1e4
# σ over the cutoff, and over the top of a band. A small σ keeps slow poles accurate, and a large
# one keeps infinite poles beyond the cutoff. The digits are arbitrary, so that σ meets no unstable
# pole.
_PIVOT_SHARE, _PIVOT_OVER_BAND = 0.0739, 0.239
# Rounding leaves infinite poles of index 3 at least this far above σ.
_REACH = 400.0
# So many terms in s are looked at, and callers drop those that are noise.
_MOST_POWERS = 8


def expansion_point(scope: Scope) -> float:
    """σ, or 0 without a cutoff."""
    cutoff, high = scope.cutoff or 0.0, scope.band.high
    if cutoff < _CUTOFF_OVER_POLES * high:
        return _PIVOT_SHARE * cutoff
    # At its full distance the cutoff lies among finite poles, where the index is at most 2.
    least = cutoff / _REACH if cutoff < _CUTOFF_OVER_BAND * high else 0.0
    return max(_PIVOT_OVER_BAND * high, least)


def cutoff_for(fastest: float | None, band: Band) -> float | None:
    """From the largest finite pole, if that is known."""
    beyond_poles = None if fastest is None else _CUTOFF_OVER_POLES * fastest
    if not band.bounded or (fastest and band.high > _CUTOFF_OVER_BAND * fastest):
        return beyond_poles
    least, most = (factor * band.high for factor in (_CUTOFF_OVER_POLES, _CUTOFF_OVER_BAND))
    return float(np.clip(beyond_poles or np.inf, least, most))


def top_frequency(scope: Scope) -> float:
    """Up to which the Taylor series is compared with what it stands for."""
    return min(scope.band.high, (scope.cutoff or np.inf) / 2)


@dataclass(frozen=True)
class FarPart:
    """The poles beyond the cutoff: leftᵀ (sE − A) right = I + sN, with N in real Schur form."""

    N: Array
    right: Array
    left: Array

    def states(self, frequencies: Array, block: Array, dual: bool) -> Array:
        """Its share of (iωE − A)⁻¹ block, or of the transpose's, by state, column and frequency."""
        back = self.left if dual else self.right
        return real_product(back, self.own_states(frequencies, block, dual))

    def own_states(self, frequencies: Array, block: Array, dual: bool) -> Array:
        """The same in the coordinates of N."""
        sides = (self.right if dual else self.left).T @ block
        # I + iωN = iω (i(−1/ω) + N), so back substitution serves.
        solved = TriangularSystem(-self.N, sides, sides).solve(-1 / frequencies, sides, dual)
        return solved / (1j * frequencies)

    def response(self, frequencies: Array, B: Array, Ct: Array) -> Array:
        return self.outputs(self.own_states(frequencies, B, False), Ct)

    def outputs(self, own_states: Array, Ct: Array) -> Array:
        return real_product(Ct.T @ self.right, own_states).transpose(2, 0, 1)

    def taylor(self, B: Array, Ct: Array, unit: float, count: int = _MOST_POWERS) -> list[Array]:
        """The first coefficients of its transfer function in powers of s / unit."""
        state, C, coefficients = self.left.T @ B, Ct.T @ self.right, []
        for _ in range(count):
            coefficients.append(C @ state)
            state = -unit * (self.N @ state)
        return coefficients


def separate_far(pencil: SmallPencil, scope: Scope) -> tuple[Array, Array, FarPart]:
    """The right and the left subspace of the poles within the cutoff, and the others."""
    sigma = expansion_point(scope)
    try:
        inverse = np.linalg.inv(sigma * pencil.E - pencil.A)
    except np.linalg.LinAlgError:
        # A basis may hold a direction, such as a source's current, without any that it acts on.
        # That one drops out, and the residuals call for the others.
        inverse = np.linalg.pinv(sigma * pencil.E - pencil.A)
    T, Q = schur(sigma * inverse @ pencil.E)
    # In units of σ from here on, where the eigenvalues are σ/(σ − λ).
    values = TriangularSystem(T, Q, Q).poles
    near, far = separate(T, sigma * np.abs(values - 1) >= (scope.cutoff or 0.0) * np.abs(values))
    from_left = inverse.T @ Q
    right, left = Q @ near.right, sigma * from_left @ near.left @ _inverse(near.T).T
    far_inverse = _inverse(np.eye(len(far.T)) - far.T)
    N = (far_inverse @ far.T) / sigma
    return right, left, FarPart(N, Q @ far.right, from_left @ far.left @ far_inverse.T)


def _inverse(T: Array) -> Array:
    """Of a real Schur form, and in that form: zero below its blocks, whose diagonals are equal."""
    if not len(T):
        return T
    inverse = scipy.linalg.lu_solve(scipy.linalg.lu_factor(T), np.eye(len(T)))
    result, pairs = np.triu(inverse), np.flatnonzero(T.diagonal(-1))
    result[pairs + 1, pairs] = inverse[pairs + 1, pairs]
    result[pairs + 1, pairs + 1] = result[pairs, pairs]
    return result
