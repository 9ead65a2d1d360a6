"""Any regular sparse pencil. It is projected whole, so no projector and no rank is needed.

The projected pencil is singular too, and `lti.singular` takes it apart. A passive pencil, as of a
circuit, is projected as it is, which keeps the projection stable. Any other is first multiplied by
(σĒ − Ā)⁻¹, which keeps the projection regular in whatever order the equations stand.
"""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.operators import chained
from pbt_mpi.linalg.tasks import side_by_side
from pbt_mpi.lti.singular import cutoff_for, expansion_point
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.systems.parts import FirstOrder
from pbt_mpi.systems.polynomial.dense_projectors import LARGEST_DENSE_SIZE, AmbiguousIndex
from pbt_mpi.systems.preparation import scaling
from pbt_mpi.systems.preparation.fastest_pole import fastest_pole
from pbt_mpi.systems.preparation.regularity import probe_points
from pbt_mpi.systems.registry import Candidate, Structure, recogniser, structure
from pbt_mpi.systems.structures.general_ode import GeneralOde
from pbt_mpi.systems.system import Pencil, Settings, System

# Up to this size, dense projectors of a constant pencil cost nothing and are more accurate.
_TINY_PENCIL = 200
# The decades of the band that an error message suggests, from one below the slowest pole.
_SUGGESTED_DECADES = 6


class WholePencil(System):
    name = "sparse pencil"
    has_closed_form = False
    projects_polynomial = True

    def spectral_radius(self, point: Point) -> float:
        return self.settings.radius or 1.0


@structure
class PassivePencil(WholePencil):
    name = "passive pencil"


@structure
class PreconditionedPencil(WholePencil, GeneralOde):
    @cached_property
    def E(self) -> Affine:
        return self.parts.E.map(lambda term: chained(self._inverse_mass, term))

    @cached_property
    def _center_mass(self) -> RowMatrix:
        """(σĒ − Ā)/σ stands where an ODE has Ē."""
        E, A = self.parts.E.at(self.center), self.parts.A.at(self.center)
        return E + A * (-1 / (self.settings.expansion_point or 1.0))


@recogniser(turn=55)
def recognise(candidate: Candidate) -> Structure | Candidate:
    if _has_better_structure(candidate):
        return candidate
    try:
        return take_whole(candidate)
    except AmbiguousIndex as refusal:
        # The dense decomposition decides by other means, and may succeed.
        if _is_plain(candidate) and candidate.first_order.A.first.shape[0] <= LARGEST_DENSE_SIZE:
            return replace(candidate, refusal=refusal)
        raise


def take_whole(candidate: Candidate) -> Structure:
    center, scope = candidate.center, candidate.scope
    passive = candidate.passive
    parts, asymmetry = passive or (candidate.equilibrated, 0.0)
    if passive is None and scope.band.bounded:
        # Each link of a chain of derivatives takes the rate of the scaling as a factor.
        parts = scaling.equilibrated(candidate.first_order, center, scope.band.high)
    fastest = fastest_in_domain(candidate, Pencil.of(parts))
    if (cutoff := cutoff_for(fastest, scope.band)) is None:
        raise _ambiguous_index(candidate, parts)
    radius = min(fastest or np.inf, scope.band.high)
    scope = replace(scope, cutoff=cutoff)
    kind = PreconditionedPencil if passive is None else PassivePencil
    settings = Settings(asymmetry, radius=radius, expansion_point=expansion_point(scope))
    system = kind(candidate.backend, center, parts, settings)
    return replace(
        candidate.taken_unproved(system, "no bound is proved for general pencils"), scope=scope
    )


def _ambiguous_index(candidate: Candidate, parts: FirstOrder) -> AmbiguousIndex:
    center, width = candidate.center, 10.0**_SUGGESTED_DECADES
    E, A, slowest = parts.E.at(center), parts.A.at(center), candidate.given.slowest_rate(center)
    low = 10 ** np.round(np.log10(slowest / 10 if slowest else scaling.typical_rate(E, A) / width))
    return AmbiguousIndex(
        "the pencil's index is ambiguous in double precision: its fastest poles cannot be told "
        "from infinite ones. Say which frequencies matter, in rad/s. The slowest dynamics "
        f"suggest --band {low:.0e},{low * width:.0e}"
    )


def _has_better_structure(candidate: Candidate) -> bool:
    """Whether a later structure has projectors that are cheap and constant, or asked for."""
    parts = candidate.equilibrated
    asked = candidate.needs_projectors or candidate.options.algebraic is not None
    if blocks := candidate.index1_blocks:
        return asked or not blocks.A22.varies
    if asked:
        return True
    constant = not (parts.E.varies or parts.A.varies)
    tiny = parts.A.first.shape[0] <= _TINY_PENCIL
    # Projectors would lose a passive form.
    return constant and tiny and _is_plain(candidate) and not candidate.passive_at_ports


def _is_plain(candidate: Candidate) -> bool:
    """Whether dense projectors can serve. Their rank decisions need all digits."""
    scope = candidate.scope
    return not (scope.band.bounded or scope.keep_unstable or candidate.mass_precision)


def fastest_in_domain(candidate: Candidate, pencil: Pencil) -> float | None:
    def climb(point: Point, start: float | None, E: Affine, A: Affine) -> float | None:
        with E.first.backend.scope() as backend:
            own = replace(pencil, E=E, A=A)
            return fastest_pole(own, point, backend, candidate.mass_precision, start)

    (center, *others), forms = probe_points(candidate.center), (pencil.E, pencil.A)
    fastest = climb(center, None, *forms)
    if not (fastest and any(form.varies for form in forms)):
        return fastest
    found = side_by_side(candidate.backend, [partial(climb, p, fastest) for p in others], *forms)
    return max([fastest, *filter(None, found)]) if all(found) else None
