"""Steps that give each group of ranks its own parameter."""

import h5py
import numpy as np
import pytest
from full_system import require_accurate
from mpi_run import run_json

import pbt_mpi


@pytest.fixture(scope="module")
def problem(tmp_path_factory):
    return pbt_mpi.example("stokes-regions", tmp_path_factory.mktemp("problem"), 16)


def offline(problem, path, ranks):
    return run_json("offline", problem, "-o", path, "--test-points", 12, ranks=ranks)


def test_more_ranks_take_fewer_steps_to_a_like_basis(problem, tmp_path):
    one, many = (offline(problem, tmp_path / f"{ranks}.h5", ranks) for ranks in (1, 8))
    assert many["certified"]
    assert many["steps"] < one["steps"]
    assert many["basis_size"] <= 1.25 * one["basis_size"]
    reduced = pbt_mpi.load_model(tmp_path / "8.h5").reduce([0.55, 1.45, 0.8, 1.3])
    require_accurate(reduced, problem, 1e-4)


@pytest.mark.slow
def test_many_ranks_keep_the_basis_of_a_solid_structure_small(tmp_path):
    beam = pbt_mpi.example("beam-3d", tmp_path, 6)
    one, many = (offline(beam, tmp_path / f"{ranks}.h5", ranks) for ranks in (1, 8))
    assert many["certified"]
    assert many["steps"] < one["steps"]
    assert many["basis_size"] <= 1.25 * one["basis_size"]
    first, second = (pbt_mpi.online(tmp_path / f"{k}.h5", [0.55, 1.4, 0.6]) for k in (1, 8))
    s = 1j * np.r_[0, np.abs(first.poles().values)]
    distance = np.abs(first.transfer_function(s) - second.transfer_function(s)).max()
    assert distance <= first.error_bound + second.error_bound


def test_the_same_seed_and_ranks_give_the_same_basis(problem, tmp_path):
    for name in "ab":
        offline(problem, tmp_path / f"{name}.h5", 3)
    with h5py.File(tmp_path / "a.h5") as first, h5py.File(tmp_path / "b.h5") as second:
        np.testing.assert_array_equal(first["basis"], second["basis"])


def test_check_names_more_useful_ranks_for_a_larger_problem(problem, tmp_path):
    larger = pbt_mpi.example("stokes-regions", tmp_path, 100)
    assert 1 < pbt_mpi.check(problem)["useful_ranks"] < pbt_mpi.check(larger)["useful_ranks"]
