"""Boundary conditions that finite-element programs leave in the matrices. All of it is collective.

A fixed state comes as a Dirichlet row, as an empty row, or as a penalty.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.parameters.affine import Point
from pbt_mpi.systems.layout import differential
from pbt_mpi.systems.parts import FirstOrder, SecondOrder, Stated, transposed
from pbt_mpi.systems.preparation import fields
from pbt_mpi.systems.preparation.cleaning import drop_constant_pressure, occupied_rows, submatrix
from pbt_mpi.systems.preparation.penalties import Penalties, unfelt
from pbt_mpi.systems.preparation.triangles import refuse_stored_triangles
from pbt_mpi.systems.registry import Candidate


def without_fixed_states(candidate: Candidate) -> Candidate:
    """Without Dirichlet rows and empty rows, which changes no transfer function."""
    parts, center = candidate.parts, candidate.center
    # The last row of a stored triangle would pass for a Dirichlet row.
    refuse_stored_triangles(parts, candidate.notes)
    growing = _growing(parts, center)
    dirichlet, empty = _dirichlet_rows(parts, center, growing), _empty_rows(parts)
    keep = ~(dirichlet | empty)
    if keep.all() or not keep.any():
        return candidate
    kinds = {
        "that stay zero (Dirichlet rows)": dirichlet,
        "with empty equations (fixed by a boundary condition)": empty,
    }
    for kind, rows in kinds.items():
        if rows.any():
            note = f"{np.count_nonzero(rows)} states {kind} were removed"
            if unstable := np.count_nonzero(rows & growing):
                note += f"; {unstable} of them would be unstable if they did not start at zero"
            candidate.notes.append(note)
    if empty.any():
        candidate.given.leave_out(np.flatnonzero(empty), np.flatnonzero(empty))
    return _cut(candidate, keep, keep)


def without_penalised_states(candidate: Candidate, penalties: Penalties) -> Candidate:
    """Without those that the ports do not feel. What that changes is not proved to be small."""
    equations, states = candidate.places
    in_given = penalties._replace(
        equations=equations[penalties.equations], states=states[penalties.states]
    )
    gone = unfelt(candidate.given, in_given, candidate.scope.band)
    if not 0 < len(gone.states) < len(states):
        return candidate
    candidate.notes.append(f"{len(gone.states)} states that a penalty holds at zero were removed")
    candidate = _cut(candidate, ~np.isin(equations, gone.equations), ~np.isin(states, gone.states))
    return replace(candidate, removed_rates=gone.rates)


def without_constant_pressure(blocks: Stated, candidate: Candidate) -> Stated:
    """`blocks` are the candidate's parts, or what was found in them."""
    in_blocks = candidate.parts.G is not None
    fixed = drop_constant_pressure(blocks, candidate.precision("G" if in_blocks else "A"))
    if fixed is not blocks:
        candidate.notes.append("the constant pressure is in the kernel of G: one value was fixed")
        last = [-1, -1]
        if not in_blocks:
            masks = differential(candidate.first_order)
            last = [int(own[~mask][-1]) for own, mask in zip(candidate.places, masks, strict=True)]
        candidate.given.leave_out(*last)
    return fixed


def _cut(candidate: Candidate, equations: Array, states: Array) -> Candidate:
    parts = candidate.parts
    cuts = dict.fromkeys(parts.squares, partial(submatrix, rows=equations, columns=states))
    cuts |= dict.fromkeys(("B", "G"), partial(submatrix, rows=equations, columns=None))
    cuts |= dict.fromkeys(("Ct", "Cvt", "origin"), partial(submatrix, rows=states, columns=None))
    kept = candidate.places[0][equations], candidate.places[1][states]
    strategy = candidate.backend.strategy
    if strategy.dissection is not None:
        strategy.dissection = strategy.dissection[states]
    return replace(candidate, parts=parts.changed(**cuts), kept=kept)


def _growing(parts: FirstOrder | SecondOrder, center: Point) -> Array:
    """The states whose diagonal entries alone give a pole right of the axis."""
    signs = np.sign(fields.diagonals(parts, center))
    if isinstance(parts, FirstOrder):
        return signs[0] * signs[1] > 0
    return (signs.min(axis=0) < 0) & (signs.max(axis=0) > 0)


def _dirichlet_rows(parts: FirstOrder | SecondOrder, center: Point, growing: Array) -> Array:
    """The states whose equation involves only themselves and no input."""
    coupled = occupied_rows(parts.squares.values(), off_diagonal=True)
    coupled |= occupied_rows(form for form in (parts.B, parts.G) if form)
    diagonals = fields.diagonals(parts, center)
    alone = ~coupled & diagonals.any(axis=0)
    if isinstance(parts, FirstOrder):
        # Equal diagonals mark a boundary row. Other growing modes are the system's own.
        return alone & ~(growing & (diagonals[0] != diagonals[1]))
    return alone


def _empty_rows(parts: FirstOrder | SecondOrder) -> Array:
    """The states without an equation, where row k can be trusted to belong to state k."""
    squares = list(parts.squares.values())
    empty = ~occupied_rows([*squares, *([parts.G] if parts.G else [])])
    if not empty.any():
        return empty
    if (empty & occupied_rows(map(transposed, squares))).any():
        # Programs that clear only the row leave the rest with a symmetric pattern.
        rest = [term.take(~empty, ~empty) for form in squares for term in form.values()]
        if not all(map(_has_symmetric_pattern, rest)):
            return np.zeros_like(empty)
    if (driven := np.flatnonzero(empty & occupied_rows([parts.B]))).size:
        raise InputError(
            f"the pencil is singular: equation {driven[0] + 1} is empty but for an input. If that "
            "state is fixed by a boundary condition, clear its row of B too"
        )
    return empty


def _has_symmetric_pattern(term: RowMatrix) -> bool:
    return not term.backend.comm.any(((term.local != 0) != (term.T.local != 0)).nnz)
