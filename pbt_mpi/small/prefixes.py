"""The first vectors of a large basis, which serve the easier parameters at far less cost.

The bound holds on any subspace, and the greedy adds vectors by falling importance. So a parameter
takes the shortest prefix that meets the tolerance, and keeps it however the basis grows.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.small.galerkin import AffineGalerkin, Side, Symmetry, distinct
from pbt_mpi.small.magnitudes import BY_COLUMN

# From these sizes on, a decomposition costs more than a failed try with a prefix.
_LARGE, _LARGE_IF_SYMMETRIC = 200, 500
# Each try takes this many times more vectors than the last, and so costs about three times as much.
_GROWTH = 1.4
_SHORTEST = 24


@dataclass(frozen=True)
class Prefixes:
    """How many vectors met the `tolerance` at each test parameter."""

    points: Array
    sizes: Array
    tolerance: float

    def near(self, mu: Array) -> int:
        """The size at the nearest test parameter, going by rank so that no scale matters."""
        ranks = np.argsort(np.argsort(np.vstack([mu, self.points]), axis=0, kind="stable"), axis=0)
        return int(self.sizes[np.sum((ranks[1:] - ranks[0]) ** 2, axis=1).argmin()])


def is_large(size: int, symmetry: Symmetry) -> bool:
    return size >= (_LARGE_IF_SYMMETRIC if symmetry is Symmetry.BOTH else _LARGE)


def longer(size: int) -> int:
    return int(_GROWTH * size)


def tries(first: int, whole: int) -> Iterator[int]:
    """Sizes from `first` on. The last is the `whole` basis."""
    size = max(first, _SHORTEST)
    while size < whole:
        yield size
        size = longer(size) if longer(longer(size)) <= longer(whole) else whole
    yield whole


def leading(galerkin: AffineGalerkin, size: int) -> AffineGalerkin:
    """On the first vectors, and without the coordinates that only later ones have."""
    if size == galerkin.size:
        return galerkin
    sides = galerkin.primal, galerkin.dual
    forms = distinct(sides[0].E, sides[1].E) + distinct(sides[0].A, sides[1].A)
    used = [X[:, :size] for form in forms for X in form.values()]
    used += [X for side in sides for X in side.B.values()]
    rows = max(int(np.flatnonzero(X.any(axis=1)).max(initial=0)) + 1 for X in used)
    # A form that both sides share stays one.
    cut = {id(form): form.map(lambda X: np.ascontiguousarray(X[:rows, :size])) for form in forms}
    primal, dual = (Side(cut[id(s.E)], cut[id(s.A)], s.B.map(lambda X: X[:rows])) for s in sides)
    sizes, pieces = galerkin.magnitudes, galerkin.pieces
    by_column = {name: getattr(sizes, name).map(lambda X: X[:size]) for name in BY_COLUMN}
    return replace(
        galerkin,
        E=galerkin.E.map(lambda X: X[:size, :size].copy()),
        A=galerkin.A.map(lambda X: X[:size, :size].copy()),
        B=galerkin.B.map(lambda X: X[:size]),
        Ct=galerkin.Ct.map(lambda X: X[:size]),
        primal=primal,
        dual=dual,
        magnitudes=replace(sizes, **by_column),
        metric=None,
        pieces=pieces and replace(pieces, grams=pieces.grams[:, :rows, :rows]),
    )
