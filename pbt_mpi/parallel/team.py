"""The ranks of one communicator, or a single process without MPI."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import NumericalError, PbtError
from pbt_mpi.parallel import messages

T = TypeVar("T")


def row_offsets(count: int, parts: int) -> Array:
    """Where each of `parts` even shares of `count` rows starts, and where the last ends."""
    ranks = np.arange(parts + 1, dtype=np.int64)
    return ranks * (count // parts) + np.minimum(ranks, count % parts)


class RankFailure(NumericalError):
    """Another rank has met an unforeseen error and left, so no rank may carry on."""


class Team:
    """Wraps an mpi4py communicator. Every method but `rows` is collective."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.rank
        self.size: int = 1 if comm is None else comm.size

    def rows(self, count: int) -> slice:
        """This rank's share of `count` rows."""
        offsets = row_offsets(count, self.size)
        return slice(int(offsets[self.rank]), int(offsets[self.rank + 1]))

    def allgather(self, value: T) -> list[T]:
        return [value] if self.size == 1 else messages.allgather(self.comm, value)

    def gather(self, value: T) -> list[T]:
        """All ranks' values on rank 0, and an empty list elsewhere."""
        return [value] if self.size == 1 else messages.gather(self.comm, value)

    def broadcast(self, value: T, root: int = 0) -> T:
        return value if self.size == 1 else messages.broadcast(self.comm, value, root)

    def sum(self, values: Any) -> Array:
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Array:
        return self._reduce(values, "MAX")

    def largest(self, values: Array) -> float:
        """The largest magnitude on any rank; infinite if there is a NaN."""
        local = float(np.abs(values).max(initial=0.0))
        return float(self.max(np.inf if np.isnan(local) else local))

    def any(self, flag: Any) -> bool:
        return bool(self.max(float(np.any(flag))))

    def dot(self, left: Array, right: Array) -> Array:
        """leftᵀ right, for tall blocks distributed by rows."""
        return self.sum(left.T @ right)

    def norm(self, block: Array) -> float:
        return float(np.sqrt(self.sum(np.sum(np.abs(block) ** 2))))

    def join(self, local: Array) -> Array:
        """The whole of a distributed vector, on every rank."""
        return np.concatenate(self.allgather(local))

    def exchange(self, parcels: Sequence[Array | None]) -> list[Array | None]:
        """Send `parcels[k]` to rank k, and return what each rank sent here."""
        if self.size == 1:
            return list(parcels)
        labels = self.comm.alltoall([p if p is None else (p.shape, p.dtype.str) for p in parcels])
        received: list[Array | None] = [None] * self.size
        requests, in_flight = list[Any](), []
        for rank, (parcel, label) in enumerate(zip(parcels, labels, strict=True)):
            if rank == self.rank:
                received[rank] = parcel
                continue
            if label is not None:
                received[rank] = buffer = np.empty(label[0], np.dtype(label[1]).type, order="F")
                pieces = messages.chunks(buffer.ravel(order="F"))
                requests.extend(self.comm.Irecv(piece, rank) for piece in pieces)
            if parcel is not None:
                in_flight.append(parcel.ravel(order="F"))
                requests.extend(self.comm.Isend(c, rank) for c in messages.chunks(in_flight[-1]))
        for request in requests:
            request.Wait()
        return received

    def together(self, work: Callable[[], T], caught: type[Exception] = Exception) -> T:
        """Run `work` on every rank; if it raises `caught` on any, raise on all.

        Work that communicates may only catch errors that reach all the ranks it talks to.
        """
        if self.size == 1:
            return work()
        own: Exception | None = None
        try:
            result = work()
        except caught as error:
            own = error
        for rank, failure in enumerate(self.allgather(self._portable(own))):
            if failure is not None:
                raise own if own is not None and rank == self.rank else failure
        return result

    def on_root(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0, then return its result or raise its error on every rank."""
        result: Any = self.together(lambda: work() if self.rank == 0 else None)
        return self.broadcast(result)

    def _portable(self, error: Exception | None) -> Exception | None:
        if error is None or isinstance(error, PbtError | MemoryError):
            return error
        return RankFailure(f"rank {self.rank} failed: {type(error).__name__}: {error}")

    def _reduce(self, values: Any, operation: str) -> Array:
        array = np.asarray(values)
        if self.size == 1:
            return array
        from mpi4py import MPI

        result = array.flatten()
        for chunk in messages.chunks(result):
            self.comm.Allreduce(MPI.IN_PLACE, chunk, op=getattr(MPI, operation))
        return result.reshape(array.shape)
