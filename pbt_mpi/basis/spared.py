"""One term of A whose residual coordinates need no solve.

V itself represents S̄V = −Σ θ̄_k (A_k + A_kᵀ) V / 2. So the coordinates of any one product in that
sum follow from those of V and of the others.
"""

from collections.abc import Callable

from pbt_mpi.arrays import Array
from pbt_mpi.basis.residuals import Key
from pbt_mpi.parameters.affine import Affine, Point

# Under this key the residuals hold V as the representer of S̄V.
BASIS: Key = ("S", ())


class SparedTerm:
    """The term that is largest at the centre, so that the others' errors are not magnified."""

    def __init__(self, A: Affine, center: Point) -> None:
        """Collective."""
        weights: dict[Key, float] = {BASIS: 1.0}
        for c, term in A.items():
            names = ("A",) if term.symmetric else ("A", "At")
            weights |= {(name, c): center.value(c) / len(names) for name in names}
        team = A.first.backend.team
        sizes = {c: abs(center.value(c)) * team.sum(X.row_sums.sum()) for c, X in A.items()}
        largest = max(sizes, key=sizes.__getitem__)
        self.key: Key = ("A" if A[largest].symmetric else "At", largest)
        own = weights.pop(self.key)
        self._weights = {key: -weight / own for key, weight in weights.items()}

    def coordinates(self, of: Callable[[Key], Array]) -> Array:
        return sum(weight * of(key) for key, weight in self._weights.items())

    def missed(self, of: Callable[[Key], Array]) -> Array:
        return sum(abs(weight) * of(key) for key, weight in self._weights.items())
