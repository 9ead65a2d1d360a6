"""Questions that scripts/setup asks of a Python interpreter. Needs the standard library only.

environment.py folders        fail unless PETSc works; print the folders that hold its stack
environment.py pins           the versions that pip must leave alone
environment.py requirements   what pip must install, for the extras that follow
"""

import sys
from importlib import import_module, metadata, util
from pathlib import Path

COMPILED = ("petsc4py", "slepc4py", "mpi4py", "numpy", "scipy", "h5py")


def folders() -> list[str]:
    if sys.version_info < (3, 11):  # noqa: UP036
        sys.exit("it is older than Python 3.11")
    if util.find_spec("petsc4py") is None or util.find_spec("slepc4py") is None:
        # Debian keeps them outside the search path.
        for pattern in ("petscdir/*/*-real", "slepcdir/*/*-real"):
            found = sorted(Path("/usr/lib").glob(f"{pattern}/lib/python3/dist-packages"))
            sys.path.extend(str(folder) for folder in found[-1:])
    try:
        mpi, petsc, _ = map(import_module, ("mpi4py.MPI", "petsc4py.PETSc", "slepc4py.SLEPc"))
    except ImportError as error:
        sys.exit(f"it cannot import mpi4py, petsc4py and slepc4py: {error}")
    if petsc.ScalarType.__name__ != "float64" or not petsc.Sys.hasExternalPackage("mumps"):
        sys.exit("its PETSc lacks real double-precision scalars or MUMPS")
    # This fails where mpi4py and PETSc were built on different MPI libraries.
    petsc.Comm(mpi.COMM_WORLD).getSize()
    origins = (spec.origin for spec in map(util.find_spec, COMPILED) if spec)
    return list(dict.fromkeys(str(Path(origin).parents[1]) for origin in origins if origin))


def pins() -> list[str]:
    return [
        f"{name}=={metadata.version(name)}" for name in ("numpy", "scipy") if util.find_spec(name)
    ]


def requirements(*extras: str) -> list[str]:
    import tomllib

    with (Path(__file__).parents[1] / "pyproject.toml").open("rb") as stream:
        project = tomllib.load(stream)["project"]
    wanted = project["dependencies"]
    for extra in extras:
        wanted += project["optional-dependencies"][extra]
    # Debian registers h5py under another name, so pip would install a second one.
    return [line for line in wanted if not (line.startswith("h5py") and util.find_spec("h5py"))]


if __name__ == "__main__":
    question, *arguments = sys.argv[1:]
    answer = {"folders": folders, "pins": pins, "requirements": requirements}[question]
    print("\n".join(answer(*arguments)))
