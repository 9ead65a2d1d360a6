"""Refusing singular pencils and unstable systems. Every function is collective."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np

from pbt_mpi.errors import InputError, NumericalError
from pbt_mpi.linalg.backend import SingularMatrix
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.operators import inverse
from pbt_mpi.parameters.affine import Point

# A matrix whose rows have norm 1 is singular to working precision if its inverse exceeds this.
_SINGULAR_GROWTH = 1e13
# Dependent constraints miss a random right side by its own size, independent ones by rounding.
_CONSTRAINT_DEFECT = 1e-6


class DependentConstraints(InputError):
    """G lacks full column rank."""


def probe_points(center: Point, corners: int = 8) -> list[Point]:
    """The centre, some corners, and two points that are special in no way."""
    domain, generator = center.domain, np.random.default_rng(0)
    if not domain.dimension:
        return [center]
    others = np.vstack([domain.corners(corners, generator), domain.sample(2, generator)])
    return [center, *(Point(domain, mu) for mu in others)]


@contextmanager
def same_structure(point: Point) -> Iterator[None]:
    """Explain a singular matrix in the block, which was regular at the centre."""
    try:
        yield
    except (SingularMatrix, DependentConstraints) as error:
        raise NumericalError(
            f"the system changes its structure{point.place}: E, G or the algebraic block of A "
            "loses rank there. Leave that parameter out of the domain"
        ) from error


def is_regular(matrix: RowMatrix, precision: float = 0.0) -> bool:
    """Whether it is invertible to the `precision` of its entries, whatever its rows' scales."""
    comm = matrix.backend.comm
    sums = comm.join(matrix.row_sums)
    if not sums.all():
        return False
    with matrix.backend.scope() as backend:
        scaled = matrix.on(backend).scaled(1 / sums, None)
        probe = backend.random(matrix.shape[0], 1)
        try:
            solve = inverse(backend, scaled)
            solution = solve @ probe
        except SingularMatrix:
            return False
        if not comm.norm(solution) < _SINGULAR_GROWTH * comm.norm(probe):
            return False
        # A second solve shows the inverse's norm, however few modes share it.
        return not precision or precision * comm.norm(solve.T @ solution) < comm.norm(solution)


def is_regular_mass(E: RowMatrix, precision: float) -> bool:
    """Always by the second solve, since one null vector among many states can escape the first."""
    return is_regular(E, max(precision, 1 / _SINGULAR_GROWTH))


def require_independent_constraints(G: RowMatrix, norm: InnerProduct | None) -> None:
    """Gᵀx = g can be met for a random g only if G has full column rank.

    A `norm` that is constrained by G saves a factorisation.
    """
    with G.backend.scope() as backend:
        G, defect = G.on(backend), np.inf
        with suppress(SingularMatrix), np.errstate(all="ignore"):
            wanted, found = (norm or InnerProduct(backend, G.shape[0], None, G)).constraint_probes
            defect = backend.comm.largest((G.T @ found - wanted) / G.T.row_sums[:, None])
    if defect > _CONSTRAINT_DEFECT:
        raise DependentConstraints(
            "the pencil is singular: G has dependent columns. Remove redundant constraints"
        )


class Unstable(NumericalError):
    """The system has a pole on or right of the imaginary axis."""

    @classmethod
    def at(cls, point: Point, eigenvalue: complex, cause: str = "") -> "Unstable":
        value = f"{eigenvalue:.4g}" if eigenvalue.imag else f"{eigenvalue.real:+.4g}"
        if not cause and eigenvalue.real < 0:
            cause = (
                "Rounding cannot tell this one from the axis. If the system is stable, a penalty "
                "or the like makes it too stiff"
            )
        cause = f"{cause}. " if cause else ""
        return cls(
            f"the system is unstable{point.place}: it has the eigenvalue {value}, and balanced "
            f"truncation needs all of them left of the imaginary axis. {cause}"
            "With --unstable keep, reduce and offline carry such poles into the reduced model"
        )
