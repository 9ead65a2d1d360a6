"""A problem made ready for the greedy."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pbt_mpi.arrays import EPS, Array
from pbt_mpi.errors import InputError
from pbt_mpi.io.checkpoints import BasisForm
from pbt_mpi.io.readers.labels import Labels, unpacked
from pbt_mpi.linalg.backend import Backend
from pbt_mpi.options import Options
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.parameters.domain import Domain
from pbt_mpi.problem import Problem
from pbt_mpi.systems.polynomial.algebraic_part import AlgebraicPart
from pbt_mpi.systems.polynomial.methods import prepare_algebraic_part
from pbt_mpi.systems.preparation.assembly import fingerprint
from pbt_mpi.systems.preparation.detection import detect
from pbt_mpi.systems.preparation.given import GivenSystem
from pbt_mpi.systems.preparation.sampling import Sampling, assemble_sampled
from pbt_mpi.systems.preparation.solver_plan import SolverPlan
from pbt_mpi.systems.registry import Candidate, Structure, Unproved, interpolated

# Assembling a symmetric matrix leaves up to this asymmetry.
_LAST_BITS = 64 * EPS
# Arbitrary digits, so that no frequency meets a pole on the axis.
_ASIDE = 0.917


@dataclass(frozen=True)
class Prepared:
    problem: Problem
    options: Options
    given: GivenSystem
    structure: Structure
    algebraic: AlgebraicPart
    fingerprint: str
    # Of the user's system in first-order form, multipliers included.
    states: int
    notes: list[str]
    # The solver and its memory, where they were asked for.
    prediction: dict[str, Any]
    labels: Array | None
    # As it was before its structure was detected.
    candidate: Candidate
    # Where terms are interpolated. All else is then about the interpolated system.
    sampling: Sampling | None

    def without_proof(self) -> "Prepared":
        """Collective. For a structure that `may_give_way`."""
        candidate = replace(self.candidate, form=BasisForm.ESTIMATED, notes=[*self.candidate.notes])
        structure, algebraic = _examined(candidate, self.algebraic.feedthrough)
        return replace(self, structure=structure, algebraic=algebraic, notes=candidate.notes)

    def state_labels(self) -> Labels | None:
        return None if self.labels is None else unpacked(self.labels)

    @property
    def unproved(self) -> Unproved | None:
        if isinstance(self.structure.proof, Unproved):
            return self.structure.proof
        if self.structure.removed_rates is not None:
            return Unproved("what removing the penalised states changes is measured, not proved")
        if self.algebraic.sampled:
            return Unproved(
                "the polynomial part comes from frequency samples, whose accuracy is estimated"
            )
        if self.structure.system.backend.strategy.unproved_definiteness:
            return Unproved(
                "the solves are iterative, and without a factorisation the matrices could only be "
                "tested for definiteness, not proved definite"
            )
        return None

    @property
    def needs_check(self) -> bool:
        """Whether there is no proof, or the entries were changed by more than their last bits."""
        return self.unproved is not None or self.structure.system.settings.asymmetry > _LAST_BITS

    @property
    def online_depends_on_n(self) -> bool:
        return self.structure.system.projectors_vary or self.algebraic.needs_system

    def describe(self) -> dict[str, Any]:
        """What `check` reports, and every model repeats."""
        system, algebraic, notes = self.structure.system, self.algebraic, list(self.notes)
        if system.projectors_vary:
            notes.append("the projectors move with the parameter, so the online phase depends on N")
        elif algebraic.needs_system:
            notes.append(
                f"the online phase depends on N, because {algebraic.method} needs full solves"
            )
        for point, poles in self.structure.unstable[:1]:
            found = ", ".join(f"{pole:.4g}" if pole.imag else f"{pole.real:.4g}" for pole in poles)
            notes.append(
                f"poles on or right of the axis{point.place}, kept if the ports reach them: {found}"
            )
        outputs, inputs = algebraic.feedthrough.first.shape
        facts = {
            "structure": system.name,
            "states": self.states,
            "inputs": inputs,
            "outputs": outputs,
            "parameters": self.problem.domain.to_json(),
            "constraints": system.constraint_count,
            "certified": self.unproved is None,
            "reason": self.unproved.reason if self.unproved else "",
            "algebraic": algebraic.method,
            "polynomial_degree": None if system.projects_polynomial else algebraic.degree,
            "online_depends_on_n": self.online_depends_on_n,
            "band": self.options.band,
            "unstable": self.options.unstable,
            "notes": notes,
        }
        if self.sampling is not None:
            reason = interpolated(self.unproved).reason
            facts |= {"certified": False, "reason": reason, "samples": self.sampling.count}
            facts["sampled_terms"] = self.sampling.terms
        return facts if system.settings.gamma is None else facts | {"gamma": system.settings.gamma}


def prepare(
    problem: Problem,
    backend: Backend,
    options: Options,
    mu: Array | None = None,
    predict: bool = False,
    needs_projectors: bool = False,
    form: BasisForm = BasisForm.CURRENT,
) -> Prepared:
    """Collective. With `mu` the result has no parameters left. See `Candidate` for the rest."""
    with backend.stopwatch.phase("reading"):
        assembled, sampling = assemble_sampled(problem, backend, mu)
        samples = sampling.identity if sampling else None
        identity = fingerprint(problem, assembled, samples) if mu is None else ""
    domain = Domain() if mu is not None else sampling.domain if sampling else problem.domain
    parts = assembled.parts
    (size, inputs), outputs = parts.B.first.shape, parts.Ct.first.shape[1]
    states = int(size * (len(parts.squares) - 1) + (parts.G.first.shape[1] if parts.G else 0))
    feedthrough = Affine.constant(np.zeros((outputs, inputs)))
    if assembled.feedthrough is not None:
        feedthrough = assembled.feedthrough.map(lambda term: backend.comm.join(term.dense()))
    center = Point(domain, domain.center)
    given = GivenSystem(parts, center, assembled.rounding, assembled.precisions)
    candidate = Candidate(backend, center, parts, options, given, needs_projectors=needs_projectors)
    candidate = replace(
        candidate, form=form, rounded=assembled.rounded, proportional=assembled.proportional
    )
    with backend.stopwatch.phase("analysis"):
        plan = SolverPlan(backend, parts, candidate.center)
        candidate.notes.extend(plan.choose(options.solver))
        prediction = plan.describe() if predict else {}
        fresh = replace(candidate, notes=[*candidate.notes])
        try:
            structure, algebraic = _examined(candidate, feedthrough)
        except InputError as error:
            raise InputError(f"{problem.label}: {error}") from error
    return Prepared(
        problem, options, given, structure, algebraic, identity, states, candidate.notes,
        prediction, assembled.labels, fresh, sampling,
    )  # fmt: skip


def _examined(candidate: Candidate, feedthrough: Affine) -> tuple[Structure, AlgebraicPart]:
    structure, method = detect(candidate), candidate.options.algebraic
    structure.system.allow_for(candidate.given.rounding)
    return structure, prepare_algebraic_part(structure.system, feedthrough, method)


def landmarks(given: GivenSystem, structure: Structure, point: Point) -> Array:
    """Collective. The slowest and the fastest rate, those removed, and the band's ends."""
    band, slowest = structure.scope.band, structure.slowest or given.slowest_rate(point)
    rates = np.array([slowest or 0.0, structure.system.spectral_radius(point)]) * _ASIDE
    if structure.removed_rates is not None:
        rates = np.r_[rates, structure.removed_rates.min(), structure.removed_rates.max()]
    rates = np.r_[rates, band.low, band.high]
    return np.unique(np.clip(rates[(rates > 0) & (rates < np.inf)], band.low, band.high))
