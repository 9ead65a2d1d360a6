"""The small, large and free fields of Nastran's bulk data, taken from many lines at once."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.io.readers.text_lines import bad_line, may_have_comment, uncommented

BLANK, _END = ord(" "), ord("\n")
_HEAD, _DATA, _LINE = 8, 64, 80  # characters; a marker fills the rest of the line
_SMALL, _LARGE = 8, 4  # fields of data on a line
# Python alone would take INF and 1_000 for numbers.
_REAL_CHARACTERS = bytes.maketrans(b"D_N", b"E??")


def is_any_of(characters: Array, choices: bytes) -> Array:
    found = np.zeros(characters.shape, bool)
    for choice in choices:
        found |= characters == choice
    return found


def _plain(text: str) -> bytes:
    """In capitals, without comments, and with a byte for each column."""
    if "$" in text or "\t" in text or may_have_comment(text):
        lines = (uncommented(line).partition("$")[0] for line in text.split("\n"))
        text = "\n".join(lines).expandtabs(_HEAD)
    return text.replace("\xa0", " ").replace("\f", " ").encode("ascii", "replace").upper()


class Fields:
    """The lines of `text` that are not blank. Methods take an array of their indices.

    Field 0 is a line's head, and its data are fields 1 to `counts`.
    """

    def __init__(self, first_line: int, text: str) -> None:
        self._first_line, self._original, self.text = first_line, text, _plain(text)
        self._characters = np.frombuffer(self.text + b"\n" + b" " * _LINE, np.uint8)
        self._windows = sliding_window_view(self._characters, _LINE)
        stops = np.flatnonzero(self._characters == _END)
        starts = np.r_[0, stops[:-1] + 1]
        is_filled = self._characters[starts] != _END
        if (self._characters[starts] == BLANK).any():
            is_text = (self._characters != BLANK) & (self._characters != _END)
            is_filled = np.logical_or.reduceat(is_text, starts)
        self.numbers = first_line + np.flatnonzero(is_filled)
        self._starts, self._stops = starts[is_filled], stops[is_filled]
        self._commas = np.r_[np.flatnonzero(self._characters == ord(",")), len(self.text)]
        self._first_comma = np.searchsorted(self._commas, self._starts)
        self._free_fields = np.searchsorted(self._commas, self._stops) - self._first_comma

        every = np.arange(len(self.numbers))
        self._widths = np.full(len(every), _HEAD)
        self.heads = self.characters(every, 0)
        usual = np.where((self.heads == ord("*")).any(axis=0), _LARGE, _SMALL)
        self._widths = _DATA // usual
        # A free line may go on past its usual fields, and a number there is no marker.
        has_marker = self._free_fields == usual + 1
        last = self.characters(every[has_marker], usual[has_marker] + 1)
        has_marker[has_marker] = whole_numbers(last) < 0
        lines_worth = np.maximum(-((has_marker - self._free_fields) // usual), 1)
        self.counts = usual * lines_worth

    def characters(self, lines: Array, field: Array | int) -> Array:
        """A column for each line's field, filled up with blanks."""
        starts, stops, widths = self._starts[lines], self._stops[lines], self._widths[lines]
        last = _HEAD + field * widths
        first, last = starts + (last - widths) * (field > 0), starts + np.minimum(last, _LINE)
        if (commas := self._free_fields[lines]).any():
            after = self._first_comma[lines] + field
            free_first = np.where(field, self._commas.take(after - 1, mode="clip") + 1, starts)
            first = np.where(commas, free_first, first)
            last = np.where(commas, self._commas.take(after, mode="clip"), last)
        first = np.minimum(first, stops)
        lengths = np.minimum(last, stops) - first
        if (width := lengths.max(initial=1)) > _LINE and np.any(field):
            raise self.refusal(lines[lengths.argmax()], f"has a field of over {_LINE} characters")
        characters = self._windows[first, :width].T.copy()
        if lengths.min(initial=width) < width:
            characters[np.arange(len(characters))[:, None] >= lengths] = BLANK
        return characters

    def may_have_marker(self) -> Array:
        return (self._stops - self._starts > _HEAD + _DATA) | (self._free_fields > self.counts)

    def words(self, lines: Array, field: Array | int) -> list[str]:
        text = _joined(self.characters(lines, field)).decode()
        return list(map(str.strip, text.split("\n")[:-1]))

    def lines(self, lines: Array) -> list[str]:
        spans = zip(self._starts[lines].tolist(), self._stops[lines].tolist(), strict=True)
        return [self.text[start:stop].decode() for start, stop in spans]

    def refusal(self, line: int, fault: str) -> InputError:
        number = int(self.numbers[line])
        return bad_line(number, self._original.split("\n")[number - self._first_line], fault)


def _joined(characters: Array) -> bytes:
    """The fields, of which each ends a line."""
    # `copy` transposes several times faster than `tobytes` would.
    return np.vstack([characters, np.full_like(characters[:1], _END)]).T.copy().tobytes()


def only(characters: Array, chosen: Array) -> Array:
    """The fields that the mask picks, which mostly are all."""
    return characters if chosen.all() else characters.compress(chosen, axis=1)


def is_blank(characters: Array) -> Array:
    return (characters == BLANK).all(axis=0)


def whole_numbers(characters: Array) -> Array:
    """As floats, so that none overflows. Blanks and all else count as -1."""
    count = characters.shape[1]
    values, runs = np.zeros(count), np.zeros(count, np.uint8)
    was_filled, is_spoiled = np.zeros((2, count), bool)
    for place in characters:
        if (is_filled := place != BLANK).any():
            digits = place - np.uint8(ord("0"))
            values = np.where(is_filled, 10 * values + digits, values)
            runs += is_filled & ~was_filled
            is_spoiled |= is_filled & (digits > 9)
        was_filled = is_filled
    return np.where((runs == 1) & ~is_spoiled, values, -1)


def real_numbers(characters: Array) -> Array:
    """Also 1.5D3, and 1.5+3 without the letter. Blanks count as 0, and all else as NaN."""
    values, is_filled = np.zeros(characters.shape[1]), ~is_blank(characters)
    text = _joined(only(characters, is_filled)).translate(_REAL_CHARACTERS)
    try:
        values[is_filled] = np.fromiter(map(float, text.splitlines()), float)
    except ValueError:
        codes = np.frombuffer(text, np.uint8)
        signs = np.flatnonzero(is_any_of(codes, b"+-"))
        bare = signs[is_any_of(codes[signs - 1], b".0123456789")]
        words = np.insert(codes, bare, ord("E")).tobytes().splitlines()
        values[is_filled] = np.fromiter(map(_real_or_nan, words), float)
    return values


def _real_or_nan(word: bytes) -> float:
    try:
        return float(word)
    except ValueError:
        return np.nan
