"""ADI on one side, which keeps only its residual and what the other side's ports see.

Sizes are in the norm of the dissipation S or in its dual. D is a diagonal with
|x|ᵀ|A||y| ≤ ‖x‖_D ‖y‖_D, and κ the largest ‖x‖²_D / ‖x‖²_S. Every method is collective.
"""

from functools import cached_property, lru_cache

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.compensated import SplitMatrix
from pbt_mpi.linalg.solver import join_columns
from pbt_mpi.lti.rounding import LEAST_UNIT
from pbt_mpi.projections.bases.images import Scales
from pbt_mpi.systems.preparation.scaling import power_of_two
from pbt_mpi.systems.registry import Structure
from pbt_mpi.systems.system import ShiftedSolver

# The proof: the power method approaches κ from below.
_POWER_STEPS, _POWER_MARGIN = 4, 1.25
_MOST_CORRECTIONS = 2


class Iteration:
    """On the inputs or, if they are fewer, on the outputs."""

    def __init__(self, structure: Structure) -> None:
        system, self._norm = structure.system, structure.norm
        self._comm, center = system.backend.comm, system.center
        E, A, *ports = (form.at(center) for form in (system.E, system.A, system.B, system.Ct))
        self._dual = ports[1].shape[1] < ports[0].shape[1]
        self._E, self._A = E, A.T if self._dual else A
        self.residual, self._observed = ports[::-1] if self._dual else ports
        self._unit = LEAST_UNIT + system.settings.asymmetry

        self._scales = Scales(self._norm)
        self._diagonal = self._scales.dominating_diagonal(A)
        self._reciprocals = 1 / self._diagonal
        # With these weights, ‖V‖ bounds |E||V| in the dual of D.
        self._mass_weights = (abs(E) @ (E.row_sums / self._diagonal)[:, None])[:, 0]
        static = self._norm.riesz_of_ports(both := join_columns(ports))
        gram, count = self._comm.dot(static, both), ports[0].shape[1]
        norms = _root(gram[:count, :count]), _root(gram[count:, count:])
        self.driven, self.seen = norms[::-1] if self._dual else norms
        self.time_constant, cancellation, self.skewness = self._extremes(static, gram)
        self._cancellation = _POWER_MARGIN * cancellation
        # That of the system with −S in the place of A.
        self.static_gain = float(np.linalg.norm(gram[:count, count:], 2))

        # For each step its rate, and its coefficient in the series.
        self.rates: list[float] = []
        self.coefficients: list[Array] = []
        # What rounding may add to the series' error. It starts with the last bits of A.
        changed = system.settings.asymmetry * self._cancellation
        self.rounding = changed * self.driven * self.seen

    def advance(self, rates: Array, solve: ShiftedSolver, budget: float) -> None:
        """One step for each of the `rates`, which `solve` has as −p.

        Solutions are corrected while their defects would add more than `budget` to the error.
        """
        W, count = self.residual, self.residual.shape[1]
        to_series, to_residual = _step_weights(tuple(rates))
        transposed_from = 0 if self._dual else count
        states = solve([W] * len(rates), transposed_from)
        # No frequency gives a solution more weight than this.
        weights = self.seen * np.abs(to_residual) / rates
        steps = list(map(self._plain, states, rates))
        for _ in range(_MOST_CORRECTIONS):
            if not self._comm.any(weights @ [defect for _, defect in steps] > budget):
                break
            exact = [self._exact_defect(V, q) for V, q in zip(states, rates, strict=True)]
            changes = solve([defect for defect, _ in exact], transposed_from)
            states = [V - change for V, change in zip(states, changes, strict=True)]
            steps = list(map(self._corrected, states, rates, changes, exact))
        self.rounding += float(weights @ [defect for _, defect in steps])
        self.residual = sum(
            (c * image for c, (image, _) in zip(to_residual, steps, strict=True)), W
        )
        outputs = self._comm.sum([self._observed.T @ V for V in states])
        self.coefficients += [
            *np.einsum("jk,kpm->jmp" if self._dual else "jk,kpm->jpm", to_series, outputs)
        ]
        self.rates += rates.tolist()

    def remainder(self) -> float:
        """A bound on the rest of the series."""
        gram = self._comm.dot(self._norm.riesz(self.residual), self.residual)
        # The norm itself is only known to within its own rounding.
        doubt = (self._unit + self._norm.backward_error) * self._cancellation
        return (1 + doubt) * self.seen * _root(gram)

    def _plain(self, V: Array, rate: float) -> tuple[Array, float]:
        """E V, and a bound on the defect of (A − qE)V = W and of the next residual."""
        image, squares = self._E @ V, np.square(V)
        defect = self._A @ V
        defect -= rate * image
        defect -= self.residual
        length, mass = self._lengths(squares)
        rounded = length + rate * mass
        return image, self._in_dual(self._size(defect) + self._unit * rounded)

    def _exact_defect(self, V: Array, rate: float) -> tuple[Array, float]:
        """With the size of what was rounded in the product with A."""
        image, rounded = self._split.times(V)
        return image - rate * (self._E @ V) - self.residual, self._size(rounded)

    def _corrected(
        self, V: Array, rate: float, change: Array, exact: tuple[Array, float]
    ) -> tuple[Array, float]:
        """`_plain` for a V from which `change` has just been taken."""
        defect = exact[0] - (self._A @ change - rate * (self._E @ change))
        (length, mass), (changed, changed_mass) = (self._lengths(X**2) for X in (V, change))
        rounded = exact[1] + changed + rate * (mass + changed_mass) + self._size(self.residual)
        # V's own last bits are no worse in the norm of S than in that of D.
        stored = self._unit * (1 + self.skewness) * length
        measured = self._in_dual(self._size(defect) + self._unit * rounded)
        return self._E @ V, measured + stored

    def _lengths(self, squares: Array) -> Array:
        """Bounds on |A||V| and on |E||V|, in the dual of D."""
        local = (self._diagonal @ squares).sum(), (self._mass_weights @ squares).sum()
        return np.sqrt(self._comm.sum(np.array(local)))

    def _size(self, functionals: Array) -> float:
        """In the dual of D."""
        return float(self._comm.sum((self._reciprocals @ np.square(functionals)).sum())) ** 0.5

    def _in_dual(self, size: float) -> float:
        return float(self._cancellation**0.5 * size)

    @cached_property
    def _split(self) -> SplitMatrix:
        return SplitMatrix(self._A, power_of_two(self._scales.whole))

    def _extremes(self, static: Array, gram: Array) -> list[float]:
        """The norms of S⁻¹E, S⁻¹D and S⁻¹(A − Aᵀ)/2, by the power method from ports and noise."""
        norm, A, diagonal = self._norm, self._A, self._diagonal[:, None]
        operators = [self._E.__matmul__, diagonal.__mul__]
        if not A.symmetric:
            operators.append(((A + A.T * -1.0) * 0.5).__matmul__)
        noise = norm.riesz(diagonal**0.5 * norm.backend.random(norm.size, 1))
        lengths = np.sqrt(np.abs(gram.diagonal()))
        mix = np.random.default_rng(0).uniform(1, 2, len(gram)) / np.where(lengths, lengths, np.inf)
        start = noise / norm.column_norms(noise) + static @ mix[:, None]
        block, growth = np.repeat(start, len(operators), axis=1), norm.column_norms(start)
        for _ in range(_POWER_STEPS):
            block = block / np.where(growth > 0, growth, 1.0)
            images = join_columns([apply(block[:, [k]]) for k, apply in enumerate(operators)])
            block = norm.riesz(images)
            growth = np.sqrt(np.abs(self._comm.dot(block, images).diagonal()))
        return [*growth.tolist(), 0.0][:3]


def _root(gram: Array) -> float:
    """The largest norm among unit combinations of the columns that have this Gram matrix."""
    return float(np.linalg.norm(gram, 2)) ** 0.5


@lru_cache
def _step_weights(shifts: tuple[float, ...]) -> tuple[Array, Array]:
    """Partial fractions, which turn solves with one residual into steps that follow each other.

    From those solutions to the factor of each function of the cascade, and to what E must add to
    the residual. Every entry is a plain product, and so exact to its last bits.
    """
    rates = np.array(shifts)
    sums, gaps = rates + rates[:, None], rates - rates[:, None]
    np.fill_diagonal(gaps, 1.0)
    earlier = np.cumprod(np.vstack([np.ones(len(rates)), sums[:-1]]) / gaps, axis=0)
    steps = np.tril(earlier)
    return -np.sqrt(2 * rates)[:, None] * steps, 2 * rates @ steps
