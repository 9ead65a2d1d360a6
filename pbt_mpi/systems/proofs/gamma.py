"""Choosing γ for the dissipative form of a mechanical system. All of it is collective.

One γ serves the whole domain. It need not be proved admissible here, because the resulting
system's dissipativity is proved afterwards.
"""

from functools import partial

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.backend import Backend, SingularMatrix
from pbt_mpi.linalg.definiteness import is_definite
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.operators import inverse
from pbt_mpi.linalg.solver import Factors, FamilySolver
from pbt_mpi.linalg.tasks import side_by_side
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.parameters.domain import Domain
from pbt_mpi.systems.parts import SecondOrder
from pbt_mpi.systems.proofs.coercivity import (
    MOST_CORNER_AXES,
    box_corners,
    coefficient_box,
    domain_samples,
    largest_eigenvalue,
)
from pbt_mpi.systems.proofs.mechanical_certificate import MechanicalCertificate


def sharp_gamma(backend: Backend, parts: SecondOrder, domain: Domain) -> float:
    """Half the least λ_min(sym D, M + ¼ DᵀK⁻¹D) on ker Gᵀ; 0 unless D and K are definite."""
    M, D, K = parts.M, parts.D, parts.K
    coefficients = list(M | D | K)
    box = coefficient_box(domain, coefficients)
    sampled = Point(domain, domain_samples(domain, 8)[-40:].T).weights(coefficients).T
    candidates = [sampled]
    if np.count_nonzero(box[1] > box[0]) <= MOST_CORNER_AXES:
        # Where coefficients depend on each other, the box has corners that no μ reaches.
        candidates.insert(0, box_corners(box))
    constraint = parts.G.first if parts.G and not parts.G.varies else None
    for weight_sets in candidates:
        values = [dict(zip(coefficients, weights, strict=True)) for weights in weight_sets]
        # One task for each group, so that its corners share the analyses.
        count = min(backend.group_count, len(values))
        tasks = [partial(_least_limit, values[k::count]) for k in range(count)]
        if gamma := min(side_by_side(backend, tasks, [M, D, K], constraint)):
            return gamma / 2
    return 0.0


def _least_limit(values: list[dict], forms: list[Affine], constraint: RowMatrix | None) -> float:
    with forms[0].first.backend.scope() as backend:
        solvers = [
            FamilySolver(
                backend, [X.symmetric_part() for X in form.values()], constraint, "pbt_norm_"
            )
            for form in forms[1:]
        ]
        return min(_limit(backend, forms, solvers, theta) for theta in values)


def _limit(
    backend: Backend, forms: list[Affine], solvers: list[FamilySolver], theta: dict
) -> float:
    try:
        factors = []
        for solver, form in zip(solvers, forms[1:], strict=True):
            factors.append(solver.factor_everywhere(np.array([theta[c] for c in form])))
            if not all(factors[-1].definite()):
                return 0.0
    except SingularMatrix:
        return 0.0
    M, D = (Affine.of(((), X * theta[c]) for c, X in form.items()).first for form in forms[:2])
    return largest_gamma(M.on(backend), D, *factors)


def largest_gamma(M: RowMatrix, D: RowMatrix, damping: Factors, stiffness: Factors) -> float:
    """λ_min(sym D, M + ¼ DᵀK⁻¹D), from the factors of sym D and of K."""

    def operator(x: Array) -> Array:
        bent = stiffness.solve(D @ x) / 4
        if D.symmetric:
            return damping.solve(M @ x) + bent
        return damping.solve(M @ x + D.T @ bent)

    value = largest_eigenvalue(M.backend, operator, M.shape[0])
    return 1 / value if value > 0 else 0.0


def least_gamma(
    certificate: MechanicalCertificate, D: RowMatrix, stiffness: Factors, domain: Domain
) -> float:
    """A lower bound on `largest_gamma` anywhere, from a symmetric D and K's factors at the centre.

    Its reciprocal is at most λ_max(M, D) + λ_max(D, K) / 4.
    """
    M_bounds, D_bounds, K_bounds = certificate.mass, certificate.dissipation, certificate.stiffness
    creep = largest_eigenvalue(D.backend, lambda x: stiffness.solve(D @ x), D.shape[0]) / 4
    return 1 / max(
        M_bounds.upper(p) / D_bounds.lower(p) / certificate.decay
        + creep * D_bounds.upper(p) / K_bounds.lower(p)
        for p in (Point(domain, mu) for mu in domain_samples(domain))
    )


def paper_gamma(backend: Backend, parts: SecondOrder, domain: Domain) -> float:
    """Half the paper's γ*(μ), from the extreme eigenvalues of each term, at its least."""
    samples = Point(domain, domain_samples(domain).T)
    least, greatest = {}, {}
    for name, form in parts.squares.items():
        ends = np.array([_extremes(backend, term) for term in form.values()])
        products = samples.weights(form)[:, None, :] * ends[:, :, None]
        least[name], greatest[name] = products.min(axis=1).sum(0), products.max(axis=1).sum(0)
    if min(least["D"].min(), least["K"].min()) <= 0:
        return 0.0
    return float(np.min(least["D"] / (greatest["M"] + greatest["D"] ** 2 / least["K"] / 4))) / 2


def _extremes(backend: Backend, term: RowMatrix) -> tuple[float, float]:
    """λ_min and λ_max of a semidefinite term."""
    if backend.comm.sum(term.diagonal().sum()) < 0:
        low, high = _extremes(backend, term * -1.0)
        return -high, -low
    size, low = term.shape[0], 0.0
    if is_definite(term, None):
        with backend.scope() as inner:
            low = 1 / largest_eigenvalue(inner, inverse(inner, term).__matmul__, size)
    return low, largest_eigenvalue(backend, term.__matmul__, size)
