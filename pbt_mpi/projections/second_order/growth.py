"""A basis U of positions, with the second-order Galerkin matrices and residuals kept up to date."""

from functools import cached_property, partial
from typing import Any, cast

import numpy as np
import scipy.linalg

from pbt_mpi.arrays import EPS, Array, bordered
from pbt_mpi.linalg.communicator import Communicator
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.linalg.solver import join_columns
from pbt_mpi.lti.decomposition import grading
from pbt_mpi.parameters.affine import Affine, Key, Point, by_key, by_name
from pbt_mpi.projections.bases.growth import Growth
from pbt_mpi.projections.bases.images import (
    Scales,
    Term,
    plain_up_to,
    rounding_unit,
    with_changed_data,
)
from pbt_mpi.projections.bases.orthonormal import OrthonormalBasis
from pbt_mpi.projections.bases.residuals import Residuals
from pbt_mpi.projections.estimated.indicators import earlier_count
from pbt_mpi.projections.second_order.centred_terms import CentredTerms
from pbt_mpi.projections.second_order.galerkin import (
    AffineMechanicalGalerkin,
    DualNorm,
    FirstOrderForm,
)
from pbt_mpi.projections.second_order.momentum_form import MomentumForm
from pbt_mpi.projections.second_order.sketched_forces import dual_probes
from pbt_mpi.systems.parts import PORTS, Proportional, Terms
from pbt_mpi.systems.preparation.cleaning import is_symmetric
from pbt_mpi.systems.proofs.mechanical_certificate import MechanicalCertificate
from pbt_mpi.systems.proofs.pieces import PieceNorm
from pbt_mpi.systems.structures.second_order import SecondOrderStructure
from pbt_mpi.systems.system import System

# Each parts about 15 decades of mass, and a penalty spring spans up to 35.
_MOST_ROTATIONS = 3
# With a large basis, the sweep that finds a near miss costs far more than a few further vectors.
_LARGE_BASIS, _OVERSHOOT = 250, 3.0


class PositionGrowth(Growth):
    """`positions` is orthonormal in K̄ or in W. `basis` holds each of its columns as a position and
    then as a velocity, so that files and reductions see an ordinary first-order basis.
    """

    _latest: AffineMechanicalGalerkin | None

    def __init__(self, structure: SecondOrderStructure) -> None:
        self.structure, system = structure, structure.system
        self.system = system
        self._comm, self._stopwatch = system.backend.comm, system.backend.stopwatch
        stiffness = structure.second_order_norms[0]
        self.positions, self.basis = OrthonormalBasis(stiffness), OrthonormalBasis(structure.norm)
        self._unit, self._scales = rounding_unit(system, stiffness), Scales(stiffness)
        self.collocated = self._is_collocated(structure.terms)

        every = _own_terms(structure)
        self._ports = {key: X for key, X in every.items() if key[0] in PORTS}
        # Dampers cancel where springs do, and in units of this time. Masses hardly cancel.
        time = structure.second_order_norms[-1].matrix.largest() / stiffness.matrix.largest()
        time = time if structure.certificate else 1 / system.settings.rate
        units = {"K": 1.0, "D": time, "S": np.inf, "M": np.inf}
        self._matrices = {
            (name, c): Term(X, self._scales, units[name] * plain_up_to(system, stiffness, c))
            for (name, c), X in every.items()
            if name not in PORTS
        }
        self._terms, symmetric = partial(_as_terms, structure), is_symmetric(structure.terms.M)
        self._form = FirstOrderForm(
            system.gamma,
            system.settings.rate,
            structure.least_inertia,
            symmetric,
            structure.scope.cutoff or 0.0,
        )
        self._graded_count = 0
        self._clear()

    @cached_property
    def snapshot_system(self) -> System:
        return MomentumForm(self.structure, self.collocated, _proportional(self.structure))

    @property
    def snapshot_norm(self) -> InnerProduct:
        return self.positions.product

    @property
    def overshoot(self) -> float:
        return _OVERSHOOT if self.basis.count > _LARGE_BASIS else 1.0

    def snapshot_of(self, states: Array) -> Array:
        """Each rank holds its rows of the positions above those of the momenta."""
        return states[: len(states) // 2]

    def enrich(self, snapshot: Array, cut: float) -> None:
        field, parts = self.structure.second_field, [snapshot]
        if field is not None:
            own = field[self.positions.product.matrix.rows, None]
            parts = [snapshot * ~own, snapshot * own]
        for part in parts:
            with self._stopwatch.phase("basis"):
                block = self.positions.new_directions(part, cut)
            self._append_positions(block)

    def restore(self, block: Array) -> None:
        """Add what is new in the positions and in the velocities of first-order states."""
        halves = join_columns([half.T @ block for half in self.structure.system.halves])
        lengths = self.positions.product.column_norms(halves)
        self.enrich(halves[:, lengths > 0] / lengths[lengths > 0], 0.0)

    def append(self, block: Array) -> None:
        """Add pairs of columns that another `basis` held."""
        self._append_positions(self.structure.system.halves[0].T @ block[:, 0::2])

    def regrade(self) -> None:
        """Each rotation resolves only the masses that rounding has left of the fast ones."""
        center, count = self.structure.system.center, self.positions.count
        wanted = count > self._graded_count and self._form.symmetric
        for _ in range(_MOST_ROTATIONS if wanted else 0):
            mass = self._form.mass(self._terms(self._small)).at(center)
            with self._stopwatch.phase("basis"):
                if (rotation := self._comm.on_root(partial(self._grading, mass))) is None:
                    break
                self._clear()
                self.basis.rotate(np.kron(rotation, np.eye(2)))
                self._project(self.positions.rotate(rotation))
        self._graded_count = count

    def _grading(self, mass: Array) -> Array | None:
        """An estimate compares with the earlier vectors, so those stay among themselves."""
        if self.structure.certificate:
            return grading(mass)
        if self._form.cutoff:
            mass = mass + np.eye(len(mass)) / self._form.cutoff**2
        earlier = earlier_count(2 * len(mass)) // 2
        blocks = [X for X in (mass[:earlier, :earlier], mass[earlier:, earlier:]) if X.size]
        found = list(map(grading, blocks))
        if all(rotation is None for rotation in found):
            return None
        pairs = zip(blocks, found, strict=True)
        return scipy.linalg.block_diag(*(np.eye(len(X)) if Q is None else Q for X, Q in pairs))

    def galerkin(self) -> AffineMechanicalGalerkin:
        self._latest = self._latest or AffineMechanicalGalerkin(
            form=self._form,
            matrices=self._terms(self._small),
            magnitudes=self._terms(self._magnitudes, sizes=True),
            norms=[norm.coordinates(self._magnitudes) for norm in self._norms],
            pieces=[norm.pieces() for norm in self._norms],
            certificate=cast(MechanicalCertificate | None, self.structure.certificate),
            collocated=self.collocated,
            unit=self._unit,
            rounded=sorted(self.structure.rounded & set("KDM")),
        )
        return self._latest

    def _loads(self, point: Point) -> Array:
        form = self.snapshot_system
        return join_columns(np.vsplit(join_columns([form.B.at(point), form.Ct.at(point)]), 2))

    def _time_constants(self, point: Point, static: Array) -> Array:
        """A static deflection swings or creeps back, whichever takes longer."""
        forms = self.system.parts.M, self.system.parts.D
        inertia, damping = (np.diag(self._comm.dot(static, X.apply(point, static))) for X in forms)
        return np.maximum(np.sqrt(np.abs(inertia)), damping)

    def _clear(self) -> None:
        """Forget all that was projected."""
        self._latest = None
        self._small = {key: np.zeros((0, 0)) for key in self._matrices}
        self._small |= {key: np.zeros((0, port.shape[1])) for key, port in self._ports.items()}
        self._magnitudes = {
            key: np.zeros((2, 0) if key in self._matrices else 0) for key in self._small
        }
        self._norms: list[ForceNorm] | list[SketchedForces]
        if self.structure.certificate:
            self._norms = [ForceNorm(self.structure, name, self._unit) for name in "KD"]
        else:
            self._norms = [SketchedForces(self.structure, self._probes)]

    @cached_property
    def _probes(self) -> Array:
        with self._stopwatch.phase("residuals"):
            return dual_probes(self.positions.product)

    def _append_positions(self, block: Array) -> None:
        if not block.shape[1]:
            return
        with self._stopwatch.phase("basis"):
            self.positions.append(block)
            self.basis.append(self._paired(block))
            self._project(block)

    def _project(self, block: Array) -> None:
        """Take in the last columns of U."""
        self._latest = None
        sizes, images = self._sizes(block), dict[Key, Array]()
        for key, port in self._ports.items():
            self._small[key] = np.vstack([self._small[key], self._comm.dot(block, port)])
            self._record(key, np.linalg.norm(self._comm.dot(sizes, np.abs(port)), axis=1))
        for key, term in self._matrices.items():
            found = term.images(block, sizes**2)
            images[key] = found.block
            if found.transposed is not None and key[0] != "S":
                images[key[0] + "t", key[1]] = found.transposed
            rounded = found.image_sizes
            if self.structure.symmetrized or key[0].replace("S", "D") in self.structure.rounded:
                rounded = with_changed_data(self.system, self._unit, found.sizes, rounded)
            self._record(key, np.array([found.sizes, rounded]))
        products = _products(self.positions.columns.panels, images, self._comm)
        for key in self._matrices:
            columns, rows = products[key], products.get((key[0] + "t", key[1]))
            if rows is None:
                sign = -1.0 if key[0] == "S" else 1.0
                small = bordered(self._small[key], columns, sign * columns)
                self._small[key] = (small + sign * small.T) / 2
            else:
                self._small[key] = bordered(self._small[key], columns, rows)
        for norm in self._norms:
            norm.add(block, images)

    def _paired(self, block: Array) -> Array:
        first, second = (half @ block for half in self.structure.system.halves)
        pairs = np.empty((len(first), 2 * block.shape[1]), order="F")
        pairs[:, 0::2], pairs[:, 1::2] = first, second
        return pairs

    def _sizes(self, block: Array) -> Array:
        """The scale of each entry's rounding. A constraint is met to that of the largest."""
        sizes, constraint = np.abs(block), self.positions.product.constraint
        if constraint is not None:
            sizes[constraint.row_sums > 0] = self._comm.max(sizes.max(axis=0, initial=0.0))
        return sizes

    def _record(self, key: Key, magnitudes: Array) -> None:
        self._magnitudes[key] = np.hstack([self._magnitudes[key], magnitudes])

    def _is_collocated(self, terms: Terms[Affine]) -> bool:
        B, Ct = terms.B, terms.Ct
        if not (is_symmetric(terms.M) and is_symmetric(terms.K)):
            return False
        if terms.S or terms.Cvt or B.keys() != Ct.keys() or B.first.shape[1] != Ct.first.shape[1]:
            return False
        return not any(self._comm.any(B[c] != Ct[c]) for c in B)


def _products(
    panels: list[Array], images: dict[Key, Array], comm: Communicator
) -> dict[Key, Array]:
    """Of the transposed panels with each image, in one message."""
    local = [np.vstack([panel.T @ image for panel in panels]) for image in images.values()]
    return dict(zip(images, comm.sum(np.array(local)), strict=True))


def _proportional(structure: SecondOrderStructure) -> Proportional:
    """The terms of D that need no work of their own, since those of M and K give them."""
    every = by_key(**structure.terms.named())
    return {
        c: weights
        for c, weights in structure.proportional.items()
        if all(key in every and every[key].symmetric for key in [("D", c), *weights])
    }


def _own_terms(structure: SecondOrderStructure) -> dict[Key, Any]:
    derived = {("D", c) for c in _proportional(structure)}
    return {key: X for key, X in by_key(**structure.terms.named()).items() if key not in derived}


def _as_terms(
    structure: SecondOrderStructure, own: dict[Key, Array], sizes: bool = False
) -> Terms[Affine]:
    """With an item for each proportional term of D too. `sizes` do not cancel."""
    derived = {
        ("D", c): sum((abs(w) if sizes else w) * own[key] for key, w in weights.items())
        for c, weights in _proportional(structure).items()
    }
    forms = by_name(own | derived)
    for name in {"Mt", "Kt"} & forms.keys():
        # A symmetric term has no transposed item of its own.
        forms[name] = Affine(forms[name[0]] | forms[name])
    return Terms(**forms)


class ForceNorm:
    """In the dual of K̄ or of D̄, as `name` says. `unit` is the error of one arithmetic step."""

    def __init__(self, structure: SecondOrderStructure, name: str, unit: float) -> None:
        self._structure, self._unit, self._center = structure, unit, structure.system.center
        norm = structure.second_order_norms[name == "D"]
        proof = cast(MechanicalCertificate, structure.certificate)
        form, every = structure.terms.named()[name], _own_terms(structure)
        bounds = {"K": proof.stiffness, "D": proof.dissipation}
        self._pieces = bounds[name].pieces
        shares = self._pieces.shares if self._pieces else {}
        self._residuals = Residuals(norm, unit, [form[c] * share for c, share in shares.items()])
        # A lone term is the norm itself, so U represents its forces.
        lone = name, next(iter(form))
        self._spared = lone if len(form) == 1 and lone in every else None
        # Terms that needed anchors are large beside their sum.
        self._centred = [
            CentredTerms(keys, self._center)
            for X, found in bounds.items()
            if found.anchors is not None and len(keys := [k for k in every if k[0] == X]) > 1
        ]
        self._ports = {key: X for key, X in every.items() if key[0] in PORTS}
        self._residuals.add(self._ports.items())
        # How far each matrix exceeds the norm, on the diagonal.
        scales, own = Scales(structure.second_order_norms[0]), Scales(norm).whole[norm.matrix.rows]
        self._excess = {
            key: scales.comm.largest(scales.dominating_diagonal(X) / own**2)
            for key, X in every.items()
            if key not in self._ports
        }

    def add(self, block: Array, images: dict[Key, Array]) -> None:
        for terms in self._centred:
            images = terms.with_sum(images)
        if self._spared:
            vectors = block / self._center.value(self._spared[1])
            self._residuals.add_represented(self._spared, vectors, 1.0)
        self._residuals.add(image for image in images.items() if image[0] != self._spared)

    def coordinates(self, magnitudes: dict[Key, Array]) -> DualNorm[Affine]:
        residuals, structure, slack = self._residuals, self._structure, dict[Key, Array]()
        amplification = self._unit * (residuals.norm_error / EPS) ** 0.5
        products = dict[Key, Array]()
        for key, excess in self._excess.items():
            products[key] = amplification * np.sqrt(excess * magnitudes[key][1])
            slack[key] = residuals.missed(key) + products[key]
        for key, port in self._ports.items():
            missed = np.linalg.norm(residuals.missed(key)) + residuals.missed_of_port(np.abs(port))
            slack[key] = np.array(missed)
        found = {key: residuals.coordinates(key) for key in slack}
        centred = [terms.restore(found, slack, products) for terms in self._centred]
        slacks = _as_terms(structure, slack, sizes=True)
        for terms, own in zip(self._centred, centred, strict=True):
            slacks = terms.replace_in(slacks, own)
        return DualNorm(_as_terms(structure, found), slacks, residuals.norm_error)

    def pieces(self) -> PieceNorm | None:
        if self._pieces is None:
            return None
        return self._residuals.piece_norm(self._pieces, self._residuals.norm_error)


class SketchedForces:
    """Stands where `ForceNorm` does, without a proof. It keeps the products with `probes`."""

    def __init__(self, structure: SecondOrderStructure, probes: Array) -> None:
        self._structure, self._probes, self._comm = structure, probes, structure.system.backend.comm
        self._found = {
            key: self._comm.dot(probes, X if key[0] in PORTS else probes[:, :0])
            for key, X in _own_terms(structure).items()
        }

    def add(self, _: Array, images: dict[Key, Array]) -> None:
        for key, fresh in _products([self._probes], images, self._comm).items():
            self._found[key] = np.hstack([self._found.get(key, fresh[:, :0]), fresh])

    def coordinates(self, _: dict[Key, Array]) -> DualNorm[Affine]:
        found = _as_terms(self._structure, self._found)
        # Only a bound has a use for the slack.
        slack = found.map(
            lambda form: Affine.constant(np.zeros(form.first.shape[1])),
            lambda _: Affine.constant(np.array(0.0)),
        )
        return DualNorm(found, slack, 0.0)

    def pieces(self) -> None:
        return None
