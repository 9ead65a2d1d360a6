"""The HDF5 files of pbt-mpi: written atomically, read with suspicion."""

import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from operator import call
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError, refusals_from
from pbt_mpi.io.deferred_writes import DeferredErrorFile
from pbt_mpi.io.output import Schedule, atomic_path
from pbt_mpi.io.text import read_start
from pbt_mpi.jsonable import jsonable

MARK = b"\x89HDF"
KINDS = ("reduced model", "model", "checkpoint", "compact model")

# What the libraries, and code that trusts a file's structure, raise on damaged content.
_DAMAGE = (LookupError, OSError, ValueError, TypeError, AttributeError, RuntimeError, OverflowError)

_FOREIGN_SIGNATURES = {
    b"MATLAB": "a MATLAB file",
    b"PK": "a zip or .npz archive",
    b"\x93NUMPY": "a NumPy array",
    b"%%MatrixMarket": "a Matrix Market file",
}
# No lock is best, since many cluster file systems have none. But an old library lacks the option,
# and within one process HDF5 insists on the setting with which the file is already open.
_LOCKING: tuple[dict[str, Any], ...] = (
    {"locking": False},
    {},
    {"locking": True},
    {"locking": "best-effort"},
)


@contextmanager
def create_file(
    path: Path, kind: str, version: int, schedule: Schedule = call
) -> Iterator[h5py.File]:
    """Yield a new file, which appears at `path` if the block succeeds.

    A full disk is reported when the block ends, so ranks that feed the block are not left waiting.
    """
    with atomic_path(Path(path), schedule) as scratch, open(scratch, "x+b", buffering=0) as raw:
        stream = DeferredErrorFile(raw)
        try:
            # A file object is never locked, and the 1.10 format has checksums on its metadata.
            with h5py.File(stream, "w", libver=("v110", "v110")) as file:
                file.attrs["kind"] = np.bytes_(kind)
                file.attrs["format_version"] = version
                yield file
        except Exception:
            if stream.failure is None:
                raise
        if stream.failure is not None:
            raise stream.failure


@contextmanager
def open_file(path: Path, kind: str, newest_version: int) -> Iterator[h5py.File]:
    """Yield a file of this kind for reading. Errors from damaged content become InputError."""
    with _open(Path(path)) as file:
        check_format(path, _kind(path, file), kind, file.attrs["format_version"], newest_version)
        yield file


def file_kind(path: Path) -> str:
    """Which of KINDS the file is."""
    with _open(Path(path)) as file:
        return _kind(path, file)


def check_format(path: Path, found: str, kind: str, version: Any, newest_version: int) -> None:
    """Refuse a file of another kind or from a later release."""
    if found != kind:
        raise InputError(f"{path} is a {found} file, not a {kind} file")
    if not isinstance(version, int | np.integer) or version < 1:
        raise ValueError("format_version is not a positive integer")
    if version > newest_version:
        raise InputError(
            f"{path} has format version {version}, but this pbt-mpi reads only up to "
            f"{newest_version}: upgrade pbt-mpi"
        )


def signature(path: Path) -> bytes:
    """The first bytes of a regular file, by which its format is told."""
    with refusals_from(path):
        return read_start(path, 128)


@contextmanager
def reporting_damage(path: Path, *also: type[Exception]) -> Iterator[None]:
    """Turn the errors that damaged content causes into an InputError that names the file."""
    symptoms: tuple[type[Exception], ...] = (*_DAMAGE, *also)
    try:
        yield
    except symptoms as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error)
        if isinstance(error, KeyError) and " " in str(error):
            cause = str(error).strip("'\"")
        raise InputError(f"{path} is damaged: {cause}") from error


def read_array(group: h5py.Group, name: str, shape: Sequence[int | None] | None = None) -> Array:
    """Read finite numbers. None in `shape` stands for any length."""
    dataset = _dataset(group, name)
    if dataset.dtype.kind not in "biufc":
        raise _damaged(group, name, "does not hold numbers")
    if shape is not None and (
        len(shape) != dataset.ndim
        or any(want not in (None, got) for want, got in zip(shape, dataset.shape, strict=True))
    ):
        expected = str(tuple(shape)).replace("None", "any")
        raise _damaged(group, name, f"has shape {dataset.shape}, not {expected}")
    values = np.asarray(dataset[()])
    if not np.isfinite(values).all():
        raise _damaged(group, name, "holds NaN or infinity")
    return values


def write_array(group: h5py.Group, name: str, values: Array) -> None:
    """Store an array with a checksum, so that a changed byte is noticed on reading."""
    group.create_dataset(name, data=values, fletcher32=values.ndim > 0 and values.size > 0)


def read_json(group: h5py.Group, name: str) -> Any:
    dataset = _dataset(group, name)
    if dataset.dtype.kind != "S" or dataset.shape != (1,):
        raise _damaged(group, name, "does not hold JSON text")
    try:
        return json.loads(dataset[0])
    except (ValueError, RecursionError) as error:
        raise _damaged(group, name, "is not valid JSON") from error


def write_json(group: h5py.Group, name: str, value: Any) -> None:
    """Store a JSON value. NumPy types are made plain, and infinities survive."""
    write_array(group, name, np.array([json.dumps(jsonable(value, strict=False)).encode()]))


@contextmanager
def _open(path: Path) -> Iterator[h5py.File]:
    start = signature(path)
    if not start.startswith(MARK):
        known = (what for mark, what in _FOREIGN_SIGNATURES.items() if start.startswith(mark))
        what = next(known, "not in HDF5 format" if start else "empty")
        raise InputError(f"{path} is not a pbt-mpi HDF5 file: it is {what}")
    with reporting_damage(path):
        try:
            file = open_for_reading(path)
        except OSError as error:
            if "truncated" in str(error):
                raise InputError(f"{path} is truncated: its end is missing") from error
            raise
        with file:
            yield file


def _kind(path: Path, file: h5py.File) -> str:
    kind = file.attrs["kind"] if "kind" in file.attrs else None  # noqa: SIM401 (get hides damage)
    if isinstance(kind, bytes):
        kind = kind.decode(errors="replace")
    if not isinstance(kind, str) or kind not in KINDS:
        raise InputError(f"{path} is an HDF5 file, but pbt-mpi did not write it")
    return kind


def _dataset(group: h5py.Group, name: str) -> h5py.Dataset:
    """Find a dataset whose data lie in this very file."""
    node = group
    for part in name.strip("/").split("/"):
        link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            raise _damaged(group, name, "is missing")
        if not isinstance(link, h5py.HardLink):
            raise _damaged(group, name, "is a link")
        node = node[part]
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        raise _damaged(group, name, "is not an array")
    if node.external or node.is_virtual:
        raise _damaged(group, name, "is stored in another file")
    if math.prod(node.shape) * node.dtype.itemsize > group.file.id.get_filesize():
        raise _damaged(group, name, f"claims shape {node.shape}, more than the file can hold")
    return node


def _damaged(group: h5py.Group, name: str, cause: str) -> InputError:
    key = f"{group.name}/{name}".lstrip("/")
    return InputError(f"{group.file.filename} is damaged: '{key}' {cause}")


def open_for_reading(path: Path) -> h5py.File:
    for setting in _LOCKING:
        try:
            return h5py.File(path, "r", **setting)
        except (OSError, TypeError, ValueError) as error:
            if "open for write" in str(error) or isinstance(error, BlockingIOError):
                raise InputError(
                    f"another program has {path} open for writing, or did not close it"
                ) from error
            if "locking" not in str(error):
                raise
    raise InputError(f"{path} is open elsewhere in this process; close it there")
