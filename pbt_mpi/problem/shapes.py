"""Which matrices a problem has, and how their shapes must agree."""

from collections.abc import Collection

from pbt_mpi.errors import InputError, refusals_from
from pbt_mpi.io.readers.stored import StoredMatrix
from pbt_mpi.spelling import listed, require_known

MAX_PORTS = 10_000
_UNCHECKED_STATES = 100_000

# n states, m inputs, p outputs, q constraints. The first matrix with a letter fixes its value.
SHAPES = {
    "system": {"A": "nn", "E": "nn", "B": "nm", "C": "pn", "D": "pm"}
    | {"G": "nq", "B2": "qm", "C2": "pq", "Pl": "nn", "Pr": "nn"},
    "mechanical": {"M": "nn", "D": "nn", "K": "nn", "B": "nm", "C": "pn", "Cv": "pn", "G": "nq"},
}
_REQUIRED = {"system": "ABC", "mechanical": "MKB"}
_NEEDS = {"B2": "G", "C2": "G", "Pl": "Pr", "Pr": "Pl"}
_MEANINGS = {"n": "states", "m": "inputs", "p": "outputs", "q": "constraints"}


def check_keys(kind: str, keys: Collection[str]) -> None:
    known = [*SHAPES[kind], *["rayleigh"] * (kind == "mechanical")]
    with refusals_from(f"[{kind}]"):
        require_known("key", keys, known)
    if missing := [key for key in _REQUIRED[kind] if key not in keys]:
        raise InputError(f"[{kind}] lacks {listed(missing)}")
    if "C" not in keys and "Cv" not in keys:
        raise InputError(f"[{kind}] lacks C, or Cv for outputs of the velocities")
    if "G" in keys and ("Pl" in keys or "Pr" in keys):
        raise InputError("give either G for a Stokes-like system or Pl and Pr, not both")
    for key, needed in _NEEDS.items():
        if key in keys and needed not in keys:
            raise InputError(f"{key} is given without {needed}")


class Sizes:
    """The sizes n, m, p and q, as far as the terms seen so far have fixed them."""

    def __init__(self, kind: str) -> None:
        self._shapes = SHAPES[kind]
        self._values: dict[str, int] = {}
        self._origins: dict[str, str] = {}
        self._square_entries = 0

    def fits(self, key: str, shape: tuple[int, int]) -> bool:
        values = dict(self._values)
        pairs = zip(self._shapes[key], shape, strict=True)
        return all(values.setdefault(letter, length) == length for letter, length in pairs)

    def fit(self, key: str, matrix: StoredMatrix) -> bool:
        """Take in a term of `key`. True if it is a vector that must be turned to fit."""
        shape, turned = matrix.shape, (matrix.shape[1], matrix.shape[0])
        if 0 in shape:
            raise InputError(f"it is empty ({shape[0]} x {shape[1]})")
        flip = not self.fits(key, shape)
        if flip and not (1 in shape and self.fits(key, turned)):
            advice = "; its transpose would fit" if self.fits(key, turned) else ""
            raise matrix.misfit(f"it is {shape[0]} x {shape[1]}, but {self._demand(key)}{advice}")
        self._refuse_doubts(key, matrix.transposed() if flip else matrix)
        for letter, length in zip(self._shapes[key], turned if flip else shape, strict=True):
            self._values[letter] = length
            self._origins.setdefault(letter, key)
            if letter in "mp" and length > MAX_PORTS:
                raise InputError(
                    f"it gives {length:,} {_MEANINGS[letter]}, past the limit of {MAX_PORTS:,}"
                )
            if letter == "q" and length > self._values["n"]:
                raise InputError(f"it gives {length} constraints for {self._values['n']} states")
        if self._shapes[key] == "nn" and key not in ("Pl", "Pr"):
            self._square_entries += matrix.capacity
        return flip

    def _refuse_doubts(self, key: str, matrix: StoredMatrix) -> None:
        """A row or column too many would go unnoticed in the term that fixes their number."""
        for letter, doubt in zip(self._shapes[key], matrix.doubts, strict=True):
            if doubt and letter != "n" and letter not in self._values and 1 not in matrix.shape:
                raise InputError(f'{doubt}; if not, write "file:table"')

    def _demand(self, key: str) -> str:
        letters = self._shapes[key]
        known = [letter for letter in dict.fromkeys(letters) if letter in self._values]
        if not known:
            return "it must be square"
        wanted = " x ".join(str(self._values.get(letter, letter)) for letter in letters)
        reasons = (f"the {_MEANINGS[letter]} of {self._origins[letter]}" for letter in known)
        return f"it must be {wanted} to match {' and '.join(reasons)}"

    def require_enough_entries(self) -> None:
        """Keep a small file from making the solvers allocate by a huge claimed size."""
        states = self._values["n"]
        if states > max(self._square_entries, _UNCHECKED_STATES):
            raise InputError(
                f"the matrices claim {states:,} states but store at most "
                f"{self._square_entries:,} entries, so some equations are empty"
            )
