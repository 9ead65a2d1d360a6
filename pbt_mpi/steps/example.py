"""The step `example`."""

from pathlib import Path

from pbt_mpi.examples import write_example
from pbt_mpi.io import PathLike


def example(name: str, folder: PathLike, size: int | None = None) -> Path:
    """Write the problem file and the matrices of a built-in example.

    Args:
        name: "stokes", "stokes-regions", "stokes-improper", "heat-3d", "beam-3d", "chain" or
            "chain-weak".
        folder: Where to write. It is made if need be.
        size: Cells per side, cells across the beam, or masses in one chain.

    Returns:
        The path of the problem file.

    Raises:
        InputError: The name or the size is wrong, or the folder cannot be written.

    Example:
        >>> pbt_mpi.example("chain", "demo", size=5).name
        'problem.toml'
    """
    return write_example(name, Path(folder), size)
