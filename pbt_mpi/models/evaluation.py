"""A compact model's values and derivatives, fast enough for an optimiser's inner loop."""

from operator import le
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError
from pbt_mpi.lti.affine_system import AffineSystem
from pbt_mpi.lti.h2 import H2
from pbt_mpi.lti.response import complex_points
from pbt_mpi.lti.rosenbrock import Rosenbrock, Solution
from pbt_mpi.parameters.affine import Point, as_expression
from pbt_mpi.parameters.domain import Domain


class Evaluation:
    """Methods take `mu` and `s` as the user gave them."""

    def __init__(self, system: AffineSystem, domain: Domain) -> None:
        self._system, self._domain = system, domain
        self._matrix = Rosenbrock(system.E, system.A, system.B, system.C, system.markov)
        varying = self._matrix.coefficients[self._matrix.constant_terms :]
        self._varying = [as_expression(coefficient, domain) for coefficient in varying]
        self._lows = [parameter.low for parameter in domain.parameters]
        self._highs = [parameter.high for parameter in domain.parameters]
        self.ports = system.markov[0].first.shape
        # An optimiser asks for the value and then for the gradient at the same place.
        self._last_parameter: tuple[Any, Array, Array] = None, np.zeros(0), np.zeros(0)
        self._last_solution: tuple[Array, complex, Solution] | None = None
        self._last_h2: tuple[Array, H2] | None = None

    def point(self, mu: Any) -> Point:
        return Point(self._domain, self._at(mu)[0])

    def value(self, mu: Any, s: ArrayLike) -> Array:
        weights = self._at(mu)[1]
        if isinstance(s, complex | float):
            return self._solve(weights, s).value.copy()
        points = complex_points(s)
        values = [self._solve(weights, point).value for point in points.flat]
        return np.array(values, complex).reshape(points.shape + self.ports)

    def gradient(self, mu: Any, s: ArrayLike) -> Array:
        point, weights = self._at(mu)
        slopes = np.array([f.gradient(point) for f in self._varying])
        slopes = slopes.reshape(len(self._varying), len(point)).T
        if isinstance(s, complex | float):
            return self._matrix.derivatives(self._solve(weights, s), slopes)
        points = complex_points(s)
        found = [self._matrix.derivatives(self._solve(weights, x), slopes) for x in points.flat]
        stacked = np.array(found, complex).reshape(points.shape + point.shape + self.ports)
        return np.moveaxis(stacked, points.ndim, 0)

    def h2(self, mu: Any) -> H2:
        point, last = self.point(mu), self._last_h2
        if last is None or not np.array_equal(last[0], point.mu):
            last = self._last_h2 = point.mu.copy(), H2.of(self._system, point)
        return last[1]

    def h2_gradient(self, mu: Any) -> Array:
        point = self._at(mu)[0]
        total = np.zeros(len(point))
        for form in self.h2(mu).slopes:
            for coefficient, slope in form.items():
                total += slope * as_expression(coefficient, self._domain).gradient(point)
        return total

    def _at(self, mu: Any) -> tuple[Array, Array]:
        """The checked parameter, and the weights of the terms."""
        key, last = mu.tolist() if isinstance(mu, np.ndarray) else mu, self._last_parameter
        # Plain numbers are quick to compare and to check. Any other form takes the long way.
        plain = type(key) in (list, tuple) and {*map(type, key)} == {float}
        if not (plain and last[0] == list(key)):
            inside = plain and len(key) == len(self._lows)
            inside = inside and all(map(le, self._lows, key)) and all(map(le, key, self._highs))
            inside = inside and self._domain.is_sampled_around(np.array(key))
            point = np.array(key) if inside else self._domain.point(mu)
            weights = np.array(
                [1.0] * self._matrix.constant_terms + [f(point) for f in self._varying]
            )
            last = self._last_parameter = list(key) if plain else None, point, weights
        return last[1], last[2]

    def _solve(self, weights: Array, s: complex) -> Solution:
        last = self._last_solution
        if last is None or last[0] is not weights or last[1] != s:
            if not abs(s) < np.inf:
                raise InputError("s must be finite")
            last = self._last_solution = weights, s, self._matrix.solve(weights, complex(s))
        return last[2]
