"""A reduced model's matrices, and its states in the coordinates of the basis."""

import numpy as np
import scipy.linalg

from pbt_mpi.arrays import Array
from pbt_mpi.lti.balancing import Transformation, Truncated
from pbt_mpi.lti.polynomial import Polynomial, realize
from pbt_mpi.lti.separation import Part
from pbt_mpi.lti.singular import top_frequency
from pbt_mpi.lti.splitting import Split, standing_in
from pbt_mpi.lti.triangular import TriangularSystem
from pbt_mpi.projections.projected_model import ProjectedModel

# The states' terms in u, u′, … are left out where they stay below this share of the largest, up to
# the top frequency.
_LEAST_INPUT_TERM = 1e-6


def realise(
    kept: TriangularSystem | None, truncated: Truncated, polynomial: Polynomial
) -> tuple[Array, Array, Array, Array, Array]:
    """E, A, B, C and D. The states are the kept ones, the balanced ones and the algebraic ones."""
    A, B, C = truncated.A, truncated.B, truncated.Ct.T
    if kept is not None:
        scale = kept_scale(kept)
        A = scipy.linalg.block_diag(kept.T, A) if len(A) else kept.T
        B, C = np.vstack([kept.B * scale, B]), np.hstack([kept.Ct.T / scale, C])
    return descriptor_form(A, B, C, polynomial + Polynomial([truncated.D], [0.0]))


def descriptor_form(
    A: Array, B: Array, C: Array, polynomial: Polynomial
) -> tuple[Array, Array, Array, Array, Array]:
    """E, A, B, C and D, with algebraic states for the terms in s."""
    order, D = len(A), polynomial.coefficients[0]
    if len(polynomial.coefficients) == 1:
        return np.eye(order), A, B, C, D
    N, B_algebraic, C_algebraic = realize(polynomial.coefficients, (D.shape[0], D.shape[1]))
    E, whole = np.eye(order + len(N)), np.eye(order + len(N))
    E[order:, order:], whole[:order, :order] = N, A
    return E, whole, np.vstack([B, B_algebraic]), np.hstack([C, C_algebraic]), D


def kept_scale(kept: TriangularSystem) -> float:
    """Only the product of its B and C matters. This factor on its states gives them one size."""
    return float((np.linalg.norm(kept.Ct) / (np.linalg.norm(kept.B) or 1.0)) ** 0.5 or 1.0)


def reduced_transformation(projected: ProjectedModel, balanced: Transformation) -> Transformation:
    """Of the kept states and then the balanced ones. `balanced` is within the stable system."""
    split, far = projected.split, projected.split.decomposition.far
    right, left, direct = _with_kept(split, split.parts, balanced) if split.parts else balanced
    # Balancing loses as many digits of leftᵀ right = I as its singular values span.
    if right.size:
        left = left @ np.linalg.pinv(right.T @ left)
    transformation = Transformation(right, left, direct).within(
        split.decomposition.right, split.decomposition.left
    )
    if far is None:
        return transformation
    top, B = top_frequency(projected.scope), projected.pencil.B
    terms = far.taylor(B, np.eye(len(B)), top)
    sizes = np.linalg.norm(terms, axis=(1, 2))
    count = 1 + np.flatnonzero(sizes > _LEAST_INPUT_TERM * sizes.max()).max(initial=0)
    direct = np.hstack([term / top**k for k, term in enumerate(terms[:count])])
    return transformation._replace(direct=padded_sum(transformation.direct, direct))


def padded_sum(first: Array, second: Array) -> Array:
    """Of terms in u, u′, …, where one may have more of them."""
    wide, narrow = sorted((first, second), key=lambda terms: -terms.shape[1])
    return wide + np.pad(narrow, [(0, 0), (0, wide.shape[1] - narrow.shape[1])])


def _with_kept(split: Split, parts: list[Part], balanced: Transformation) -> Transformation:
    (stable, dropped, kept), system = parts, split.decomposition.system
    right, left = stable.right, stable.left
    if len(balanced.right) > len(stable.T):
        # Stable poles stand in for the dropped ones. Fit their states as their outputs were.
        with_states = (
            TriangularSystem(part.T, part.left.T @ system.B, part.right.T)
            for part in (stable, dropped)
        )
        right = standing_in(next(with_states), next(with_states), system.nodes.frequencies).Ct.T
        left = np.hstack([left, dropped.left])
    right, left, direct = balanced.within(right, left)
    scale = 1.0 if split.kept is None else kept_scale(split.kept)
    return Transformation(
        np.hstack([kept.right / scale, right]), np.hstack([kept.left * scale, left]), direct
    )
