"""Balanced truncation of parametric differential-algebraic systems.

Names are imported on first use, so `import pbt_mpi` loads neither NumPy nor MPI.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pbt_mpi.errors import InputError, NumericalError, PbtError, StoppedAtCheckpoint

__version__ = "0.3.0"

__all__ = [
    "CompactModel",
    "Fields",
    "InputError",
    "NumericalError",
    "ParametricModel",
    "PbtError",
    "Problem",
    "ReducedModel",
    "StoppedAtCheckpoint",
    "check",
    "compact",
    "example",
    "info",
    "load_compact",
    "load_model",
    "load_problem",
    "load_reduced",
    "offline",
    "online",
    "plan",
    "reduce",
    "serve",
    "verify",
]

_HOMES = {
    "analysis.verify": ("verify",),
    "models.compact": ("CompactModel", "load_compact"),
    "models.fields": ("Fields",),
    "steps.compacting": ("compact",),
    "problem.file": ("load_problem",),
    "models.parametric": ("ParametricModel", "load_model"),
    "models.reduced": ("ReducedModel", "load_reduced"),
    "steps.example": ("example",),
    "steps.info": ("info",),
    "steps.online": ("online",),
    "steps.planning": ("plan",),
    "problem": ("Problem",),
    "server": ("serve",),
    "steps.full_system": ("check", "offline", "reduce"),
}

if TYPE_CHECKING:
    from pbt_mpi.analysis.verify import verify
    from pbt_mpi.models.compact import CompactModel, load_compact
    from pbt_mpi.models.fields import Fields
    from pbt_mpi.models.parametric import ParametricModel, load_model
    from pbt_mpi.models.reduced import ReducedModel, load_reduced
    from pbt_mpi.problem import Problem
    from pbt_mpi.problem.file import load_problem
    from pbt_mpi.server import serve
    from pbt_mpi.steps.compacting import compact
    from pbt_mpi.steps.example import example
    from pbt_mpi.steps.full_system import check, offline, reduce
    from pbt_mpi.steps.info import info
    from pbt_mpi.steps.online import online
    from pbt_mpi.steps.planning import plan
else:

    def __getattr__(name: str) -> object:
        for home, names in _HOMES.items():
            if name in names:
                return getattr(import_module(f"{__name__}.{home}"), name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*__all__, "__version__"]
