"""One small problem and its model, made once."""

import pytest
from mpi_run import run_cli


@pytest.fixture(scope="session")
def problem(tmp_path_factory):
    folder = tmp_path_factory.mktemp("problem")
    run_cli("example", "stokes-regions", folder, "--size", 10, ranks=2)
    return folder / "problem.toml"


@pytest.fixture(scope="session")
def model(problem):
    path = problem.with_name("model.h5")
    run_cli("offline", problem, "-o", path, "--tolerance", 1e-4, "--test-points", 8)
    return path
