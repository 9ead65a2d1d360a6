"""Tables of parameter values, as people and spreadsheets save them."""

import csv
import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError, refusals_from
from pbt_mpi.io.readers.table_layout import QUOTED_ROW_NAME, counts_up, may_be_numbering
from pbt_mpi.io.readers.text_lines import uncommented
from pbt_mpi.io.text import read_text
from pbt_mpi.parameters.domain import Domain
from pbt_mpi.spelling import listed, nearest, quoted, unknown

MAX_BYTES = 64 << 20
_HEADER_LINES = 100
_BLANKS = " "
_DELIMITERS = (";", "\t", ",", "|", _BLANKS)
_NUMBER = re.compile(r"[+\u2212-]?(?:[0-9]+(?:[.,][0-9]*)?|[.,][0-9]+)(?:[eE][+\u2212-]?[0-9]+)?")
_PERHAPS_THOUSANDS = re.compile(r"[+\u2212-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
# pandas writes "" for a missing value that is alone on its line.
_EMPTY = re.compile(r'(?!""$)[\s;,|"]*')
# The blank tells a comment from a spreadsheet's #N/A.
_COMMENT = re.compile(r"\s*[#%](\s|$)")
# A comment matches first, so that a quotation mark in it opens nothing.
_QUOTED_CELL = re.compile(
    r'^[ \t]*[#%][ \t].*|(?<![^\n;,\t| ])"(?:[^"]|"")*+"(?![^\n;,\t| ])', re.MULTILINE
)
_BREAK = "\0"  # stands for a line break within quotes; a text file cannot hold it


class Table(NamedTuple):
    """The points as rows, in the domain's order, and the columns that are not parameters."""

    points: Array
    other_titles: list[str]
    other_cells: list[list[str]]
    # Of all columns.
    titles: list[str]


class _Line(NamedTuple):
    number: int
    text: str

    @property
    def is_comment(self) -> bool:
        return bool(_COMMENT.match(self.text))

    @property
    def bare(self) -> "_Line":
        """Without any comment, for a line in which no cell may be free text."""
        return self._replace(text=uncommented(self.text))

    def cells(self, delimiter: str) -> list[str]:
        """The trimmed cells, without empty ones at the end."""
        text = " ".join(self.text.split()) if delimiter == _BLANKS else self.text
        try:
            row = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True), [])
        except csv.Error:
            raise InputError(f"line {self.number} is too long") from None
        cells = [cell.replace(_BREAK, "\n").strip() for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        return cells

    def numeric_delimiter(self, count: int) -> str | None:
        """The delimiter, if any, that makes this line `count` numbers."""
        for delimiter in _DELIMITERS:
            cells = self.cells(delimiter)
            if len(cells) == count and all(map(_NUMBER.fullmatch, cells)):
                return delimiter
        return None


class _Header(NamedTuple):
    line: _Line
    delimiter: str
    titles: list[str]


def read_table(path: str | os.PathLike[str], domain: Domain, extrapolate: bool = False) -> Table:
    with refusals_from(path):
        if not domain.dimension:
            raise InputError("the model has no parameters, so it takes no table")
        lines = _lines(read_text(Path(path), MAX_BYTES))
        if lines and re.fullmatch('"?sep=."?', lines[0].text, re.IGNORECASE):
            del lines[0]
        header = _find_header(lines, domain.names) or _default_header(lines, domain.names)
        header = header and _over_row_names(header, lines)
        body, delimiter = _body(lines, header, domain.names)
        rows = [(line.number, _values(line, delimiter, header, domain.names)) for line in body]
        _require_one_decimal_mark(rows, delimiter == ";" and ";" in body[0].text)
        points = np.empty((len(rows), domain.dimension))
        for place, (number, cells) in enumerate(rows):
            with refusals_from(f"line {number}"):
                decimals = [cell.replace(",", ".") for cell in cells]
                points[place] = domain.point(decimals, extrapolate)
        titles = header.titles if header else []
        others = [place for place, title in enumerate(titles) if title not in domain.names]
        padded = (line.cells(delimiter) + [""] * len(titles) if others else [] for line in body)
        other_cells = [[row[place] for place in others] for row in padded]
        return Table(points, [titles[place] for place in others], other_cells, titles)


def _lines(text: str) -> list[_Line]:
    """Those that are not empty. A line goes on to the end of a quoted cell."""
    lines, number = [], 1
    for line in _QUOTED_CELL.sub(lambda cell: cell[0].replace("\n", _BREAK), text).split("\n"):
        if not _EMPTY.fullmatch(line):
            lines.append(_Line(number, line))
        number += 1 + line.count(_BREAK)
    return lines


def _titles(cells: list[str], names: Sequence[str]) -> list[str]:
    """The cells, with those that name a parameter in any letter case spelled like it."""
    folded = [name.casefold() for name in names]
    spelling = {
        key: name for key, name in zip(folded, names, strict=True) if folded.count(key) == 1
    }
    return [spelling.get(cell.casefold(), cell) for cell in cells]


def _as_header(line: _Line, names: Sequence[str]) -> _Header | None:
    # numpy.savetxt writes the header as a comment.
    opened = line._replace(text=re.sub(r"^\s*[#%] *", "", line.text))
    for text, delimiter in itertools.product((opened, opened.bare), _DELIMITERS):
        titles = _titles(text.cells(delimiter), names)
        could_be_prose = (delimiter == _BLANKS and line.text[0] != '"') or line.is_comment
        if set(names) <= set(titles) and not (could_be_prose and len(titles) > len(names)):
            return _Header(line, delimiter, titles)
    return None


def _find_header(lines: list[_Line], names: Sequence[str]) -> _Header | None:
    """The last line above the values that names every parameter; comments count least."""
    found, left = None, _HEADER_LINES
    for line in lines:
        if (left := left - (not line.is_comment)) < 0:
            break
        if header := _as_header(line, names):
            if found is None or found.line.is_comment or not line.is_comment:
                found = header
        elif found and not line.is_comment and re.search("[0-9]", line.bare.text):
            break
    for name in names:
        if found and found.titles.count(name) > 1:
            raise InputError(f"line {found.line.number} has two columns for {name}")
    return found


def _default_header(lines: list[_Line], names: Sequence[str]) -> _Header | None:
    """What pandas and R write above columns without names. Those are in the domain's order."""
    for line in itertools.islice((line for line in lines if line.bare.text.strip()), 1):
        for delimiter in _DELIMITERS:
            cells = line.cells(delimiter)
            corner, titles = cells[: -len(names)], cells[-len(names) :]
            if corner not in ([], [""]) or len(titles) < len(names) or set(titles) & set(names):
                continue
            numbers = [title.lstrip("VX") for title in titles]
            from_r = line.text.endswith('"') and titles != numbers and counts_up(numbers, 1)
            is_vector = titles == ["x"] and line.text.endswith('"')
            if from_r or is_vector or (corner and counts_up(titles, 0)):
                return _Header(line, delimiter, [*corner, *names])
    return None


def _over_row_names(header: _Header, lines: list[_Line]) -> _Header:
    """R's write.table quotes its header and the rows' names, and gives those no title."""
    rows = [line for line in lines if line.number > header.line.number and line.bare.text.strip()]
    if not (rows and header.line.text.startswith('"')):
        return header
    for delimiter in _DELIMITERS if len(header.titles) == 1 else [header.delimiter]:
        # A last cell of "" is one that R wrote.
        filled = (row._replace(text=re.sub(r'(?<=[\s,;])""$', "-", row.text)) for row in rows)
        if all(
            QUOTED_ROW_NAME.match(row.text) and len(row.cells(delimiter)) == len(header.titles) + 1
            for row in filled
        ):
            return _Header(header.line, delimiter, ["", *header.titles])
    return header


def _rows(lines: list[_Line], header: _Header | None, names: Sequence[str]) -> list[_Line]:
    """Without comments. In a column of free text, their marks are a part of that text."""
    lines = [line for line in lines if not line.is_comment]
    if header is None or set(header.titles) <= set(names):
        return [bare for line in lines if (bare := line.bare).text.strip()]
    may_start_with_mark = header.titles[0] not in names
    return [
        line
        for line in lines
        if line.bare.text.strip() or (may_start_with_mark and header.delimiter in line.text)
    ]


def _body(
    lines: list[_Line], header: _Header | None, names: Sequence[str]
) -> tuple[list[_Line], str]:
    """The lines of values, and their delimiter."""
    count = len(names)
    if header:
        start = lines.index(header.line) + 1
        for line in lines[: start - 1]:
            if line.numeric_delimiter(count):
                raise InputError(f"line {line.number} has values above the header")
    else:
        is_text = (re.match(r'\s*$|[\s"]*[^\W\d]', line.bare.text) for line in lines)
        start = next((place for place, text in enumerate(is_text) if not text), len(lines))
    body = _rows(lines[start:], header, names)
    if header and body and not header.line.is_comment:
        return body, header.delimiter
    first = body[0] if body else _Line(0, "")
    present = (delimiter for delimiter in _DELIMITERS if delimiter in first.text)
    delimiter = first.numeric_delimiter(count) or next(present, _BLANKS)
    if not header:
        if count == 1 and any("," in line.text for line in body):
            delimiter = ","  # Nothing says that "1,5" is one number.
        # Rows that start with text are among these, so blame the likeliest header first.
        above = sorted(lines[:start], key=lambda line: (_mentions(line, names), line.number))
        for line in reversed(above):
            _require_title(line, delimiter, names)
        others = (cell for line in body[1:] for cell in line.cells(delimiter))
        is_delimited = delimiter != _BLANKS and delimiter in first.text
        if body[1:] and may_be_numbering(first.cells(delimiter), others, is_delimited):
            raise InputError(
                f"line {first.number} may be values, or a header that numbers the columns; "
                f"write a header that names {listed(names)} above it or in its place"
            )
    if not body:
        raise InputError("it has no rows of values")
    return body, delimiter


def _mentions(line: _Line, names: Sequence[str]) -> bool:
    return not set(names).isdisjoint(_titles(re.findall(r"\w+", line.text), names))


def _require_title(line: _Line, delimiter: str, names: Sequence[str]) -> None:
    """Refuse to skip a line that may be a faulty header, or a faulty row of values."""
    bare = line._replace(text=line.text.lstrip().lstrip("#%"))
    titles = _titles(
        max((bare.cells(mark) for mark in (delimiter, ";", "\t", ",")), key=len), names
    )
    mentioned = _mentions(line, names)
    if not line.bare.text.strip():
        widths = {len(bare.cells(mark)) for mark in _DELIMITERS}
        if not mentioned or len(names) not in widths or len(names) == 1:
            return
    elif len(titles) == 1 < len(names) and not mentioned:
        return
    strangers = [title for title in titles if title not in names]
    missing = [name for name in names if name not in titles]
    # Beside the parameters' own columns, a header may have any others.
    if missing and len(missing) < len(names):
        strangers = [title for title in strangers if nearest(title, missing)]
    cause = (
        unknown("column", strangers[0], missing or names)
        if strangers
        else f"it lacks {listed(missing)}"
    )
    raise InputError(
        f"line {line.number} is neither values nor a header that names {listed(names)}: {cause}"
    )


def _values(line: _Line, delimiter: str, header: _Header | None, names: Sequence[str]) -> list[str]:
    """The line's numbers as they are written, in the order of `names`."""
    cells, titles = line.cells(delimiter), header.titles if header else list(names)
    place = f"line {line.number}"
    if line.text.count('"') % 2:
        raise InputError(f"{place} has a quotation mark that is not closed")
    if len(cells) > len(titles):
        advice = "; decimal commas need semicolons between the columns, or a header"
        raise InputError(
            f"{place} has {len(cells)} columns, not {len(titles)}{advice * (delimiter == ',')}"
        )
    by_title = dict(zip(titles, cells, strict=False))
    for name in names:
        cell = by_title.get(name)
        if not cell:
            raise InputError(f"{place} has no value for {name}")
        if not _NUMBER.fullmatch(cell):
            raise InputError(
                f"{place}: {name} is {quoted(cell)}, which is not a plain number such as 1234.5, "
                "with no unit or thousands separator"
            )
    return [by_title[name] for name in names]


def _require_one_decimal_mark(rows: list[tuple[int, list[str]]], has_semicolons: bool) -> None:
    """Refuse numbers such as 1,234 unless the table shows elsewhere what the mark means."""
    first: dict[str, tuple[int, str]] = {}
    # Semicolons come from spreadsheets in which a point may group thousands.
    settled = set() if has_semicolons else {"."}
    for number, cells in rows:
        for cell in cells:
            for mark in ".,":
                if mark in cell:
                    first.setdefault(mark, (number, cell))
                    if not _PERHAPS_THOUSANDS.fullmatch(cell):
                        settled.add(mark)
    if len(first) == 2:
        both = " and ".join(f"line {number} has {cell}" for number, cell in first.values())
        raise InputError(f"{both}; use one decimal mark and no thousands separators")
    for mark, (number, cell) in first.items():
        if mark not in settled:
            raise InputError(
                f"line {number}: {cell} is ambiguous; write {cell.replace(mark, '')} or {cell}0"
            )
