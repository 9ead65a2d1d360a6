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
        self._single = TriangularSystem(T, *(X.reshape(len(T), -1) for X in (B, Ct)))

    def response(self, frequencies: Array) -> Array:
        return cascade_response(self._rates, self._coefficients, frequencies)

    @cached_property
    def sampled_response(self) -> Array:
        return self.response(self.nodes.frequencies)

    def gramian_factor(self, dual: bool) -> Array:
        """The cascades' own Gramian is the identity, of which only what the other sees is kept."""
        if dual != self._dual:
            return self._weighted_states.reshape(len(self.T), -1)
        _, values, directions = np.linalg.svd(triangular_factor(self._weighted_states.T.copy("F")))
        return np.kron(directions[values > self._resolution].T, self._copies)

    @cached_property
    def _weighted_states(self) -> Array:
        """A factor of the other Gramian of the single cascade."""
        nodes, weights = self.quadrature
        states = self._single.states(not self._dual, nodes) * np.sqrt(weights)
        return states.view(float).reshape(len(states), -1)
