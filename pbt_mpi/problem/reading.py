"""One reading of a problem's terms: compare their headers, then take a rank's share."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np
from scipy.sparse import coo_matrix

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError, refusals_from
from pbt_mpi.io.readers import MatrixFiles
from pbt_mpi.io.readers.stored import COMPLEX, NO_SHARE, Share, StoredMatrix
from pbt_mpi.parameters.domain import Domain
from pbt_mpi.parameters.expression import Expression
from pbt_mpi.problem.loose_nodes import refuse_loose_nodes
from pbt_mpi.problem.numbering import Numbering, Use
from pbt_mpi.problem.shapes import SHAPES, Sizes, check_keys
from pbt_mpi.scalars import finite_number

# MATLAB users write [] for a matrix that is not there.
_MAY_BE_EMPTY = {"system": ("E", "D", "G", "B2", "C2"), "mechanical": ("C", "Cv", "G")}

_Terms = list[tuple[str, "Term", Use]]

# As in "1 + 0.02j" and "1 + i * eta". In the second, the letter may be a parameter instead.
_IMAGINARY = re.compile(r"(?<![\w.])([\d.]+([eE][+-]?\d+)?)?[ij]\b")


def _is_complex(value: object, domain: Domain) -> bool:
    if isinstance(value, str):
        return any(found[0] not in domain.names for found in _IMAGINARY.finditer(value))
    return isinstance(value, complex | np.complexfloating)


def parse_coefficient(value: object, domain: Domain) -> Expression:
    if isinstance(value, Expression):
        value = value.text
    if _is_complex(value, domain):
        raise InputError(COMPLEX)
    text = value if isinstance(value, str) else repr(finite_number(value, "a coefficient"))
    return Expression(text, domain.names)


@dataclass(frozen=True)
class Term:
    """`source` names it in messages. `open` takes its matrix from one reading of the files."""

    source: str
    open: Callable[[MatrixFiles], StoredMatrix]
    coefficient: Expression
    transpose: bool = False
    # For a sampled term: the term of a row of the table, or at a parameter. `open` gives one such.
    at: Callable[[int, Array], "Term"] | None = None


class Stated(Protocol):
    """What a reading needs of a `Problem`."""

    @property
    def kind(self) -> str: ...
    @property
    def terms(self) -> Mapping[str, list[Term]]: ...
    @property
    def label(self) -> str: ...


class Reading(NamedTuple):
    """`shares` is as `Problem.read_share` gives it, and `labels` holds those of the states."""

    shares: dict[str, list[tuple[Expression, coo_matrix]]]
    labels: Array | None


def read_terms(
    problem: Stated, rank: int, size: int, wanted: Callable[[Term], bool] = lambda _: True
) -> Reading:
    """The headers of all terms are compared, also of those that are not `wanted`."""
    with refusals_from(problem.label):
        layout, labels = _lay_out(problem, (rank, size))
        reading = Reading({}, labels)
        while layout:
            # What was parsed of a file is freed with the last term that uses it.
            key, term, use = layout.pop(0)
            if wanted(term):
                share = _share(use, rank, size)
                reading.shares.setdefault(key, []).append((term.coefficient, share))
    return reading


def _share(use: Use, rank: int, size: int) -> coo_matrix:
    with refusals_from(use.place):
        rows, columns, values = use.matrix.read(rank, size)
        # Other terms may have the same entries.
        share = coo_matrix((values, (rows, columns)), use.matrix.shape, copy=True)
    return share.T if use.transpose else share


def read_state_labels(problem: Stated) -> Array | None:
    with refusals_from(problem.label):
        return Numbering([use for _, _, use in _open(problem, NO_SHARE)]).labels.get("n")


def _open(problem: Stated, share: Share) -> _Terms:
    """All terms with their headers."""
    files, opened = MatrixFiles(share), []
    for key, letters in SHAPES[problem.kind].items():
        for term in problem.terms.get(key, []):
            place = f"{key} ({term.source})"
            with refusals_from(place):
                matrix = term.open(files)
            use = Use(place, matrix, letters[::-1] if term.transpose else letters, term.transpose)
            opened.append((key, term, use.upright()))
    return opened


def _lay_out(problem: Stated, share: Share) -> tuple[_Terms, Array | None]:
    """Number the terms alike, compare their shapes, and decide which to transpose."""
    opened = _open(problem, share)
    refuse_loose_nodes([(key, use) for key, _, use in opened])
    numbering = Numbering([use for _, _, use in opened])
    sizes, layout = Sizes(problem.kind), []
    for key, term, use in opened:
        matrix = numbering.placed(use)
        may_be_empty = len(problem.terms[key]) == 1 and key in _MAY_BE_EMPTY[problem.kind]
        with refusals_from(use.place):
            if may_be_empty and _stands_for_nothing(key, matrix, sizes):
                continue
            flip = sizes.fit(key, matrix.transposed() if use.transpose else matrix)
        turned = replace(use, matrix=matrix, transpose=flip != use.transpose)
        layout.append((key, term, turned))
    check_keys(problem.kind, {key for key, _, _ in layout})
    sizes.require_enough_entries()
    return layout, numbering.labels.get("n")


def _stands_for_nothing(key: str, matrix: StoredMatrix, sizes: Sizes) -> bool:
    """Whether it is empty, or the scalar D = 0 of a larger system."""
    if key == "D" and matrix.shape == (1, 1) and not sizes.fits(key, matrix.shape):
        return matrix.read(0, 1).values.size == 0
    return 0 in matrix.shape
