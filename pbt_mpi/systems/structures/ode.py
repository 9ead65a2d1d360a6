"""Strictly dissipative ODEs: E is symmetric positive definite, and A + Aᵀ negative definite."""

import numpy as np

from pbt_mpi.linalg.solver import join_columns
from pbt_mpi.systems.layout import all_differential
from pbt_mpi.systems.preparation import cleaning, scaling
from pbt_mpi.systems.proofs.dissipativity import certify
from pbt_mpi.systems.registry import Candidate, Structure, Unproved, recogniser, structure
from pbt_mpi.systems.system import EnergySystem, Settings

# Past this imbalance of the states, rounding would swamp the transfer function.
_WORST_IMBALANCE = 1e5


@structure
class DissipativeOde(EnergySystem):
    name = "ode"


@recogniser(turn=40)
def recognise(candidate: Candidate) -> Structure | Candidate:
    if not all_differential(candidate.first_order):
        return candidate
    scaled = scaling.scale_symmetrically(candidate.first_order, candidate.center)
    parts, asymmetry = cleaning.symmetrized(scaled)
    outcome = certify(
        DissipativeOde(candidate.backend, candidate.center, parts, Settings(asymmetry)),
        candidate.scope,
    )
    if isinstance(outcome, Unproved):
        return candidate.declined(outcome.reason)
    if _unbalanced(outcome):
        reason = "the states are scaled so unevenly that a bound would be lost in rounding"
        return candidate.declined(reason)
    return outcome


def _unbalanced(found: Structure) -> bool:
    """The factors of A + Aᵀ clear most systems, but miss what only A − Aᵀ couples."""
    system = found.system
    comm, center = system.backend.comm, system.center
    B, Ct = system.B.at(center), system.Ct.at(center)
    static = np.hsplit(found.norm.riesz_of_ports(join_columns([B, Ct])), [B.shape[1]])
    if scaling.imbalance(comm, *map(scaling.row_norms, static)) <= _WORST_IMBALANCE:
        return False
    rate = scaling.typical_rate(system.E.at(center), system.A.at(center))
    sizes = scaling.state_sizes(system.parts, center, rate)
    return scaling.imbalance(comm, *sizes) > _WORST_IMBALANCE
