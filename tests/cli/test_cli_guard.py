"""Failures on some ranks end the job with one message and the documented status."""

import json
from pathlib import Path

import pytest
from mpi_run import messages, run_cli, run_python

from pbt_mpi.errors import OUT_OF_MEMORY

SCRIPT = Path(__file__).with_name("failing_ranks.py")


@pytest.mark.parametrize(
    ("ranks", "fault", "failing", "rest", "status", "text"),
    [
        (1, "memory", "0", "free", 3, OUT_OF_MEMORY),
        (1, "bug", "0", "free", 3, "unexpected ZeroDivisionError: fault on rank 0"),
        (3, "stop", "012", "free", 75, "pbt-mpi: fault on rank 0"),
        (2, "numerical", "1", "free", 3, "fault on rank 1"),
        (2, "memory", "0", "stuck", 3, OUT_OF_MEMORY),
        (3, "input", "12", "stuck", 2, "fault on rank"),
    ],
)
def test_one_message_and_the_status(ranks, fault, failing, rest, status, text):
    result = run_python(SCRIPT, fault, failing, rest, ranks=ranks, status=status, timeout=60)
    (message,) = messages(result)
    assert text in message
    assert "Traceback" not in result.stderr


def test_debugging_shows_where_it_happened():
    result = run_python(SCRIPT, "bug", "0", "free", status=3, env={"PBT_DEBUG": "1"})
    assert 'failing_ranks.py", line' in result.stderr


def test_json_is_one_object_whatever_a_library_prints():
    unset = dict.fromkeys(f"{name}_NUM_THREADS" for name in ("OPENBLAS", "OMP", "MKL", "BLIS"))
    result = run_python(SCRIPT, "bug", "none", "free", "--json", ranks=2, env=unset)
    assert json.loads(result.stdout) == {"threads": "1"}
    assert result.stderr.count("chatter") == 2

    result = run_python(
        SCRIPT, "bug", "none", "free", "--json", env=unset | {"OMP_NUM_THREADS": "2"}
    )
    assert json.loads(result.stdout) == {"threads": None}

    result = run_python(SCRIPT, "input", "0", "free", "--json", status=2)
    assert json.loads(result.stdout) == {"error": {"status": 2, "message": "fault on rank 0"}}


def test_usage_errors_and_help_are_printed_once():
    (message,) = messages(run_cli("offline", "problem.toml", ranks=3, status=2))
    assert "--output" in message
    assert run_cli("online", "--help", ranks=2).stdout.count("usage:") == 1


def test_a_launcher_that_mpi_does_not_know_is_refused():
    result = run_cli("info", "model.h5", status=2, env={"PMI_SIZE": "2"})
    assert "MPI sees only one" in result.stderr
