"""A second physical field beside the displacements of a mechanical system. All is collective.

Pressures are coupled one way in K and the other way in M. A velocity potential or an electric one
comes with negative diagonals, which make the matrices symmetric. Either way a projection keeps the
system's form, and so its stability, if each basis vector lies within one field.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.parameters.affine import Point
from pbt_mpi.systems.parts import FirstOrder, SecondOrder
from pbt_mpi.systems.preparation.cleaning import is_symmetric, occupied_rows
from pbt_mpi.systems.preparation.scaling import power_of_two, scaled_by, sizes_at


def second_field(parts: SecondOrder, center: Point) -> Array | None:
    """A whole mask of its unknowns, if there is one."""
    M, _, K = diagonals(parts, center)
    field = (M <= 0) & (K < 0)
    if not field.any() and not (is_symmetric(parts.M) or is_symmetric(parts.K)):
        field = _pressures(*(form.at(center) for form in parts.squares.values()))
    constrained = parts.G is not None and occupied_rows([parts.G])[field].any()
    return field if field.any() and not (field.all() or constrained) else None


def diagonals(parts: FirstOrder | SecondOrder, center: Point) -> Array:
    """Those of M, D and K, or of E and A, whole."""
    join = parts.B.first.backend.comm.join
    return np.array([join(X.map(RowMatrix.diagonal).at(center)) for X in parts.squares.values()])


def within_fields(matrix: RowMatrix, field: Array | None) -> RowMatrix:
    """Its symmetric part, without what couples the fields."""
    if field is not None:
        matrix = matrix.scaled(field, field) + matrix.scaled(~field, ~field)
    return matrix.symmetric_part()


def balanced(parts: SecondOrder, center: Point, field: Array, rate: float) -> SecondOrder:
    """With positive diagonals, and in units in which both couplings have one size at this rate."""
    sizes = sizes_at([form.at(center) for form in parts.powers], rate)
    into, out_of = (sizes.scaled(rows, ~rows).largest() for rows in (field, ~field))
    factor = float(power_of_two(np.sqrt(out_of / into))) if into else 1.0
    negative = diagonals(parts, center)[2] < 0
    rows = np.where(field, np.where(negative, -factor, factor), 1.0)
    columns = np.where(field, 1 / factor, 1.0)
    scales = dict.fromkeys(parts.squares, (rows, columns)) | {"units": (columns, columns)}
    ports = {"B": rows} | dict.fromkeys(("Ct", "Cvt", "origin"), columns)
    return parts.changed(
        **{name: scaled_by(*both) for name, both in scales.items()},
        **{name: scaled_by(left) for name, left in ports.items()},
    )


def _pressures(M: RowMatrix, D: RowMatrix, K: RowMatrix) -> Array:
    """The parts of the mesh that M drives from outside, if K leads only out of them."""
    labels = _components(sum(X.local.multiply(X.T.local) != 0 for X in (M, D, K)), M)
    rows, columns, _ = M.entries()
    driven = np.zeros(len(labels))
    driven[labels[rows[labels[rows] != labels[columns]]]] = 1
    field = (M.backend.comm.max(driven) > 0)[labels]
    one_way = K.scaled(field, ~field).is_zero and M.scaled(~field, field).is_zero
    return field & one_way


def _components(links: sp.spmatrix, like: RowMatrix) -> Array:
    """For each unknown, the least one that it is linked with. `links` are this rank's rows."""
    size, comm, own = like.shape[0], like.backend.comm, sp.coo_matrix(links)
    graph = sp.coo_matrix((own.data, (own.row + like.rows.start, own.col)), like.shape)
    pieces, labels = connected_components(graph, directed=False)[1], np.arange(size)
    while True:
        least = np.full(size, size)
        np.minimum.at(least, pieces, labels)
        merged = np.asarray(-comm.max(-least[pieces]), int)
        if np.array_equal(merged, labels):
            return labels
        labels = merged
