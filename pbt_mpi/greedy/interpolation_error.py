"""How far the interpolation of sampled terms moves the transfer function. See docs/samples.md.

To first order H changes by −zᵀ ΔZ x, for the full system's primal and dual states. One solve thus
shows the effect of every sample that was left out. The projection says at which frequencies.
"""

from functools import partial

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.tasks import side_by_side
from pbt_mpi.lti.nodes import highest_peaks
from pbt_mpi.lti.triangular import column_norms
from pbt_mpi.models.contents import InterpolationShare
from pbt_mpi.models.distance import nodes_of
from pbt_mpi.parameters.affine import Affine, Point, sampled_factor
from pbt_mpi.parameters.expression import sampled_text
from pbt_mpi.projections.projected_model import ProjectedModel
from pbt_mpi.projections.projection import Projection
from pbt_mpi.systems.preparation.given import GivenSystem
from pbt_mpi.systems.preparation.prepared import Prepared
from pbt_mpi.systems.preparation.sampling import Sampling
from pbt_mpi.systems.proofs.coercivity import inner_extremes

# The most corners that are looked at, and the peaks of each kind of sensitivity there.
_CORNERS, _PEAKS = 8, 2
# The modes that were cut are known only at the samples.
_REMAINDER_MARGIN = 2.0


def interpolation_share(prepared: Prepared, projection: Projection) -> InterpolationShare | None:
    """Collective. The worst of a few telling parameters, where terms are interpolated."""
    if (sampling := prepared.sampling) is None:
        return None
    center, backend = prepared.structure.system.center, prepared.given.backend
    comm, domain = backend.comm, center.domain
    points = [center]
    if domain.dimension:
        # The damping, and with it the sensitivity, may be extreme inside the domain.
        inner = inner_extremes(domain, prepared.given.parts.by_key().values())
        corners = domain.corners(_CORNERS, np.random.default_rng(0))
        points += [Point(domain, mu) for mu in (*corners, *inner)]
    stated = points if domain.dimension else [Point(sampling.domain, np.asarray(sampling.mu))]
    with backend.stopwatch.phase("measuring"):
        makers = projection.own_models(points)
        shares = comm.allgather(comm.together(lambda: [_sensitive(make(None)) for make in makers]))
        chosen = [shares[k % comm.size][k // comm.size] for k in range(len(points))]
        tasks = [
            partial(GivenSystem.slopes, point=point, frequencies=omega)
            for point, (omega, _) in zip(stated, chosen, strict=True)
        ]
        slopes = side_by_side(backend, tasks, prepared.given.with_parts(sampling.whole.parts))
    worst = np.zeros(2)
    feedthrough = sampling.whole.feedthrough or Affine()
    feedthrough = feedthrough.map(lambda term: comm.join(term.dense()))
    for k, (omega, norm) in enumerate(chosen):
        backend.stopwatch.counts["auxiliary_factorizations"] += len(omega)
        gain = max(norm, _constant_gain(prepared, points[k])) or 1.0
        worst = np.maximum(worst, _changes(sampling, stated[k], slopes[k] + feedthrough) / gain)
    between, cut = comm.broadcast(worst.tolist())
    advice = f"there are too few samples. {sampling.advice}"
    if cut > between:
        advice = (
            "the terms leave too much of the samples. Export those with all their digits, or set "
            f"their accuracy below {sampling.samples.accuracy:g}"
        )
    proved = prepared.unproved is None and not projection.calibration.overruled
    return InterpolationShare(between + cut, proved, advice)


def _constant_gain(prepared: Prepared, point: Point) -> float:
    system, algebraic = prepared.structure.system, prepared.algebraic
    with system.backend.scope() as backend:
        assembled = system.assembled_at(point, backend) if algebraic.needs_system else None
        return float(np.linalg.norm(algebraic.at(point, assembled).coefficients[0], 2))


def _changes(sampling: Sampling, point: Point, slopes: Affine) -> Array:
    """From the derivatives of H in each term's weight, by frequency."""
    shape = np.broadcast_shapes(*(slope.shape for slope in slopes.values()))
    in_series = np.zeros((sampling.misses.shape[1], *shape), complex)
    for coefficient, slope in slopes.items():
        if (k := sampled_factor(coefficient)) is not None:
            others = tuple(text for text in coefficient if text != sampled_text(k))
            in_series[k] += point.value(others) * slope
    between = max(_peak(np.tensordot(miss, in_series, 1)) for miss in sampling.misses)
    cut = sum(map(_peak, in_series[sampling.remainders]))
    return np.array([between, _REMAINDER_MARGIN * cut])


def _peak(responses: Array) -> float:
    return float(np.linalg.norm(responses, axis=(-2, -1)).max())


def _sensitive(projected: ProjectedModel) -> tuple[Array, float]:
    """The frequencies at which H hangs most on the entries, and its peak.

    Those of the static matrix weigh by the size of the states, and the others by H's slope.
    """
    parts, norm = projected.split.decomposition, projected.error().norm
    nodes, poles = nodes_of(parts, projected.scope, np.zeros(0), 1), parts.system.poles
    omega = np.union1d(nodes.frequencies, poles.imag[poles.imag > np.abs(poles.real)])
    omega = omega[projected.split.band.contains(omega)]
    if len(omega) < 2:
        return projected.split.band.outside_holes(np.r_[omega, projected.scope.band.low]), norm
    nodes = nodes._replace(frequencies=omega)
    x, z = projected.responding_part(parts.states(nodes, False), parts.states(nodes, True))
    changes = np.linalg.norm(np.diff(parts.response(omega), axis=0), axis=(1, 2))
    slopes = np.r_[0.0, changes / np.maximum(np.diff(np.log(omega + omega[1] * 1e-9)), 1e-9)]
    chosen = [0]
    for profile in (column_norms(x) * column_norms(z), slopes):
        chosen += highest_peaks(profile, _PEAKS).tolist()
    return np.unique(omega[chosen]), norm
