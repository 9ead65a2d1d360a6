"""Files that release 0.1.0 wrote, in stored/1, open whole and give the results stored with them."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from sample_systems import Sample, peak, require_close
from scipy.io import loadmat
from shortcuts import few_fresh_parameters, skip_plots
from stored_cases import CASES, ENDINGS, P

import pbt_mpi

STORED = Path(__file__).with_name("stored") / "1"
FREQUENCIES = np.geomspace(1e-2, 10, 20)
# These have B₂ and a stored projection, whose rounding release 0.1.0 did not allow for.
LIFTED = ("stokes-closed-form", "stokes-smith")

pytestmark = pytest.mark.filterwarnings("ignore::pbt_mpi.errors.OutdatedModelWarning")


def stored_sample(name):
    """The stored matrices, whose last bits another processor would not generate again."""
    X = loadmat(STORED / name / "matrices.mat")
    keys = CASES[name][0].matrices
    return Sample(**{k: (X[k], X[f"{k}_slope"]) if f"{k}_slope" in X else X[k] for k in keys})


@pytest.mark.parametrize("name", CASES)
def test_a_model_gives_its_stored_reduction(name):
    expected = pbt_mpi.load_reduced(STORED / name / "reduced.npz")
    found = pbt_mpi.online(STORED / name / "model.h5", [P])
    claims = () if name in LIFTED else ("certified", "reason")
    for key in ("order", "algebraic_states", "parameter_names", *claims):
        assert getattr(found, key) == getattr(expected, key)
    np.testing.assert_allclose(found.hsv[:2], expected.hsv[:2], rtol=1e-8)
    old, new = (model.transfer_function(1j * FREQUENCIES) for model in (expected, found))
    assert peak(new - old) <= 1e-7 * peak(old)
    assert found.error_bound <= 100 * expected.error_bound + 1e-9 * peak(old)
    require_close(found, stored_sample(name), P, frequencies=FREQUENCIES)


@pytest.mark.parametrize("name", CASES)
def test_a_model_is_resumed_and_verified(name, tmp_path, monkeypatch):
    skip_plots(monkeypatch)
    few_fresh_parameters(monkeypatch)
    problem, model = STORED / name / "problem.toml", tmp_path / "model.h5"
    shutil.copy(STORED / name / "model.h5", model)
    assert pbt_mpi.verify(problem, model, tmp_path, [P], frequencies=(0.1, 10, 3))["within_bound"]
    resumed = pbt_mpi.offline(problem, model, resume=True)
    assert resumed.describe()["tolerance"] == 1e-7
    require_close(resumed.reduce([P]), stored_sample(name), P, frequencies=FREQUENCIES)


@pytest.mark.parametrize("name", LIFTED)
def test_a_lifted_model_is_an_estimate_until_it_is_resumed(name, tmp_path):
    path = shutil.copy(STORED / name / "model.h5", tmp_path)
    with pytest.warns(UserWarning, match="--resume"):
        model = pbt_mpi.load_model(path)
    reduced = model.reduce([P])
    assert not reduced.certified and not model.describe()["certified"]
    assert reduced.details["warnings"] == pbt_mpi.info(path)["warnings"]
    pbt_mpi.offline(STORED / name / "problem.toml", path, resume=True)
    assert pbt_mpi.online(path, [P]).certified


def test_a_model_with_penalised_states_is_verified_and_built_anew(tmp_path, monkeypatch):
    skip_plots(monkeypatch)
    problem = STORED / "penalty" / "problem.toml"
    path = shutil.copy(STORED / "penalty" / "model.h5", tmp_path)
    assert pbt_mpi.verify(problem, path, tmp_path, [P], frequencies=(0.1, 10, 3))["within_bound"]
    old, heard, s = pbt_mpi.online(path, [P]), [], 1j * FREQUENCIES
    new = pbt_mpi.offline(problem, path, resume=True, activity=heard.append).reduce([P])
    assert any("starts afresh" in news.get("note", "") for news in heard)
    error = peak(new.transfer_function(s) - old.transfer_function(s))
    assert error <= old.error_bound + new.error_bound < 1e-3 * new.details["norm"]


@pytest.mark.parametrize("name", ["stokes-regions", "chain"])
def test_a_checkpoint_is_resumed(name, tmp_path):
    folder = shutil.copytree(STORED / f"stopped-{name}", tmp_path / name)
    stopped = pbt_mpi.info(folder / "model.h5.checkpoint")
    model = pbt_mpi.offline(folder / "problem.toml", folder / "model.h5", resume=True)
    assert model.describe()["tolerance"] == stopped["options"]["tolerance"] == 1e-6
    assert model.describe()["factorizations"] >= stopped["factorizations"] > 0
    found = model.reduce(model.domain.center * 1.1)
    direct, s = pbt_mpi.reduce(folder / "problem.toml", found.mu), 1j * FREQUENCIES
    error = peak(found.transfer_function(s) - direct.transfer_function(s))
    assert error <= found.error_bound + direct.error_bound < 1e-5 * found.details["norm"]


@pytest.mark.parametrize("ending", ENDINGS)
def test_a_reduced_model_opens_whole(ending):
    found = pbt_mpi.load_reduced(STORED / f"reduced.{ending}")
    with np.load(STORED / "stokes-smith/reduced.npz") as expected:
        for key in (*"EABCD", "hsv", "mu", "order", "error_bound", "certified"):
            np.testing.assert_allclose(getattr(found, key), expected[key], rtol=1e-12)
    assert (found.parameter_names, found.details["algebraic"]) == (("p",), "smith")
    require_close(found, stored_sample("stokes-smith"), P)
