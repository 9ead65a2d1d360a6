"""The tall basis in a model or checkpoint file. Only rank 0 writes; each rank reads its rows."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack
from operator import call
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.io.hdf5 import create_file, open_file
from pbt_mpi.io.output import Schedule
from pbt_mpi.linalg.communicator import Communicator

# Rank 0 holds at most about this many numbers of other ranks at a time.
_SLAB = 2**22
_READ_COLUMNS = 48


class Tall(NamedTuple):
    """This rank's rows of vectors of the length `size`, as many as the basis has."""

    panels: Iterable[Array]
    size: int


def write_with_basis(
    comm: Communicator,
    path: Path,
    format_: tuple[str, int],
    write_rest: Callable[[h5py.File], None],
    basis: Tall,
    images: Mapping[str, Tall] | None = None,
    schedule: Schedule = call,
) -> None:
    """Collective. Write a file whose `basis` and `images` have one row for each vector."""
    count, arrays = sum(p.shape[1] for p in basis.panels), {"basis": basis, **(images or {})}
    with ExitStack() as stack:

        def begin() -> dict[str, Any]:
            if comm.rank:
                return {}
            file = stack.enter_context(create_file(path, *format_, schedule))
            write_rest(file)
            return {
                name: file.create_dataset(name, (count, tall.size), float)
                for name, tall in arrays.items()
            }

        datasets = comm.together(begin)
        for name, tall in arrays.items():
            _stream(comm, tall, datasets.get(name))
        comm.together(stack.close)


def _stream(comm: Communicator, tall: Tall, dataset: Any) -> None:
    row, step = 0, max(1, _SLAB // tall.size)
    for slab in (p[:, k : k + step] for p in tall.panels for k in range(0, p.shape[1], step)):
        pieces = comm.exchange([slab] + [None] * (comm.size - 1))
        if dataset is not None:
            dataset[row : row + slab.shape[1]] = np.hstack([p.T for p in pieces if p is not None])
        row += slab.shape[1]


def is_outdated(path: Path, format_: tuple[str, int], size: int) -> bool:
    """Whether the basis comes from a release that treated penalised states otherwise."""
    with open_file(path, *format_) as file:
        return bool(file["basis"].ndim == 2 and file["basis"].shape[1] != size)


def read_basis(
    comm: Communicator, path: Path, format_: tuple[str, int], size: int
) -> Iterator[Array]:
    """Collective. This rank's rows of the vectors, a few columns at a time."""

    def read(start: int) -> Array:
        with open_file(path, *format_) as file:
            dataset = file["basis"]
            if (
                dataset.ndim != 2
                or dataset.shape[1] != size
                or dataset.external
                or dataset.is_virtual
            ):
                raise InputError(f"{path} holds a basis that does not fit this problem")
            stop = min(start + _READ_COLUMNS, len(dataset))
            rows = comm.rows(size)
            block = np.zeros((max(stop - start, 0), rows.stop - rows.start))
            if block.size:
                block[...] = dataset[start:stop, rows]
        if not np.isfinite(block).all():
            raise InputError(f"{path} is damaged: its basis holds NaN or infinity")
        return block.T

    start = 0
    while (block := comm.together(lambda start=start: read(start))).shape[1]:  # type: ignore[misc]
        yield block
        start += block.shape[1]
