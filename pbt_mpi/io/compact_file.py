"""The compact model's file, as docs/compact.md describes it. Both formats hold the same entries."""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.io import hdf5, mat_file
from pbt_mpi.io.output import atomic_path

KIND = "compact model"
FORMAT_VERSION = 1


class Content(NamedTuple):
    # For each matrix, the expressions and the terms that they multiply.
    forms: dict[str, tuple[list[str], Array]]
    summary: dict[str, Any]
    # A model file without its tall arrays, from which the error bound is computed.
    reference: bytes
    # The coefficients of sampled terms, for other programs. The reference holds them too.
    series: dict[str, Array] | None = None


def require_known_ending(path: Path) -> None:
    if path.suffix.lower() in (".npz", ".mtx"):
        raise InputError(f"cannot write {path}: a compact model is saved as .h5 or .mat")


def write(path: Path, content: Content) -> None:
    require_known_ending(path)
    reference = np.frombuffer(content.reference, np.uint8)
    if path.suffix.lower() == ".mat":
        _write_mat(path, content, reference)
        return
    with hdf5.create_file(path, KIND, FORMAT_VERSION) as file:
        for name, (coefficients, terms) in content.forms.items():
            hdf5.write_array(file, name, terms)
            hdf5.write_json(file, f"{name}_coefficients", coefficients)
        for name, values in (content.series or {}).items():
            hdf5.write_array(file, f"series_{name}", values)
        hdf5.write_json(file, "summary", content.summary)
        hdf5.write_array(file, "reference", reference)


def holds_compact_model(path: Path) -> bool:
    start = hdf5.signature(path)
    if start.startswith(b"MATLAB"):
        with hdf5.reporting_damage(path, *mat_file.FAILURES):
            return "".join(mat_file.read_variables(path).get("kind", "")) == KIND
    return start.startswith(hdf5.MARK) and hdf5.file_kind(path) == KIND


def read(path: Path) -> Content:
    if hdf5.signature(path).startswith(b"MATLAB"):
        with hdf5.reporting_damage(path, *mat_file.FAILURES):
            return _read_mat(path)
    with hdf5.open_file(path, KIND, FORMAT_VERSION) as file:
        forms = {
            name: (hdf5.read_json(file, f"{name}_coefficients"), hdf5.read_array(file, name))
            for name in _names(file)
        }
        reference = hdf5.read_array(file, "reference").tobytes()
        return Content(forms, hdf5.read_json(file, "summary"), reference)


def _names(entries: Any) -> list[str]:
    names = [*"EABC", "M0"]
    while (name := f"M{len(names) - 4}") in entries:
        names.append(name)
    return names


def _write_mat(path: Path, content: Content, reference: Array) -> None:
    parameters = content.summary["parameters"]
    variables: dict[str, Any] = {
        "kind": KIND,
        "format_version": float(FORMAT_VERSION),
        "parameter_names": np.array([p["name"] for p in parameters], dtype=object),
        "parameter_ranges": np.reshape([[p["low"], p["high"]] for p in parameters], (-1, 2)),
        "summary": json.dumps(content.summary),
        "reference": reference,
    }
    for name, (coefficients, terms) in content.forms.items():
        variables[name] = np.moveaxis(terms, 0, 2)
        variables[f"{name}_coefficients"] = np.array(coefficients, dtype=object)
    variables |= {f"series_{name}": 1.0 * X for name, X in (content.series or {}).items()}
    encoded = mat_file.encode(variables)
    with atomic_path(path) as scratch:
        scratch.write_bytes(encoded)


def _read_mat(path: Path) -> Content:
    variables = mat_file.read_variables(path)
    if "kind" not in variables:
        raise InputError(f"{path} is not a compact model as pbt-mpi writes it")
    kind, version = variables["kind"].item(), int(variables["format_version"].item())
    hdf5.check_format(path, kind, KIND, version, FORMAT_VERSION)
    forms = {
        name: (
            [text.item() for text in variables[f"{name}_coefficients"].ravel()],
            np.moveaxis(np.atleast_3d(variables[name]), 2, 0),
        )
        for name in _names(variables)
    }
    return Content(forms, json.loads(variables["summary"].item()), variables["reference"].tobytes())
