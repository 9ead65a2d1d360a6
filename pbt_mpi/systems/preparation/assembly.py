"""From a problem's files to distributed affine matrices, and how accurate their entries are."""

import hashlib
import json
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pbt_mpi.arrays import EPS, Array
from pbt_mpi.errors import InputError
from pbt_mpi.linalg.backend import Backend
from pbt_mpi.linalg.compensated import combination
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.parameters.affine import Affine, Coefficient, Point, as_expression
from pbt_mpi.parameters.domain import Domain
from pbt_mpi.problem import Problem
from pbt_mpi.problem.reading import Term, read_terms
from pbt_mpi.systems.parts import FirstOrder, Proportional, SecondOrder, transposed

# Fewer digits belong to numbers that are meant exactly, and more are all that a double has.
_DIGITS = range(5, 15)
# So many distinct values of each rank are looked at.
_SAMPLE = 2000
# Fewer, apart from powers of two, are the whole numbers of a stencil.
_FEWEST_VALUES = 4
_SQUARABLE = 1e150

# For each coefficient, the matrices and weights that add up to its term.
Summands = dict[Coefficient, list[tuple[RowMatrix, float]]]
# By name, the terms as they were stated, each with the factors of its coefficient.
Matrices = dict[str, list[tuple[Coefficient, RowMatrix]]]


@dataclass(frozen=True)
class Assembled:
    parts: FirstOrder | SecondOrder
    # D of y = Cz + Du, where the problem has one.
    feedthrough: Affine | None
    # The matrices whose terms had to be scaled or added, so that their entries are rounded.
    rounded: frozenset[str] = frozenset()
    # That of each matrix which was written with few digits.
    precisions: dict[str, float] = field(default_factory=dict)
    # The node and dof of each state, packed, where the files name them.
    labels: Array | None = None
    proportional: Proportional = field(default_factory=dict)

    @property
    def rounding(self) -> float:
        """The relative error of an entry."""
        return EPS / 2 if self.rounded else 0.0


def assemble(problem: Problem, backend: Backend, mu: Array | None = None) -> Assembled:
    """Collective. A problem without samples, with C transposed; constant if `mu` is given."""
    matrices, labels = read_matrices(problem, backend, lambda _: True)
    return combined(problem, backend, matrices, labels, precisions_of(matrices), problem.domain, mu)


def read_matrices(
    problem: Problem, backend: Backend, wanted: Callable[[Term], bool]
) -> tuple[Matrices, Array | None]:
    """Collective. With the labels of the states."""
    comm, matrices = backend.comm, Matrices()
    shares, labels = comm.together(lambda: read_terms(problem, comm.rank, comm.size, wanted))
    for name in list(shares):
        for expression, share in shares.pop(name):
            entries = share.row.astype(np.int64), share.col.astype(np.int64), share.data
            matrix = RowMatrix.from_entries(backend, share.shape, entries)
            matrices.setdefault(name, []).append(((expression.text,), matrix))
    return matrices, labels


def _require_squarable(parts: dict[str, Affine], label: str) -> None:
    """A port whose squares underflow would pass for zero."""
    for name in sorted(parts.keys() & {"B", "C", "Cv"}):
        size = max(term.largest() for term in parts[name].values())
        if size and not 1 / _SQUARABLE < size < _SQUARABLE:
            raise InputError(
                f"{label}: the largest entry of {name} is {size:.0e}, and double precision "
                "cannot hold its square. Choose other units"
            )


def precisions_of(matrices: Matrices) -> dict[str, float]:
    return {name: max(precision(X) for _, X in terms) for name, terms in matrices.items()}


def combined(
    problem: Problem,
    backend: Backend,
    matrices: Matrices,
    labels: Array | None,
    precisions: dict[str, float],
    domain: Domain,
    mu: Array | None = None,
) -> Assembled:
    """Collective. It empties `matrices`, so that they are freed one by one."""
    parts: dict[str, Affine] = {}
    rounded, point = set[str](), Point(domain, domain.center if mu is None else mu)

    def key_and_weight(factors: Coefficient) -> tuple[Coefficient, float]:
        varying = [x for x in factors if mu is None and not as_expression((x,), domain).is_constant]
        return tuple(sorted(varying)), point.value(tuple(x for x in factors if x not in varying))

    def summed(name: str, terms: Summands) -> Affine:
        form = Affine()
        for coefficient, group in terms.items():
            form[coefficient], inexact = combination(backend, *zip(*group, strict=True))
            if inexact:
                rounded.add(name)
        return without_zeros(form)

    for name in list(matrices):
        terms: Summands = {}
        for factors, matrix in matrices.pop(name):
            coefficient, weight = key_and_weight(factors)
            terms.setdefault(coefficient, []).append((matrix, weight))
        parts[name] = summed(name, terms)
    proportional: Proportional = {}
    for name, expression, factor in problem.rayleigh:
        own, weight = key_and_weight((expression.text,))
        for c in parts[name]:
            proportional.setdefault(tuple(sorted(own + c)), {})[name, c] = factor * weight
    if proportional:
        dampers = parts.get("D", Affine())
        terms = {c: [(term, 1.0)] for c, term in dampers.items()}
        for c, weights in proportional.items():
            terms.setdefault(c, []).extend((parts[X][k], w) for (X, k), w in weights.items())
        parts["D"] = summed("D", terms)
        proportional = {c: weights for c, weights in proportional.items() if c not in dampers}
    _require_squarable(parts, problem.label)
    for name in ("C", "Cv", "C2"):
        if name in parts:
            parts[name + "t"] = transposed(parts.pop(name))
    if problem.kind == "mechanical":
        if "Ct" not in parts:
            parts["Ct"] = Affine.constant(RowMatrix.zeros(backend, parts["Cvt"].first.shape))
        return Assembled(
            SecondOrder.from_keys(parts), None, frozenset(rounded), precisions, labels, proportional
        )
    if "E" not in parts:
        parts["E"] = Affine.constant(RowMatrix.identity(backend, parts["A"].first.shape[0]))
    feedthrough = parts.pop("D", None)
    return Assembled(
        FirstOrder.from_keys(parts), feedthrough, frozenset(rounded), precisions, labels
    )


def without_zeros(form: Affine) -> Affine:
    """Collective. Drop terms that are zero; a zero form keeps one constant term."""
    kept = Affine({coefficient: term for coefficient, term in form.items() if not term.is_zero})
    return kept or Affine.constant(form.first)


def is_zero(form: Affine) -> bool:
    return all(term.is_zero for term in form.values())


def fingerprint(problem: Problem, assembled: Assembled, samples: list[object] | None) -> str:
    """Collective. Identifies the problem, whatever its files' names and the number of ranks.

    The last bits of sampled terms depend on the ranks, so their `samples` stand for them.
    """
    facts: list[object] = [problem.kind, problem.domain.to_json()]
    parts = assembled.parts.by_key()
    if assembled.feedthrough is not None:
        parts["D"] = assembled.feedthrough
    if samples is not None:
        parts, facts = {}, facts + samples + [[X, c.text, w] for X, c, w in problem.rayleigh]
    for name in sorted(parts):
        for coefficient, term in sorted(parts[name].items(), key=lambda item: item[0]):
            facts.append([name, coefficient, [int(size) for size in term.shape], checksum(term)])
    return hashlib.sha256(json.dumps(facts).encode()).hexdigest()


def checksum(term: RowMatrix) -> int:
    """Collective."""
    rows, columns, values = term.entries()
    places = _scramble((rows * term.shape[1] + columns).astype(np.uint64))
    mixed = _scramble(places ^ values.view(np.uint64))
    return sum(term.backend.comm.allgather(int(mixed.sum(dtype=np.uint64)))) % 2**64


def _scramble(words: Array) -> Array:
    for factor in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):
        words = (words ^ (words >> np.uint64(31))) * np.uint64(factor)
    return words ^ (words >> np.uint64(29))


def precision(matrix: RowMatrix) -> float:
    """Collective. The relative error that writing the entries with few digits has left, or 0.

    Such entries all end at one digit, and most of them need it. A few long ones among short ones
    are exact sums, such as 1000001.
    """
    own = np.abs(matrix.local.data)
    own = np.unique(own[:: max(len(own) // _SAMPLE, 1)])
    values = np.unique(matrix.backend.comm.join(own[np.isfinite(own)]))
    if len(np.unique(np.frexp(values)[0])) < _FEWEST_VALUES:
        return 0.0
    mantissas = values / 10 ** np.floor(np.log10(values))
    for digits in _DIGITS:
        if _end_at(mantissas, digits).all():
            return 5 * 10.0**-digits if _end_at(mantissas, digits - 1).mean() < 0.5 else 0.0
    bits = np.ldexp(np.frexp(values)[0], 24)
    single = not (bits % 1).any() and np.mean(bits % 8 == 0) < 0.5
    return 2.0**-24 if single else 0.0


def _end_at(mantissas: Array, digits: int) -> Array:
    scaled = mantissas * 10.0 ** (digits - 1)
    return np.abs(scaled - np.rint(scaled)) <= 1e-15 * scaled
