"""The system as the user gave it, by which every model without a proof is judged.

Nothing here passes through a structure, so a fault in the clean-up cannot hide. All is collective.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pbt_mpi.arrays import EPS, Array
from pbt_mpi.linalg.backend import Backend, SingularMatrix
from pbt_mpi.linalg.compensated import SplitMatrix, combination
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.operators import Implicit, chained, inverse
from pbt_mpi.linalg.solver import Factors, FamilySolver, join_columns
from pbt_mpi.parameters.affine import Affine, Point
from pbt_mpi.systems.layout import BlockLayout
from pbt_mpi.systems.parts import FirstOrder, SecondOrder, transposed
from pbt_mpi.systems.preparation import scaling

# Refinement ends once the error that is left, by its rate so far, is below this share.
_REFINED, _MOST_EXACT_RESIDUALS = 1e-13, 4
# Enough steps of inverse iteration for the order of magnitude.
_INVERSE_ITERATIONS = 4
# Arbitrary factors, which turn the digits of an entry into errors of either sign.
_SHAKES = 1e7 * np.arange(3, 9)


class Samples(NamedTuple):
    """The transfer function without D, by frequency."""

    values: Array
    # How far each value may be off.
    accuracy: Array
    # How far it moves, to first order, when all entries change by a relative 1.
    sensitivity: Array


class Polynomials(NamedTuple):
    """Σ sᵏ pencil[k] x = B u and y = Σ sᵏ outputs[k]ᵀ x, with the multipliers last."""

    pencil: list[RowMatrix]
    B: Array
    outputs: list[Array]

    def Ct(self, s: complex) -> Array:
        return sum(s**k * term for k, term in enumerate(self.outputs))


@dataclass
class GivenSystem:
    parts: FirstOrder | SecondOrder
    center: Point
    # The relative error of an entry, where terms had to be scaled or added.
    rounding: float = 0.0
    # For each matrix that was written with few digits, the relative error of its entries.
    precisions: dict[str, float] = field(default_factory=dict)
    # The equations and the unknowns without which the pencil is regular: empty rows, and the
    # pressure that was fixed. Only these are left out.
    void: list[tuple[Array | int, Array | int]] = field(default_factory=list)

    def leave_out(self, equations: Array | int, unknowns: Array | int) -> None:
        self.void.append((equations, unknowns))
        for name in ("_regular", "_forms", "_symmetric", "_scales", "singular_precision"):
            vars(self).pop(name, None)

    def copied_to(self, crew: Backend) -> "GivenSystem":
        """For `side_by_side`."""
        return self.with_parts(self.parts.map(lambda form: form.map(lambda X: X.copied_to(crew))))

    def with_parts(self, parts: FirstOrder | SecondOrder) -> "GivenSystem":
        """For matrices that are these, or so close to them that the scaling stays."""
        copy = replace(self, parts=parts)
        copy._symmetric, copy._scales = self._symmetric, self._scales
        return copy

    @property
    def backend(self) -> Backend:
        return self.parts.B.first.backend

    @property
    def size(self) -> int:
        """Of the pencil, multipliers included."""
        return self._layout.total

    def sample(self, point: Point, frequencies: Array) -> Samples:
        """Accurate even where the entries of the products cancel.

        Rounding the pencil at iω alone can move a sharp resonance by a fair share of its width. So
        the solutions are corrected by residuals whose products are exact.
        """
        with self.backend.scope() as backend:
            system = self._scaled_at(point, backend)
            exact = [SplitMatrix(term, np.ones(term.shape[0])) for term in system.pencil]
            found = [
                sample
                for batch, factors in _factored(system, 1j * frequencies, backend)
                for sample in _refined(system, exact, factors, batch)
            ]
        return self.backend.comm.broadcast(Samples(*map(np.array, zip(*found, strict=True))))

    def slopes(self, point: Point, frequencies: Array) -> Affine:
        """For each coefficient, the derivatives of H in it, by frequency."""
        (pencil, B, outputs), comm = self._forms, self.backend.comm
        left, right = (scale[comm.rows(len(scale)), None] for scale in self._scales)
        with self.backend.scope() as backend:
            system = self._scaled_at(point, backend, exactly=False)
            batches = _factored(system, 1j * frequencies, backend)
            pairs = [pair for s, factors in batches for pair in _both_sides(system, factors, s)]
        x = np.stack([right * states for states, _ in pairs], axis=1)
        z = np.stack([left * duals for _, duals in pairs], axis=1)
        s, flat = 1j * frequencies[:, None, None], x.reshape(len(x), np.prod(x.shape[1:]))

        def through(term: RowMatrix) -> Array:
            return np.einsum("ikp,ikm->kpm", z, (term @ flat).reshape(x.shape))

        found = B.map(lambda term: np.einsum("ikp,im->kpm", z, term.dense()))
        for k, form in enumerate(outputs):
            found += form.map(lambda term: np.einsum("ip,ikm->kpm", term.dense(), x)) * s**k
        for k, form in enumerate(pencil):
            found += form.map(through) * -(s**k)
        return found.map(comm.sum)

    def influences(self, point: Point, rates: Array) -> Iterator[tuple[float, Array, Array]]:
        """At each real s: the gain, and whole vectors of how far each equation is seen and how far
        each unknown is driven."""
        comm, (rows, columns) = self.backend.comm, self._regular
        with self.backend.scope() as backend:
            system = self._scaled_at(point, backend)
            for batch, factors in _factored(system, rates, backend):
                for s, (x, z) in zip(batch, _both_sides(system, factors, batch), strict=True):
                    seen, driven = np.zeros((2, self.size))
                    seen[rows] = comm.join(np.linalg.norm(z, axis=1)) * self._scales[0]
                    driven[columns] = comm.join(np.linalg.norm(x, axis=1)) * self._scales[1]
                    yield float(np.linalg.norm(comm.dot(system.Ct(s), x), 2)), seen, driven

    def slowest_rate(self, point: Point) -> float | None:
        """Roughly the size of the smallest pole. None if there is none, or it is zero."""
        norm, rates = self.backend.comm.norm, list[float]()
        with self.backend.scope() as backend, suppress(SingularMatrix):
            static, *dynamic = self._scaled_at(point, backend).pencil
            solve = inverse(backend, static)
            for power, term in enumerate(dynamic, 1):
                if growth := norm(_dominant(chained(solve, term), backend, static.shape[0])):
                    rates.append(growth ** (-1 / power))
        return min(rates, default=None)

    @cached_property
    def singular_precision(self) -> float:
        """That of K or A if it is singular to its few digits, and otherwise 0."""
        precision = self.precisions.get(list(self.parts.squares)[-1], 0.0)
        return precision if precision and self._is_singular_to(precision) else 0.0

    def _is_singular_to(self, precision: float) -> bool:
        """Whether errors of this relative size in K or A can account for all that holds the
        slowest mode."""
        comm = self.backend.comm
        with self.backend.scope() as backend:
            static, *_, mass = self._scaled_at(self.center, backend).pencil
            try:
                solve = inverse(backend, static)
                x = _dominant(chained(solve, mass), backend, static.shape[0])
                z = _dominant(chained(solve.T, mass.T), backend, static.shape[0])
            except SingularMatrix:
                return False  # It needs no help from its digits.
        rows, columns, values = static.entries()
        shares = z[rows - static.rows.start, 0] * values * comm.join(x[:, 0])[columns]
        # Equal entries were rounded alike, so their errors add up where others average out.
        phases = np.abs(np.frexp(values)[0])
        shaken = comm.sum(np.array([shares @ np.sin(k * phases) for k in _SHAKES]))
        return bool(abs(comm.sum(shares.sum())) < 2 * precision * np.abs(shaken).max())

    def _scaled_at(self, point: Point, backend: Backend, exactly: bool = True) -> Polynomials:
        """Scaled by powers of two for the solver's sake, which changes no digit."""
        (pencil, B, outputs), (left, right) = self._forms, self._scales

        def value(form: Affine, rows: Array, columns: Array | None = None) -> RowMatrix:
            if not exactly:
                return form.at(point).on(backend).scaled(rows, columns)
            term = combination(backend, [*form.values()], point.weights(form))[0]
            return term.scaled(rows, columns)

        terms = [value(form, left, right) for form in pencil]
        return Polynomials(
            [term.as_symmetric() for term in terms] if self._symmetric else terms,
            value(B, left).dense(),
            [value(form, right).dense() for form in outputs],
        )

    @cached_property
    def _layout(self) -> BlockLayout:
        G = self.parts.G
        return BlockLayout(self.backend, self.parts.B.first.shape[0], G.first.shape[1] if G else 0)

    @cached_property
    def _regular(self) -> Array:
        """Whole masks of the equations and of the unknowns that are not void."""
        masks = np.ones((2, self.size), dtype=bool)
        for rows, columns in self.void:
            masks[0, rows] = masks[1, columns] = False
        return masks

    @cached_property
    def _forms(self) -> tuple[list[Affine], Affine, list[Affine]]:
        """The fields of `Polynomials`, for every parameter."""
        parts, place = self.parts, self._layout.place
        pencil = [place(form, 0, 0) for form in parts.powers]
        if parts.G is not None:
            pencil[0] -= place(parts.G, 0, 1) + place(transposed(parts.G), 1, 0)
        named = parts.by_key()

        def port(upper: str, lower: str = "") -> Affine:
            form = place(named[upper], 0)
            return form + place(named[lower], 1) if lower in named else form

        def cut(rows: Array, columns: Array | None, form: Affine) -> Affine:
            return form.map(lambda term: term.take(rows, columns)) if self.void else form

        rows, columns = self._regular
        outputs = [port("Ct", "C2t"), *([port("Cvt")] if "Cvt" in named else [])]
        return (
            list(map(partial(cut, rows, columns), pencil)),
            cut(rows, None, port("B", "B2")),
            list(map(partial(cut, columns, None), outputs)),
        )

    @cached_property
    def _symmetric(self) -> bool:
        terms = (term for form in self._forms[0] for term in form.values())
        return all((term + term.T * -1.0).is_zero for term in terms)

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        terms = [form.at(self.center) for form in self._forms[0]]
        rate = scaling.typical_rate(terms[-1], terms[0]) ** (1 / (len(terms) - 1))
        sizes = scaling.sizes_at(terms, rate)
        if self._symmetric:
            return (scaling.congruence_scales(sizes),) * 2
        return scaling.equilibrating_scales(sizes)


def _dominant(operator: Implicit, backend: Backend, size: int) -> Array:
    """By the power method. Its length is the growth in the last step."""
    vector = backend.random(size, 1)
    for _ in range(_INVERSE_ITERATIONS):
        vector = operator @ (vector / (backend.comm.norm(vector) or 1.0))
    return vector


def _factored(
    system: Polynomials, points: Array, backend: Backend
) -> Iterator[tuple[Array, Factors]]:
    """As many values of s at a time as there are groups."""
    solver, powers = FamilySolver(backend, system.pencil), np.arange(len(system.pencil))
    for start in range(0, len(points), solver.width):
        batch = points[start : start + solver.width]
        yield batch, solver.factor([s**powers for s in batch])


def _both_sides(system: Polynomials, factors: Factors, batch: Array) -> list[list[Array]]:
    """The primal and the dual solution at each s."""
    inputs = system.B.shape[1]
    sides = [join_columns([system.B, system.Ct(s)]) for s in batch]
    return [np.hsplit(both, [inputs]) for both in factors.solve_each(sides, inputs)]


def _refined(
    system: Polynomials, exact: list[SplitMatrix], factors: Factors, batch: Array
) -> Iterator[tuple[Array, float, float]]:
    """The entries of `Samples` at each s."""
    comm = system.pencil[0].backend.comm

    def remainder(residual: Array, x: Array, s: complex) -> tuple[Array, Array]:
        """What x leaves of the residual, and the size of all that was rounded in it."""
        halves, rounded = join_columns([x.real, x.imag]), np.abs(residual)
        for k, term in enumerate(exact):
            (real, imaginary), sizes = (np.hsplit(X, 2) for X in term.times(halves))
            residual = residual - s**k * (real + 1j * imaginary)
            rounded = rounded + abs(s) ** k * np.hypot(*sizes)
        return residual, rounded

    def size(left: Array, right: Array) -> float:
        return float(np.linalg.norm(comm.dot(np.abs(left), np.abs(right)), 2))

    states, duals = zip(*_both_sides(system, factors, batch), strict=True)
    outputs, steps = [system.Ct(s) for s in batch], list(states)
    residuals, roundings, changes = [system.B + 0j] * len(batch), None, list[Array]()
    while True:
        changes.append(comm.broadcast(np.array(list(map(comm.dot, outputs, steps)))))
        if len(changes) > _MOST_EXACT_RESIDUALS or _has_settled(changes):
            break
        residuals, rounded = map(list, zip(*map(remainder, residuals, steps, batch), strict=True))
        roundings, steps = roundings or rounded, factors.solve_each(residuals)
    before, last = np.linalg.norm(changes[-2:], axis=(2, 3))
    unsettled = last * np.minimum(1.0, last / np.maximum(before, 1e-300))
    for k, (s, x, z) in enumerate(zip(batch, states, duals, strict=True)):
        rounding = size(z, (roundings or [])[k]) + size(outputs[k], x)
        uncancelled = sum(abs(s) ** n * (abs(X) @ np.abs(x)) for n, X in enumerate(system.pencil))
        value = np.sum([change[k] for change in changes], axis=0)
        yield value, 2 * unsettled[k] + 2 * EPS * rounding, size(z, uncancelled)


def _has_settled(changes: list[Array]) -> bool:
    sizes = np.linalg.norm(changes, axis=(2, 3))
    return len(sizes) > 1 and bool(np.all(sizes[-1] ** 2 <= _REFINED * sizes[-2] * sizes[0]))
