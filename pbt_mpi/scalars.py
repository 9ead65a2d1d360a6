"""Numbers as users give them. The command line needs this before NumPy may load."""

import math
import re
from collections.abc import Mapping, Sized
from numbers import Real
from typing import Any

from pbt_mpi.errors import InputError
from pbt_mpi.spelling import quoted

_DECIMAL = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


def finite_number(value: Any, what: str) -> float:
    """`value`, a real number or its text, as a float."""
    if getattr(value, "shape", None) == ():
        value = value.item()
    text = value.strip().replace("\u2212", "-") if isinstance(value, str) else ""
    number = math.nan
    if _DECIMAL.fullmatch(text):
        number = float(text)
    elif isinstance(value, Real) and not isinstance(value, bool):
        try:
            number = float(value)
        except OverflowError:
            raise InputError(f"{what} is too large") from None
    if not math.isfinite(number):
        raise InputError(f"{what} must be a finite real number, not {quoted(value)}")
    return number


def is_pair(value: Any) -> bool:
    """Whether it is a sequence or an array of two items."""
    if isinstance(value, str | Mapping) or getattr(value, "shape", None) == ():
        return False
    return isinstance(value, Sized) and len(value) == 2
