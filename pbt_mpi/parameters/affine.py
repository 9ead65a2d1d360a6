"""Sums of fixed matrices with coefficients that depend on the parameter."""

from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.parameters.domain import Domain
from pbt_mpi.parameters.expression import Expression, sampled_number

# The product of these expressions; the empty product is the constant 1.
Coefficient = tuple[str, ...]

# A name such as "A" or "At", and the coefficient of its term.
Key = tuple[str, Coefficient]

_parsed = lru_cache(maxsize=4096)(Expression)


def as_expression(coefficient: Coefficient, domain: Domain) -> Expression:
    """The whole product."""
    factors = [f"({text})" for text in coefficient] if len(coefficient) > 1 else coefficient
    return _parsed(" * ".join(factors) or "1", domain.names, domain.series)


def sampled_factor(coefficient: Coefficient) -> int | None:
    """Which of the domain's `Series` it holds. No coefficient holds two."""
    return next((k for k in map(sampled_number, coefficient) if k is not None), None)


class Point:
    """A parameter value of shape (d,), or k of them with shape (d, k)."""

    def __init__(self, domain: Domain, mu: Array) -> None:
        self.domain, self.mu = domain, np.asarray(mu, dtype=float)
        self._values: dict[Coefficient, Any] = {}

    @property
    def place(self) -> str:
        """For a message: " at k=2", or nothing if there are no parameters."""
        return f" at {self.domain.format(self.mu)}" if self.domain.dimension else ""

    def weights(self, coefficients: Iterable[Coefficient]) -> Array:
        return np.array([self.value(coefficient) for coefficient in coefficients])

    def value(self, coefficient: Coefficient) -> Any:
        if coefficient not in self._values:
            value: Any = 1.0 if self.mu.ndim == 1 else np.ones(self.mu.shape[1])
            for text in coefficient:
                value = value * _parsed(text, self.domain.names, self.domain.series)(self.mu)
            self._values[coefficient] = value
        return self._values[coefficient]


class Affine(dict[Coefficient, Any]):
    """Σ coefficient(μ) · term, with at least one term. Terms are arrays or matrices."""

    @classmethod
    def of(cls, terms: Iterable[tuple[Coefficient, Any]]) -> "Affine":
        """Terms with the same coefficient are added up."""
        merged = cls()
        for coefficient, term in terms:
            key = tuple(sorted(coefficient))
            merged[key] = merged[key] + term if key in merged else term
        return merged

    @classmethod
    def constant(cls, term: Any) -> "Affine":
        return cls({(): term})

    @property
    def first(self) -> Any:
        return next(iter(self.values()))

    @property
    def varies(self) -> bool:
        return any(self)

    def at(self, point: Point) -> Any:
        if hasattr(self.first, "weighted_sum"):
            return self.first.weighted_sum(list(self.values()), point.weights(self))
        total = None
        for coefficient, term in self.items():
            part = term * point.value(coefficient)
            total = part if total is None else total + part
        return total

    def apply(self, point: Point, block: Array, transposed: bool = False) -> Array:
        """The value at `point` times a block, without assembling the value."""
        images = self.map(lambda term: (term.T if transposed else term) @ block)
        return images.at(point) if self.varies else images.first

    def apply_each(
        self, points: Sequence[Point], blocks: Sequence[Array], transposed: bool = False
    ) -> list[Array]:
        """`apply` for each pair, by one product for each term, since each waits for messages."""
        if len(blocks) == 1:
            return [self.apply(points[0], blocks[0], transposed)]
        widths = [block.shape[1] for block in blocks]
        columns = Point(points[0].domain, np.repeat([p.mu for p in points], widths, axis=0).T)
        images = self.apply(columns, np.vstack([block.T for block in blocks]).T, transposed)
        return np.hsplit(images, np.cumsum(widths)[:-1])

    def map(self, function: Callable[[Any], Any]) -> "Affine":
        return Affine({coefficient: function(term) for coefficient, term in self.items()})

    def combine(self, other: "Affine", product: Callable[[Any, Any], Any]) -> "Affine":
        """The affine form of a bilinear `product` of two affine forms."""
        return Affine.of((c + d, product(x, y)) for c, x in self.items() for d, y in other.items())

    def __add__(self, other: "Affine") -> "Affine":
        return Affine.of([*self.items(), *other.items()])

    def __mul__(self, factor: float | Array) -> "Affine":
        return self.map(lambda term: term * factor)

    def __sub__(self, other: "Affine") -> "Affine":
        return self + other * -1.0


def by_key(**forms: Affine) -> dict[Key, Any]:
    return {(name, c): term for name, form in forms.items() for c, term in form.items()}


def by_name(terms: dict[Key, Any]) -> dict[str, Affine]:
    forms: dict[str, Affine] = {}
    for (name, coefficient), term in terms.items():
        forms.setdefault(name, Affine())[coefficient] = term
    return forms
