"""Gyroscopic damping and outputs of the velocities, with a proof and without."""

import numpy as np
import pytest
import scipy.linalg
from sample_systems import mechanical, require_close
from shortcuts import few_fresh_parameters, skip_plots

import pbt_mpi

SKEW = np.triu(np.ones((7, 7)), 1) - np.tril(np.ones((7, 7)), -1)
VELOCITIES = np.random.default_rng(5).standard_normal((2, 7))


@pytest.mark.parametrize("constraints", [0, 2])
@pytest.mark.parametrize("estimator", ["transfer", "delta1"])
def test_a_spinning_rotor_with_velocity_outputs(estimator, constraints, tmp_path):
    sample = mechanical(q=constraints)
    sample = sample.replace(D=(sample["D"], SKEW), Cv=(VELOCITIES, sample["C"]))
    options = {"tolerance": 1e-7, "test_points": 3, "estimator": estimator}
    pbt_mpi.offline(sample.problem(), tmp_path / "m.h5", **options)
    reduced = pbt_mpi.load_model(tmp_path / "m.h5").reduce([0.8])
    assert reduced.certified
    require_close(reduced, sample, 0.8)


def test_the_gamma_of_gyroscopic_damping():
    sample = mechanical(q=0)
    M, D, K = sample["M"], sample["D"] + SKEW, sample["K"]
    limit = scipy.linalg.eigvalsh(sample["D"], M + D.T @ np.linalg.solve(K, D) / 4)[0]
    gamma = pbt_mpi.check(sample.replace(D=D).problem())["gamma"]
    assert gamma == pytest.approx(limit / 2, rel=0.05)


@pytest.mark.parametrize("constraints", [0, 2])
@pytest.mark.parametrize("singular", ["", "M", "D"])
def test_velocities_alone(singular, constraints):
    sample = mechanical(q=constraints).replace(C=np.zeros((2, 7)), Cv=VELOCITIES)
    if singular:
        sample = sample.replace(**{singular: np.diag([1.0, 2, 1, 1, 0, 0, 0])})
    problem = pbt_mpi.Problem.mechanical(**sample.matrices | {"C": None})
    reduced = pbt_mpi.reduce(problem)
    assert reduced.certified == (not singular)
    require_close(reduced, sample)


@pytest.mark.parametrize("first, second", [("transfer", "delta1"), ("delta1", "transfer")])
def test_either_basis_is_verified_and_resumed_as_the_other(first, second, tmp_path, monkeypatch):
    skip_plots(monkeypatch)
    few_fresh_parameters(monkeypatch)
    sample, path = mechanical(n=12), tmp_path / "m.h5"
    sample = sample.replace(D=(sample["D"], sample["M"]), Cv=sample["C"][::-1])
    pbt_mpi.offline(sample.problem(), path, tolerance=1e-2, test_points=1, estimator=first)
    options = {"frequencies": (0.1, 10, 12), "input_signal": "sin(t)", "end_time": 1.0}
    assert pbt_mpi.verify(sample.problem(), path, tmp_path, [0.3], **options)["within_bound"]
    table = np.genfromtxt(tmp_path / "estimators.csv", delimiter=",", names=True)
    assert len(table) > 3
    assert np.all(table["transfer_error"] <= table["transfer_bound"] + 1e-13)
    assert np.all(table["controllability_error"] <= table["controllability_delta1"] + 1e-13)
    model = pbt_mpi.offline(sample.problem(), path, resume=True, tolerance=1e-7, estimator=second)
    require_close(model.reduce([0.3]), sample, 0.3)
