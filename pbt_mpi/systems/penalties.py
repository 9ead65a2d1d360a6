"""Recognising states that a huge diagonal entry holds at zero. All of it is collective.

No entry is huge by itself, since units are free. Every test here is a ratio in which the units of
time, of each state and of each port cancel. "Stiffness" is K, or A in a first-order system.
"""

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.parallel.matrix import RowMatrix
from pbt_mpi.parameters.affine import Point
from pbt_mpi.parameters.domain import MOST_CORNERS
from pbt_mpi.systems.parts import FirstOrder, SecondOrder
from pbt_mpi.systems.regularity import probe_points

# The share of a neighbour's stiffness, or of a port's compliance, that fixing the state may change.
# A penalty of 1e20 on steel in SI units gives about 1e-11.
_NEGLIGIBLE = 1e-10
# A penalty's stiffness over its mass exceeds that of a typical state at least this many times.
_FASTER = 1e8
# Speed proves nothing of a state without mass, or with a penalty on its mass too. Its couplings
# must be below rounding, or it may be a soft link of a stiff body.
_BELOW_ROUNDING = 1e-18
# `_NEGLIGIBLE` with masses and dampers, at a typical state's frequency. There Rayleigh damping can
# exceed the stiffness a thousandfold.
_NEGLIGIBLE_IN_MOTION = 1e-7
# This share of a row's couplings must be returned, or the state may be a link in a signal's path.
_MUTUAL = 1e-3


def penalty_rows(parts: FirstOrder | SecondOrder, center: Point) -> Array:
    """A whole mask of the states that a penalty fixes, throughout the domain."""
    fixed = np.ones(parts.B.first.shape[0], dtype=bool)
    for point in probe_points(center, MOST_CORNERS):
        fixed = _fixed_at(parts, point, fixed)
        if not fixed.any():
            break
    return fixed


def _fixed_at(parts: FirstOrder | SecondOrder, point: Point, suspects: Array) -> Array:
    forms = list(parts.squares.values())
    stiffness = abs(forms[-1].at(point))
    team = stiffness.backend.team
    springs = team.join(stiffness.diagonal())
    coupling, mutual = _couplings(stiffness)
    loose = (springs > 0) & (coupling <= _NEGLIGIBLE)
    if not (suspects & loose).any():
        return suspects & loose
    mass = abs(forms[0].at(point))
    masses, mass_coupling = team.join(mass.diagonal()), _couplings(mass)[0]
    ordinary = ~loose & (springs > 0) & (masses > 0)
    if not ordinary.any():
        return np.zeros_like(suspects)
    typical = np.median(springs[ordinary] / masses[ordinary])
    # A spring in series with a damper has no coupling in the stiffness at all.
    impedance = stiffness + mass * float(typical)
    if isinstance(parts, SecondOrder):
        impedance = impedance + abs(parts.D.at(point)) * float(np.sqrt(typical))
    in_motion = _couplings(impedance)[0]
    fast = np.where(masses > 0, springs >= _FASTER * typical * masses, in_motion <= _BELOW_ROUNDING)
    heavy = (mass_coupling > 0) & (np.maximum(coupling, mass_coupling) <= _BELOW_ROUNDING)
    fixed = suspects & loose & mutual & (fast | heavy) & (in_motion <= _NEGLIGIBLE_IN_MOTION)

    # Multipliers, which have no diagonal entry, act on the states as ports do.
    ports = [side.take(None, springs == 0) for side in (impedance, impedance.T)]
    named = parts.by_key()
    ports += [named[key].at(point) for key in ("B", "Ct", "Cvt", "G") if key in named]
    for port in ports:
        if port.shape[1]:
            fixed &= ~_felt_by(port, springs, loose)
    return fixed


def _inverse_roots(diagonal: Array) -> Array:
    return 1 / np.sqrt(np.where(diagonal > 0, diagonal, np.inf))


def _couplings(sizes: RowMatrix) -> tuple[Array, Array]:
    """For each i, Σ (a_ij² + a_ji²) / (2 a_ii a_jj) over j ≠ i, and whether it is mutual."""
    backend, team = sizes.backend, sizes.backend.team
    weights = _inverse_roots(team.join(sizes.diagonal()))
    rows, columns, values = sizes.entries()
    apart = rows != columns
    squares = (values * weights[rows] * weights[columns])[apart] ** 2
    outward = RowMatrix.from_entries(backend, sizes.shape, (rows[apart], columns[apart], squares))
    returned = outward.local.minimum(outward.T.local) @ np.ones(sizes.shape[1])
    coupling = (outward.row_sums + outward.T.row_sums) / 2
    return team.join(coupling), team.join(returned >= _MUTUAL * outward.row_sums)


def _felt_by(port: RowMatrix, springs: Array, loose: Array) -> Array:
    """The states that give a column of `port` more than a negligible share of its compliance."""
    team = port.backend.team
    rows, columns, values = port.entries()
    compliances = (values * _inverse_roots(springs)[rows]) ** 2
    elsewhere = team.sum(np.bincount(columns, compliances * ~loose[rows], port.shape[1]) * 1.0)
    felt = np.zeros(port.local.shape[0], dtype=bool)
    felt[rows[compliances > _NEGLIGIBLE * elsewhere[columns]] - port.rows.start] = True
    return team.join(felt)
