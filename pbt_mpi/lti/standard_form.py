"""A small descriptor system as ẋ = A x + B u, y = Ctᵀx + Σ M_k u⁽ᵏ⁾, with all of its poles."""

from typing import NamedTuple

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.lti.band import Scope
from pbt_mpi.lti.decomposition import decompose
from pbt_mpi.lti.pencil import SmallPencil
from pbt_mpi.lti.polynomial import Polynomial, fitted_terms
from pbt_mpi.lti.singular import top_frequency


class StandardForm(NamedTuple):
    A: Array
    B: Array
    Ct: Array
    polynomial: Polynomial
    # The larger system's states are about right · x + direct · u.
    right: Array
    direct: Array

    @classmethod
    def of(cls, pencil: SmallPencil, scope: Scope, gain: float) -> "StandardForm":
        """Poles beyond the cutoff become the polynomial terms that matter beside this `gain`."""
        E, A, B, Ct = pencil.E, pencil.A, pencil.B, pencil.Ct
        nothing, identity = Polynomial([np.zeros((Ct.shape[1], B.shape[1]))], [0.0]), np.eye(len(A))
        if scope.cutoff is None and np.array_equal(E, identity):
            return cls(A, B, Ct, nothing, identity, 0 * B)
        parts = decompose(pencil, False, scope)
        system, far, top = parts.system, parts.far, top_frequency(scope)
        proper = system.apply(np.eye(len(system.B))), system.B, system.Ct
        if far is None:
            return cls(*proper, nothing, parts.right, 0 * B)
        polynomial = fitted_terms(far.taylor(B, Ct, top), top, 0.0, gain)
        return cls(*proper, polynomial, parts.right, far.right @ (far.left.T @ B))

    def within(self, right: Array) -> "StandardForm":
        """For the still larger system whose states are `right` times those of the larger one."""
        return self._replace(right=right @ self.right, direct=right @ self.direct)
