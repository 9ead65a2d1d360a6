"""Reduced models as the objects of other libraries."""

import importlib
import warnings
from types import ModuleType
from typing import TYPE_CHECKING, Any

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError

if TYPE_CHECKING:
    from pbt_mpi.online_phase.reduced_model import ReducedModel


def to_control(model: "ReducedModel") -> Any:
    matrices = _state_space(model, "python-control")
    return _import("control", "control").StateSpace(*matrices, dt=0)


def to_scipy(model: "ReducedModel") -> Any:
    return _import("scipy.signal", "scipy").StateSpace(*_state_space(model, "scipy.signal"))


def to_pymor(model: "ReducedModel") -> Any:
    build = _import("pymor.models.iosys", "pymor").LTIModel.from_matrices
    if len(model.markov_parameters()) == 1:
        return build(*_state_space(model, "pyMOR"))
    warnings.warn(
        "this model is improper, so its E is singular: pyMOR evaluates its transfer function, "
        "but pyMOR's norms, Gramians and reductors assume an invertible E",
        stacklevel=3,
    )
    return build(*(matrix.copy() for matrix in (model.A, model.B, model.C, model.D, model.E)))


def _state_space(model: "ReducedModel", target: str) -> list[Array]:
    constant, *growing = model.markov_parameters()
    if growing:
        raise InputError(
            f"{target} cannot hold this model as a state space, because it is improper (a "
            f"polynomial part of degree {len(growing)}): use to_pymor(), save it as .mat, or take "
            "differential_part() and markov_parameters()"
        )
    return [matrix.copy() for matrix in (*model.differential_part(), constant)]


def _import(module: str, package: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"this export needs {package}, which cannot be imported ({error}): "
            f"pip install {package}"
        ) from error
