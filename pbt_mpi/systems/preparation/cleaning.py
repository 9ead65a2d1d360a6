"""Removing what finite-element codes leave in, without changing the transfer function.

Every function is collective.
"""

from collections.abc import Iterable
from functools import partial

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.linalg.matrix import ASSEMBLY_ROUNDING, RowMatrix
from pbt_mpi.parameters.affine import Affine
from pbt_mpi.systems.parts import Stated, transposed
from pbt_mpi.systems.preparation.assembly import without_zeros

# A block counts as a multiple of another's transpose only if no digit that matters differs.
_SAME_BLOCK = 1e-13
# Rows far smaller than the largest are judged as if they had this share of it.
_SMALL_ROW = 1e-3


def submatrix(form: Affine, rows: Array | None, columns: Array | None) -> Affine:
    return without_zeros(form.map(lambda term: term.take(rows, columns)))


def occupied_rows(forms: Iterable[Affine], off_diagonal: bool = False) -> Array:
    """A whole mask of the rows in which some term has an entry."""
    terms = [term for form in forms for term in form.values()]
    counts = sum(np.diff(t.local.indptr) - (off_diagonal and t.diagonal() != 0) * 1 for t in terms)
    return terms[0].backend.comm.join(np.asarray(counts) > 0)


def drop_constant_pressure(parts: Stated, precision: float) -> Stated:
    """Fix the last multiplier if G annihilates the constant one, to the digits that it has."""
    sums_to_zero = partial(_has_zero_row_sums, max(ASSEMBLY_ROUNDING, precision))
    if parts.G is None or not sums_to_zero(parts.G):
        return parts
    weights = _state_weights(next(iter(parts.squares.values())))
    if not sums_to_zero(parts.G.map(lambda term: term.scaled(weights, None))):
        return parts
    count = parts.G.first.shape[1]
    keep = np.arange(count) < count - 1
    if not keep.any():
        raise InputError("G is zero")

    def without_last(role: str, port: Affine) -> Affine:
        if not sums_to_zero(transposed(port)):
            raise InputError(
                f"the pencil is singular: the constant pressure is in the kernel of G, and "
                f"{role}. Fix one pressure value"
            )
        return submatrix(port, keep, None)

    return parts.changed(
        G=partial(submatrix, rows=None, columns=keep),
        B2=partial(without_last, "B2 changes the total mass"),
        C2t=partial(without_last, "C2 observes it"),
    )


def fully_constrained(parts: Stated) -> bool:
    return parts.G is not None and parts.G.first.shape[0] == parts.G.first.shape[1]


def symmetrized(parts: Stated) -> tuple[Stated, float]:
    """Make the terms symmetric that are so to rounding. Returns the largest relative change."""
    changes = [0.0]

    def tidy(term: RowMatrix) -> RowMatrix:
        if term.symmetric:
            return term
        comm = term.backend.comm
        sums = comm.join(term.row_sums + term.T.row_sums) / 2
        weights = 1 / np.sqrt(np.where(sums > 0, sums, 1.0))
        change = comm.largest((term + term.T * -1.0).scaled(weights, weights).row_sums)
        if change > ASSEMBLY_ROUNDING:
            return term
        changes.append(change)
        return term.symmetric_part()

    return parts.changed(**dict.fromkeys(parts.squares, lambda form: form.map(tidy))), max(changes)


def is_symmetric(form: Affine) -> bool:
    return all(term.symmetric for term in form.values())


def transpose_factor(lower: Affine, upper: Affine, mass: Affine) -> tuple[float, float] | None:
    """The c with lower = c · upperᵀ up to rounding, if there is one, and the relative defect."""
    if lower.keys() != upper.keys() or upper.first.is_zero:
        return None
    key, comm = next(iter(upper)), upper.first.backend.comm
    overlap = float(comm.sum(lower[key].local.multiply(upper[key].T.local).sum()))
    factor = overlap / float(comm.sum(np.sum(upper[key].local.data ** 2)))
    # A factor such as −1 is meant exactly.
    factor = min(float(f"{factor:.12g}"), factor, key=lambda c: _defect(lower, upper, c, mass))
    defect = _defect(lower, upper, factor, mass)
    return (factor, defect) if factor and defect <= _SAME_BLOCK else None


def _defect(lower: Affine, upper: Affine, factor: float, mass: Affine) -> float:
    """The largest in any row, in the user's units and without the states' own."""
    comm, defects = upper.first.backend.comm, []
    for coefficient, term in lower.items():
        difference = term + upper[coefficient].T * -factor
        for weights in (None, _state_weights(mass)):
            missed, whole = (X.scaled(None, weights).row_sums for X in (difference, term))
            defects.append(comm.largest(missed / np.maximum(whole, 1e-300)))
    return max(defects)


def _state_weights(mass: Affine) -> Array:
    """They take the units out of each state, whose entries may otherwise pass for rounding."""
    diagonal = mass.first.backend.comm.join(sum(np.abs(term.diagonal()) for term in mass.values()))
    return np.where(diagonal > 0, diagonal, diagonal.max() or 1.0) ** -0.5


def _has_zero_row_sums(tolerance: float, form: Affine) -> bool:
    return not any(
        term.backend.comm.any(
            np.abs(term.local @ np.ones(term.shape[1]))
            > tolerance * (term.row_sums + _SMALL_ROW * term.largest())
        )
        for term in form.values()
    )
