"""The distance between a model's own projection and a smaller system, at one parameter.

Both are known, so their difference is sampled, and the lemma of `small.nodes` gives its supremum.
"""

from typing import NamedTuple

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.bounds.case import Case
from pbt_mpi.bounds.split import Split
from pbt_mpi.errors import NumericalError
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.small.affine_system import AffineSystem
from pbt_mpi.small.band import Scope
from pbt_mpi.small.decomposition import Decomposition, decompose
from pbt_mpi.small.evaluation import LEAST_UNIT, ROUNDING_UNITS, refined_response
from pbt_mpi.small.galerkin import SmallPencil
from pbt_mpi.small.nodes import Nodes, spectral_peak
from pbt_mpi.small.singular import FarPart, decompose_singular, top_frequency
from pbt_mpi.small.triangular import real_product, row_norms

# With this many nodes for each pole, the lemma's factor is about 1.1.
_NODES_PER_POLE = 2
# Shares of the top frequency, where polynomial terms show and no pole puts a node.
_BELOW_TOP = 2.0 ** -np.arange(12.0)
# A pole of an unproved system counts as unstable beyond this share of the fastest.
_POLE_NOISE = 1e-12


class Decomposed(NamedTuple):
    """A small system with all its poles, whatever a reduction would do with them."""

    near: Decomposition
    far: FarPart | None
    B: Array
    Ct: Array

    @classmethod
    def of(cls, case: Case, split: Split) -> "Decomposed":
        return cls(split.decomposition, split.far, case.galerkin.B, case.galerkin.Ct)

    def nodes(self, scope: Scope, poles: Array, per_pole: int) -> Nodes:
        """For its own poles and these, up to where the poles beyond the horizon make sense."""
        band = self.near.system.band
        nodes = band.nodes(np.r_[self.near.system.poles, poles], per_pole)
        if scope.horizon is None:
            return nodes
        top = top_frequency(scope)
        omega = np.union1d(np.minimum(nodes.frequencies, top), top * _BELOW_TOP)
        return nodes._replace(frequencies=omega[band.contains(omega)])

    def response(self, omega: Array) -> Array:
        near = self.near.system.response(omega)
        return near if self.far is None else near + self.far.response(omega, self.B, self.Ct)

    def states(self, nodes: Nodes, dual: bool) -> Array:
        """In the coordinates of the basis, by state, port and node."""
        back = self.near.left if dual else self.near.right
        near = real_product(back, self.near.system.states(dual, nodes))
        if self.far is None:
            return near
        return near + self.far.states(nodes.frequencies, self.Ct if dual else self.B, dual)


def distance(case: Case, large: Decomposed, system: AffineSystem) -> float:
    """Over the band, without `system.markov`. It is a bound if the case is proved.

    It is infinite if `system` is unstable where the figure is to be an H∞ norm.
    """
    point, scope = case.point, case.scope
    E, A, B, C = (form.at(point) for form in (system.E, system.A, system.B, system.C))
    pencil = SmallPencil(E, A, B, C.T, case.galerkin.symmetry)
    try:
        if scope.horizon is None or not system.order:
            small = Decomposed(decompose(pencil, case.proved), None, B, C.T)
        else:
            small = Decomposed(*decompose_singular(pencil, scope), B, C.T)
        poles = small.near.system.poles
        nodes = large.nodes(scope, poles, _NODES_PER_POLE)
    except NumericalError:
        return np.inf
    unstable = poles.real > _POLE_NOISE * np.abs(poles).max(initial=0.0)
    if unstable.any() and (case.proved or not (scope.keep_unstable or scope.band.bounded)):
        return np.inf
    with np.errstate(all="ignore"):
        sampled = small.response(nodes.frequencies)
        difference = large.response(nodes.frequencies) - sampled
    if not np.isfinite(difference).all():
        return np.inf
    rounding = _rounding(system, point, small, nodes, sampled) if system.order else 0.0
    return nodes.supremum(spectral_peak(difference)) + rounding


def _rounding(
    system: AffineSystem, point: Point, small: Decomposed, nodes: Nodes, sampled: Array
) -> float:
    """What the decomposition changed, measured, and what summing the terms may have."""

    def uncancelled(form: Affine) -> Array:
        return sum(abs(point.value(c)) * np.abs(term) for c, term in form.items())

    omega, states = nodes.frequencies, [small.states(nodes, dual) for dual in (False, True)]
    matrices = system.E.at(point), system.A.at(point), small.B, small.Ct
    defect = np.linalg.norm(refined_response(matrices, omega, *states) - sampled, axis=(1, 2))
    E, A, B, C = map(uncancelled, (system.E, system.A, system.B, system.C))
    x, z = map(row_norms, states)
    summing = np.einsum("ik,ik->k", z, A @ x + omega * (E @ x))
    summing += np.linalg.norm(B, axis=1) @ z + np.linalg.norm(C, axis=0) @ x
    return ROUNDING_UNITS * float((defect + LEAST_UNIT * summing).max())
