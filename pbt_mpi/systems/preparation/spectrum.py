"""A search for poles on or right of the imaginary axis. Finding none is no proof. All collective.

A small system has all its eigenvalues examined. For a large one, real shifts across the spectrum
damp the stable modes of a random vector and of the inputs, while unstable ones grow. Each Ritz
value of that space that is not plainly stable then serves as a shift, which confirms it or not.
"""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pbt_mpi.arrays import Array
from pbt_mpi.linalg.backend import Operator, SingularMatrix
from pbt_mpi.linalg.communicator import Communicator
from pbt_mpi.linalg.definiteness import is_definite
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.lti.band import Scope
from pbt_mpi.parameters.affine import Point
from pbt_mpi.systems.parts import SecondOrder
from pbt_mpi.systems.preparation.cleaning import is_symmetric
from pbt_mpi.systems.preparation.regularity import is_regular
from pbt_mpi.systems.system import System

_FULL_SPECTRUM = 300
# Solves with the first shift, which finds the slow modes, and with each other one.
_FIRST_STEPS, _STEPS = 12, 7
_DECADES_PER_SHIFT, _MOST_SHIFTS = 1.5, 8
_MOST_CANDIDATES = 4
# The first shift where A is singular, relative to the fastest pole. Its digits are arbitrary.
_OFFSET = 0.739e-5
# A pole is on the axis if its damping ratio is below the first. A Ritz value is a candidate below
# the second, and has converged if its relative residual is below the third.
_UNDAMPED, _SUSPICIOUS, _CONVERGED = 1e-11, 1e-4, 1e-9
# Rounding alone can give a double pole at zero this share of the fastest.
_DOUBLE_ZERO = 1e-7
# Reciprocals below this share of the largest belong to infinite eigenvalues, or are mere rounding.
_RESOLVED = 1e-10
# A matrix is semidefinite if this share of its diagonal makes it definite. A damper is there as
# long as it keeps the second share of its strength.
_SEMIDEFINITE, _SHARE_OF_DAMPING = 1e-12, 1e-4


@dataclass(frozen=True)
class Findings:
    # One of each conjugate pair, the fastest growing first. A pole at zero is exactly 0.
    unstable: Array
    # Whether nothing was found but poles that grow.
    all_growing: bool
    # The size of the slowest pole that was found and is plainly not zero.
    slowest: float | None = None


def search(system: System, point: Point, scope: Scope) -> Findings:
    """For an assembled system. Eigenvalues beyond the cutoff count as infinite."""
    radius, expansion_point, poles = system.spectral_radius(point), 0.0, None
    with suppress(SingularMatrix):
        poles = _poles(system, point, expansion_point, radius)
    slowest = 0.0 if poles is None else np.abs(poles).min(initial=np.inf)
    tiny = max(_DOUBLE_ZERO, scope.precision**0.5) * radius
    singular = scope.precision or (slowest <= tiny and not is_regular(system.pencil.A.first))
    if poles is None or singular:
        expansion_point = _OFFSET * radius
        poles = _poles(system, point, expansion_point, radius)
        poles = np.r_[0.0, poles[np.abs(poles) > max(tiny, 2 * slowest)]]
    poles = poles[(np.abs(poles) < (scope.cutoff or np.inf)) & (poles.imag >= 0)]
    unstable = poles[poles.real >= -_UNDAMPED * np.abs(poles)]
    growing = bool(np.all(poles.real > _SUSPICIOUS * np.abs(poles)))
    sizes = np.abs(poles[poles != 0]).tolist()
    return Findings(unstable[np.argsort(-unstable.real)], growing, min(sizes, default=None))


def is_as_stable_as_center(system: System, point: Point) -> bool:
    """Whether a search at the centre speaks for this parameter too.

    The energy of a structure with symmetric, semidefinite matrices cannot grow. Its only poles on
    the axis are modes that no damper feels, and those change only with M, K or the kernel of D.
    """
    parts = system.parts
    if not isinstance(parts, SecondOrder) or not all(map(is_symmetric, parts.squares.values())):
        return False
    G = parts.G.at(point) if parts.G else None

    def is_semidefinite(X: RowMatrix) -> bool:
        sizes = X.backend.comm.join(np.abs(X.diagonal()))
        margins = _SEMIDEFINITE * np.where(sizes > 0, sizes, sizes.max())
        diagonal = RowMatrix.identity(X.backend, len(sizes)).scaled(margins, None)
        return is_definite(X + diagonal.as_symmetric(), G)

    with system.backend.scope() as backend:
        M, D, K = (form.at(point).on(backend) for form in parts.squares.values())
        if parts.M.varies or parts.K.varies or (parts.G and parts.G.varies):
            return is_definite(D, G) and is_definite(K, G) and is_semidefinite(M)
        # Term by term, since on a fine mesh the margin of a sum can hide a slow mode's growth.
        weights = zip(system.center.weights(parts.D), point.weights(parts.D), strict=True)
        return is_definite(D, G) or all(
            own * there > _SHARE_OF_DAMPING * own**2 and is_semidefinite(term.on(backend, own))
            for term, (own, there) in zip(parts.D.values(), weights, strict=True)
        )


def growing_pole_near(
    system: System, point: Point, guess: complex, cutoff: float | None
) -> complex | None:
    """A converged eigenvalue that is plainly right of the axis, if the `guess` leads to one."""
    poles = _poles_near(system, point, guess, system.backend.random(system.size, 1))
    poles = poles[(poles.real > _CONVERGED * np.abs(poles)) & (np.abs(poles) < (cutoff or np.inf))]
    return complex(poles[poles.real.argmax()]) if poles.size else None


def _poles(system: System, point: Point, expansion_point: float, radius: float) -> Array:
    """Converged eigenvalues: those near the real `expansion_point`, and any unstable ones found."""
    backend, size, comm = system.backend, system.size, system.backend.comm
    inverse = _inverse(system, point, -expansion_point)
    if size <= _FULL_SPECTRUM:
        pieces = comm.gather(inverse(np.eye(size)[comm.rows(size)]))
        reciprocals = comm.on_root(lambda: np.linalg.eigvals(np.vstack(pieces)).astype(complex))
        return (
            expansion_point
            + 1 / reciprocals[np.abs(reciprocals) > _RESOLVED * np.abs(reciprocals).max()]
        )
    start = backend.random(size, 1)
    for port in (system.B.first, system.Ct.first):
        start = start + port.sum(axis=1, keepdims=True) * (
            comm.norm(start) / (comm.norm(port) or 1.0)
        )
    space = _Space(comm, inverse(start))
    values, converged = space.arnoldi(inverse, _FIRST_STEPS)
    found = [expansion_point + 1 / values[converged]]
    slowest = min(1 / np.abs(values).max(initial=1 / radius), radius)
    count = int(min(np.log10(radius / slowest) / _DECADES_PER_SHIFT + 1, _MOST_SHIFTS))
    for shift in np.geomspace(radius / 2, slowest, count, endpoint=False):
        inverse = _inverse(system, point, -shift)
        # Each run starts afresh, since the last one has damped all that lies far from its shift.
        run = _Space(comm, inverse(start))
        run.arnoldi(inverse, _STEPS)
        space.extend(run.columns)
    for guess, vector in _candidates(system, point, space.columns):
        if np.abs(np.concatenate(found) - guess).min(initial=np.inf) <= _SUSPICIOUS * abs(guess):
            continue
        found.append(_poles_near(system, point, guess, vector))
    poles = np.concatenate(found)
    distances = np.abs(poles[:, None] - poles) <= _SUSPICIOUS * np.abs(poles)
    return poles[~np.tril(distances, -1).any(axis=1)]


def _poles_near(system: System, point: Point, guess: complex, vector: Array) -> Array:
    # Not the guess itself, which may be an eigenvalue to the last digit.
    shift = guess + _SUSPICIOUS * abs(guess)
    inverse = _inverse(system, point, -shift)
    values, converged = _Space(system.backend.comm, inverse(vector)).arnoldi(inverse, _FIRST_STEPS)
    near = shift + 1 / values[converged]
    return near.real + 1j * np.abs(near.imag) * (np.abs(near.imag) > _CONVERGED * np.abs(near))


def _inverse(system: System, point: Point, shift: complex) -> Operator:
    """(A − σE)⁻¹E for σ = −shift, with the eigenvalue 1/(λ − σ) for each pole λ."""
    solve = system.resolvent(point, shift)
    return lambda x: system.finite_states(solve(system.E.apply(point, x)))


def _candidates(system: System, point: Point, V: Array) -> list[tuple[complex, Array]]:
    comm = system.backend.comm
    E, A = (comm.dot(V, form.apply(point, V)) for form in (system.E, system.A))

    def choose() -> tuple[Array, Array]:
        with np.errstate(all="ignore"):
            values, vectors = scipy.linalg.eig(A, E) if len(A) else (np.zeros(0, complex), A)
            leaning = np.nan_to_num(values.real / np.abs(values), nan=-1.0)
        suspects = np.flatnonzero((leaning >= -_SUSPICIOUS) & (values.imag >= 0))
        chosen = suspects[np.argsort(np.abs(values[suspects]))][:_MOST_CANDIDATES]
        return values[chosen], vectors[:, chosen]

    values, vectors = comm.on_root(choose)
    return [(complex(value), V @ vectors[:, [k]]) for k, value in enumerate(values)]


class _Space:
    """A few orthonormal columns, real or complex.

    SLEPc iterates until a value converges, whereas here the runs at all shifts pool a few vectors
    each. On a power grid and an unstable flow it took four to seven times as many solves.
    """

    def __init__(self, comm: Communicator, start: Array) -> None:
        self._comm, self.columns = comm, start[:, :0]
        self.extend(start)

    def extend(self, block: Array) -> Array:
        """Returns the last column's coordinates, without a new one if it adds nothing."""
        coordinates = np.zeros(0)
        for column in block.T[:, :, None]:
            length, coordinates = self._comm.norm(column), np.zeros(self.columns.shape[1])
            for _ in range(2):
                part = self._comm.dot(self.columns.conj(), column)
                column, coordinates = column - self.columns @ part, coordinates + part[:, 0]
            if (rest := self._comm.norm(column)) > _RESOLVED * length:
                self.columns = np.hstack([self.columns, column / rest])
                coordinates = np.r_[coordinates, rest]
        return coordinates

    def arnoldi(self, operator: Operator, steps: int) -> tuple[Array, Array]:
        """The operator's Ritz values, and which of them have converged."""
        H, count = np.zeros((steps + 1, steps), complex), 0
        while count < min(steps, self.columns.shape[1]):
            coordinates = self.extend(operator(self.columns[:, [count]]))
            H[: len(coordinates), count], count = coordinates, count + 1

        def ritz() -> tuple[Array, Array]:
            square = H[:count, :count]
            values, vectors = np.linalg.eig(square if square.imag.any() else square.real)
            sizes = np.abs(values)
            residuals = np.abs(H[count, :count] @ vectors)
            resolved = sizes > _RESOLVED * sizes.max(initial=0.0)
            return values.astype(complex), resolved & (residuals <= _CONVERGED * sizes)

        return self._comm.on_root(ritz)
