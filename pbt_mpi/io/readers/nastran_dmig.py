"""Nastran's DMIG cards, in a punch file or a bulk data deck.

A matrix has one header card, NAME 0 IFO TIN TOUT POLAR blank NCOL. Each column's card is
NAME GJ CJ blank, followed by G C real imaginary for each entry; G is a node and C its dof.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.io.readers.entry_lists import EntryList, NamedLists
from pbt_mpi.io.readers.labels import NODE_LIMIT, packed, unpacked
from pbt_mpi.io.readers.nastran_cards import Cards, dmig_cards
from pbt_mpi.io.readers.nastran_fields import Fields, is_blank, only, real_numbers, whole_numbers
from pbt_mpi.io.readers.stored import COMPLEX, NO_SHARE, Entries, Scan, Share, StoredMatrix, choose
from pbt_mpi.io.readers.triangle import both_triangles
from pbt_mpi.spelling import quoted

_SQUARE, _RECTANGULAR, _SYMMETRIC, _NUMBERED_COLUMNS = "1", "2", "6", "9"
_REAL_TYPES = ("1", "2")
_LAST_COMPONENT = 6  # 0 or a blank is a scalar point


def _labels(fields: Fields, lines: Array, node: Array, component: Array) -> Array:
    """From the characters of two fields on these lines."""
    nodes = whole_numbers(node)
    components = np.where(is_blank(component), 0, whole_numbers(component))
    is_valid = (nodes > 0) & (nodes < NODE_LIMIT)
    is_valid &= (components >= 0) & (components <= _LAST_COMPONENT)
    _require(fields, lines, is_valid, "should name a point and its component, 0 to 6")
    return packed(nodes.astype(np.int64), components.astype(np.int64))


def _require(fields: Fields, lines: Array, holds: Array, fault: str) -> None:
    if not holds.all():
        raise fields.refusal(lines[holds.argmin()], fault)


def _entries(cards: Cards, chosen: Array) -> Entries:
    """Those on the column cards that the mask `chosen` picks."""
    fields, starts = cards.fields, cards.starts[chosen]
    columns = np.zeros(len(chosen), np.int64)
    node, component, spare = (fields.characters(starts, field) for field in (2, 3, 4))
    columns[chosen] = _labels(fields, starts, node, component)
    _require(fields, starts, is_blank(spare), "must leave its field 5 blank")
    owners, lines, first = cards.groups(chosen)
    node, component, real, imaginary = (fields.characters(lines, first + k) for k in range(4))
    is_used = ~(is_blank(node) & is_blank(component) & is_blank(real) & is_blank(imaginary))
    values, imaginary = real_numbers(real), real_numbers(imaginary)
    _require(fields, lines, ~np.isnan(values + imaginary), "has a value that is not a number")
    _require(fields, lines, imaginary == 0, "gives a real matrix an imaginary part")
    rows = _labels(fields, lines[is_used], only(node, is_used), only(component, is_used))
    return Entries(rows, columns[owners[is_used]], values[is_used])


def _blocks(
    path: Path, wanted: Collection[str | None], headers: dict[str, list[str]]
) -> Iterator[tuple[str, Entries]]:
    """The entries of the `wanted` matrices. Fills `headers` with the fields of all matrices.

    None stands for the file's only matrix.
    """
    first_lines: dict[str, int] = {}
    for cards in dmig_cards(path):
        numbers, names = cards.fields.numbers[cards.starts], np.array(cards.names)
        is_header = whole_numbers(cards.fields.characters(cards.starts, 2)) == 0
        for card in np.flatnonzero(is_header):
            if (name := cards.names[card]) in headers:
                raise InputError(f"line {numbers[card]} starts a second matrix called {name}")
            headers[name] = cards.words(card) + [""] * 4
        for name in dict.fromkeys(cards.names):
            first_lines.setdefault(name, int(numbers[cards.names.index(name)]))
            # One of another type is refused by that, if it is asked for.
            is_real = name not in headers or headers[name][3] in _REAL_TYPES
            if is_real and (name in wanted or (None in wanted and len(first_lines) == 1)):
                yield name, _entries(cards, (names == name) & ~is_header)
    if not first_lines:
        raise InputError("it looks like Nastran's bulk data, but has no DMIG cards up to ENDDATA")
    for name, number in first_lines.items():
        if name not in headers:
            raise InputError(
                f"line {number}: the matrix {quoted(name)} has no header card, with 0 in field 3"
            )


def _with_numbered_columns(entries: EntryList, count: int) -> StoredMatrix:
    """GJ is the column's number where it can be. Otherwise it only sorts the columns."""
    rows, columns = entries.keys()
    numbers = np.array(unpacked(columns)[0], np.int64)
    if numbers.max(initial=0) > count or len(set(numbers)) < len(numbers):
        numbers = np.arange(1, len(numbers) + 1)
    compact = entries.matrix((len(rows), len(columns)), (rows, columns))

    def read(rank: int, size: int) -> Entries:
        found = compact.read(rank, size)
        return found._replace(columns=numbers[found.columns] - 1)

    shape = (len(rows), max(count, len(numbers)))
    return replace(compact, shape=shape, read=read, labels=(rows, None))


def _matrix(header: list[str], entries: EntryList) -> StoredMatrix:
    form, kind, count = (header[field] for field in (2, 3, 7))
    if kind not in _REAL_TYPES:
        raise InputError(
            COMPLEX if kind in ("3", "4") else f"its type {quoted(kind)} is not 1 to 4"
        )
    if form not in (_SQUARE, _RECTANGULAR, _SYMMETRIC, _NUMBERED_COLUMNS):
        raise InputError(f"its form {quoted(form)} is none of 1, 2, 6 and 9")
    if form == _NUMBERED_COLUMNS:
        return _with_numbered_columns(entries, int(count or 0))
    if form == _RECTANGULAR:
        rows, columns = entries.keys()
        return entries.matrix((len(rows), len(columns)), (rows, columns))
    if form == _SYMMETRIC and entries.has_both_triangles():
        raise both_triangles("write the form 1 for 6 on its header card")
    return entries.square(mirror=form == _SYMMETRIC)


def variables(path: Path) -> list[str]:
    return list(NamedLists(partial(_blocks, path), (), NO_SHARE).headers)


def scan(path: Path, wanted: Collection[str | None], share: Share) -> Scan:
    lists = NamedLists(partial(_blocks, path), wanted, share)

    def matrix(variable: str | None) -> StoredMatrix:
        name = choose(variable and variable.upper(), list(lists.headers))
        return _matrix(lists.headers[name], lists.entries(name))

    return matrix
