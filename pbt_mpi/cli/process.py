"""Settings of the whole process, made before NumPy and MPI start."""

import os
import signal
import time
from collections.abc import Callable

from pbt_mpi.parallel.libraries import THREAD_COUNTS, blas_threads_chosen

_LAUNCHER_RANKS = ("OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "PALS_RANKID", "SLURM_PROCID")
_SCHEDULER_JOBS = ("SLURM_JOB_ID", "PBS_JOBID", "LSB_JOBID", "PE_HOSTFILE")
_STOP_SIGNALS = [getattr(signal, name) for name in ("SIGTERM", "SIGUSR1") if hasattr(signal, name)]

_caught: list[int] = []


def set_library_defaults() -> None:
    if not blas_threads_chosen():
        os.environ.update(dict.fromkeys(THREAD_COUNTS, "1"))
    if not any(name in os.environ for name in _LAUNCHER_RANKS + _SCHEDULER_JOBS):
        # A lone process needs neither a search for networks nor Open MPI's daemon.
        os.environ.setdefault("OMPI_MCA_pml", "ob1")
        os.environ.setdefault("OMPI_MCA_ess_singleton_isolated", "1")


def handle_signals(command: str) -> None:
    if command == "offline":
        for number in _STOP_SIGNALS:
            signal.signal(number, lambda caught, _: _caught.append(caught))
            # Compiled libraries may not expect an interrupted system call.
            signal.siginterrupt(number, False)


def leave_signals_to_server() -> None:
    """The server restores these on its way out, so a second signal cannot spoil a clean stop."""
    for number in (*_STOP_SIGNALS, signal.SIGINT):
        signal.signal(number, signal.SIG_IGN)


def stop_requested() -> bool:
    return bool(_caught)


def ignore_late_signals() -> None:
    """Python drops its handlers while it exits, and a signal would then replace the status."""
    for number in _STOP_SIGNALS:
        signal.signal(number, signal.SIG_IGN)


def let_first_rank(speak: Callable[[], None]) -> None:
    """Call `speak` on one of the launcher's processes, where MPI cannot say which is first."""
    if next((os.environ[name] for name in _LAUNCHER_RANKS if name in os.environ), "0") == "0":
        speak()
    else:
        # The first exit makes the launcher kill the rest.
        time.sleep(2)
