"""Balanced truncation of parametric differential-algebraic systems.

Names are imported on first use, so `import pbt_mpi` loads neither NumPy nor MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pbt_mpi.errors import InputError, NumericalError, PbtError, StoppedAtCheckpoint

__version__ = "0.1.0"

__all__ = [
    "InputError",
    "NumericalError",
    "ParametricModel",
    "PbtError",
    "Problem",
    "ReducedModel",
    "StoppedAtCheckpoint",
    "check",
    "example",
    "info",
    "load_model",
    "load_problem",
    "load_reduced",
    "offline",
    "online",
    "reduce",
    "serve",
    "verify",
]

_HOMES = {
    "analysis.verify": ("verify",),
    "files.model_file": ("load_model",),
    "files.problem_file": ("load_problem",),
    "online_phase.model": ("ParametricModel",),
    "online_phase.reduced_model": ("ReducedModel", "load_reduced"),
    "online_steps": ("example", "info", "online"),
    "problem": ("Problem",),
    "server": ("serve",),
    "steps": ("check", "offline", "reduce"),
}

if TYPE_CHECKING:
    from pbt_mpi.analysis.verify import verify
    from pbt_mpi.files.model_file import load_model
    from pbt_mpi.files.problem_file import load_problem
    from pbt_mpi.online_phase.model import ParametricModel
    from pbt_mpi.online_phase.reduced_model import ReducedModel, load_reduced
    from pbt_mpi.online_steps import example, info, online
    from pbt_mpi.problem import Problem
    from pbt_mpi.server import serve
    from pbt_mpi.steps import check, offline, reduce
else:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
