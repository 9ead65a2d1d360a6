"""Small systems with their constraints eliminated, and true H∞ errors. NumPy and SciPy only."""

import numpy as np
import scipy.linalg


class Reference:
    """H(s) = C (Σ tᵏ pencil[k])⁻¹ B + M0 + t M1 with t = s / rate, on a basis N of ker Gᵀ."""

    def __init__(self, matrices, rate=1.0):
        B, C, G = matrices["B"], matrices["C"], matrices.get("G")
        self.rate, self.N = rate, np.eye(len(B)) if G is None else scipy.linalg.null_space(G.T)
        self.M0, self.M1 = np.zeros((2, len(C), B.shape[1]))
        if "M" in matrices:
            pencil = [matrices[name] for name in "KDM"]
        else:
            E, A = matrices.get("E", np.eye(len(B))), matrices["A"]
            pencil, self.M0 = [-A, E], self.M0 + matrices.get("D", 0.0)
            if G is not None:
                # x = N ξ − lift B2 u, and λ = liftᵀ (E ẋ − A x − B u).
                lift = np.linalg.pinv(G.T)
                lift -= self.N @ np.linalg.solve(self.N.T @ E @ self.N, self.N.T @ E @ lift)
                right = lift @ matrices.get("B2", np.zeros((G.shape[1], B.shape[1])))
                left = matrices.get("C2", np.zeros((len(C), G.shape[1]))) @ lift.T
                B = B - A @ right
                self.M0, self.M1 = self.M0 - C @ right - left @ B, -left @ E @ right
                C = C - left @ A
        self.pencil = [self.N.T @ X @ self.N for X in pencil]
        self.B, self.C = self.N.T @ B, C @ self.N

    def poles(self):
        *lower, leading = self.pencil
        companion = np.eye(len(lower) * len(leading), k=len(leading))
        companion[-len(leading) :] = -np.linalg.solve(leading, np.hstack(lower))
        return self.rate * np.linalg.eigvals(companion)

    def proper_response(self, frequencies):
        return self.C @ _states(self.pencil, self.B, frequencies / self.rate) + self.M0

    def slope_error(self, reduced):
        slope = self.rate * sum(reduced.markov_parameters()[1:])
        return np.linalg.norm(slope - self.M1) / (np.linalg.norm(self.M1) or 1.0)


def _states(pencil, B, frequencies):
    s = 1j * frequencies[:, None, None]
    matrices = pencil[-1]
    for X in pencil[-2::-1]:
        matrices = s * matrices + X
    return np.linalg.solve(matrices, np.broadcast_to(B, (len(s), *B.shape)))


def reduced_proper_response(reduced, frequencies):
    A, B, C = reduced.differential_part()
    return C @ _states([-A, np.eye(len(A))], B, frequencies) + reduced.markov_parameters()[0]


def supremum(function, poles, peaks=4, rounds=5):
    """The peak over ω ≥ 0: a grid with every resonance, refined around its highest maxima."""
    low, high = np.abs(poles).min() / 30, np.abs(poles).max() * 30
    sharp = poles[poles.imag > np.abs(poles.real)]
    resonances = sharp.imag[:, None] + np.abs(sharp.real)[:, None] * np.array([-1.0, 0.0, 1.0])
    spread = np.geomspace(low, high, int(12 * np.log10(high / low)))
    grid = np.unique(np.r_[0.0, spread, 1e6 * high, resonances.ravel()])
    values = function(grid)
    padded = np.r_[0.0, values, 0.0]
    maxima = np.flatnonzero((values >= padded[:-2]) & (values >= padded[2:]))
    best = values.max()
    for k in maxima[np.argsort(-values[maxima])][:peaks]:
        left, middle, right = grid[np.clip([k - 1, k, k + 1], 0, len(grid) - 1)]
        for _ in range(rounds):
            local = np.r_[np.linspace(left, middle, 4), np.linspace(middle, right, 4)[1:]]
            found = function(local[1:-1])
            best, j = max(best, found.max()), found.argmax()
            left, middle, right = local[j : j + 3]
    return float(best)


def hinf_error(reference, reduced):
    def error(frequencies):
        full = reference.proper_response(frequencies)
        return np.linalg.norm(full - reduced_proper_response(reduced, frequencies), 2, (1, 2))

    reduced_poles = np.linalg.eigvals(reduced.differential_part()[0])
    return supremum(error, np.r_[reference.poles(), reduced_poles])
