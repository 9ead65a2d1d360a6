"""What `verify` examines: a reduced model, and the model it came from if that is given."""

import math
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.io import PathLike, hdf5
from pbt_mpi.io.checkpoints import MODEL_FORMAT, BasisForm, needs_projectors
from pbt_mpi.lti.band import Band
from pbt_mpi.models.compact import CompactModel
from pbt_mpi.models.loading import AnyModel, load_any
from pbt_mpi.models.parametric import ParametricModel
from pbt_mpi.models.reduced import ReducedModel
from pbt_mpi.options import check_offline_options
from pbt_mpi.problem import Problem
from pbt_mpi.systems.preparation.prepared import Prepared

Model = PathLike | AnyModel


@dataclass(frozen=True)
class Subject:
    """Only a model file has a fingerprint, a tall basis and the options of its offline phase."""

    label: str
    reduced: ReducedModel
    description: dict[str, Any] = field(default_factory=dict)
    fingerprint: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    needs_projectors: bool = False
    form: BasisForm = BasisForm.CURRENT

    @property
    def band(self) -> Band:
        """Where the reduced model's error figure holds."""
        details, (low, high) = self.reduced.details, self.reduced.band or (0.0, math.inf)
        return Band(
            low,
            high,
            tuple(details.get("axis_frequencies", ())),
            details.get("axis_clearance", 0.0),
        )

    @property
    def shaping_options(self) -> dict[str, Any]:
        """The options with which the full system is examined as it was for this model."""
        keeps = {"unstable": "keep"} if "kept_poles" in self.reduced.details else {}
        return self.options | keeps | {"band": self.reduced.band}

    def require_match(self, problem: Problem, prepared: Prepared) -> None:
        if self.reduced.D.shape != prepared.algebraic.feedthrough.first.shape:
            raise _foreign(self.label, problem, "numbers of inputs or outputs")
        if self.fingerprint and self.fingerprint != prepared.fingerprint:
            raise _foreign(self.label, problem, "matrices, coefficients or parameter ranges")


def load_subject(
    problem: Problem, model: Model, mu: Any, truncation: dict[str, Any], extrapolate: bool
) -> Subject:
    label, fingerprint, options = "the model", "", {}
    restart: dict[str, Any] = {"whole_pencil": True, "form": BasisForm.CURRENT}
    if isinstance(model, str | os.PathLike):
        path, label = Path(model), str(model)
        model = load_any(path)
        if isinstance(model, ParametricModel):
            with hdf5.open_file(path, *MODEL_FORMAT) as file:
                restart = hdf5.read_json(file, "restart")
                fingerprint = restart["fingerprint"]
                options = check_offline_options(restart["options"], label)
    if not isinstance(model, AnyModel):
        raise InputError("the model must be a file, or a parametric, compact or reduced model")
    names = model.parameter_names if isinstance(model, ReducedModel) else model.domain.names
    if names != problem.domain.names:
        raise _foreign(label, problem, "parameters")
    if not isinstance(model, ReducedModel):
        mu = _central(problem) if mu is None else mu
        reduced = model.reduce(mu, **truncation, extrapolate=extrapolate)
        if isinstance(model, CompactModel):
            return Subject(label, reduced)
        return Subject(
            label,
            reduced,
            model.describe(),
            fingerprint,
            options,
            needs_projectors(restart),
            BasisForm.of(restart),
        )
    if given := [name for name, value in truncation.items() if value is not None]:
        flags = " and ".join("--" + name.replace("_", "-") for name in given)
        raise InputError(f"{label} is already reduced: leave out {flags}")
    if mu is not None and (problem.domain.point(mu, True) != model.mu).any():
        raise InputError(f"{label} was reduced at {problem.domain.format(model.mu)}: drop --mu")
    return Subject(label, model)


def _central(problem: Problem) -> Array:
    """The domain's centre, or the nearest parameter at which the full system is known."""
    domain, samples = problem.domain, problem.samples
    if samples is None or samples.table is None:
        return domain.center
    nearest = samples.points[samples.nearest(domain.center)[0]]
    return nearest if domain.contains(nearest) else domain.center


def _foreign(label: str, problem: Problem, difference: str) -> InputError:
    return InputError(f"{label} does not belong to {problem.label}: their {difference} differ")
