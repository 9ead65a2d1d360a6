"""An output never replaces an input."""

from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from pbt_mpi.errors import InputError


def require_apart(output: Path, inputs: Iterable[Path]) -> None:
    """Refuse an `output` that is one of `inputs`, under whatever name."""
    for source in inputs:
        with suppress(OSError):
            if output.samefile(source):
                raise InputError(f"will not overwrite the input {source}: choose another output")
