"""One small problem and its model, made once."""

import pytest

import pbt_mpi


@pytest.fixture(scope="session")
def problem(tmp_path_factory):
    return pbt_mpi.example("stokes-regions", tmp_path_factory.mktemp("problem"), 10)


@pytest.fixture(scope="session")
def model(problem):
    path = problem.with_name("model.h5")
    pbt_mpi.offline(problem, path, tolerance=1e-4, test_points=8)
    return path
