"""Direct or iterative solves, and the memory that they will take. All of it is collective."""

from collections.abc import Callable
from functools import cached_property, reduce
from operator import add
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from pbt_mpi.arrays import EPS
from pbt_mpi.errors import NumericalError
from pbt_mpi.linalg.backend import Backend, Factorization
from pbt_mpi.linalg.communicator import even_groups
from pbt_mpi.linalg.dissection import nested_dissection
from pbt_mpi.linalg.matrix import ASSEMBLY_ROUNDING, RowMatrix
from pbt_mpi.linalg.solver import FamilySolver
from pbt_mpi.linalg.strategy import COSTLY_WORK
from pbt_mpi.parameters.affine import Point
from pbt_mpi.systems.parts import FirstOrder, SecondOrder

T = TypeVar("T")

_MEGABYTE = 2**20
# No mesh's factors take more bytes for each entry of the matrices. Below that, nothing is analysed.
_MOST_FACTOR_BYTES = 1500
# The share of the memory that a prediction may fill, since it is only that.
_USABLE = 0.85
# Measured: bytes for each entry of the terms, in their copies on all ranks and in each group,
# and the megabytes of a rank before it reads anything.
_SHARED_BYTES, _GROUP_BYTES, _RANK_MEGABYTES = 85, 55, 170
# The basis's size is not known beforehand. This one is typical of diffusion.
_ASSUMED_BASIS = 150
# Pivoting around zeros on the diagonal about doubles the fill.
_SADDLE_FILL = 2.0
# No smaller mesh has costly factors.
_LEAST_COSTLY_SIZE = 8000
_TYPICAL_SNAPSHOT_ERROR = 1e-5
# Simulated: so many ranks have shifts or test parameters of their own in any problem. Each further
# one needs a parameter to solve at, and so many rows to repay its messages. With the last number
# the greedy is down to one or two steps.
_ALWAYS_USEFUL, _ROWS_FOR_A_RANK, _MOST_USEFUL = 8, 2000, 16


class SolverPlan:
    """Judges the user's matrices at the centre, before anything is factored."""

    def __init__(self, backend: Backend, parts: FirstOrder | SecondOrder, center: Point) -> None:
        self._backend, self._parts, self._center = backend, parts, center
        self._terms = [term for form in parts.squares.values() for term in form.values()]
        self._entries = int(backend.comm.sum(sum(term.local.nnz for term in self._terms)))
        self._size = self._terms[0].shape[0]
        self._forecasts: dict[bool, float] = {}

    def choose(self, solver: str) -> list[str]:
        """Set the backend's strategy and groups for `solver`, and return notes on the choice."""
        notes, strategy = self._choose(solver), self._backend.strategy
        large = self._size >= _LEAST_COSTLY_SIZE
        strategy.costly_solves = (large and strategy.iterative) or self._has_costly_factors
        strategy.costly_factors = strategy.costly_solves and not self._has_real_poles
        self._dissect()
        return notes

    @cached_property
    def _has_costly_factors(self) -> bool:
        large = self._size >= _LEAST_COSTLY_SIZE
        return large and self._ask(lambda one, rows: one.work(rows)) > COSTLY_WORK

    def _dissect(self) -> None:
        """Where CHOLMOD will need that, which only ranks that solve alone use."""
        comm, strategy = self._backend.comm, self._backend.strategy
        serial = not (comm.any(self._backend.group.size > 1) or strategy.iterative)
        wanted = serial and strategy.dissection is None and self._parts.G is None
        if wanted and self._has_costly_factors and self._symmetric:
            pattern = self._typical_matrix.routed([(0, self._size)] * comm.size)
            strategy.dissection = nested_dissection(comm, pattern)

    def _choose(self, solver: str) -> list[str]:
        backend, strategy = self._backend, self._backend.strategy
        if solver == "iterative":
            if self._suits_multigrid:
                self._go_iterative()
                return []
            return ["the solves are direct: multigrid needs a symmetric definite pencil"]
        if solver == "auto":
            strategy.ports = self._parts.B.first.shape[1] + self._parts.Ct.first.shape[1]
        groups = backend.group_count
        if self._fits(groups):
            return []
        shortage = (
            f"direct solves would take about {self._total(groups):,.0f} MB, and "
            f"there are {strategy.megabytes:,.0f} MB"
        )
        fitting = self._most_groups() if strategy.free_groups else 0
        if solver == "auto" and not fitting and self._suits_multigrid:
            self._go_iterative()
            return [f"the solves are iterative, because {shortage}"]
        if strategy.free_groups and groups > 1:
            backend.regroup(fitting or 1)
            formed = f"{fitting} groups" if fitting > 1 else "one group"
            return [f"the ranks form {formed}, because in {groups} {shortage}"]
        if solver == "auto" and self._factors(1) > strategy.megabytes:
            raise NumericalError(
                f"out of memory: {shortage}. Use more nodes, or --solver direct to try all the same"
            )
        return [f"memory may run out: {shortage}"]

    def describe(self) -> dict[str, Any]:
        """The method for the shifted solves, and the ranks and the memory for `offline`."""
        backend = self._backend
        outlook, groups = self._ask(lambda one, rows: one.outlook(rows)), backend.group_count
        parts = self._megabytes(groups, self._factors(groups))
        repaid = self._size // _ROWS_FOR_A_RANK if self._center.domain.dimension else 0
        return {
            "solver": outlook.method,
            "ordering": outlook.ordering,
            "groups": groups,
            "useful_ranks": max(_ALWAYS_USEFUL, min(repaid, _MOST_USEFUL)),
            "predicted_memory_mb": round(sum(parts.values())),
            "memory_parts_mb": {name: round(value) for name, value in parts.items()},
            "assumed_basis_size": min(_ASSUMED_BASIS, self._size),
        }

    def _go_iterative(self) -> None:
        self._backend.strategy.iterative = True
        if self._backend.strategy.free_groups:
            self._backend.regroup(self._most_groups() or 1)

    def _most_groups(self) -> int:
        """That fit in the memory, or 0."""
        ranks, most = self._backend.comm.size, self._backend.group_count
        counts = sorted({even_groups(ranks, count) for count in range(1, most + 1)}, reverse=True)
        return next(filter(self._fits, counts), 0)

    def _fits(self, groups: int) -> bool:
        room = _USABLE * self._backend.strategy.megabytes
        if self._backend.strategy.iterative:
            return self._total(groups) <= room
        worst = _MOST_FACTOR_BYTES * self._entries * groups / _MEGABYTE
        besides = sum(self._megabytes(groups, 0.0).values())
        # Each forecast takes longer than the one before it, and is lower.
        if besides + worst < room or self._total(groups, dissect=False) <= room:
            return True
        if besides <= room:
            self._dissect()
        return self._total(groups) <= room

    def _total(self, groups: int, dissect: bool = True) -> float:
        return sum(self._megabytes(groups, self._factors(groups, dissect)).values())

    def _megabytes(self, groups: int, factors: float) -> dict[str, float]:
        states = self._size * (len(self._parts.squares) - 1)
        # Beside the basis, a bound needs one for the residuals of each term and of its transpose.
        vectors = min(_ASSUMED_BASIS, states) * (1 + len(self._terms) * (2 - self._symmetric))
        return {
            "program": _RANK_MEGABYTES * self._backend.comm.size,
            "matrices": self._entries * (_SHARED_BYTES + groups * _GROUP_BYTES) / _MEGABYTE,
            "factors": factors,
            "bases": 8 * states * vectors / _MEGABYTE,
        }

    def _factors(self, groups: int, dissect: bool = True) -> float:
        """Each group holds a norm's factors and a real shift's. A complex one's take four times."""
        if self._backend.strategy.iterative:
            return 0.0
        shifted = (1 if self._has_real_poles else 5) / (1 + self._symmetric)
        if dissect not in self._forecasts:
            self._forecasts[dissect] = self._ask(lambda one, A: one.forecast(A, dissect).megabytes)
        one_lu = self._forecasts[dissect] * (_SADDLE_FILL if self._parts.G else 1.0)
        return groups * (0.5 + shifted) * one_lu

    def _ask(self, question: Callable[[Factorization, sp.csr_matrix], T]) -> T:
        """About a shifted solve. Only one group gets a copy, since more may not fit."""
        G = self._parts.G.at(self._center) if self._parts.G else None
        with self._backend.scope() as backend, backend.strategy.rough(_TYPICAL_SNAPSHOT_ERROR):
            return FamilySolver(backend, [self._typical_matrix], G, groups=range(1)).ask(question)

    @cached_property
    def _typical_matrix(self) -> RowMatrix:
        """Like those of the shifted solves, with an entry wherever any term has one."""
        *others, last = (form.at(self._center) for form in self._parts.squares.values())
        sign = -1.0 if isinstance(self._parts, FirstOrder) else 1.0
        for other in others:
            last = last + other * (sign * last.largest() / (other.largest() or 1.0))
        # Entries cancel on a regular mesh, and a coefficient may be zero at the centre.
        trace = EPS**2 * last.largest()
        last = last + reduce(add, (abs(X) * (trace / (X.largest() or 1.0)) for X in self._terms))
        return last.as_symmetric() if self._symmetric else last

    @property
    def _has_real_poles(self) -> bool:
        return self._symmetric and isinstance(self._parts, FirstOrder)

    @cached_property
    def _symmetric(self) -> bool:
        """To rounding, by products with one random vector."""
        comm, x = self._backend.comm, np.random.default_rng(0).normal(size=self._size)

        def is_lopsided(term: RowMatrix) -> bool:
            defect = term.local @ x - comm.sum(term.local.T @ x[term.rows])[term.rows]
            return comm.any(np.abs(defect) > ASSEMBLY_ROUNDING * term.row_sums)

        return not any(map(is_lopsided, self._terms))

    @cached_property
    def _suits_multigrid(self) -> bool:
        if self._parts.G is not None or not self._symmetric:
            return False
        stiffness = list(self._parts.squares.values())[-1]
        diagonal, comm = stiffness.map(RowMatrix.diagonal).at(self._center), self._backend.comm
        # Rows that are empty, or that only hold a boundary value, are removed later.
        coupled = (
            sum(np.diff(term.local.indptr) > (term.diagonal() != 0) for term in stiffness.values())
            > 0
        )
        return not (comm.any(diagonal[coupled] >= 0) and comm.any(diagonal[coupled] <= 0))
