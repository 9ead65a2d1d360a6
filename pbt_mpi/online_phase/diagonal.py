"""Small systems ẋ = −Λx + Bu, y = Ctᵀx with Λ positive and diagonal."""

from functools import cached_property

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.online_phase.nodes import Nodes, Phase

# Gramian factors are cut where the rest is this small, relative to the first column.
_FACTOR_CUT = 1e-11


class DiagonalSystem:
    def __init__(self, rates: Array, B: Array, Ct: Array) -> None:
        self.rates, self.B, self.Ct = rates, B, Ct
        self.poles = -rates

    @cached_property
    def nodes(self) -> Nodes:
        return Phase(self.poles).nodes(2)

    def stable_part(self) -> "DiagonalSystem":
        return self

    def apply(self, block: Array) -> Array:
        return -self.rates[:, None] * block

    def response(self, frequencies: Array) -> Array:
        residues = self.Ct[:, :, None] * self.B[:, None, :]
        return self._partial_fractions(self._kernel(frequencies), frequencies, residues)

    @cached_property
    def sampled_response(self) -> Array:
        residues = self.Ct[:, :, None] * self.B[:, None, :]
        return self._partial_fractions(self._node_kernel, self.nodes.frequencies, residues)

    def state_norms(self, dual: bool, weights: Array | float = 1.0) -> Array:
        """At the nodes, the Frobenius norm of the state with weighted squares."""
        squares = np.sum((self.Ct if dual else self.B) ** 2, axis=1)
        return np.sqrt(self._node_kernel @ (weights * squares))

    def output_norms(self, outputs: Array, direct: Array, gram: Array, dual: bool) -> Array:
        """At the nodes, bounds on ‖direct + outputs · x(iω)‖, given gram = outputsᵀ outputs.

        The square of this norm is a sum of partial fractions again, so no tall matrix is sampled.
        """
        B, rates = self.Ct if dual else self.B, self.rates
        weights = (gram * self._cauchy) @ B + outputs.T @ direct
        half = self._partial_fractions(
            self._node_kernel, self.nodes.frequencies, weights[:, :, None] * B[:, None, :]
        )
        squares = direct.T @ direct + half + half.conj().transpose(0, 2, 1)
        uncancelled = np.linalg.norm(direct) + np.sum(
            np.sqrt(np.diag(gram) * np.sum(B**2, axis=1)) / rates
        )
        # The Frobenius norm of rᴴr bounds its largest eigenvalue.
        return np.sqrt(np.linalg.norm(squares, axis=(1, 2)) + 1e-15 * uncancelled**2)

    def gramian_factor(self, dual: bool) -> Array:
        """Pivoted Cholesky on the Gramian's generator, which keeps small directions accurate."""
        generator = np.array((self.Ct if dual else self.B).T, order="C")
        rates, cauchy, columns = self.rates, self._cauchy, []
        half_inverse, stop = 0.5 / rates, None
        for _ in range(len(rates)):
            diagonal = np.einsum("ij,ij->j", generator, generator) * half_inverse
            j = diagonal.argmax()
            pivot = diagonal[j]
            stop = _FACTOR_CUT**2 * pivot if stop is None else stop
            if pivot <= stop:
                break
            direction = generator[:, j] / pivot**0.5
            columns.append((direction @ generator) * cauchy[j])
            generator -= direction[:, None] * columns[-1]
        return np.array(columns).reshape(len(columns), len(rates)).T

    @cached_property
    def _cauchy(self) -> Array:
        return 1 / np.add.outer(self.rates, self.rates)

    @cached_property
    def _node_kernel(self) -> Array:
        return self._kernel(self.nodes.frequencies)

    def _kernel(self, frequencies: Array) -> Array:
        denominators = np.add.outer(frequencies**2, self.rates**2)
        return np.reciprocal(denominators, out=denominators)

    def _partial_fractions(self, kernel: Array, frequencies: Array, residues: Array) -> Array:
        """Σ_j residues[j] / (λ_j + iω), in real arithmetic."""
        count = residues.shape[1] * residues.shape[2]
        flat = residues.reshape(len(self.rates), count)
        both = kernel @ np.hstack([self.rates[:, None] * flat, flat])
        values = both[:, :count] - 1j * frequencies[:, None] * both[:, count:]
        return values.reshape(len(frequencies), *residues.shape[1:])
