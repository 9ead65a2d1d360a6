"""Finding MPI, PETSc and SLEPc, which only the offline steps need, and setting their threads.

Ranks are meant to fill the cores, so libraries get one thread unless the user says otherwise.
"""

import ctypes
import importlib
import importlib.util
import os
import sys
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from pathlib import Path
from typing import Any

from threadpoolctl import ThreadpoolController

from pbt_mpi.errors import InputError
from pbt_mpi.linalg.launcher import launched_ranks, leave_interactive_step

THREAD_COUNTS = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS")
_ADVICE = (
    "this step needs mpi4py, petsc4py and slepc4py with MUMPS. On Debian run `apt-get install "
    "python3-mpi4py python3-petsc4py-real python3-slepc4py-real openmpi-bin` and use Debian's "
    "Python, or run scripts/setup in a checkout of pbt-mpi"
)


def blas_threads_chosen() -> bool:
    return any(os.environ.get(name) for name in THREAD_COUNTS)


def world() -> Any:
    """MPI's world communicator."""
    leave_interactive_step()
    comm = _require("mpi4py.MPI").COMM_WORLD
    if comm.size == 1 and launched_ranks() > 1:
        raise InputError(
            "several ranks were started, but MPI sees only one: the launcher does not "
            "match mpi4py's MPI library. Start with that library's mpirun"
        )
    return comm


@cache
def petsc() -> tuple[Any, Any]:
    """The modules PETSc and SLEPc, started on this rank alone or on the whole world."""
    world()
    for name in ("petsc", "slepc"):
        _add_debian_folder(name)
    # The program's own flags are none of PETSc's business: its options come by PETSC_OPTIONS.
    if "petsc4py.PETSc" not in sys.modules:
        _require("petsc4py").init(["pbt-mpi", "-no_signal_handler"])
    PETSc, SLEPc = _require("petsc4py.PETSc"), _require("slepc4py.SLEPc")
    if PETSc.ScalarType().dtype != "float64":
        raise InputError("pbt-mpi needs a PETSc with real double-precision scalars")
    return PETSc, SLEPc


def has_fortran_in_place() -> bool:
    """Whether MPI_IN_PLACE is known to work from Fortran.

    It fails in MPICH before version 4, from which other vendors' libraries stem, and with any
    library where the linker gives Fortran its own copy of the constant, as macOS's can.
    """
    vendor, version = _require("mpi4py.MPI").get_vendor()
    sound = vendor == "Open MPI" or (vendor == "MPICH" and version >= (4,))
    return sys.platform == "linux" and bool(sound)


def _require(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except (ImportError, RuntimeError) as error:
        raise InputError(f"cannot import {module}: {_ADVICE}") from error


def _add_debian_folder(name: str) -> None:
    """Debian hides these modules in versioned folders unless PETSC_DIR and SLEPC_DIR are set."""
    if importlib.util.find_spec(f"{name}4py") is not None:
        return
    if "/usr/lib/python3/dist-packages" in sys.path:
        pattern = f"{name}*/*-real/lib/python3/dist-packages"
        sys.path.extend(map(str, sorted(Path(f"/usr/lib/{name}dir").glob(pattern))[-1:]))


def single_threaded() -> AbstractContextManager[Any]:
    """Call it once PETSc is loaded."""
    return nullcontext() if blas_threads_chosen() else _libraries().limit(limits=1)


@cache
def forbid_openmp_teams() -> None:
    """CHOLMOD asks for four threads whatever the default is."""
    if os.environ.get("OMP_NUM_THREADS", "1") == "1":
        # A library's symbols include those of the libraries that it links to.
        linked = ctypes.CDLL(petsc()[0].__file__)
        if hasattr(linked, "omp_set_max_active_levels"):
            linked.omp_set_max_active_levels(0)


@cache
def _libraries() -> ThreadpoolController:
    """Finding them takes longer than reducing a small system."""
    return ThreadpoolController()
