"""Turning results into values that the json module accepts."""

import math
from typing import Any

import numpy as np


def jsonable(value: Any, *, strict: bool = True) -> Any:
    """Copy `value` with NumPy types made plain and, if `strict`, NaN and infinity made None."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): jsonable(item, strict=strict) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item, strict=strict) for item in value]
    if strict and isinstance(value, float) and not math.isfinite(value):
        return None
    return value
