"""Run the program, or a Python script, on some ranks and with a time limit."""

import json
import os
import signal
import subprocess
import sys
import tempfile
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]

MPI_SETTINGS = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_ess_singleton_isolated": "1",
    "OMPI_MCA_odls_base_sigkill_timeout": "0",
    "OPENBLAS_NUM_THREADS": "1",
}
# Tests run side by side, so ranks that wait for each other must give way. One rank never waits.
SHARED_CORES = {"OMPI_MCA_mpi_yield_when_idle": "1"}


@cache
def _bytecode_folder():
    return tempfile.TemporaryDirectory(prefix="pbt-mpi-bytecode-")


def _bytecode_settings():
    """Without bytecode each process compiles the package anew, which is a third of a short run.

    Where none is wanted beside the sources, it goes to a temporary folder.
    """
    if not os.environ.get("PYTHONDONTWRITEBYTECODE"):
        return {}
    return {"PYTHONDONTWRITEBYTECODE": None, "PYTHONPYCACHEPREFIX": _bytecode_folder().name}


@contextmanager
def started(*arguments, ranks=1, cwd=None, env=None):
    """Yield the running `python ARGUMENTS`, under mpirun if ranks > 1, and end it afterwards.

    `env` adds variables; a value of None removes one.
    """
    launcher = ["mpirun", "-n", str(ranks)] if ranks > 1 else []
    paths = [str(ROOT), str(ROOT / "tests"), os.environ.get("PYTHONPATH")]
    variables = MPI_SETTINGS | (SHARED_CORES if ranks > 1 else {}) | dict(os.environ)
    variables["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    variables |= _bytecode_settings() | (env or {})
    with subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        env={name: value for name, value in variables.items() if value is not None},
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as job:
        try:
            yield job
        finally:
            # mpirun ends its ranks on SIGTERM, but cannot on SIGKILL.
            job.send_signal(signal.SIGTERM)
            with suppress(subprocess.TimeoutExpired):
                job.wait(5)
            job.kill()


def finish(job, *, status=0, timeout=120):
    """Wait for a started job, and check its exit status."""
    output, errors = job.communicate(timeout=timeout)
    assert job.returncode == status, f"status {job.returncode}\n{output}{errors}"
    return subprocess.CompletedProcess(job.args, job.returncode, output, errors)


def run_python(*arguments, status=0, timeout=120, **settings):
    """Run a script, or "-c" and code. The settings are ranks, cwd and env."""
    with started(*arguments, **settings) as job:
        return finish(job, status=status, timeout=timeout)


def run_checks(script, *arguments, ranks):
    """Run a script of assertions, which prints "passed" on each rank at its end."""
    # Under "-m mpi4py" a failed assertion on one rank ends them all.
    result = run_python("-m", "mpi4py", script, *arguments, ranks=ranks, timeout=300)
    assert result.stdout.count("passed") == ranks


def run_cli(*arguments, **settings):
    """Run `pbt-mpi ARGUMENTS`, with the settings of `run_python`."""
    return run_python("-m", "pbt_mpi", *arguments, **settings)


def run_json(*arguments, **settings):
    """The object that `pbt-mpi ARGUMENTS --json` prints."""
    return json.loads(run_cli(*arguments, "--json", **settings).stdout)


def messages(result):
    """The program's own error, stop and warning lines, without the launcher's notices."""
    return [line for line in result.stderr.splitlines() if line.startswith("pbt-mpi: ")]
