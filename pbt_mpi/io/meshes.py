"""The user's mesh, and values on its points in the files that ParaView opens. Both use meshio."""

import io
import os
import re
from collections.abc import Iterable
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any, NamedTuple
from xml.etree import ElementTree

import h5py
import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.io.output import atomic_path, require_apart

_COMMENT = re.compile(r"^\*\*.*\n", re.MULTILINE)
_INCLUDE = re.compile(r"^\*INCLUDE *, *INPUT *=(.*)\n", re.IGNORECASE | re.MULTILINE)
_SECTION = re.compile(r"^(\*(NODE|ELEMENT) *(?:,.*)?\n)([^*]*)", re.IGNORECASE | re.MULTILINE)


class Step(NamedTuple):
    """`time` places it in a series, and `title` tells it from the others in a single file."""

    time: float
    title: str
    values: dict[str, Array]


class Mesh(NamedTuple):
    """`nodes` holds each point's number, where the mesh has those. `source` is its file, if any."""

    points: Array
    cells: list[Any]
    nodes: Array | None
    source: Path | None

    def write(self, path: Path, steps: Iterable[Step]) -> None:
        writers = {".vtu": _write_together, ".pvd": _write_collection, ".xdmf": _write_xdmf}
        if path.suffix.lower() not in writers:
            raise InputError(f"cannot write {path}: its name must end in .vtu, .pvd or .xdmf")
        require_apart(path, filter(None, [self.source]))
        writers[path.suffix.lower()](self, path, steps)


def _meshio() -> Any:
    try:
        import meshio
    except ImportError as error:
        raise InputError(f"fields need meshio ({error}): pip install meshio") from error
    return meshio


def as_mesh(given: Any) -> Mesh:
    """From a file's name or a `meshio.Mesh`."""
    source = Path(given) if isinstance(given, str | os.PathLike) else None
    mesh = _read(source) if source else given
    if not isinstance(mesh, _meshio().Mesh):
        raise InputError(f"the mesh must be a file's name or a meshio.Mesh, not {type(mesh)}")
    if not len(mesh.points) or not mesh.cells:
        raise InputError("the mesh has no points or no cells")
    points = np.pad(np.array(mesh.points, float), [(0, 0), (0, 3 - mesh.points.shape[1])])
    # meshio keeps the numbers of Nastran's points under this name.
    return Mesh(points, mesh.cells, getattr(mesh, "points_id", None), source)


def _read(path: Path) -> Any:
    meshio = _meshio()
    # On a bad file meshio raises whatever its parser meets, or prints the cause and exits.
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
        try:
            return _read_deck(path) if path.suffix.lower() == ".inp" else meshio.read(path)
        except (Exception, SystemExit) as error:
            cause = " ".join(printed.getvalue().split()) or f"{type(error).__name__}: {error}"
            raise InputError(f"cannot read the mesh {path}: {cause}") from error


def _deck_text(path: Path, folder: Path) -> str:
    """Without comments, and with the files that it includes."""
    text = _COMMENT.sub("", path.read_text("utf-8-sig", errors="replace") + "\n")
    return _INCLUDE.sub(lambda line: _deck_text(folder / line[1].strip('" '), folder), text)


def _read_deck(path: Path) -> Any:
    """Of Abaqus or CalculiX. Left alone, meshio keeps one section of nodes and no numbers."""
    sections = _SECTION.findall(_deck_text(path, path.parent))
    nodes = "".join(lines for _, keyword, lines in sections if keyword.upper() == "NODE")
    cells = "".join(head + lines for head, keyword, lines in sections if keyword.upper() != "NODE")
    mesh = _meshio().read(io.StringIO(f"*NODE\n{nodes}{cells}"), "abaqus")
    mesh.points_id = np.array(re.findall(r"^\s*(\d+)\s*,", nodes, re.MULTILINE), np.int64)
    return mesh


def _write_vtu(mesh: Mesh, path: Path, values: dict[str, Array]) -> None:
    meshio = _meshio()
    with atomic_path(path) as scratch:
        meshio.Mesh(mesh.points, mesh.cells, values).write(scratch, "vtu")


def _write_together(mesh: Mesh, path: Path, steps: Iterable[Step]) -> None:
    values = {f"{name}, {step.title}": X for step in steps for name, X in step.values.items()}
    _write_vtu(mesh, path, values)


def _write_collection(mesh: Mesh, path: Path, steps: Iterable[Step]) -> None:
    root = ElementTree.Element("VTKFile", type="Collection")
    collection = ElementTree.SubElement(root, "Collection")
    for number, step in enumerate(steps):
        name = f"{path.stem}_steps/{number:04}.vtu"
        _write_vtu(mesh, path.parent / name, step.values)
        ElementTree.SubElement(collection, "DataSet", timestep=repr(step.time), file=name)
    with atomic_path(path) as scratch:
        ElementTree.ElementTree(root).write(scratch, "utf-8", xml_declaration=True)


def _write_xdmf(mesh: Mesh, path: Path, steps: Iterable[Step]) -> None:
    # Left alone, meshio would put NAME.h5 in the current folder, where it may be the model's file.
    arrays = path.with_name(f"{path.name}.h5")
    with (
        atomic_path(path) as index,
        atomic_path(arrays) as scratch,
        h5py.File(scratch, "w") as file,
    ):
        writer = _meshio().xdmf.TimeSeriesWriter(index)
        writer.h5_filename, writer.h5_file = arrays.name, file
        try:
            writer.write_points_cells(mesh.points, mesh.cells)
        except (KeyError, ValueError) as error:
            kinds = ", ".join(dict.fromkeys(block.type for block in mesh.cells))
            raise InputError(f"meshio writes no XDMF of the cells {kinds}; use .pvd") from error
        for step in steps:
            writer.write_data(step.time, step.values)
        writer.__exit__()
