"""Recognising a problem's structure. All of it is collective.

Each file in `structures` registers its classes and a recogniser. The recognisers are asked in turn,
and one that declines may hand the problem on in another form. docs/new-structure.md has an example.
"""

import pkgutil
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from importlib import import_module
from typing import TypeVar

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError, NumericalError
from pbt_mpi.io.checkpoints import BasisForm
from pbt_mpi.linalg.backend import Backend
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.lti.band import Band, Scope
from pbt_mpi.options import Options
from pbt_mpi.parameters.affine import Point
from pbt_mpi.systems.layout import semi_explicit
from pbt_mpi.systems.parts import FirstOrder, Proportional, SecondOrder, SemiExplicit
from pbt_mpi.systems.preparation import passivity, scaling
from pbt_mpi.systems.preparation.given import GivenSystem
from pbt_mpi.systems.preparation.regularity import is_regular, is_regular_mass
from pbt_mpi.systems.proofs.certificate import Certificate
from pbt_mpi.systems.system import Settings, System


@dataclass(frozen=True)
class Unproved:
    """The assumption of the error bound that fails."""

    reason: str


@dataclass(frozen=True)
class Structure:
    """A system with the norm of its bases."""

    system: System
    norm: InnerProduct
    proof: Certificate | Unproved
    # The sizes of the poles of any penalised states that were removed.
    removed_rates: Array | None = None
    # The size of the slowest pole other than zero, where a search has found one.
    slowest: float | None = None
    scope: Scope = field(default_factory=Scope)
    # The poles on or right of the axis that a search has found, with their parameters.
    unstable: list[tuple[Point, Array]] = field(default_factory=list)

    @property
    def certificate(self) -> Certificate | None:
        return self.proof if isinstance(self.proof, Certificate) else None

    @property
    def may_give_way(self) -> bool:
        """Whether it has a proof, and is recognised without one in the form `ESTIMATED`."""
        return False

    def in_first_order(self) -> "Structure":
        """Collective. With the norm and the proof that the Gramians' estimators need."""
        return self


@dataclass(frozen=True)
class Candidate:
    """A problem that no structure has taken yet."""

    backend: Backend
    center: Point
    parts: FirstOrder | SecondOrder
    options: Options
    given: GivenSystem
    # Why the first structure with a proof that fitted had to decline.
    unproved: Unproved | None = None
    # What was cleaned up or found, for the user.
    notes: list[str] = field(default_factory=list)
    # The user's equations and states that no boundary condition fixes; None if that is all.
    kept: tuple[Array, Array] | None = None
    # As in `Structure`.
    removed_rates: Array | None = None
    # Set where a stored basis belongs to a structure with projectors, as all of format 1 did.
    needs_projectors: bool = False
    # Why the pencil cannot be projected whole, if that was tried.
    refusal: NumericalError | None = None
    form: BasisForm = BasisForm.CURRENT
    # As in `Assembled`.
    rounded: frozenset[str] = frozenset()
    proportional: Proportional = field(default_factory=dict)

    @property
    def first_order(self) -> FirstOrder:
        """For recognisers that come after the mechanical one, which hands on a companion form."""
        if not isinstance(self.parts, FirstOrder):
            raise TypeError("this recogniser is asked before the mechanical one")
        return self.parts

    @property
    def places(self) -> tuple[Array, Array]:
        """Where the equations and the states stand among the user's."""
        return self.kept or (np.arange(self.given.parts.B.first.shape[0]),) * 2

    def precision(self, *keys: str) -> float:
        """The relative error that few digits have left in these of the user's matrices."""
        return max(self.given.precisions.get(key, 0.0) for key in keys)

    @property
    def mass_precision(self) -> float:
        return self.precision("E", "M")

    @property
    def scope(self) -> Scope:
        band, keep = Band(*self.options.band or ()), self.options.unstable == "keep"
        return Scope(band, keep, precision=self.given.singular_precision)

    @cached_property
    def equilibrated(self) -> FirstOrder:
        """The whole pencil with rows and columns scaled apart. A singular one is refused."""
        return scaling.equilibrated(self.first_order, self.center)

    @cached_property
    def passive(self) -> tuple[FirstOrder, float] | None:
        """The whole pencil and its asymmetry, if E ≥ 0 and A + Aᵀ ≤ 0."""
        return passivity.passive_form(self.first_order, self.center)

    @cached_property
    def passive_at_ports(self) -> bool:
        return passivity.is_seen_from_its_ports(self.first_order, self.center) and bool(
            self.passive
        )

    @property
    def scaled(self) -> tuple[FirstOrder, Settings]:
        """`equilibrated`, unless that would lose the form of a passive system."""
        equilibrated = self.equilibrated
        if self.passive_at_ports and self.passive:
            return self.passive[0], Settings(self.passive[1], passive=True)
        return equilibrated, Settings()

    @cached_property
    def index1_blocks(self) -> SemiExplicit | None:
        """Those of the `scaled` pencil, if it is semi-explicit of index 1."""
        parts, settings = self.scaled
        if (blocks := semi_explicit(parts)) is None:
            return None
        if settings.passive:
            blocks = replace(blocks, E=blocks.E.map(RowMatrix.as_symmetric))
        E, A22 = (form.at(self.center) for form in (blocks.E, blocks.A22))
        return blocks if is_regular_mass(E, self.mass_precision) and is_regular(A22) else None

    def declined(self, reason: str, parts: FirstOrder | None = None) -> "Candidate":
        return replace(self, parts=parts or self.parts, unproved=self.unproved or Unproved(reason))

    def taken_unproved(self, system: System, reason: str) -> Structure:
        return Structure(system, system.basis_norm(False), self.unproved or Unproved(reason))


Recogniser = Callable[[Candidate], Structure | Candidate]
Kind = TypeVar("Kind", bound=type[System])

_CLASSES: dict[str, type[System]] = {}
_RECOGNISERS: list[tuple[int, Recogniser]] = []


def structure(kind: Kind) -> Kind:
    """Register a class, so that model files can name it."""
    _CLASSES[kind.name] = kind
    return kind


def recogniser(turn: int) -> Callable[[Recogniser], Recogniser]:
    """Register a recogniser. Lower turns are asked first, so special structures have them."""

    def register(recognise: Recogniser) -> Recogniser:
        _RECOGNISERS.append((turn, recognise))
        return recognise

    return register


def structure_named(name: str) -> type[System]:
    _import_structures()
    if name not in _CLASSES:
        raise ValueError(f"the structure {name!r} is unknown")
    return _CLASSES[name]


def recognise(candidate: Candidate) -> Structure:
    _import_structures()
    for _, ask in sorted(_RECOGNISERS, key=lambda entry: entry[0]):
        outcome = ask(candidate)
        if isinstance(outcome, Structure):
            return outcome
        candidate = outcome
    raise InputError("the system has none of the known structures")


@cache
def _import_structures() -> None:
    package = import_module("pbt_mpi.systems.structures")
    for module in pkgutil.iter_modules(package.__path__):
        import_module(f"{package.__name__}.{module.name}")


def interpolated(rest: Unproved | None) -> Unproved:
    """For a system of sampled terms, whose interpolant has that reason for lacking a proof."""
    reason = "the error of interpolating the samples is estimated"
    return Unproved(f"{reason}, and {rest.reason}" if rest else f"{reason}; the rest is proved")
