"""Output files appear whole or not at all, and never replace an input."""

import os
import secrets
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from operator import call
from pathlib import Path

from pbt_mpi.errors import InputError

# Runs a piece of work, at once or later.
Schedule = Callable[[Callable[[], None]], object]


def require_writable(path: Path) -> None:
    """Fail now, not after hours of work, if `path` cannot be written."""
    if path.is_dir():
        raise InputError(f"cannot write {path}: it is a folder")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise write_failure(path, error) from error
    if not os.access(path.parent, os.W_OK | os.X_OK):
        raise InputError(f"cannot write {path}: no permission for its folder")


def write_failure(path: Path, error: OSError) -> InputError:
    cause = os.strerror(error.errno) if error.errno else str(error)
    return InputError(f"cannot write {path}: {cause}")


@contextmanager
def atomic_path(path: Path, schedule: Schedule = call) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place if the block succeeds.

    That move waits for the disk, so the caller may `schedule` it to run beside other work.
    """
    require_writable(path)
    scratch = path.with_name(f".{path.name}.{secrets.token_hex(4)}.partial")
    with _removed_on_failure(scratch, path):
        yield scratch
    schedule(partial(_move_into_place, scratch, path))


def _move_into_place(scratch: Path, path: Path) -> None:
    with _removed_on_failure(scratch, path):
        _flush(scratch, os.O_RDWR)  # Windows syncs only what is open for writing.
        os.replace(scratch, path)
        # Windows and some network file systems cannot sync a folder.
        with suppress(OSError):
            _flush(path.parent, os.O_RDONLY)


@contextmanager
def _removed_on_failure(scratch: Path, path: Path) -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        scratch.unlink(missing_ok=True)
        if isinstance(error, OSError):
            raise write_failure(path, error) from error
        raise


def _flush(path: Path, access: int) -> None:
    descriptor = os.open(path, access)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def require_apart(output: Path, inputs: Iterable[Path]) -> None:
    """Refuse an `output` that is one of `inputs`, under whatever name."""
    for source in inputs:
        with suppress(OSError):
            if output.samefile(source):
                raise InputError(f"will not overwrite the input {source}: choose another output")
