"""Proving X(μ) = Σ θ_k(μ) X_k definite on the whole domain. All of it is collective."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.backend import Backend
from pbt_mpi.linalg.communicator import row_offsets
from pbt_mpi.linalg.definiteness import DefinitenessTest, diagonally_dominant
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.tasks import side_by_side
from pbt_mpi.parameters.affine import Affine, Coefficient, Point
from pbt_mpi.systems.proofs import coercivity
from pbt_mpi.systems.proofs.certificate import FormBounds, WorstCorner
from pbt_mpi.systems.proofs.pieces import Pieces

# The proof: a term counts as semidefinite once this share of the whole form makes it definite.
_SEMIDEFINITE_MARGIN = 1e-7
# Min-θ proves nothing where a coefficient falls below this share of its value at the centre.
_LEAST_THETA = 1e-4
# A coefficient that never moves the adverse way is still given this share of its range.
_LEAST_REACH = 0.01
# A lower bound below the first figure gets an anchor, unless it has the second share of the truth.
_POOR_BOUND, _FAIR_SHARE = 0.01, 0.25
# Each anchor costs a factorisation or two. They are sought among so many parameters.
_MOST_ANCHORS, _ANCHOR_SAMPLES = 200, 600


class Examination:
    """Of forms, each with the norm that it is at the centre.

    Its factorisations are independent, and run side by side. Where that leaves most groups idle,
    these factor the norms that are `wanted` later on.
    """

    def __init__(
        self,
        forms: list[Affine],
        center: Point,
        norms: list[InnerProduct],
        wanted: list[InnerProduct],
    ) -> None:
        self._forms, self._center, self.norms = forms, center, norms
        backend = norms[0].backend
        self._doubtful = [_doubtful_terms(form, center) for form in forms]
        # The terms matter only if all norms are definite, so they are tested now only on groups
        # that would otherwise wait.
        terms = [(k, j) for k, found in enumerate(self._doubtful) for j in found or ()]
        terms = terms if len(norms) < backend.group_count else []
        tasks: list[Callable[..., Any]] = [partial(_test_norm, k) for k in range(len(norms))]
        tasks += [partial(_test_term, center, *term) for term in terms]
        # Multigrid's solves far outweigh its set-up, so then all groups are to hold the norms.
        busy = 0 if backend.strategy.iterative else backend.group_count - len(tasks)
        busy = busy if busy >= max(backend.group_count / 2, len(wanted)) else 0
        shares = pairwise(row_offsets(busy, len(wanted)).tolist()) if busy else ()
        ordered = [
            norm.order_factors(range(*ends)) for norm, ends in zip(wanted, shares, strict=False)
        ]
        meanwhile = [factors.begin for factors in ordered]
        found = side_by_side(backend, tasks, forms, norms, busy=busy, meanwhile=meanwhile)
        # For each norm, whether it is one on ker Gᵀ.
        self.definite = [definite for definite, _ in found[: len(norms)]]
        for norm, (_, everywhere) in zip(norms, found, strict=False):
            norm.definite_everywhere = everywhere
        for (k, j), semidefinite in zip(terms, found[len(norms) :], strict=True):
            left = self._doubtful[k]
            self._doubtful[k] = [i for i in left if i != j] if left and semidefinite else None

    def bounds(self, units: RowMatrix) -> list[FormBounds]:
        """If all norms are `definite`. `units` is the states' scaling."""

        def prove(form: Affine, norm: InnerProduct, doubtful: list[int] | None) -> FormBounds:
            if len(form) == 1:
                return _of_one_term(form, self._center)
            with norm.backend.scope() as backend:
                prover = _Prover(form, self._center, norm, backend)
                return prover.by_least_ratio(doubtful) or prover.anchored(prover.by_corners(units))

        return list(map(prove, self._forms, self.norms, self._doubtful))


def _doubtful_terms(form: Affine, center: Point) -> list[int] | None:
    """The θ̄_k X_k that must be shown semidefinite for the min-θ bound. None if it cannot apply."""
    if len(form) == 1:
        return None
    domain, theta, terms = center.domain, center.weights(form), list(form.values())
    sampled = Point(domain, coercivity.domain_samples(domain).T).weights(form)
    keeps_sign = (sampled.T * theta > _LEAST_THETA * theta**2).all(axis=0)
    if not all(kept or term.is_zero for kept, term in zip(keeps_sign, terms, strict=True)):
        return None
    return [k for k, term in enumerate(terms) if not diagonally_dominant(term * theta[k], 0.0)]


def _test_norm(k: int, _: list[Affine], norms: list[InnerProduct]) -> tuple[bool, bool]:
    return norms[k].is_definite(), norms[k].definite_everywhere


def _test_term(
    center: Point, k: int, j: int, forms: list[Affine], norms: list[InnerProduct]
) -> bool:
    with norms[k].backend.scope() as backend:
        prover = _Prover(forms[k], center, norms[k], backend)
        return prover.are_semidefinite({j: center.weights(forms[k])[j]})


def _of_one_term(form: Affine, center: Point) -> FormBounds:
    theta = center.weights(form)
    return FormBounds(list(form), theta, 1 / theta, 1 / theta, np.zeros((2, 1)), np.zeros(0))


class _Prover:
    def __init__(self, form: Affine, center: Point, norm: InnerProduct, backend: Backend) -> None:
        self._form, self._center, self._norm = form, center, norm
        self._test = DefinitenessTest(backend, [*form.values()], norm.constraint)
        self._coefficients, self._terms = list(form), list(form.values())
        self._theta, self._units = center.weights(form), np.eye(len(form))
        self._active = np.array([not term.is_zero for term in self._terms])

    def copied_to(self, crew: Backend) -> "_Prover":
        form = self._form.map(lambda term: term.copied_to(crew))
        return _Prover(form, self._center, self._norm.copied_to(crew), crew)

    def by_least_ratio(self, doubtful: list[int] | None) -> FormBounds | None:
        """The min-θ bound, if the `doubtful` terms turn out semidefinite."""
        theta, active = self._theta, self._active
        if doubtful is None or not self.are_semidefinite({k: theta[k] for k in doubtful}):
            return None
        ends = np.array([[-_SEMIDEFINITE_MARGIN], [1 + len(theta) * _SEMIDEFINITE_MARGIN]])
        ends = ends * active / np.where(active, theta, 1.0)
        # The piece without a share costs nothing, so it is the one with the most entries.
        entries = self._norm.backend.comm.sum(np.array([term.local.nnz for term in self._terms]))
        rest = int(np.argmax(entries))
        pieces = self._pieces(theta * active * (1 - self._units[rest]), self._coefficients[rest])
        lows, highs, no_box = ends.min(axis=0), ends.max(axis=0), np.zeros_like(ends)
        return FormBounds(self._coefficients, theta, lows, highs, no_box, np.zeros(0), None, pieces)

    def by_corners(self, units: RowMatrix) -> FormBounds:
        """Bounds on each term, at the worst corner, and at all corners if there are few."""
        theta, count = self._theta, len(self._theta)
        box = coercivity.coefficient_box(self._center.domain, self._coefficients)
        varies = (box[1] > box[0]) & self._active
        signs, reaches, ends = np.ones(count), np.zeros(count), np.zeros((2, count))
        unknown = []
        for k in np.flatnonzero(self._active):
            if varies[k]:
                signs[k], reaches[k] = self._sign_and_reach(int(k), *(box[:, k] - theta[k]))
            for side, sign in enumerate((1.0, -1.0)):
                if varies[k] and signs[k] == sign:
                    ends[side, k] = -sign * _SEMIDEFINITE_MARGIN / reaches[k]
                else:
                    unknown.append((side, k, sign))
        axes = int(np.count_nonzero(box[1] > box[0]))
        wanted = [sign * self._units[k] for _, k, sign in unknown]
        wanted += [*coercivity.box_corners(box)] if axes <= coercivity.MOST_CORNER_AXES else []
        tasks = [partial(_Prover._floor, weights=weights) for weights in wanted]
        floors = side_by_side(self._norm.backend, tasks, self)
        for side, k, sign in unknown:
            ends[side, k] = sign * floors.pop(0)
        corners = np.reshape(floors, (2,) * axes) if floors else np.zeros(0)
        worst = pieces = None
        if varies.any() and (signs.all() or not corners.size):
            worst = WorstCorner(signs, reaches, self._at_worst_corner(signs, reaches, units))
            fixed = {
                c for c, on in zip(self._coefficients, self._active & ~varies, strict=True) if on
            }
            if signs.all() and 0 < worst.least < 1 and fixed <= {()}:
                pieces = self._pieces(
                    signs * reaches / (1 - worst.least), (), 1 / (1 - worst.least)
                )
        return FormBounds(self._coefficients, theta, ends[0], ends[1], box, corners, worst, pieces)

    def anchored(self, bounds: FormBounds) -> FormBounds:
        """With anchors wherever the `bounds` are poor, as for d and 1/d, until they are fair."""
        domain, comm = self._center.domain, self._norm.backend.comm
        points = coercivity.telling_parameters(domain, [self._form], _ANCHOR_SAMPLES)
        thetas, anchors = Point(domain, points.T).weights(self._form).T, [np.r_[self._theta, 1.0]]
        values = np.full(len(thetas), -np.inf)
        while len(anchors) < _MOST_ANCHORS:
            theta, value, rest = comm.on_root(partial(_poorest, bounds, thetas, values))
            if value > _POOR_BOUND:
                break
            estimate = coercivity.least_ritz_value(self._terms, theta, self._norm)
            if estimate <= 0 or value >= _FAIR_SHARE * estimate:
                break
            # Twice as far from the chord, the tangents of an arc meet and enclose all of it.
            beyond = theta + rest
            floor = _FAIR_SHARE * 2 * estimate
            if bounds.anchors is not None and self._test(beyond - floor * self._theta):
                anchors.append(np.r_[beyond, floor])
                bounds = replace(bounds, anchors=np.array(anchors))
                if comm.broadcast(bounds.lower_at(theta)) >= _FAIR_SHARE * estimate:
                    continue
            if (floor := self._test.floor(theta, self._theta, estimate)) <= max(value, 0.0):
                break
            anchors.append(np.r_[theta, floor])
            bounds = replace(bounds, anchors=np.array(anchors))
        return bounds

    def _sign_and_reach(self, k: int, down: float, up: float) -> tuple[float, float]:
        """The sign of a semidefinite term or else 0, and how far θ_k can move against it."""
        positive = self._norm.backend.comm.sum(self._terms[k].diagonal().sum()) >= 0
        sign, adverse = (1.0, -down) if positive else (-1.0, up)
        reach = max(adverse, _LEAST_REACH * (up - down))
        return (sign, reach) if self.are_semidefinite({k: sign * reach}) else (0.0, max(-down, up))

    def are_semidefinite(self, weights: dict[int, float]) -> bool:
        """Whether each of these terms is, times its weight. The groups test one each."""
        unclear = [
            k for k, w in weights.items() if not diagonally_dominant(self._terms[k] * w, 0.0)
        ]
        margin = _SEMIDEFINITE_MARGIN * self._theta
        return not unclear or self._test(*(weights[k] * self._units[k] + margin for k in unclear))

    def _floor(self, weights: Array) -> float:
        estimate = coercivity.least_ritz_value(self._terms, weights, self._norm)
        return self._test.floor(weights, self._theta, estimate)

    def _at_worst_corner(self, signs: Array, reaches: Array, units: RowMatrix) -> float:
        corner = self._theta - signs * reaches
        if signs.all():
            return self._floor(corner)
        uniform = self._norm.backend.comm.join(units.diagonal()) ** -0.5
        indefinite = np.flatnonzero(signs == 0)
        terms = [*self._terms, *(_majorant(self._terms[k], uniform) for k in indefinite)]
        weights, reference = np.r_[corner, -reaches[indefinite]], np.r_[self._theta, 0 * indefinite]
        with self._norm.backend.scope() as backend:
            test = DefinitenessTest(backend, terms, self._norm.constraint)
            return test.floor(
                weights, reference, coercivity.least_ritz_value(terms, weights, self._norm)
            )

    def _pieces(self, shares: Array, rest: Coefficient, growth: float = 1.0) -> Pieces | None:
        """`growth` is the ratio of the shares to those that were tested."""
        named = {
            c: float(share) for c, share in zip(self._coefficients, shares, strict=True) if share
        }
        margin = growth * _SEMIDEFINITE_MARGIN
        return Pieces.of(self._center, named, rest, margin) if named else None


def _poorest(bounds: FormBounds, thetas: Array, values: Array) -> tuple[Array, float, Array]:
    """The row with the least bound, that bound, and what the anchors leave of the row.

    `values` holds earlier bounds. They seldom fall, so only the least are renewed.
    """
    renewed = set[int]()
    while (k := int(values.argmin())) not in renewed:
        renewed.add(k)
        values[k] = np.nan_to_num(bounds.lower_at(thetas[k]), nan=-1e300)
    return thetas[k], float(values[k]), bounds.from_anchors(thetas[k])[1]


def _majorant(term: RowMatrix, uniform: Array) -> RowMatrix:
    """An M ≥ ±term with the same pattern, for any positive whole vector `uniform`.

    A symmetric matrix is a network of springs, some negative: one between each coupled pair, and
    one to the ground, which alone resists the motion `uniform`. M has their absolute values.
    """
    local, rows = term.local, term.rows
    sizes, own = abs(local), uniform[rows]
    grounded = (sizes @ uniform + np.abs(local @ uniform)) / own
    count = len(own)
    entries = grounded, np.arange(rows.start, rows.stop), np.arange(count + 1)
    diagonal = sp.csr_matrix(entries, local.shape)
    return RowMatrix(term.backend, diagonal - sizes, term.shape).as_symmetric()
