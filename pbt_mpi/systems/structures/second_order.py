"""Recognising a mechanical system, and choosing its form.

It is projected on a basis of positions, with a proof or without. First order remains for the
paper's γ and estimators, for a G that varies, for bases that earlier releases stored, and for
matrices that have no energy norm.
"""

from dataclasses import dataclass, replace

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError, NumericalError
from pbt_mpi.io.checkpoints import BasisForm
from pbt_mpi.linalg.definiteness import is_definite
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.lti.singular import cutoff_for, expansion_point
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.systems.layout import EACH_HALF, kronecker
from pbt_mpi.systems.parts import Proportional, SecondOrder, Terms
from pbt_mpi.systems.preparation import cleaning, fields, position_norm
from pbt_mpi.systems.preparation.boundary import without_constant_pressure
from pbt_mpi.systems.preparation.multipliers import multipliers_as_constraints
from pbt_mpi.systems.preparation.regularity import probe_points, require_independent_constraints
from pbt_mpi.systems.preparation.scaling import scale_symmetrically
from pbt_mpi.systems.proofs.dissipativity import certify
from pbt_mpi.systems.proofs.gamma import largest_gamma, least_gamma, paper_gamma, sharp_gamma
from pbt_mpi.systems.proofs.mechanical_certificate import certify_terms, split_terms
from pbt_mpi.systems.registry import Candidate, Structure, Unproved, recogniser
from pbt_mpi.systems.structures.mechanical import (
    CompanionSystem,
    MasslessSystem,
    MechanicalSystem,
    companion_form,
)
from pbt_mpi.systems.structures.pencil import fastest_in_domain
from pbt_mpi.systems.system import Settings

# The time of `least_inertia` over the system's shortest. No response changes by a larger share.
INERTIA_SHARE = 1e-12
# A bound's two norms cost by the square of the terms, and sampled ones are not certified anyway.
_MOST_SAMPLED_TERMS = 8


@dataclass(frozen=True, kw_only=True)
class SecondOrderStructure(Structure):
    """One that is projected on a basis of positions. `norm` is theirs, on each half."""

    system: MechanicalSystem
    terms: Terms[Affine]
    # With a proof those of K̄ and of D̄, and otherwise that of W.
    second_order_norms: list[InnerProduct]
    # As in `Assembled`.
    proportional: Proportional
    rounded: frozenset[str]
    # Whether any matrix was changed to make it symmetric.
    symmetrized: bool
    # The unknowns of a second physical field, which get basis vectors of their own.
    second_field: Array | None = None
    # Where the proof covers a singular M, the projection is decomposed with M + least_inertia · D.
    least_inertia: float = 0.0

    @property
    def may_give_way(self) -> bool:
        return self.certificate is not None

    def in_first_order(self) -> Structure:
        if self.least_inertia or not self.certificate:
            raise NumericalError("those of the Gramians need a definite M, D and K")
        found = certify(self.system, self.scope)
        if not isinstance(found, Structure):
            found = Structure(self.system, self.system.basis_norm(False), found)
        return replace(found, scope=self.scope)


@recogniser(turn=10)
def recognise(candidate: Candidate) -> Structure | Candidate:
    """Hands on the companion form, so that no later structure meets second order."""
    if not isinstance(candidate.parts, SecondOrder):
        return candidate
    center, options, masses = candidate.center, candidate.options, None
    given, released = without_constant_pressure(candidate.parts, candidate), _is_released(candidate)
    if not released:
        given = multipliers_as_constraints(given, candidate.notes)
        masses = position_norm.masses_to_scale_by(given, center)
    parts, asymmetry = cleaning.symmetrized(scale_symmetrically(given, center, masses))
    if cleaning.fully_constrained(parts):
        return candidate.declined("the constraints leave no freedom", companion_form(parts, center))
    on_positions = options.gamma == "sharp" and options.estimator_name() == "transfer"
    on_positions &= parts.G is None or not parts.G.varies
    outcome: Structure | Unproved
    if candidate.form is BasisForm.ESTIMATED:
        outcome = Unproved("rounding leaves the proved bound too large to say anything")
    elif not (cleaning.is_symmetric(parts.M) and cleaning.is_symmetric(parts.K)):
        outcome = Unproved("M and K are not both symmetric")
    elif candidate.scope.precision:
        outcome = Unproved("K is singular to the digits of its entries")
    elif on_positions and center.domain.series and len(parts.K) > _MOST_SAMPLED_TERMS:
        outcome = Unproved(f"a proof of the rest is not worth its cost for {len(parts.K)} terms")
    elif on_positions:
        outcome = _proved(candidate, parts, asymmetry)
    else:
        outcome = _proved_in_first_order(candidate, given, parts, asymmetry)
    if isinstance(outcome, Structure):
        return outcome
    _refuse_negative_stiffness(candidate, parts)
    if on_positions and not (released or options.algebraic):
        if found := _estimated(candidate, parts, asymmetry, outcome):
            return found
        candidate.notes.append("the system has no energy norm, so it is projected in first order")
    return candidate.declined(outcome.reason, companion_form(parts, center))


def _is_released(candidate: Candidate) -> bool:
    """Whether a stored basis needs the forms of releases 0.1 and 0.2."""
    return candidate.form is BasisForm.RELEASED


def _proved(candidate: Candidate, parts: SecondOrder, asymmetry: float) -> Structure | Unproved:
    backend, center, terms = candidate.backend, candidate.center, split_terms(parts)
    G = parts.G.first if parts.G else None
    units = (
        parts.units.first if parts.units else RowMatrix.identity(backend, parts.K.first.shape[0])
    )
    proof = certify_terms(terms, center, G, units, _may_lack_masses(candidate, parts))
    if isinstance(proof, Unproved):
        return proof
    certificate, norms, lacks_masses = proof
    varies = any(form.varies for form in parts.squares.values())
    if varies and (terms.S or not backend.strategy.costly_factors):
        gamma = sharp_gamma(backend, parts, center.domain)
    elif varies:
        gamma = least_gamma(certificate, parts.D.at(center), norms[0].solver, center.domain) / 2
    else:
        M, D = parts.M.at(center), parts.D.at(center)
        gamma = largest_gamma(M, D, norms[1].solver, norms[0].solver) / 2
    system = MechanicalSystem(backend, center, parts, Settings(asymmetry, gamma))
    least_inertia = 0.0
    if lacks_masses:
        creeping = _creep_rates(parts, center).max()
        least_inertia = INERTIA_SHARE / max(system.spectral_radius(center), creeping)
    return SecondOrderStructure(
        system=system,
        norm=_on_each_half(norms[0]),
        proof=certificate,
        terms=terms,
        second_order_norms=norms,
        proportional=candidate.proportional,
        rounded=candidate.rounded,
        symmetrized=bool(asymmetry),
        least_inertia=least_inertia,
    )


def _creep_rates(parts: SecondOrder, point: Point) -> Array:
    """Of each unknown if it had no mass and its neighbours were held, or 0 without a damper."""
    _, dampers, springs = np.abs(fields.diagonals(parts, point))
    return springs / np.where(dampers > 0, dampers, np.inf)


def _may_lack_masses(candidate: Candidate, parts: SecondOrder) -> bool:
    """The velocity of an unknown without mass follows a force at once, which no bound covers."""
    if _is_released(candidate):
        return False
    if parts.Cvt is None or candidate.scope.band.bounded:
        return True
    massless = ~cleaning.occupied_rows([parts.M])
    return not cleaning.occupied_rows([parts.B, parts.Cvt])[massless].any()


def _estimated(
    candidate: Candidate, parts: SecondOrder, asymmetry: float, unproved: Unproved
) -> Structure | None:
    backend, center, scope = candidate.backend, candidate.center, candidate.scope
    if (found := position_norm.weighted(parts, candidate)) is None:
        return None
    if found.norm.constraint is not None:
        require_independent_constraints(found.norm.constraint, found.norm)
    if found.field is not None:
        parts, change = cleaning.symmetrized(found.parts)
        found, asymmetry = found._replace(parts=parts), max(asymmetry, change)
    settings = Settings(asymmetry, rate=found.rate)
    system = CompanionSystem(backend, center, found.parts, settings)
    if not position_norm.has_regular_mass(found, candidate):
        if fastest := fastest_in_domain(candidate, system.pencil):
            # Rounding can hide these poles from the search.
            massless = ~cleaning.occupied_rows([found.parts.M])
            for point in probe_points(center):
                fastest = float(_creep_rates(found.parts, point)[massless].max(initial=fastest))
        if (cutoff := cutoff_for(fastest, scope.band)) is None:
            return None
        scope, radius = replace(scope, cutoff=cutoff), min(fastest or np.inf, scope.band.high)
        settings = replace(settings, radius=radius, expansion_point=expansion_point(scope))
        system = MasslessSystem(backend, center, found.parts, settings)
    return SecondOrderStructure(
        system=system,
        norm=_on_each_half(found.norm),
        proof=unproved,
        scope=scope,
        terms=split_terms(found.parts),
        second_order_norms=[found.norm],
        proportional=candidate.proportional,
        rounded=candidate.rounded,
        symmetrized=bool(asymmetry),
        second_field=found.field,
    )


def _on_each_half(norm: InnerProduct) -> InnerProduct:
    G = kronecker(norm.constraint, EACH_HALF) if norm.constraint else None
    # Only `verify` needs the matrix.
    return InnerProduct(
        norm.backend, 2 * norm.size, lambda: kronecker(norm.matrix, EACH_HALF).as_symmetric(), G
    )


def _proved_in_first_order(
    candidate: Candidate, given: SecondOrder, parts: SecondOrder, asymmetry: float
) -> Structure | Unproved:
    """`parts` are the `given` ones, scaled."""
    backend, center, choice = candidate.backend, candidate.center, candidate.options.gamma
    if choice == "paper" and not cleaning.is_symmetric(parts.D):
        candidate.notes.append("the paper's gamma needs a symmetric D, so the sharp one was taken")
        choice = "sharp"
    if choice == "sharp":
        gamma = sharp_gamma(backend, parts, center.domain)
    elif choice == "paper":
        gamma = paper_gamma(backend, cleaning.symmetrized(given)[0], center.domain)
    else:
        gamma = float(choice)
    reason = "D and K are not positive definite on the whole domain"
    if gamma:
        outcome = certify(
            MechanicalSystem(backend, center, parts, Settings(asymmetry, gamma)), candidate.scope
        )
        if isinstance(outcome, Structure):
            return outcome
        reason = f"in the first-order form, {outcome.reason}"
    if choice != "sharp":
        _refuse_negative_stiffness(candidate, parts)
        raise InputError(f"gamma = {choice} gives no dissipative form: {reason}")
    return Unproved(reason)


def _refuse_negative_stiffness(candidate: Candidate, parts: SecondOrder) -> None:
    M, K = (form.at(candidate.center) for form in (parts.M, parts.K))
    negative = M.symmetric and K.symmetric and not K.backend.comm.any(K.diagonal() >= 0)
    refusing = negative and not candidate.scope.keep_unstable
    if refusing and is_definite(K * -1.0, None) and is_definite(M, None):
        raise InputError(
            "the system is unstable: K is negative definite. Check the signs of K and D, "
            "which stand on the left side of M x'' + D x' + K x = B u"
        )
