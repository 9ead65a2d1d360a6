"""Stopping the offline phase in every way, and going on."""

import errno
import os
import re
import shutil
from pathlib import Path

import pytest
from full_system import require_accurate
from mpi_run import messages, run_cli, run_python

import pbt_mpi

SCRIPT = Path(__file__).with_name("disturbed_offline.py")
MU = [0.55, 1.45, 0.8, 1.3]


def offline(problem, output, tolerance=1e-6):
    return ["offline", problem, "-o", output, "--tolerance", tolerance, "--test-points", 8]


def greedy_steps(result):
    return [int(step) for step in re.findall(r"^step +(\d+) +greedy", result.stderr, re.MULTILINE)]


@pytest.mark.parametrize(
    ("mishap", "status", "ranks", "ranks_after"),
    [("SIGTERM", 75, 1, 2), ("SIGUSR1", 75, 3, 1), ("SIGKILL", -9, 1, 3), ("full", 2, 2, 1)],
)
def test_a_disturbed_run_resumes_on_other_ranks(
    problem, tmp_path, mishap, status, ranks, ranks_after
):
    output = tmp_path / "model.h5"
    first = run_python(SCRIPT, mishap, *offline(problem, output), ranks=ranks, status=status)
    assert len(messages(first)) == (mishap != "SIGKILL")
    assert not output.exists()
    assert pbt_mpi.info(f"{output}.checkpoint")["steps"] >= 2

    second = run_cli(*offline(problem, output), "--resume", ranks=ranks_after)
    assert min(greedy_steps(second)) >= 2
    assert [path.name for path in tmp_path.iterdir()] == ["model.h5"]
    require_accurate(pbt_mpi.online(output, MU), problem, 1e-5)


def test_a_time_limit_stops_and_another_problem_cannot_resume(problem, tmp_path):
    output = tmp_path / "model.h5"
    stopped = run_cli(*offline(problem, output), "--resume", "--time-limit", 0.001, status=75)
    assert "--resume" in messages(stopped)[0]
    saved = {path: path.read_bytes() for path in (tmp_path / "model.h5.checkpoint").iterdir()}
    assert saved

    other = shutil.copytree(problem.parent, tmp_path / "other") / "problem.toml"
    text = other.read_text()
    other.write_text(text.replace('coefficient = "', 'coefficient = "2 * ', 1))
    assert other.read_text() != text
    (message,) = messages(run_cli(*offline(other, output), "--resume", ranks=2, status=2))
    assert "model.h5.checkpoint" in message
    assert all(path.read_bytes() == content for path, content in saved.items())


def test_a_finished_model_is_tightened(problem, model, tmp_path):
    output = shutil.copy(model, tmp_path)
    result = run_cli(*offline(problem, output, 1e-7), "--resume", ranks=2)
    before, after = pbt_mpi.info(model), pbt_mpi.info(output)
    assert min(greedy_steps(result)) >= before["steps"] > 1
    assert after["estimate"] <= 1e-7 < before["estimate"]
    require_accurate(pbt_mpi.online(output, MU, rtol=1e-10), problem, 1e-6)


def test_a_checkpoint_that_fails_to_reach_the_disk_ends_the_run(problem, tmp_path, monkeypatch):
    def refuse(_):
        raise OSError(errno.EDQUOT, "")

    monkeypatch.setattr(os, "fsync", refuse)
    with pytest.raises(pbt_mpi.InputError, match=r"step-0001\.h5: Disk quota"):
        pbt_mpi.offline(problem, tmp_path / "model.h5", test_points=2)
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]
