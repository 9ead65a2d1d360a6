"""The bound on a basis of positions, against dense solves and against 90 digits."""

import numpy as np
import pytest
import scipy.sparse.linalg as sla
from dense_reference import supremum
from exact_reference import exact, exact_sum
from mechanical_cases import (
    beam,
    dense_response,
    error_in_90_digits,
    problem_of,
    random_structure,
    with_leading_positions,
)
from shortcuts import few_fresh_parameters

import pbt_mpi
from pbt_mpi.examples import chain, write_example
from pbt_mpi.lti.band import WHOLE_AXIS, Band
from pbt_mpi.lti.decomposition import decompose
from pbt_mpi.parameters.affine import Point
from pbt_mpi.projections.projected_model import Calibration
from pbt_mpi.projections.second_order.bound import mechanical_error
from pbt_mpi.projections.second_order.cheap_estimate import cheap_estimate


@pytest.fixture(autouse=True)
def short_validation(monkeypatch):
    few_fresh_parameters(monkeypatch)


def projected(model, mu, count=None, band=WHOLE_AXIS):
    """The Galerkin system on the first `count` positions, decomposed, and its bound."""
    affine = with_leading_positions(model._contents.projection.galerkin, count)
    galerkin = affine.at(Point(model.domain, mu))
    assert galerkin.inf_sup is not None
    decomposition = decompose(galerkin.first_order(), True).within(band)
    return galerkin, decomposition.system, mechanical_error(galerkin, decomposition)


@pytest.mark.parametrize("lumped", [False, True])
@pytest.mark.parametrize("seed", range(8))
def test_the_bound_covers_the_error_of_any_basis(seed, lumped, tmp_path):
    terms, rng = random_structure(seed), np.random.default_rng(seed)
    if lumped:
        massive = np.arange(len(terms["B"][0][0])) % 2
        terms["M"] = [(M * np.outer(massive, massive), c) for M, c in terms["M"]]
        terms.pop("Cv", None)
    pbt_mpi.offline(problem_of(terms), tmp_path / "m.h5", tolerance=1e-3, test_points=1)
    model = pbt_mpi.load_model(tmp_path / "m.h5")
    for a, band in ((0.2, WHOLE_AXIS), (5.0, WHOLE_AXIS), (1.7, Band(0.8, 3.0))):
        count = int(rng.integers(1, model.describe()["basis_size"] // 2))
        _, system, error = projected(model, [a], count, band)

        def miss(omega, a=a, band=band, system=system):
            omega = np.clip(omega, band.low, band.high)
            return np.linalg.norm(
                dense_response(terms, a, omega) - system.response(omega), 2, (1, 2)
            )

        assert supremum(miss, projected(model, [a])[1].poles) <= error.total


def telling_frequencies(reduced):
    poles = np.linalg.eigvals(reduced.differential_part()[0])
    sizes = np.abs(poles)
    return np.r_[0.0, np.sort(poles.imag[poles.imag > 0])[:4], sizes.min(), 10 * sizes.max()]


@pytest.mark.parametrize("seed", range(6))
def test_the_allowance_covers_the_rounding_of_stiff_systems(seed):
    terms = random_structure(seed, decades=5 + seed % 6)
    reduced = pbt_mpi.reduce(problem_of(terms), [0.7], rtol=0.0)
    matrices = {k: exact_sum((X, {"1": 1, "a": 0.7}[c]) for X, c in f) for k, f in terms.items()}
    assert reduced.certified
    assert (
        error_in_90_digits(matrices, reduced, telling_frequencies(reduced)) <= reduced.error_bound
    )


@pytest.mark.parametrize("units", [(1e12, 1e-12, 1e12), (1e-12, 1e12, 1e-12)])
def test_a_stiff_beam_keeps_a_useful_bound_in_any_units(units):
    matrices = beam(40, *units)
    reduced = pbt_mpi.reduce(pbt_mpi.Problem.mechanical(**matrices))
    assert reduced.certified
    assert reduced.error_bound < 1e-6 * reduced.details["norm"]
    frequencies = telling_frequencies(reduced)[:3]
    exactly = {key: exact(X) for key, X in matrices.items()}
    assert error_in_90_digits(exactly, reduced, frequencies) <= reduced.error_bound


def test_a_motion_that_a_stiff_spring_prescribes():
    matrices = beam(12)
    matrices["K"][4, 4] += 1e14
    matrices["B"][4] = 1e11
    reduced = pbt_mpi.reduce(pbt_mpi.Problem.mechanical(**matrices))
    exactly = {key: exact(X) for key, X in matrices.items()}
    error = error_in_90_digits(exactly, reduced, telling_frequencies(reduced))
    assert error <= reduced.error_bound < 1e-5 * reduced.details["norm"]


@pytest.fixture(scope="module")
def weak_chain(tmp_path_factory):
    folder = tmp_path_factory.mktemp("chain")
    problem = write_example("chain-weak", folder, 30)
    return pbt_mpi.offline(problem, folder / "m.h5", tolerance=1e-2, test_points=1)


def test_the_bound_is_sharp_on_a_chain(weak_chain):
    X = {
        key: sla.aslinearoperator(T) @ np.eye(T.shape[1])
        for key, T in chain.chain_matrices(30).items()
    }
    omega, ratios = np.linspace(0, 2.3, 200), []
    for mu in weak_chain.domain.sample(3, np.random.default_rng(0)):
        D = 0.01 * X["M"] + 0.02 * X["K"] + sum(w * X[f"F{k}"] for k, w in enumerate([*mu, 1], 1))
        terms = {
            key: [(T, "1")] for key, T in (X | {"D": D, "C": X["B"].T}).items() if key[0] != "F"
        }
        _, system, error = projected(weak_chain, mu)
        miss = np.abs(dense_response(terms, 1, omega) - system.response(omega)).max()
        ratios.append(error.residual / miss)
    assert min(ratios) > 1 and np.median(ratios) < 30


def test_the_cheap_estimate_is_near_the_whole_bound(weak_chain):
    for mu in weak_chain.domain.corners(3, np.random.default_rng(0)):
        galerkin, _, error = projected(weak_chain, mu)
        quick = cheap_estimate(galerkin, WHOLE_AXIS, Calibration())
        assert error.residual / 3 < quick.residual <= 2 * error.residual
        assert quick.norm == pytest.approx(error.norm, rel=0.4)


def test_so_it_is_with_a_gyroscopic_term(tmp_path):
    rng, squares = np.random.default_rng(0), np.geomspace(1, 1e4, 150)
    spin = np.diag(0.1 * squares[1:] ** 0.5, 1)
    terms = {"M": np.eye(150), "K": np.diag(squares), "B": rng.random(150), "C": rng.random(150)}
    terms["D"] = [np.diag(0.2 * squares**0.5), (spin - spin.T, "a")]
    model = pbt_mpi.offline(problem_of(terms), tmp_path / "m.h5", tolerance=1e-8, test_points=1)
    galerkin, _, error = projected(model, np.array([2.0]), 55)
    quick = cheap_estimate(galerkin, WHOLE_AXIS, Calibration())
    assert error.residual / 3 < quick.residual <= 2 * error.residual


def test_beyond_the_proof_there_is_an_estimate(tmp_path):
    terms = random_structure(0)
    terms["D"] = [(terms["D"][0][0], "1"), (np.diag(np.eye(len(terms["B"][0][0]))[0]), "a")]
    model = pbt_mpi.offline(problem_of(terms), tmp_path / "m.h5", tolerance=1e-6, test_points=1)
    reduced, omega = model.reduce([0.0], extrapolate=True), np.geomspace(0.1, 30, 200)
    miss = np.abs(dense_response(terms, 0.0, omega) - reduced.transfer_function(1j * omega)).max()
    assert not reduced.certified
    assert miss <= reduced.error_bound < 1e-2 * reduced.details["norm"]
