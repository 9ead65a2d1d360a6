"""A cheap estimate of a mechanical system's error figure, which spares the greedy most Schur forms.

In the undamped modes, Z(iω) is diagonal but for the damping, so conjugate gradients solve at many
frequencies at once. The figure is exact at those, but no lemma covers the gaps between them. It
only steers the greedy: `error_bound` never rests on it.
"""

from contextlib import suppress
from dataclasses import replace

import numpy as np
import scipy.linalg
from scipy.linalg.lapack import ztrtri

from pbt_mpi.arrays import Array, inverse_root
from pbt_mpi.lti.band import Band
from pbt_mpi.lti.nodes import spectral_peak
from pbt_mpi.lti.triangular import real_product
from pbt_mpi.projections.estimated.indicators import earlier_count
from pbt_mpi.projections.projected_model import Calibration, ProjectionError
from pbt_mpi.projections.second_order.bound import Solutions, both_bounds, projection_rounding
from pbt_mpi.projections.second_order.galerkin import Equation, MechanicalGalerkin
from pbt_mpi.projections.second_order.indicator import random_force, residual_indicator
from pbt_mpi.systems.parts import Terms

# Up to this size the Schur form is as quick.
_LEAST_SIZE = 50
# The relative residuals that the small solves try in turn, until the full system's exceeds theirs
# by the second factor. Each try may take so many steps.
_ACCURACIES, _RESOLVED, _MOST_SOLVE_STEPS = (1e-6, 1e-10), 10.0, 60
# Of the response to a random force, only the size is wanted.
_ROUGH = 0.03
# The frequencies reach this factor beyond the poles.
_NODE_REACH = 3.0
# What the whole bound typically adds, by its finer nodes and for the gaps between them.
_LEMMA_FACTOR = 1.6
# Damping that is semidefinite stays so within this share of its diagonal.
_SEMIDEFINITE = 1e-8


class _Unfit(Exception):
    """The undamped modes do not serve."""


class _Modes:
    """The undamped modes of a symmetric M and K, in which K is the identity."""

    def __init__(self, matrices: Terms[Array]) -> None:
        self._matrices = matrices
        self.masses, self._shapes = scipy.linalg.eigh(matrices.M, matrices.K, check_finite=False)
        D = self.damping = self._shapes.T @ matrices.D @ self._shapes
        if min(self.masses.min(), D.diagonal().min()) <= 0:
            raise _Unfit
        spin = None if matrices.S is None else self._shapes.T @ matrices.S @ self._shapes
        self._sides = [D] if spin is None else [D + spin, D - spin]

    def solve(self, load: Array, omega: Array, dual: bool, accuracy: float) -> Array:
        """Z(iω)⁻¹ load, or that of the transpose."""
        sides, load = self._sides[:: -1 if dual else 1], np.tensordot(self._shapes.T, load, 1)
        modal = _conjugate_gradients(self.masses, sides, load, omega, accuracy)
        return real_product(self._shapes, modal)

    def solutions(self, omega: Array, collocated: bool, accuracy: float) -> Solutions:
        found = [
            self.solve(Equation.of(self._matrices, dual).load(1j * omega), omega, dual, accuracy)
            for dual in (False, True)[: 1 if collocated else 2]
        ]
        return Solutions(omega, found[0], found[-1])

    def least_dampers(self) -> Array:
        """Modes whose peaks overlap can combine into one that the dampers hardly feel."""
        dampers = self.damping.diagonal()
        coupling = self.damping / np.sqrt(np.outer(dampers, dampers))
        coupling += _SEMIDEFINITE * np.eye(len(dampers))
        # It fails where the dampers can feed energy in, so that a pole may be unstable.
        inverse_root(coupling)
        widths, centers = dampers / self.masses / 2, self.masses**-0.5
        rates = widths + 1j * centers
        overlap = 2 * np.sqrt(np.outer(widths, widths)) / np.add.outer(rates, rates.conj())
        # The share of a mode's dissipation over all time that the others cannot cancel.
        inverse = ztrtri(scipy.linalg.cholesky(coupling * overlap, check_finite=False))[0]
        left = np.minimum(np.linalg.norm(inverse, axis=1) ** -2, 1.0)
        # It is exact for two modes that are damped alike and lie close together.
        return dampers * left / (1 + np.sqrt(1 - left))


def cheap_estimate(
    galerkin: MechanicalGalerkin, band: Band, calibration: Calibration
) -> ProjectionError | None:
    """With the poles that proportional damping would give. None where only the figure serves."""
    symmetric = galerkin.form.symmetric and galerkin.norms[0].coordinates.Kt is None
    if 2 * len(galerkin.matrices.K) < _LEAST_SIZE or not symmetric or galerkin.form.cutoff:
        return None
    with suppress(np.linalg.LinAlgError, _Unfit):
        modes = _Modes(galerkin.matrices)
        poles = _modal_poles(modes.masses, modes.damping.diagonal())
        sharpest = _modal_poles(modes.masses, modes.least_dampers())
        omega = _resolving(np.r_[sharpest, poles], band, len(poles))
        for accuracy in _ACCURACIES:
            found = modes.solutions(omega, galerkin.collocated, accuracy)
            response = found.response(galerkin)
            rounding = float(projection_rounding(galerkin, found).max())
            if galerkin.inf_sup is not None:
                bounds = _LEMMA_FACTOR * both_bounds(galerkin, galerkin.inf_sup, found)
                profile, slack = np.where(bounds[0].sum(axis=0) < bounds[1].sum(axis=0), *bounds)
                rounding += float(slack.max())
            else:
                profile = _indicators(galerkin, modes, found, response, calibration, accuracy)
                rounding *= calibration.residual_scale
            if _least_residual(galerkin, found, int(profile.argmax())) > _RESOLVED * accuracy:
                residual, norm = float(profile.max()), spectral_peak(response)
                return ProjectionError(residual, rounding, norm, False, omega, profile, poles)
    return None


def _indicators(
    galerkin: MechanicalGalerkin,
    modes: _Modes,
    found: Solutions,
    response: Array,
    calibration: Calibration,
    accuracy: float,
) -> Array:
    """The lesser of the residuals' and, if it is in use, that of the comparison."""
    omega, size = found.omega, len(found.x)
    probed = modes.solve(random_force(size)[:, :, None], omega, False, _ROUGH)
    profile = calibration.residual_scale * residual_indicator(galerkin, found, probed)
    if calibration.comparison_scale is None:
        return profile
    count = earlier_count(2 * size) // 2
    matrices = galerkin.matrices.map(lambda X: X[:count, :count], lambda X: X[:count])
    earlier = _Modes(matrices).solutions(omega, galerkin.collocated, accuracy)
    change = response - earlier.response(replace(galerkin, matrices=matrices))
    return np.minimum(profile, calibration.comparison_scale * np.linalg.norm(change, axis=(1, 2)))


def _least_residual(galerkin: MechanicalGalerkin, found: Solutions, k: int) -> float:
    """Of the full system's two at one of the frequencies, relative to its load."""
    s, shares = 1j * found.omega[[k]], []
    for solution, dual in ((found.x, False), (found.z, True)):
        equation = Equation.of(galerkin.norms[0].coordinates, dual)
        left = np.linalg.norm(equation.residual(solution.take([k], axis=2), s))
        shares.append(float(left / (np.linalg.norm(equation.load(s)) or np.inf)))
    return min(shares)


def _modal_poles(masses: Array, dampers: Array) -> Array:
    """The roots of m s² + d s + 1."""
    half_sum = -(dampers + np.sqrt(dampers**2 - 4 * masses + 0j)) / 2
    return np.r_[half_sum / masses, 1 / half_sum]


def _resolving(poles: Array, band: Band, most: int) -> Array:
    """At most so many frequencies, with one within the half-width of each resonance."""
    sizes = np.abs(poles)
    top = min(band.high, _NODE_REACH * sizes.max())
    omega = [max(band.low, min(sizes.min(), top) / _NODE_REACH)]
    while omega[-1] < top and len(omega) <= most:
        # A step ends on the next peak, and is longer once that lies behind.
        steps = np.abs(1j * omega[-1] - poles) - poles.real * (poles.imag < omega[-1] - poles.real)
        omega.append(min(omega[-1] + steps.min(), top))
    if len(omega) > most:
        raise _Unfit
    return np.array(omega)


def _conjugate_gradients(
    masses: Array, sides: list[Array], load: Array, omega: Array, accuracy: float
) -> Array:
    """(I − ω² diag(masses) + iωD)⁻¹ load, by biconjugate gradients.

    `sides` holds D, and its transpose unless that is the same.
    """
    elastic, s = (1 - masses[:, None] * omega**2)[:, None], 1j * omega
    inverse = 1 / (elastic + s * sides[0].diagonal()[:, None, None])
    residuals = np.array([load + np.zeros_like(inverse)] * len(sides))
    wanted = accuracy * np.abs(load).max(axis=0)
    x, directions, previous = np.zeros_like(residuals[0]), np.zeros_like(residuals), 1.0

    def paired(left: Array, right: Array) -> Array:
        return np.where(open_, (left[-1] * right[0]).sum(axis=0), 1.0)

    for _ in range(_MOST_SOLVE_STEPS):
        open_ = np.abs(residuals[0]).max(axis=0) > wanted
        if not open_.any() and np.isfinite(x).all():
            return x
        steps = inverse * residuals
        product = paired(residuals, steps)
        directions, previous = steps + product / previous * open_ * directions, product
        images = elastic * directions + s * np.array(list(map(real_product, sides, directions)))
        length = open_ * product / paired(directions, images)
        x += length * directions[0]
        residuals -= length * images
    raise _Unfit
