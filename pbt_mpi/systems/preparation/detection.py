"""From a problem's matrices to its structure. All of it is collective."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from pbt_mpi.errors import PbtError
from pbt_mpi.io.checkpoints import BasisForm
from pbt_mpi.linalg.tasks import side_by_side
from pbt_mpi.lti.band import WHOLE_AXIS
from pbt_mpi.parameters.affine import Point
from pbt_mpi.systems.layout import as_given
from pbt_mpi.systems.parts import SecondOrder
from pbt_mpi.systems.preparation import regularity, spectrum
from pbt_mpi.systems.preparation.boundary import without_fixed_states, without_penalised_states
from pbt_mpi.systems.preparation.cleaning import occupied_rows
from pbt_mpi.systems.preparation.penalties import Penalties, find_penalties
from pbt_mpi.systems.registry import Candidate, Structure, recognise
from pbt_mpi.systems.system import System

# A smaller damping ratio is rounding.
_NO_DAMPING = 1e-9
# The proof of a bound works with a resonance of up to this quality factor.
_SHARPEST_PENALTY = 1e5
# A band that reaches so far above the fastest pole is the whole axis.
_ENDLESS_BAND = 1e12


def detect(candidate: Candidate) -> Structure:
    """Clean up, recognise, and search a system without a proof for unstable poles."""
    candidate = replace(candidate, parts=as_given(candidate.parts))
    structure = _cleaned_and_recognised(candidate)
    scope = replace(candidate.scope, cutoff=structure.scope.cutoff)
    if scope.band.high > _ENDLESS_BAND * structure.system.spectral_radius(candidate.center):
        scope = replace(scope, band=WHOLE_AXIS)

    def search(point: Point, system: System) -> spectrum.Findings:
        optional = point is not candidate.center and not scope.keep_unstable
        if optional and spectrum.is_as_stable_as_center(system, point):
            return spectrum.Findings(np.zeros(0, complex), False)
        with system.backend.scope() as backend, regularity.same_structure(point):
            found = spectrum.search(system.assembled_at(point, backend), point, scope)
        if found.unstable.size and not scope.keep_unstable:
            raise regularity.Unstable.at(
                point, complex(found.unstable[0]), _cause(candidate, found)
            )
        return found

    stable = structure.certificate is not None or candidate.form is BasisForm.ESTIMATED
    points = [] if stable else regularity.probe_points(candidate.center)
    findings = side_by_side(
        candidate.backend, [partial(search, p) for p in points], structure.system
    )
    unstable = [(p, f.unstable) for p, f in zip(points, findings, strict=True) if f.unstable.size]
    slowest = max((found.slowest for found in findings if found.slowest), default=None)
    return replace(structure, scope=scope, unstable=unstable, slowest=slowest)


def _cleaned_and_recognised(candidate: Candidate) -> Structure:
    """A bound is for the system as given, so penalised states go only where none is to be had."""
    if "Pl" in candidate.parts.by_key():
        return recognise(candidate)
    candidate = without_fixed_states(candidate)
    penalties, passing = find_penalties(candidate.parts, candidate.center)
    if passing:
        candidate.notes.append(
            f"a penalty holds {passing} states in only a part of the domain. They stay, and make "
            "the system very stiff: one model for each part would be more accurate"
        )
    if not penalties.states.size:
        return recognise(candidate)
    if _bound_can_hold(penalties, candidate):
        trial = replace(candidate, notes=[])
        with suppress(PbtError):
            if (structure := recognise(trial)).certificate is not None:
                candidate.notes.extend(trial.notes)
                return structure
    candidate = without_penalised_states(candidate, penalties)
    return replace(recognise(candidate), removed_rates=candidate.removed_rates)


def _bound_can_hold(penalties: Penalties, candidate: Candidate) -> bool:
    """Rounding swamps it where a penalty spring rings, or bears on a mechanical constraint."""
    parts = candidate.parts
    constraints = [parts.G] if isinstance(parts, SecondOrder) and parts.G else []
    tied = constraints and occupied_rows(constraints)[penalties.states].any()
    return not tied and penalties.sharpness.max() <= _SHARPEST_PENALTY


def _cause(candidate: Candidate, found: spectrum.Findings) -> str:
    pole, mechanical = complex(found.unstable[0]), isinstance(candidate.parts, SecondOrder)
    singular = "singular to the digits of its entries" if candidate.scope.precision else "singular"
    if not pole and mechanical:
        return f"K is {singular}, so the structure is free to move as a rigid body"
    if not pole:
        return f"A is {singular}, as for an insulated body, a floating network or an integrator"
    if abs(pole.real) <= _NO_DAMPING * abs(pole):
        remedy = ": D takes no energy from it. The key rayleigh would damp every mode"
        return "This mode is undamped" + remedy * mechanical
    suspect = "the signs of K and D" if mechanical else "the sign of A"
    return f"All that were found lie right of it: check {suspect}" if found.all_growing else ""
