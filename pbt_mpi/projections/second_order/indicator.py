"""What the residuals say of a projection on positions, where nothing is proved.

The error is ρ_dᵀ Z⁻¹ ρ, and the projected inverse of Z on a Gaussian force stands in for the full
one. See docs/estimates.md.
"""

import numpy as np

from pbt_mpi.arrays import EPS, Array
from pbt_mpi.lti.band import Scope
from pbt_mpi.lti.splitting import Split
from pbt_mpi.lti.triangular import TriangularSystem, column_norms, real_product, row_norms
from pbt_mpi.projections.estimated.indicators import Indicator, indicator_nodes
from pbt_mpi.projections.second_order.bound import Solutions, projection_rounding
from pbt_mpi.projections.second_order.galerkin import Equation, MechanicalGalerkin

# The calibration starts by discounting an indicator this much. In the energy norm the product is
# too near the error for that.
_MARGIN = 100.0


def indicate(galerkin: MechanicalGalerkin, split: Split, scope: Scope) -> tuple[Indicator, float]:
    """With the error that no calibration may lower, since full solves would not show all of it."""
    parts, nodes = split.decomposition, indicator_nodes(split, scope)
    system, far, omega, pencil = parts.system, parts.far, nodes.frequencies, parts.pencil
    if not isinstance(system, TriangularSystem):
        system = TriangularSystem(np.zeros((0, 0)), system.B, system.Ct, system.band)
    forces = galerkin.force_rows(np.eye(pencil.size))
    probe = forces.T @ random_force(len(forces))
    states = system.states(False, nodes)
    x = real_product(parts.right[0::2], states)
    probed = real_product(parts.right[0::2], system.solve(omega, parts.left.T @ probe, False))
    response = whole = real_product(system.Ct.T, states).transpose(2, 0, 1)
    if far is not None:
        x += far.states(omega, pencil.B, False)[0::2]
        probed += far.states(omega, probe, False)[0::2]
        whole = response + far.response(omega, pencil.B, pencil.Ct)
    z = x
    if not galerkin.collocated:
        z = real_product(galerkin.force_rows(parts.left), system.states(True, nodes))
        if far is not None:
            z += galerkin.force_rows(far.states(omega, pencil.Ct, True))

    found = Solutions(omega, x, z)
    residual = residual_indicator(galerkin, found, probed)
    outputs = Equation.of(galerkin.matrices, True).load(1j * omega)
    uncancelled = np.linalg.norm(outputs, axis=(0, 1)) * column_norms(x)
    rounding = projection_rounding(galerkin, found)
    decomposing = np.linalg.norm(found.response(galerkin) - whole, axis=(1, 2))
    indicator = Indicator(omega, residual, rounding, uncancelled, response, whole)
    return indicator, float((decomposing + _summing(galerkin, found)).max())


def random_force(size: int) -> Array:
    return np.random.default_rng(0).standard_normal((size, 1))


def residual_indicator(galerkin: MechanicalGalerkin, found: Solutions, probed: Array) -> Array:
    """`probed` is the response to the `random_force`."""
    coordinates, s = galerkin.norms[0].coordinates, 1j * found.omega
    primal, dual = (
        column_norms(Equation.of(coordinates, is_dual).residual(solution, s))
        for solution, is_dual in ((found.x, False), (found.z, True))
    )
    # With an empty basis, all of the ports is residual.
    return primal * dual * (_MARGIN * column_norms(probed) if len(probed) else 1.0)


def _summing(galerkin: MechanicalGalerkin, found: Solutions) -> Array:
    """What rounding the sums of the user's terms may have changed. The check uses those sums."""
    x, z, total = row_norms(found.x) ** 2, row_norms(found.z) ** 2, np.zeros_like(found.omega)
    for name in galerkin.rounded:
        squares = galerkin.magnitudes.named()[name][0]
        total += found.omega ** "KDM".index(name) * np.sqrt((squares @ x) * (squares @ z))
    return EPS / 2 * total


def ritz_residuals(galerkin: MechanicalGalerkin, vectors: Array, poles: Array, dual: bool) -> Array:
    """‖Z(λ) x‖ over the size of Z′(λ) x, for the positions x in these first-order vectors."""
    x = galerkin.force_rows(vectors) if dual else vectors[0::2]
    K, D, M = (X @ x for X in Equation.of(galerkin.norms[0].coordinates, dual).matrices)
    slope = np.linalg.norm(D, axis=0) + 2 * np.abs(poles) * np.linalg.norm(M, axis=0)
    return np.linalg.norm(K + poles * D + poles**2 * M, axis=0) / np.maximum(slope, 1e-150)
