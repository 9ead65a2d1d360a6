"""What all sparse solvers of one run share: what is asked of them, and what they found."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

from pbt_mpi.arrays import Array

# Operations of LU for each row from which a factorisation outweighs both tens of solves and the
# search for a nested dissection. Meshes in three dimensions have more, and those in two have fewer.
COSTLY_WORK = 2e5
# With more groups a step's snapshots would mostly repeat each other, so further ranks join these.
MOST_GROUPS = 32


class Forecast(NamedTuple):
    """What a factorisation will cost, from an analysis of the pattern alone."""

    operations: float
    megabytes: float
    # MUMPS's number for the ordering.
    ordering: int


class Outlook(NamedTuple):
    """How a matrix would be solved."""

    method: str
    ordering: str


@dataclass
class Strategy:
    # Whether multigrid comes before factorisations, where a matrix allows it.
    iterative: bool = False
    # How many right sides a shift gets at once, where multigrid may be chosen for its speed.
    ports: int | None = None
    # Whether the user left the number of groups to the program.
    free_groups: bool = False
    # The memory of all ranks together.
    megabytes: float = float("inf")
    # Whether the solves are iterative, or the factors take `COSTLY_WORK`.
    costly_solves: bool = False
    # Whether the system may need complex shifts, whose factorisations would dominate the run.
    costly_factors: bool = False
    # Zero asks for all the accuracy that a method has.
    allowed_error: float = 0.0
    # Whether the present factors are wanted for their inertia alone.
    only_inertia: bool = False
    # Whether the present factors are among thousands that each serve one frequency.
    sampling: bool = False
    # Whether a matrix was taken for definite without a proof.
    unproved_definiteness: bool = False
    forecasts: dict[tuple[int, ...], Forecast] = field(default_factory=dict)
    # Where factors are costly, each state's place in a nested dissection of all the terms.
    dissection: Array | None = None

    def rough(self, error: float) -> AbstractContextManager[None]:
        """Factors made in this block may leave such a relative error in their solutions."""
        return self._setting("allowed_error", error, 0.0)

    def for_inertia(self) -> AbstractContextManager[None]:
        return self._setting("only_inertia", True, False)

    def for_samples(self) -> AbstractContextManager[None]:
        return self._setting("sampling", True, False)

    @contextmanager
    def _setting(self, name: str, during: float, after: float) -> Iterator[None]:
        setattr(self, name, during)
        try:
            yield
        finally:
            setattr(self, name, after)
