"""The package as users install it, run outside the checkout."""

import os
import shutil
import signal
import site
import subprocess
import sys
import sysconfig
import venv
import zipfile
from importlib.util import find_spec
from pathlib import Path

import h5py
import numpy as np
import pytest
from mpi_run import ROOT

PIP = (sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check")
OFFLINE_BUILD = ("--no-deps", "--no-index", "--no-build-isolation")
HIDDEN = ("PYTHONPATH", "PETSC_DIR", "SLEPC_DIR")
ENVIRONMENT = {key: value for key, value in os.environ.items() if key not in HIDDEN}

needs_git = pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
needs_setup = pytest.mark.skipif(
    Path(sys.prefix) != ROOT / ".venv", reason="the tests were not started by scripts/test"
)


def run(*command, cwd, status=0):
    result = subprocess.run(
        command, cwd=cwd, env=ENVIRONMENT, capture_output=True, text=True, timeout=180
    )
    assert result.returncode == status, result.stdout + result.stderr
    return result


def build_wheel(source, folder):
    run(*PIP, "wheel", *OFFLINE_BUILD, source, cwd=folder)
    (wheel,) = folder.glob("pbt_mpi-*-py3-none-any.whl")
    return wheel


def install(wheel, folder, only=None):
    """Install into a new environment, and return its bin folder.

    It borrows the dependencies of the running one: all of them, or just the modules `only`.
    """
    venv.create(folder, symlinks=True)
    packages = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    python = folder / "bin" / "python"
    run(*PIP, "--python", python, "install", "--no-deps", "--no-index", wheel, cwd=folder)
    if only is None:
        borrowed = [*site.getsitepackages(), *(p for p in sys.path if p.endswith("-packages"))]
        (packages / "borrowed.pth").write_text("\n".join(borrowed))
    for name in only or ():
        origin = Path(find_spec(name).origin)
        origin = origin.parent if origin.name == "__init__.py" else origin
        for path in origin.parent.glob(f"{name}*"):
            (packages / path.name).symlink_to(path)
    location = run(python, "-c", "import pbt_mpi; print(pbt_mpi.__file__)", cwd=folder).stdout
    assert Path(location.strip()).is_relative_to(folder)
    return python.parent


def reduce_chain(program, folder):
    run(program, "example", "chain", ".", "--size", "3", cwd=folder)
    run(program, "offline", "problem.toml", "-o", "model.h5", cwd=folder)
    return online_gain([program], folder)


def online_gain(command, folder):
    (folder / "rom.h5").unlink(missing_ok=True)
    run(*command, "online", "model.h5", "--mu", "0.3,0.4,0.5", "-o", "rom.h5", cwd=folder)
    with h5py.File(folder / "rom.h5", locking=False) as rom:
        A, B, C, D = (rom[key][()] for key in "ABCD")
    return (D - C @ np.linalg.solve(A, B)).item()


@pytest.fixture(scope="module")
def static_gain():
    """The displacement of the seventh of ten masses under a unit force, from the springs alone."""
    # Springs act as conductances. The rigid link makes masses 1 and 10 one node, which is held by
    # two wall springs and a chain of four. Mass 7 has one spring to the wall and three to the node.
    return pytest.approx(1 / (1 + 1 / (3 + 1 / (2 + 1 / 4))), rel=1e-3)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the sources, since a build writes beside them."""
    folder = tmp_path_factory.mktemp("source")
    shutil.copytree(ROOT / "pbt_mpi", folder / "pbt_mpi", ignore=shutil.ignore_patterns("*.pyc"))
    for file in [ROOT / "pyproject.toml", *ROOT.glob("README*")]:
        shutil.copy(file, folder)
    return folder


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    return build_wheel(source, tmp_path_factory.mktemp("wheel"))


def test_the_wheel_holds_the_whole_package_and_nothing_else(wheel, source):
    with zipfile.ZipFile(wheel) as archive:
        packed = {name for name in archive.namelist() if ".dist-info/" not in name}
    files = (path for path in (source / "pbt_mpi").rglob("*") if path.is_file())
    assert packed == {path.relative_to(source).as_posix() for path in files}


def test_a_wheel_runs_both_phases_and_online_needs_no_petsc(wheel, static_gain, tmp_path):
    assert reduce_chain(install(wheel, tmp_path / "full") / "pbt-mpi", tmp_path) == static_gain

    laptop = install(wheel, tmp_path / "laptop", only=("numpy", "scipy", "h5py", "threadpoolctl"))
    run(laptop / "python", "-c", "import mpi4py", cwd=tmp_path, status=1)
    assert online_gain([laptop / "python", "-m", "pbt_mpi"], tmp_path) == static_gain
    refusal = run(
        laptop / "pbt-mpi", "offline", "problem.toml", "-o", "other.h5", cwd=tmp_path, status=2
    )
    assert "petsc4py" in refusal.stderr
    assert "Traceback" not in refusal.stderr


@needs_git
@pytest.mark.slow
def test_a_git_url_runs_both_phases(source, static_gain, tmp_path):
    git = ("git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false")
    run(*git, "init", cwd=source)
    run(*git, "add", "pbt_mpi", *(p.name for p in source.iterdir() if p.is_file()), cwd=source)
    run(*git, "commit", "--no-verify", "-m", "Snapshot", cwd=source)
    wheel = build_wheel(f"git+{source.as_uri()}", tmp_path)
    program = install(wheel, tmp_path / "full") / "pbt-mpi"
    assert reduce_chain(program, tmp_path) == static_gain


@needs_setup
def test_a_finished_setup_says_nothing(tmp_path):
    result = run(ROOT / "scripts" / "setup", cwd=tmp_path)
    assert result.stdout + result.stderr == ""


@needs_setup
def test_run_passes_on_one_message_and_the_status(tmp_path):
    result = run(ROOT / "scripts/run", "-n", "3", "check", "absent.toml", cwd=tmp_path, status=2)
    (message,) = result.stderr.splitlines()
    assert "absent.toml" in message


@needs_setup
def test_run_turns_sigterm_into_a_clean_stop(tmp_path):
    run(ROOT / "scripts/run", "example", "stokes-regions", ".", cwd=tmp_path)
    arguments = ["offline", "problem.toml", "-o", "model.h5", "--tolerance", "1e-9"]
    with subprocess.Popen(
        # timeout hands a signal on to its whole process group, as a batch system does.
        ["timeout", "-s", "KILL", "120", ROOT / "scripts/run", "-n", "2", *arguments],
        cwd=tmp_path,
        # Without this, mpirun inherits what MPI put in this process's C environment, and quits.
        env=os.environ,
        stderr=subprocess.PIPE,
        text=True,
    ) as job:
        first_progress = job.stderr.readline()
        job.send_signal(signal.SIGTERM)
        rest = job.stderr.read()
    assert job.returncode == 75, first_progress + rest
