"""Frequencies at which samples determine the supremum of a rational function.

For poles λ_j let φ(ω) = Σ 2 arctan((ω − Im λ_j)/|Re λ_j|). A proper rational function with these
poles that peaks at ω₀ obeys |f(iω)| ≥ |f(iω₀)| cos((φ(ω) − φ(ω₀))/2). So if every ω is within
h < π of a node in phase, sup |f| ≤ max |f(node)| / cos(h/2). See docs/error-bound.md.
"""

import math
from typing import NamedTuple

import numpy as np

from pbt_mpi.arrays import EPS, Array, triangular_factor
from pbt_mpi.errors import NumericalError

# The proof needs h/2 < π/2. These keep clear of that, for h/2 and for h.
_WIDEST_ANGLE, _WIDEST_GAP = 1.5, 2.5
# Bisection alone exhausts a double in fewer steps.
_MOST_ITERATIONS = 80
# A pole's sharpness is |λ| / |Re λ|. Up to this one, nodes are interpolated on a grid.
_SMOOTH = 3.0
# The most by which the logarithm of φ's slope changes in one cell of that grid.
_BENDING = 0.2


class Nodes(NamedTuple):
    frequencies: Array
    # The h above, or a bound on it.
    gap: float
    # What the lemma loses besides, on a part of the axis.
    loss: float = 1.0

    def supremum(self, samples: Array | float, factors: int = 1) -> float:
        """A bound from the sampled norms of a product of `factors` such functions."""
        angle = factors * self.gap / 2
        if angle >= _WIDEST_ANGLE:
            return np.inf
        return self.loss * float(np.asarray(samples).max()) / math.cos(angle)


class Quadrature(NamedTuple):
    """A Gramian is Σ weight · Re(x xᴴ) over the states x at these frequencies."""

    nodes: Nodes
    weights: Array

    def factor(self, states: Array) -> Array:
        """A triangular factor of that sum, from states with the axes state, port and node."""
        size = len(states)
        if not size:
            return np.zeros((0, 0))
        samples = (states * np.sqrt(self.weights)).view(float).reshape(size, -1)
        return triangular_factor(samples.T).T


class Phase:
    """φ for the poles of a real system. It grows from 0 at ω = 0 to π per pole."""

    def __init__(self, *pole_sets: Array) -> None:
        poles = np.concatenate(pole_sets)
        self.total, sizes = np.pi * len(poles), np.abs(poles)
        self._centers = poles.imag
        self._widths = np.maximum(np.abs(poles.real), EPS * sizes + 1e-150)
        self._sizes = np.maximum(sizes, self._widths)
        self._sharpness = float((self._sizes / self._widths).max(initial=1.0))

    def __call__(self, frequencies: Array) -> Array:
        scaled = self._scaled(frequencies)
        return 2 * np.arctan(scaled, out=scaled).sum(axis=0)

    def slope(self, frequencies: Array) -> Array:
        return (2 / self._widths) @ (1 / (1 + self._scaled(frequencies) ** 2))

    def nodes(self, per_pole: int, exact: bool = False) -> Nodes:
        """Nodes at the phases (k + ½) π / per_pole, to rounding if `exact`."""
        if not self.total:
            return Nodes(np.ones(1), 0.0)
        step = np.pi / per_pole
        targets = np.arange(0.5, per_pole * len(self._widths)) * step
        if exact or self._sharpness > _SMOOTH:
            return self._searched(targets, step, 8 * EPS * self.total if exact else step / 8)
        # Between these logarithms of ω, φ is so nearly linear that the gap needs no measuring.
        logarithms = self._logarithms(step, _BENDING / self._sharpness)
        omega = np.exp(np.interp(targets, self(np.exp(logarithms)), logarithms))
        return Nodes(omega, step / 2 * _BENDING / -math.expm1(-_BENDING))

    def quadrature(self) -> Quadrature:
        """It is exact for the Gramians of a system with these poles."""
        nodes = self.nodes(1, exact=True)
        return Quadrature(nodes, 1 / self.slope(nodes.frequencies) if self.total else np.zeros(1))

    def _searched(self, targets: Array, step: float, tolerance: float) -> Nodes:
        """By Newton's method, from a grid that resolves each sharp resonance."""
        sharp = self._centers > 2 * self._widths
        centers, spread = self._centers[sharp], self._widths[sharp]
        grid = np.exp(self._logarithms(step, 1 / 3))
        grid = np.sort(np.concatenate([grid, centers - spread, centers + spread]))
        values = np.maximum.accumulate(self(grid))
        above = np.clip(np.searchsorted(values, targets), 1, len(grid) - 1)
        low, high = grid[above - 1], grid[above]
        omega = np.exp(np.interp(targets, values, np.log(grid)))
        phases, open_ = self(omega), np.arange(len(targets))
        for _ in range(_MOST_ITERATIONS):
            open_ = open_[np.abs(phases[open_] - targets[open_]) > tolerance]
            if not open_.size:
                break
            here, miss = omega[open_], phases[open_] - targets[open_]
            low[open_] = np.where(miss < 0, here, low[open_])
            high[open_] = np.where(miss > 0, here, high[open_])
            newton = here - miss / self.slope(here)
            inside = (low[open_] <= newton) & (newton <= high[open_])
            omega[open_] = np.where(inside, newton, (low[open_] + high[open_]) / 2)
            open_ = open_[omega[open_] != here]
            phases[open_] = self(omega[open_])
        order = np.argsort(omega)
        # Negative frequencies mirror the positive ones, at 0 and at infinity.
        mirrored = np.r_[-phases[order[0]], phases[order], 2 * self.total - phases[order[-1]]]
        gap = float(np.diff(mirrored).max()) / 2
        if not gap < _WIDEST_GAP:
            raise NumericalError(
                "the system is unstable or undamped: it has poles on the imaginary axis, to "
                "working precision"
            )
        return Nodes(omega[order], gap)

    def _scaled(self, frequencies: Array) -> Array:
        if self._centers.any():
            return (frequencies - self._centers[:, None]) / self._widths[:, None]
        return np.dot(1 / self._widths[:, None], frequencies[None])

    def _logarithms(self, step: float, spacing: float) -> Array:
        """An even grid in log ω that brackets all nodes."""
        widths, sizes = self._widths, self._sizes
        low = min(step / 16 / (widths / sizes**2).sum(), sizes.min() / 2)
        high = max(16 * widths.sum() / step, 2 * sizes.max())
        return np.arange(math.log(low), math.log(high) + spacing, spacing)


def highest_peaks(profile: Array, count: int) -> Array:
    """Where a profile without negative values has its highest local maxima. Its ends count."""
    padded = np.r_[-1.0, profile, -1.0]
    peaks = np.flatnonzero((profile >= padded[:-2]) & (profile > padded[2:]))
    return peaks[np.argsort(-profile[peaks])][:count]


def spectral_peak(matrices: Array) -> float:
    """The largest spectral norm in a stack of matrices."""
    frobenius = np.sqrt((matrices.real**2 + matrices.imag**2).sum(axis=(1, 2)))
    if min(matrices.shape[1:]) <= 1:
        return float(frobenius.max())
    best = np.linalg.norm(matrices[np.argmax(frobenius)], 2)
    if not best:
        return 0.0
    rivals = matrices[frobenius > best] / best
    # The Frobenius norm of (MᴴM)² is a closer bound, and far cheaper than singular values.
    rivals = rivals if rivals.shape[1] >= rivals.shape[2] else rivals.transpose(0, 2, 1)
    squares = rivals.conj().transpose(0, 2, 1) @ rivals
    rivals = rivals[np.linalg.norm(squares @ squares, axis=(1, 2)) > 1]
    return float(best * np.linalg.norm(rivals, 2, (1, 2)).max(initial=1.0))
