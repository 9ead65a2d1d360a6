"""Ending the whole job, with one message, when any of its ranks fails.

Every rank enters a barrier on a private communicator when its work ends, well or badly. If all
arrive, they exit in order. A failed rank that waits in vain concludes that the others are stuck in
a collective call which it has left, and aborts the job.
"""

import os
import time
from collections.abc import Callable
from typing import Any

from pbt_mpi.errors import OUT_OF_MEMORY, NumericalError, PbtError

_SECONDS_TO_ARRIVE = 2.0
_SECONDS_TO_CLAIM = 0.5
_SECONDS_TO_ABORT = 20.0
_PAUSE = 0.002


class Interrupted(PbtError):
    status = 130


def run_guarded(work: Callable[[], None], comm: Any, report: Callable[[PbtError], None]) -> int:
    """Run `work` and return the job's exit status. Collective; `comm` may be None.

    If it raises anywhere, exactly one rank calls `report`.
    """
    private = None if comm is None or comm.size == 1 else comm.Dup()
    failure = None
    try:
        work()
    except (Exception, KeyboardInterrupt) as error:
        failure = _explained(error)
    own = 0 if failure is None else failure.status
    if private is None:
        if failure is not None:
            report(failure)
        return own
    arrival = private.Ibarrier()
    if failure is not None and not _wait(arrival.Test, _SECONDS_TO_ARRIVE):
        _abort(private, failure, report)
    _wait(arrival.Test, float("inf"))
    statuses: list[int] = private.allgather(own)
    speaker = next((rank for rank, status in enumerate(statuses) if status), 0)
    if failure is not None and private.rank == speaker:
        report(failure)
    # The launcher kills all ranks at the first bad status, so the message must be out by then.
    private.Barrier()
    private.Free()
    return statuses[speaker]


def _explained(error: BaseException) -> PbtError:
    if isinstance(error, PbtError):
        return error
    explained: PbtError
    if isinstance(error, KeyboardInterrupt):
        explained = Interrupted("interrupted")
    elif isinstance(error, MemoryError):
        explained = NumericalError(OUT_OF_MEMORY)
    else:
        cause = " ".join(f"{type(error).__name__}: {error}".split())
        explained = NumericalError(f"unexpected {cause} (PBT_DEBUG=1 shows where)")
    explained.__cause__ = error
    return explained


def _wait(done: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not done():
        if time.monotonic() > deadline:
            return False
        time.sleep(_PAUSE)
    return True


def _abort(private: Any, failure: PbtError, report: Callable[[PbtError], None]) -> None:
    """Claim the right to speak unless another rank has. Among equal claims the lowest rank wins."""
    if not private.Iprobe():
        others = [rank for rank in range(private.size) if rank != private.rank]
        claims = [private.Isend(b"", rank) for rank in others]

        def outranked() -> bool:
            for claim in claims:
                claim.Test()
            return any(private.Iprobe(rank) for rank in range(private.rank))

        if not _wait(outranked, _SECONDS_TO_CLAIM):
            try:
                report(failure)
                # The launcher has to forward the message before it tears the job down.
                time.sleep(0.1)
            finally:
                private.Abort(failure.status)
    time.sleep(_SECONDS_TO_ABORT)
    os._exit(failure.status)
