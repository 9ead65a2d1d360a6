"""The reduced model's file in its four formats, which all hold the same fields."""

import io
import json
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from tokenize import TokenError
from typing import Any

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.io import hdf5, mat_file
from pbt_mpi.io.output import atomic_path
from pbt_mpi.jsonable import jsonable

KIND = "reduced model"
FORMAT_VERSION = 2
ARRAYS = ("E", "A", "B", "C", "D", "hsv", "mu")
STATES, LABELS = ("V", "W", "F"), ("nodes", "dofs")
# A group of matrices. Earlier releases pass it over, and read the first-order form beside it.
SECOND_ORDER, _SECOND_ORDER_NAMES = "second_order", ("M", "D", "K", "B", "C", "Cv")

# Format 2 added these. A file without any is written as format 1, which more releases read.
_OPTIONAL = ("band", *STATES, *LABELS)
_SCALARS = {"order": int, "error_bound": float, "certified": bool}
_ANNOTATIONS = {"parameter_names": list, "reason": str, "details": dict}

_MTX_BANNER = (
    "%%MatrixMarket matrix array real general\n"
    "% A pbt-mpi reduced model G(s) = C (sE - A)^-1 B + D, stored as [A B E; C D 0].\n"
)

Fields = Mapping[str, Any]


def second_order_shapes(positions: int, inputs: int, outputs: int) -> dict[str, tuple[int, int]]:
    square, output = (positions, positions), (outputs, positions)
    shapes = square, square, square, (positions, inputs), output, output
    return dict(zip(_SECOND_ORDER_NAMES, shapes, strict=True))


def require_room_for_states(ending: str, states: bool) -> None:
    if states and ending.lower() == ".mtx":
        raise InputError("a .mtx file is one matrix, without room for --states: use h5, mat or npz")


def write_fields(path: Path, fields: Fields) -> None:
    """Write the fields of a ReducedModel in the format that the ending names."""
    require_room_for_states(path.suffix, "V" in fields)
    encode = {".mat": _encode_mat, ".npz": _encode_npz, ".mtx": _encode_mtx}.get(
        path.suffix.lower()
    )
    if encode is None:
        _write_hdf5(path, fields)
        return
    content = encode({"kind": KIND, "format_version": _version(fields), **fields})
    with atomic_path(path) as scratch:
        scratch.write_bytes(content)


def read_fields(path: Path) -> dict[str, Any]:
    """Read the fields of a ReducedModel. The content tells the format, not the ending."""
    start = hdf5.signature(path)
    decoders = {b"MATLAB": _decode_mat, b"PK": _decode_npz, b"%%MatrixMarket": _decode_mtx}
    decode = next((call for mark, call in decoders.items() if start.startswith(mark)), None)
    if decode is None:
        return _read_hdf5(path)
    with hdf5.reporting_damage(path, zipfile.BadZipFile, TokenError, *mat_file.FAILURES):
        fields = decode(path)
        if "kind" not in fields:
            raise InputError(f"{path} is not a reduced model as pbt-mpi writes it")
        hdf5.check_format(path, fields["kind"], KIND, fields["format_version"], FORMAT_VERSION)
        return _checked(fields)


def _version(fields: Fields) -> int:
    return FORMAT_VERSION if _present(fields) else 1


def _present(fields: Any) -> list[str]:
    return [name for name in _OPTIONAL if name in fields]


def _checked(fields: Fields) -> dict[str, Any]:
    checked = {name: fields[name] for name in ARRAYS}
    for name in _present(fields):
        checked[name] = fields[name] if name in STATES else _vector(fields[name], name in LABELS)
    if SECOND_ORDER in fields:
        checked[SECOND_ORDER] = {name: fields[SECOND_ORDER][name] for name in _SECOND_ORDER_NAMES}
    for name, expected in (_SCALARS | _ANNOTATIONS).items():
        checked[name] = jsonable(fields[name], strict=False)
        if type(checked[name]) is not expected:
            raise ValueError(f"'{name}' is not of type {expected.__name__}")
    if not all(isinstance(name, str) for name in checked["parameter_names"]):
        raise ValueError("'parameter_names' is not a list of names")
    return checked


def _flat(fields: Fields) -> dict[str, Array]:
    """The second-order matrices by their paths, for the formats that name arrays so."""
    return {f"{SECOND_ORDER}/{name}": X for name, X in fields.get(SECOND_ORDER, {}).items()}


def _grouped(read: Callable[[str], Array], paths: Any) -> dict[str, Any]:
    """The reverse of `_flat`."""
    if not any(path.startswith(SECOND_ORDER) for path in paths):
        return {}
    return {SECOND_ORDER: {name: read(f"{SECOND_ORDER}/{name}") for name in _SECOND_ORDER_NAMES}}


def _vector(stored: Any, labels: bool) -> Array:
    """Labels are whole numbers or names, which MATLAB holds as doubles or in cells."""
    values = np.ravel(stored)
    if values.dtype == object:
        return np.array([cell.item() for cell in values])
    return values.astype(np.int64) if labels and values.dtype.kind == "f" else values


def _write_hdf5(path: Path, fields: Fields) -> None:
    with hdf5.create_file(path, KIND, _version(fields)) as file:
        for name in (*ARRAYS, *_present(fields)):
            named = fields[name].dtype.kind == "U"
            (hdf5.write_json if named else hdf5.write_array)(file, name, fields[name])
        for name, matrix in _flat(fields).items():
            hdf5.write_array(file, name, matrix)
        for name in _SCALARS:
            file.attrs[name] = fields[name]
        hdf5.write_json(file, "annotations", {name: fields[name] for name in _ANNOTATIONS})


def _read_hdf5(path: Path) -> dict[str, Any]:
    with hdf5.open_file(path, KIND, FORMAT_VERSION) as file:

        def read(name: str) -> Any:
            named = name == "dofs" and file[name].dtype.kind == "S"
            return hdf5.read_json(file, name) if named else hdf5.read_array(file, name)

        return _checked(
            hdf5.read_json(file, "annotations")
            | {name: read(name) for name in (*ARRAYS, *_present(file))}
            | _grouped(read, file)
            | {name: file.attrs[name] for name in _SCALARS}
        )


def _details_text(fields: Fields) -> str:
    return json.dumps(jsonable(fields["details"], strict=False))


def _encode_npz(fields: Fields) -> bytes:
    names = np.array(fields["parameter_names"], dtype=str)
    variables: dict[str, Any] = {**fields, "parameter_names": names, **_flat(fields)}
    variables.pop(SECOND_ORDER, None)
    stream = io.BytesIO()
    np.savez(stream, **variables | {"details": _details_text(fields)})
    return stream.getvalue()


def _decode_npz(path: Path) -> Fields:
    with open(path, "rb") as stream, np.load(stream, allow_pickle=False) as archive:
        if "kind" not in archive.files:
            return {}
        if sum(member.file_size for member in archive.zip.infolist()) > path.stat().st_size:
            raise ValueError("its arrays claim more than the file can hold")
        # NumPy stops before the checksum if a damaged header makes an array shorter.
        if member := archive.zip.testzip():
            raise ValueError(f"'{member}' fails its checksum")
        fields = {name: np.asarray(archive[name]) for name in archive.files}
    plain = {
        name: value.tolist() for name, value in fields.items() if name not in ARRAYS + _OPTIONAL
    }
    plain["details"] = json.loads(plain["details"])
    return fields | plain | _grouped(fields.__getitem__, fields)


def _encode_mat(fields: Fields) -> bytes:
    # MATLAB's integer types spread through arithmetic, so the counts are stored as doubles.
    variables = {
        **fields,
        "order": float(fields["order"]),
        "format_version": float(fields["format_version"]),
        "parameter_names": np.array(fields["parameter_names"], dtype=object),
        "details": _details_text(fields),
    }
    for name in set(LABELS) & set(fields):
        variables[name] = fields[name].astype(object if fields[name].dtype.kind == "U" else float)
    return mat_file.encode(variables)


def _decode_mat(path: Path) -> Fields:
    variables = mat_file.read_variables(path)
    if "".join(variables.get("kind", "")) != KIND:
        return {}
    return {
        **{name: variables[name][0, 0] for name in {SECOND_ORDER} & set(variables)},
        **{name: variables[name] for name in (*"EABCD", *_present(variables))},
        **{name: variables[name].ravel() for name in ("hsv", "mu")},
        **{name: variables[name].item() for name in ("kind", "error_bound", "certified")},
        **{name: int(variables[name].item()) for name in ("order", "format_version")},
        "parameter_names": [name.item() for name in variables["parameter_names"].ravel()],
        "reason": "".join(variables["reason"]),
        "details": json.loads(variables["details"].item()),
    }


def _encode_mtx(fields: Fields) -> bytes:
    # One block matrix, because several files could not appear whole or not at all.
    E, A, B, C, D = (fields[name] for name in "EABCD")
    block = np.block([[A, B, E], [C, D, np.zeros_like(C)]])
    header = {"states": len(A), "inputs": D.shape[1], "outputs": len(D)}
    header |= {name: value for name, value in fields.items() if name not in ARRAYS[:5]}
    comments = json.dumps(jsonable(header, strict=False), indent=1).splitlines()
    lines = [f"% {line}" for line in comments] + ["{} {}".format(*block.shape)]
    lines += map(repr, block.ravel(order="F").tolist())
    return (_MTX_BANNER + "\n".join(lines) + "\n").encode()


def _decode_mtx(path: Path) -> Fields:
    with open(path, errors="replace") as stream:
        if stream.read(len(_MTX_BANNER)) != _MTX_BANNER:
            return {}
        lines = stream.readlines()
    fields: dict[str, Any] = json.loads("".join(line[1:] for line in lines if line[0] == "%"))
    n, m, p = fields["states"], fields["inputs"], fields["outputs"]
    entries = [line for line in lines if line[0] != "%"][1:]
    if len(entries) != (n + p) * (2 * n + m) or not lines[-1].endswith("\n"):
        raise ValueError("it does not have the number of entries that its header states")
    block = np.array(entries, dtype=float).reshape((n + p, 2 * n + m), order="F")
    A, B, E = np.split(block[:n], [n, n + m], axis=1)
    C, D, _ = np.split(block[n:], [n, n + m], axis=1)
    vectors = {name: np.array(fields[name], dtype=float) for name in ("hsv", "mu")}
    if SECOND_ORDER in fields:
        # JSON loses the shape of a matrix without entries.
        shapes = second_order_shapes(len(fields[SECOND_ORDER]["M"]), m, p).items()
        fields[SECOND_ORDER] = {X: np.reshape(fields[SECOND_ORDER][X], size) for X, size in shapes}
    return fields | vectors | {"E": E, "A": A, "B": B, "C": C, "D": D}
