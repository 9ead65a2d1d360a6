"""Nastran's OUTPUT4 files, in text or binary: named matrices, column by column.

A column starts with its number, its first row and its count of words, and a column past the last
closes the matrix. With first row 0 it is sparse, a series of strings of consecutive values. Each
string starts with its words plus 1 and its first row, which small matrices pack in one number.
"""

from collections.abc import Collection, Iterator
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np

from pbt_mpi.errors import InputError
from pbt_mpi.io.readers.entry_lists import EntryList, NamedLists
from pbt_mpi.io.readers.op4_records import BinaryRecords, Header, TextRecords, is_binary
from pbt_mpi.io.readers.stored import (
    COMPLEX,
    NO_SHARE,
    Entries,
    Scan,
    Share,
    StoredMatrix,
    choose,
    spread,
)
from pbt_mpi.io.readers.text_lines import content_lines
from pbt_mpi.io.readers.triangle import mirrored
from pbt_mpi.io.text import read_start
from pbt_mpi.spelling import listed

_SQUARE, _RECTANGULAR, _SYMMETRIC = 1, 2, 6
_REAL_TYPES = (1, 2)
_PACKED_ROWS = 1 << 16
_VALUES_AT_ONCE = 50_000

Records = TextRecords | BinaryRecords


def _sparse_strings(records: Records, header: Header, words: int) -> Iterator[tuple[int, int]]:
    is_packed = 0 <= header.rows < _PACKED_ROWS
    while words > 0:
        if is_packed:
            length, row = divmod(records.integers(1)[0], _PACKED_ROWS)
        else:
            length, row = records.integers(2)
        words -= length + (not is_packed)
        count, odd = divmod(length - 1, records.words_per_value)
        if words < 0 or odd:
            raise records.refusal("has a string that does not fit its column's count of words")
        yield row, count


def _strings(records: Records, header: Header) -> Iterator[tuple[int, int, int]]:
    """The column, first row and length of each run of values, which `records` has just passed."""
    parts, previous = (1 if header.type in _REAL_TYPES else 2), 0
    while (start := records.column())[0] != header.columns + 1:
        column, first_row, words = start
        if not previous < column <= header.columns:
            raise records.refusal(f"should start one of the columns after {previous}")
        previous, next_row = column, 1
        dense = [(first_row, records.dense_length(words))]
        for row, count in dense if first_row else _sparse_strings(records, header, words):
            if row < next_row or not 0 <= count <= parts * (abs(header.rows) + 1 - row):
                raise records.refusal("has values that overlap others or lie outside the matrix")
            next_row = row + count // parts
            records.pass_values(count)
            yield column, row, count
    records.pass_closing_value()


def _batches(records: Records, header: Header) -> Iterator[list[tuple[int, int, int]]]:
    """Many strings at a time, while `records` holds their values."""
    batch, total = [], 0
    records.forget()
    for string in _strings(records, header):
        batch.append(string)
        total += string[2]
        if total >= _VALUES_AT_ONCE:
            yield batch
            batch, total = [], 0
            records.forget()
    if batch:
        yield batch


def _blocks(
    path: Path, wanted: Collection[str | None], headers: dict[str, Header]
) -> Iterator[tuple[str, Entries]]:
    """The entries of the `wanted` matrices. Fills `headers` with those of all matrices.

    Names may repeat, so both go by the matrices' numbers, from "1" on.
    """
    with ExitStack() as stack:
        records: Records = TextRecords(content_lines(path))
        if is_binary(read_start(path, 64)):
            records = BinaryRecords(stack.enter_context(path.open("rb")))
        while header := records.header():
            number = str(len(headers) + 1)
            is_named = header.name in wanted or number in wanted or (None in wanted and not headers)
            headers[number] = header
            for batch in _batches(records, header):
                if is_named and header.type in _REAL_TYPES:
                    columns, first_rows, counts = np.array(batch).T
                    strings, places = spread(counts)
                    rows = first_rows[strings] + places
                    yield number, Entries(rows, columns[strings], records.values())


def _number_of(variable: str | None, headers: dict[str, Header]) -> str:
    if variable is not None and variable in headers:
        return variable
    name = choose(variable, [header.name for header in headers.values()])
    namesakes = [number for number, header in headers.items() if header.name == name]
    if len(namesakes) > 1:
        raise InputError(
            f"its matrices {listed(namesakes)} are all called {name}; "
            f'name one by its number, as in "file:{namesakes[-1]}"'
        )
    return namesakes[0]


def _matrix(header: Header, entries: EntryList) -> StoredMatrix:
    if header.type not in _REAL_TYPES:
        raise InputError(COMPLEX)
    if header.form not in (_SQUARE, _RECTANGULAR, _SYMMETRIC):
        raise InputError(
            f"its form {header.form} is none of 1, 2 and 6, so its columns are not the matrix's"
        )
    matrix = entries.matrix((abs(header.rows), header.columns))
    # Nastran writes both triangles, but other programs may not.
    if header.form == _SYMMETRIC and len(matrix.triangles or ()) == 1:
        return mirrored(matrix, "write the form 1 for 6 in its header")
    return matrix


def variables(path: Path) -> list[str]:
    headers = NamedLists(partial(_blocks, path), (), NO_SHARE).headers
    return [header.name for header in headers.values()]


def scan(path: Path, wanted: Collection[str | None], share: Share) -> Scan:
    lists = NamedLists(partial(_blocks, path), wanted, share)

    def matrix(variable: str | None) -> StoredMatrix:
        number = _number_of(variable and variable.upper(), lists.headers)
        return _matrix(lists.headers[number], lists.entries(number))

    return matrix
