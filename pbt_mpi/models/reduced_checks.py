"""What the fields of a `ReducedModel` must satisfy, since a file or the user may have made them."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError, NumericalError
from pbt_mpi.io.reduced_file import ARRAYS, LABELS, STATES, second_order_shapes
from pbt_mpi.lti.one_sided.form import SecondOrderMatrices
from pbt_mpi.options import check_offline_options

_PLAIN_TYPES = {"parameter_names": tuple, "order": int, "error_bound": float, "certified": bool}


def checked_fields(given: Mapping[str, Any]) -> dict[str, Any]:
    """With Python's own scalars, and arrays of doubles."""
    fields = {**given, **{name: convert(given[name]) for name, convert in _PLAIN_TYPES.items()}}
    for name in ARRAYS if given["V"] is None else ARRAYS + STATES:
        fields[name] = _real(name, given[name])
    if given["mechanical"] is not None:
        matrices = SecondOrderMatrices(*given["mechanical"])._asdict().items()
        checked = (_real(f"second-order {name}", values) for name, values in matrices)
        fields["mechanical"] = SecondOrderMatrices(*checked)
    fields |= check_offline_options({"band": given["band"]}, "the reduced model")
    if not fields["error_bound"] >= 0:
        raise NumericalError(f"the reduced model's error_bound is {fields['error_bound']}")
    _require_shapes(fields)
    _require_block_form(fields["E"], fields["A"], fields["order"])
    return fields


def _real(name: str, given: Any) -> Array:
    values = np.asarray(given)
    if values.dtype.kind not in "biuf":
        raise InputError(f"the reduced model's {name} does not hold real numbers")
    if not np.isfinite(values).all():
        raise NumericalError(f"the reduced model's {name} holds NaN or infinity")
    return values.astype(float, order="C")


def _require_shapes(fields: Mapping[str, Any]) -> None:
    B, C, V, F, mechanical = (fields[name] for name in ("B", "C", "V", "F", "mechanical"))
    if B.ndim != 2 or C.ndim != 2:
        raise InputError("the reduced model's B and C must be matrices")
    (n, m), p = B.shape, len(C)
    shapes = {"E": (n, n), "A": (n, n), "C": (p, n), "D": (p, m), "hsv": (fields["hsv"].size,)}
    if V is not None:
        rows, terms = V.shape[:1], max(np.atleast_2d(F).shape[1] // m, 1)
        shapes |= {"V": (*rows, n), "W": (*rows, n), "F": (*rows, terms * m)}
        shapes |= {name: rows for name in LABELS if fields["nodes"] is not None}
    for name, shape in (shapes | {"mu": (len(fields["parameter_names"]),)}).items():
        if (found := np.shape(fields[name])) != shape:
            raise InputError(f"the reduced model's {name} has shape {found}, not {shape}")
    if mechanical is not None:
        wanted = second_order_shapes(len(np.atleast_2d(mechanical.M)), m, p)
        if {name: X.shape for name, X in mechanical._asdict().items()} != wanted:
            raise InputError("the shapes of the reduced model's second-order matrices differ")


def _require_block_form(E: Array, A: Array, r: int) -> None:
    n = len(A)
    if not 0 <= r <= n:
        raise InputError(f"the reduced model's order is {r}, but it has {n} states")
    wanted_E, wanted_A = np.eye(n), np.eye(n)
    wanted_E[r:, r:], wanted_A[:r, :r] = np.triu(E[r:, r:], 1), A[:r, :r]
    if not (np.array_equal(E, wanted_E) and np.array_equal(A, wanted_A)):
        raise InputError(
            "the reduced model must have E = diag(I, N) and A = diag(A_r, I), "
            f"with I of size {r} in E and N strictly upper triangular"
        )
