"""Rayleigh damping, α M + β K, by its two coefficients or by a damping ratio."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from pbt_mpi.errors import InputError, refusals_from
from pbt_mpi.parameters.domain import Domain
from pbt_mpi.parameters.expression import Expression
from pbt_mpi.problem.reading import parse_coefficient
from pbt_mpi.scalars import finite_number, is_pair
from pbt_mpi.spelling import quoted, require_known

_MATRIX_OF = {"alpha": "M", "beta": "K"}
_BY_RATIO = ("ratio", "at")


class Proportion(NamedTuple):
    """D gains factor · coefficient · the `matrix`, which is "M" or "K"."""

    matrix: str
    coefficient: Expression
    factor: float = 1.0


def parse_rayleigh(table: Any, domain: Domain) -> tuple[Proportion, ...]:
    """Nothing for None."""
    if table is None:
        return ()
    with refusals_from("rayleigh"):
        keys = set(table) if isinstance(table, Mapping) else set()
        require_known("key", sorted(keys, key=str), (*_MATRIX_OF, *_BY_RATIO))
        if keys == set(_BY_RATIO):
            return _by_ratio(parse_coefficient(table["ratio"], domain), table["at"])
        if not keys or not keys <= set(_MATRIX_OF):
            raise InputError(
                "give either alpha and beta, or a damping ratio and the two frequencies at "
                f"which it holds, not {quoted(table)}"
            )
        return tuple(
            Proportion(matrix, parse_coefficient(table[key], domain))
            for key, matrix in _MATRIX_OF.items()
            if key in table
        )


def _by_ratio(ratio: Expression, at: Any) -> tuple[Proportion, ...]:
    """A mode at ω has the damping ratio (α/ω + βω)/2."""
    complaint = f"at must be two positive frequencies in rad/s, not {quoted(at)}"
    if not is_pair(at):
        raise InputError(complaint)
    low, high = (finite_number(omega, "a frequency") for omega in at)
    if min(low, high) <= 0:
        raise InputError(complaint)
    beta = 2 / (low + high)
    return Proportion("M", ratio, beta * low * high), Proportion("K", ratio, beta)
