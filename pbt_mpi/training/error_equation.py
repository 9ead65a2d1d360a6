"""The right sides of the paper's error equations, for `error_space = "adi"`."""

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.basis.projection import Projection
from pbt_mpi.bounds.case import Case
from pbt_mpi.bounds.split import split_poles
from pbt_mpi.parameters.affine import Point
from pbt_mpi.systems.system import System
from pbt_mpi.training.estimators import residual_factors

_ERROR_EQUATION_RANK = 12


def error_equation_ports(
    system: System, projection: Projection, point: Point, coercivity: float | None
) -> tuple[Array, Array]:
    """Collective. The left factors B_l of both error equations, whose right sides are B_l B_rᵀ.

    The paper's B_l = [A Z, E Z, B] has rank 2r + m. Compressed by the residual's eigenvectors,
    B_r is B_l with some signs changed, so one ADI run gives both factors of the error.
    """
    case = Case(point, projection.galerkin().at(point), coercivity)

    def weights(dual: bool) -> list[Array]:
        galerkin, decomposition = case.first_order, split_poles(case).decomposition
        Z = decomposition.gramian_factor(dual)
        AZ, EZ, B = residual_factors(galerkin.dual if dual else galerkin.primal, Z)
        values, vectors = np.linalg.eigh(AZ @ EZ.T + EZ @ AZ.T + B @ B.T)
        keep = np.argsort(-np.abs(values))[:_ERROR_EQUATION_RANK]
        keep = keep[np.abs(values[keep]) >= 1e-3 * np.abs(values).max()]
        U = vectors[:, keep] / np.sqrt(np.maximum(np.abs(values[keep]), 1e-300))
        return [Z @ (EZ.T @ U), Z @ (AZ.T @ U), B.T @ U]

    ports = []
    for dual, port in ((False, system.B), (True, system.Ct)):
        for_A, for_E, for_B = system.backend.team.on_root(lambda dual=dual: weights(dual))  # type: ignore[misc]
        ports.append(
            system.A.apply(point, projection.basis.combine(for_A), dual)
            + system.E.apply(point, projection.basis.combine(for_E), dual)
            + port.at(point) @ for_B
        )
    return ports[0], ports[1]
