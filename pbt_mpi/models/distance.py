"""The distance between a model's own projection and a smaller system, at one parameter.

Both are known, so their difference is sampled, and the lemma of `lti.nodes` gives its supremum.
"""

from dataclasses import replace

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import NumericalError
from pbt_mpi.lti.affine_system import AffineSystem
from pbt_mpi.lti.band import Scope
from pbt_mpi.lti.decomposition import Decomposition, decompose
from pbt_mpi.lti.nodes import Nodes, spectral_peak
from pbt_mpi.lti.pencil import Symmetry
from pbt_mpi.lti.polynomial import Polynomial
from pbt_mpi.lti.rounding import LEAST_UNIT, ROUNDING_UNITS, refined_response
from pbt_mpi.lti.singular import top_frequency
from pbt_mpi.lti.standard_form import StandardForm
from pbt_mpi.lti.triangular import row_norms
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.projections.projected_model import ProjectedModel

# With this many nodes for each pole, the lemma's factor is about 1.1.
_NODES_PER_POLE = 2
# Shares of the top frequency, where polynomial terms show and no pole puts a node.
_BELOW_TOP = 2.0 ** -np.arange(12.0)
# A pole of an unproved system counts as unstable beyond this share of the fastest.
_GROWTH_NOISE = 1e-12


def nodes_of(large: Decomposition, scope: Scope, poles: Array, per_pole: int) -> Nodes:
    """For its own poles and these, up to where the poles beyond the cutoff make sense."""
    band = large.system.band
    nodes = band.nodes(np.r_[large.system.poles, poles], per_pole)
    if scope.cutoff is None:
        return nodes
    top = top_frequency(scope)
    omega = np.union1d(np.minimum(nodes.frequencies, top), top * _BELOW_TOP)
    return nodes._replace(frequencies=omega[band.contains(omega)])


def extra_unstable_poles(projected: ProjectedModel, A: Array) -> int:
    """How many more a smaller system has than the projected model keeps."""
    return max(int(np.sum(np.linalg.eigvals(A).real > 0)) - len(projected.split.kept_poles), 0)


def distance(projected: ProjectedModel, system: AffineSystem) -> float:
    """Over the band, without `system.markov`. It is a bound if the projection is proved.

    It is infinite if `system` is unstable where the figure is to be an H∞ norm.
    """
    return _distance(projected, system, projected.pencil.symmetry, projected.scope, None)


def standard_distance(projected: ProjectedModel, standard: StandardForm) -> float:
    """The same, where polynomial terms stand for the poles beyond the cutoff."""
    A, B, Ct = standard.A, standard.B, standard.Ct
    E, A, B, C = map(Affine.constant, (np.eye(len(A)), A, B, Ct.T))
    symmetry = Symmetry.BOTH if np.array_equal(standard.A, standard.A.T) else Symmetry.MASS
    system, scope = AffineSystem(E, A, B, C, []), replace(projected.scope, cutoff=None)
    return _distance(projected, system, symmetry, scope, standard.polynomial)


def _distance(
    projected: ProjectedModel,
    system: AffineSystem,
    symmetry: Symmetry,
    scope: Scope,
    polynomial: Polynomial | None,
) -> float:
    point, large = projected.point, projected.split.decomposition
    try:
        small = decompose(system.pencil_at(point, symmetry), projected.proved, scope)
        poles = small.system.poles
        nodes = nodes_of(large, projected.scope, poles, _NODES_PER_POLE)
    except NumericalError:
        return np.inf
    unstable = poles.real > _GROWTH_NOISE * np.abs(poles).max(initial=0.0)
    if unstable.any() and (projected.proved or not (scope.keep_unstable or scope.band.bounded)):
        return np.inf
    with np.errstate(all="ignore"):
        sampled = small.response(nodes.frequencies)
        difference = large.response(nodes.frequencies) - sampled
        difference -= polynomial.response(nodes.frequencies) if polynomial else 0.0
    if not np.isfinite(difference).all():
        return np.inf
    rounding = _rounding(system, point, small, nodes, sampled) if system.order else 0.0
    peak = spectral_peak(difference)
    if polynomial is not None and not scope.band.bounded:
        peak = max(peak, _above_top(projected, small, polynomial))
    return nodes.supremum(peak) + rounding


def _above_top(projected: ProjectedModel, small: Decomposition, polynomial: Polynomial) -> float:
    """Of the proper parts, since a small system may resonate where the large one has no pole.

    Only a system with a cutoff states the accuracy of its terms in s apart from its error figure.
    """
    large, (constant, *growing) = projected.split.decomposition, polynomial.coefficients
    if large.far is None:
        return np.inf if any(M.any() for M in growing) else 0.0
    top, poles = top_frequency(projected.scope), np.r_[large.system.poles, small.system.poles]
    omega = large.system.band.nodes(poles, _NODES_PER_POLE).frequencies
    omega = np.r_[top, omega[omega > top]]
    constant = constant - large.far.taylor(large.pencil.B, large.pencil.Ct, top, count=1)[0]
    return spectral_peak(large.system.response(omega) - small.response(omega) - constant)


def _rounding(
    system: AffineSystem, point: Point, small: Decomposition, nodes: Nodes, sampled: Array
) -> float:
    """What the decomposition changed, measured, and what summing the terms may have."""

    def uncancelled(form: Affine) -> Array:
        return sum(abs(point.value(c)) * np.abs(term) for c, term in form.items())

    omega, states = nodes.frequencies, [small.states(nodes, dual) for dual in (False, True)]
    matrices = small.pencil.E, small.pencil.A, small.pencil.B, small.pencil.Ct
    defect = np.linalg.norm(refined_response(matrices, omega, *states) - sampled, axis=(1, 2))
    E, A, B, C = map(uncancelled, (system.E, system.A, system.B, system.C))
    x, z = map(row_norms, states)
    summing = np.einsum("ik,ik->k", z, A @ x + omega * (E @ x))
    summing += np.linalg.norm(B, axis=1) @ z + np.linalg.norm(C, axis=0) @ x
    return ROUNDING_UNITS * float((defect + LEAST_UNIT * summing).max())
