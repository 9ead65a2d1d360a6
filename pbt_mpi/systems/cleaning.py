"""Removing what finite-element codes leave in, without changing the transfer function.

Every function is collective.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.parallel.matrix import RowMatrix
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.systems.assembly import without_zeros
from pbt_mpi.systems.system import Parts

_ROUNDING = 1e-11


def submatrix(form: Affine, rows: Array | None, columns: Array | None) -> Affine:
    return without_zeros(form.map(lambda term: term.take(rows, columns)))


def occupied_rows(forms: Iterable[Affine], off_diagonal: bool = False) -> Array:
    """A whole mask of the rows in which some term has an entry."""
    terms = [term for form in forms for term in form.values()]
    counts = sum(np.diff(t.local.indptr) - (off_diagonal and t.diagonal() != 0) * 1 for t in terms)
    return terms[0].backend.team.join(np.asarray(counts) > 0)


def drop_dirichlet_states(parts: Parts, squares: Sequence[str], center: Point) -> tuple[Parts, int]:
    """Drop each state whose equation involves only itself and no input, so that it stays zero."""
    team = parts["B"].first.backend.team
    matrices = [parts[name] for name in squares]
    coupled = occupied_rows(matrices, off_diagonal=True)
    coupled |= occupied_rows(parts[name] for name in ("B", "G") if name in parts)
    diagonals = [team.join(form.map(RowMatrix.diagonal).at(center)) for form in matrices]
    keep = coupled | ~np.any(diagonals, axis=0)
    if len(squares) == 2:
        # Equal diagonals mark a boundary row. Other growing modes are kept, to be refused.
        keep |= (diagonals[0] * diagonals[1] > 0) & (diagonals[0] != diagonals[1])
    if keep.all() or not keep.any():
        return parts, 0
    kept = {
        name: submatrix(parts[name], keep, keep if name in squares else None)
        for name in (*squares, "B", "Ct", "G")
        if name in parts
    }
    return parts | kept, int(np.count_nonzero(~keep))


def drop_constant_pressure(parts: Parts) -> tuple[Parts, bool]:
    """Fix the last multiplier if G annihilates the constant one."""
    if "G" not in parts or not _rows_sum_to_zero(parts["G"]):
        return parts, False
    count = parts["G"].first.shape[1]
    keep = np.arange(count) < count - 1
    if not keep.any():
        raise InputError("G is zero")
    parts = parts | {"G": submatrix(parts["G"], None, keep)}
    for name, role in (("B2", "B2 changes the total mass"), ("C2t", "C2 observes it")):
        if name in parts:
            if not _rows_sum_to_zero(parts[name].map(lambda term: term.T)):
                raise InputError(
                    f"the pencil is singular: the constant pressure is in the kernel of G, and "
                    f"{role}. Fix one pressure value"
                )
            parts[name] = submatrix(parts[name], keep, None)
    return parts, True


def symmetrized(form: Affine) -> tuple[Affine, float]:
    """Make the terms symmetric that are so to rounding. Returns the largest relative change."""
    result, largest = Affine(), 0.0
    for coefficient, term in form.items():
        team = term.backend.team
        sums = team.join(term.row_sums + term.T.row_sums) / 2
        weights = 1 / np.sqrt(np.where(sums > 0, sums, 1.0))
        change = team.largest((term + term.T * -1.0).scaled(weights, weights).row_sums)
        result[coefficient] = term if change > _ROUNDING else term.symmetric_part()
        largest = max(largest, 0.0 if change > _ROUNDING else change)
    return result, largest


def is_symmetric(form: Affine) -> bool:
    return all(term.symmetric for term in form.values())


def transpose_factor(lower: Affine, upper: Affine) -> float | None:
    """The c with lower = c · upperᵀ up to rounding, if there is one."""
    if lower.keys() != upper.keys() or upper.first.is_zero:
        return None
    key, team = next(iter(upper)), upper.first.backend.team
    overlap = float(team.sum(lower[key].local.multiply(upper[key].T.local).sum()))
    factor = overlap / float(team.sum(np.sum(upper[key].local.data ** 2)))
    for coefficient, term in lower.items():
        defect = term + upper[coefficient].T * -factor
        if team.any(defect.row_sums > 1e-13 * term.row_sums):
            return None
    return factor or None


def _rows_sum_to_zero(form: Affine) -> bool:
    return not any(
        term.backend.team.any(
            np.abs(term.local @ np.ones(term.shape[1]))
            > _ROUNDING * (term.row_sums + 1e-3 * term.largest())
        )
        for term in form.values()
    )
