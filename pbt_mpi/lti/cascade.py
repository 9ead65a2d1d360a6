"""Sums Σ M_j ξ_j(s) of the orthonormal functions that a cascade of all-pass filters gives.

For rates q_j > 0, ξ_j = √(2q_j)/(s + q_j) · Π_{i<j} (s − q_i)/(s + q_i). These are the functions of
Takenaka and Malmquist.
"""

from functools import cached_property

import numpy as np

from pbt_mpi.arrays import Array, triangular_factor
from pbt_mpi.lti.triangular import TriangularSystem


def cascade_response(rates: Array, coefficients: Array, frequencies: Array) -> Array:
    """`coefficients` holds the M_j."""
    s = 1j * frequencies[:, None]
    functions = np.sqrt(2 * rates) / (s + rates)
    functions[:, 1:] *= np.cumprod((s - rates) / (s + rates), axis=1)[:, :-1]
    return np.tensordot(functions, coefficients, 1)


class CascadeSystem(TriangularSystem):
    """Each input passes through a cascade of its own or, if they are fewer, each output does.

    All have the same `poles`. Those are listed once, which is all that the nodes need.
    """

    def __init__(self, rates: Array, coefficients: Array, resolution: float) -> None:
        """Hankel singular values below `resolution` are of no interest."""
        self._rates, self._coefficients, self._resolution = rates, coefficients, resolution
        self._dual = coefficients.shape[1] < coefficients.shape[2]
        roots, self._copies = np.sqrt(2 * rates), np.eye(min(coefficients.shape[1:]))
        T = np.diag(-rates) - np.triu(np.outer(roots, roots), 1)
        if self._dual:
            B, Ct = np.vstack([*coefficients]), np.kron(roots[:, None], self._copies)
        else:
            # In the reverse order, the transpose is upper triangular too.
            T, B = T.T[::-1, ::-1], np.kron(roots[::-1, None], self._copies)
            Ct = np.vstack([M.T for M in coefficients[::-1]])
        super().__init__(np.kron(T, self._copies), B, Ct)
        self.poles = -rates.astype(complex)
        # One cascade, with the ports of all.
        B, Ct = (X.reshape(len(T), -1) for X in (B, Ct))
        self._single = TriangularSystem(T, *((B, Ct[:, :1]) if self._dual else (B[:, :1], Ct)))

    def response(self, frequencies: Array) -> Array:
        return cascade_response(self._rates, self._coefficients, frequencies)

    @cached_property
    def sampled_response(self) -> Array:
        return self.response(self.nodes.frequencies)

    def gramian_factor(self, dual: bool) -> Array:
        """Both are cut to the combinations of the ξ_j that matter.

        The Hankel operator's kernel h(t + τ) is symmetric in time, so those serve past and future.
        """
        values, directions = self._singular
        directions = directions[values > self._resolution]
        if dual == self._dual:
            # The cascades' own Gramian is the identity.
            return np.kron(directions.T, self._copies)
        functions = directions @ self._weighted_states(self._dual)[:, 0]
        return (self._seen.reshape(-1, functions.shape[1]) @ functions.T).reshape(len(self.T), -1)

    @property
    def unresolved_tail(self) -> float:
        """Twice the values that the factors lack, and as much again for the shift in the others."""
        values = self._singular[0]
        return 4 * len(self._copies) * float(values[values <= self._resolution].sum())

    @cached_property
    def _singular(self) -> tuple[Array, Array]:
        factor = triangular_factor(self._seen.reshape(len(self._rates), -1).T.copy("F"))
        _, values, directions = np.linalg.svd(factor)
        return values, directions

    @cached_property
    def _seen(self) -> Array:
        return self._weighted_states(not self._dual)

    def _weighted_states(self, dual: bool) -> Array:
        """A factor of a Gramian of the single cascade, by state, port and real sample."""
        nodes, weights = self.quadrature
        return (self._single.states(dual, nodes) * np.sqrt(weights)).view(float)
