"""Choosing how to solve with a matrix, and falling back on a safer way when that fails."""

from collections import Counter
from collections.abc import Iterator
from functools import cached_property

import scipy.sparse as sp

from pbt_mpi.arrays import Array
from pbt_mpi.errors import NumericalError
from pbt_mpi.linalg.backend import Backend, Factorization, SingularMatrix
from pbt_mpi.linalg.complex_lu import ComplexLu
from pbt_mpi.linalg.ksp_method import OWN_PREFIX, KspMethod, Unsuited, diagonal_sign
from pbt_mpi.linalg.libraries import petsc
from pbt_mpi.linalg.local_proofs import couples_negatively
from pbt_mpi.linalg.multigrid import Multigrid
from pbt_mpi.linalg.mumps import ORDERINGS, Mumps, forecast, require_room
from pbt_mpi.linalg.serial_methods import Cholesky, Klu, PivotFreeLdl, PivotFreeLu, has_suitesparse
from pbt_mpi.linalg.strategy import Forecast, Outlook

# Operations of LU for each row up to which KLU, or else a method without dense blocks, beats MUMPS.
_HARDLY_ANY_FILL, _LITTLE_FILL = 250, 8000
# Neither a graph with so few entries in a row, which is close to a tree, nor so few rows are
# worth an analysis.
_CHAIN_LIKE, _TINY_MATRIX = 3.5, 300
# Measured: what multigrid costs for each entry, in operations of LU under minimum fill, to set it
# up and to serve one port at one shift. Smaller meshes, or several fields, never repay that.
_SET_UP_COST, _PORT_COST = 2.5e4, 7e3
_LEAST_FOR_MULTIGRID, _SCALAR_FIELD = 30_000, 30
# A method is not tried again once it has failed so often in a row.
_MOST_FAILURES = 2
# With one of these options the user has chosen the solver.
_CHOOSING_OPTIONS = ("ksp_type", "pc_type", "pc_factor_", "mat_mumps_")


class ChosenMethod(Factorization):
    """Every method is collective on the backend's group."""

    def __init__(self, backend: Backend, symmetric: bool, prefix: str, doubled: bool) -> None:
        super().__init__(symmetric)
        self._backend, self._prefix, self._doubled = backend, prefix, doubled
        self._methods: dict[tuple[type[KspMethod], str], KspMethod] = {}
        self._failures: Counter[type[KspMethod]] = Counter()

    def factor(self, rows: sp.csr_matrix) -> None:
        self._matrix = rows
        self._candidates = self._suitable(rows)
        self._take_next()

    def solve(self, block: Array, transposed: bool) -> Array:
        solution = self._method.solve(block, transposed)
        self.inexactness = self._method.inexactness
        return solution

    def multiply(self, block: Array, transposed: bool) -> Array:
        return self._method.multiply(block, transposed)

    def retreat(self, usable: bool) -> bool:
        method = self._method
        if not isinstance(method, Mumps):
            self._failures[type(method)] = _MOST_FAILURES
            method.destroy()
            self._take_next()
            return True
        if not usable and not method.is_exact:
            if not self._judge().passes_trial():
                raise SingularMatrix("a sparse solve failed: the matrix is singular")
            raise NumericalError(
                f"the solver chosen in PETSC_OPTIONS with the prefix -{self._prefix} does not "
                "converge, although the matrix is regular"
            )
        return False

    def negative_pivots(self) -> int | None:
        """Where the method in use does not show the inertia, MUMPS is asked. None if singular."""
        count = self._method.negative_pivots()
        try:
            return self._judge().negative_pivots() if count is None else count
        except SingularMatrix:
            return None

    def outlook(self, rows: sp.csr_matrix) -> Outlook:
        kind = next(self._suitable(rows))
        if kind is Cholesky and self._backend.strategy.dissection is not None:
            return Outlook(kind.name, "METIS")
        if kind is not Mumps:
            return Outlook(kind.name, kind.ordering)
        if self._user_chose:
            return Outlook("as PETSC_OPTIONS says", "")
        return Outlook(Mumps.name, ORDERINGS[self.forecast(rows, True).ordering])

    def forecast(self, rows: sp.csr_matrix, dissect: bool) -> Forecast:
        return forecast(self._backend, rows, self._doubled, dissect)

    def destroy(self) -> None:
        for method in self._methods.values():
            method.destroy()

    def _suitable(self, rows: sp.csr_matrix) -> Iterator[type[KspMethod]]:
        """The methods that suit this matrix, the fastest first."""
        group, strategy = self._backend.group, self._backend.strategy
        wanted = self.symmetric and (strategy.iterative or self._multigrid_pays(rows))
        if wanted and Multigrid.suits(group, rows, self._doubled):
            yield Multigrid
        if group.size == 1 and not self._user_chose and has_suitesparse():
            real_symmetric = self.symmetric and not self._doubled
            if real_symmetric and diagonal_sign(group, rows):
                yield Cholesky
            work, regular_diagonal = self.work(rows), rows.diagonal().all()
            sparse = work <= _HARDLY_ANY_FILL * (4 if self._doubled else 1)
            # A real symmetric matrix may be wanted for its inertia, which MUMPS gives anyway.
            rough = bool(strategy.allowed_error)
            exact = regular_diagonal and (rough or not real_symmetric)
            if sparse and self._doubled and strategy.sampling:
                yield ComplexLu
            # PETSc's LU solves column by column, and at a saddle point each solve is corrected.
            little = _LITTLE_FILL / (1 if self.symmetric or regular_diagonal else 2)
            if work <= little and (exact or (rough and not sparse)):
                yield PivotFreeLdl if self.symmetric else PivotFreeLu
            if sparse and not strategy.only_inertia:
                yield Klu
        yield Mumps

    @cached_property
    def _user_chose(self) -> bool:
        starts = tuple(self._prefix + option for option in _CHOOSING_OPTIONS)
        return any(name.startswith(starts) for name in petsc()[0].Options().getAll())

    def _multigrid_pays(self, rows: sp.csr_matrix) -> bool:
        """For rough solves, on which no proof rests, and for proofs by dominance."""
        group, strategy, size = self._backend.group, self._backend.strategy, rows.shape[1]
        if not strategy.ports or size < _LEAST_FOR_MULTIGRID or self._doubled or self._user_chose:
            return False
        provable = strategy.only_inertia and couples_negatively(group, rows)
        entries = group.sum(rows.nnz)
        if not (provable or strategy.allowed_error) or entries > _SCALAR_FIELD * size:
            return False
        cost = _SET_UP_COST + _PORT_COST * (1 if provable else strategy.ports)
        return bool(self.forecast(rows, False).operations > cost * entries)

    def work(self, rows: sp.csr_matrix) -> float:
        size, scale = rows.shape[1], 1 + self._doubled
        if size <= _TINY_MATRIX or self._backend.group.sum(rows.nnz) <= _CHAIN_LIKE * scale * size:
            return 0.0
        return self.forecast(rows, False).operations / size

    def _take_next(self) -> None:
        for kind in self._candidates:
            if self._failures[kind] >= _MOST_FAILURES:
                continue
            try:
                self._method = self._factored(kind, self._prefix)
            except Unsuited:
                self._failures[kind] += 1
                self._methods[kind, self._prefix].destroy()
                continue
            self._failures[kind] = 0
            self.tolerance = self._method.tolerance
            return

    def _judge(self) -> KspMethod:
        """Factors by MUMPS that none of the user's options has touched."""
        return self._factored(Mumps, OWN_PREFIX)

    def _factored(self, kind: type[KspMethod], prefix: str) -> KspMethod:
        if self._backend.strategy.iterative and kind is not Multigrid:
            require_room(self._backend, self._matrix, self.symmetric, self._doubled)
        if (kind, prefix) not in self._methods:
            self._methods[kind, prefix] = kind(self._backend, self.symmetric, prefix, self._doubled)
        self._methods[kind, prefix].factor(self._matrix)
        return self._methods[kind, prefix]
