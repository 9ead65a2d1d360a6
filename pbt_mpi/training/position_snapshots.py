"""Snapshots for a basis of positions: ADI runs on the momentum form, and its positions are kept."""

from dataclasses import replace
from typing import Any

import numpy as np

from pbt_mpi.lyapunov.adi import AdiFactor
from pbt_mpi.parallel.solver import join_columns
from pbt_mpi.parameters.affine import Point
from pbt_mpi.systems.momentum_form import positions_of
from pbt_mpi.training.snapshots import Snapshots


class PositionSnapshots(Snapshots):
    """Its `system` is a `MomentumForm`, and its `projection` a `PositionProjection`."""

    def _add_static(self, system: Any, projection: Any, point: Point) -> float | None:
        norm, team = projection.positions.product, system.backend.team
        ports = join_columns([system.B.at(point), system.Ct.at(point)])
        static = norm.riesz(join_columns(np.vsplit(ports, 2)))
        lengths = norm.column_norms(static)
        if not lengths.any():
            return None
        static = static[:, lengths > 0] / lengths[lengths > 0]
        projection.enrich_positions(static, 1e-6)
        # A static deflection swings or creeps back, whichever takes longer.
        inertia, damping = (np.diag(team.dot(static, X @ static)) for X in (system.M, system.D))
        return 1 / float(np.maximum(np.sqrt(np.abs(inertia)), damping).max())

    def _absorb(self, projection: Any, factors: list[AdiFactor], cut: float) -> None:
        halves = [
            replace(factor, Z=positions_of(factor.Z)) for factor in factors if factor.rates.size
        ]
        projection.enrich_positions(self._weighted(projection.positions.product, halves), cut)
