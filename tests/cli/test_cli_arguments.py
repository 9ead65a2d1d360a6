"""The command line's grammar, and its agreement with the Python API."""

import inspect

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from mpi_run import run_python

import pbt_mpi
from pbt_mpi.cli.arguments import HelpWanted, parse
from pbt_mpi.errors import InputError

OFFLINE = ["offline", "p.toml", "-o", "m.h5"]
NOT_FLAGS = {"comm", "progress", "activity", "should_stop", "on_ready"}


@pytest.mark.parametrize(
    "line",
    [
        "example stokes here",
        "check p.toml",
        "reduce p.toml -o r.h5",
        "offline p.toml -o m.h5",
        "online m.h5",
        "compact m.h5 -o c.h5",
        "verify p.toml m.h5 -o here",
        "serve m.h5 --host 127.0.0.1 --port 0",
        "info m.h5",
    ],
)
def test_flags_and_keywords_are_the_same(line):
    flags = vars(parse(line.split()))
    keywords = inspect.signature(getattr(pbt_mpi, flags.pop("command"))).parameters
    assert flags.keys() - {"json", "quiet"} == keywords.keys() - NOT_FLAGS


@settings(derandomize=True, max_examples=30, deadline=None)
@given(st.integers(1, 10**6))
def test_a_time_limit_is_seconds_or_a_clock(seconds):
    clock = f"{seconds // 3600}:{seconds // 60 % 60:02d}:{seconds % 60:02d}"
    for text in (clock, str(seconds)):
        assert parse([*OFFLINE, "--time-limit", text]).time_limit == seconds


@pytest.mark.parametrize(
    "words",
    [
        [],
        [*OFFLINE, "--time-limit", "10:00"],
        [*OFFLINE, "--time-limit", "nan"],
        [*OFFLINE, "--tolerance", "0"],
        [*OFFLINE, "--groups", "0"],
        [*OFFLINE, "--tol", "1e-3"],
        ["online", "m.h5", "--order", "3", "--rtol", "1e-3"],
        ["online", "m.h5", "--mu", "-o", "r.h5"],
        ["online", "m.h5", "-o", ""],
        ["verify", "p.toml", "m.h5", "-o", "here", "--frequencies", "1,10"],
    ],
)
def test_bad_usage_is_bad_input(words):
    with pytest.raises(InputError, match="--help"):
        parse(words)


def test_values_may_start_with_a_minus_sign():
    line = "verify p.toml m.h5 --mu -1e-3,2 --input-signal -sin(t) --frequencies 1e-2,10,5 -o here"
    options = parse(line.split())
    assert (options.mu, options.input_signal) == ("-1e-3,2", "-sin(t)")
    assert options.frequencies == (0.01, 10, 5)


def test_output_flags_go_before_or_after_the_command():
    assert parse(["--quiet", "info", "m.h5"]).quiet
    assert parse(["info", "m.h5", "-q"]).quiet
    with pytest.raises(HelpWanted, match=pbt_mpi.__version__):
        parse(["--version"])


def test_importing_the_package_loads_no_library_and_no_export_starts_mpi():
    code = """
import sys, pbt_mpi
assert "numpy" not in sys.modules
for name in pbt_mpi.__all__:
    assert getattr(pbt_mpi, name).__name__ == name
assert not {"mpi4py.MPI", "petsc4py.PETSc"} & sys.modules.keys()
"""
    run_python("-c", code)
