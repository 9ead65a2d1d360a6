"""General pencils, bands, kept poles and the steady state, against direct solves."""

import numpy as np
import pytest
import scipy.linalg
from model_families import at, channel_flow, resonators, response, rlc_ladder
from mpi_run import run_cli, run_json
from sample_systems import (
    Sample,
    convection,
    index1,
    mechanical,
    ode,
    peak,
    regular,
    require_close,
    require_within,
    stokes,
)

import pbt_mpi
from pbt_mpi import InputError, NumericalError, Problem

PLANTED = {
    "stable": np.zeros((0, 0)),
    "growing": np.array([[0.7]]),
    "spiralling": np.array([[0.2, 3.0], [-3.0, 0.2]]),
    "integrator": np.array([[0.0]]),
    "double integrator": np.array([[0.0, 1.0], [0.0, 0.0]]),
    "oscillator": np.array([[0.0, 2.1], [-2.1, 0.0]]),
}


def planted(kind, index, seed, n=10):
    """W diag(I, N) T and W diag(J, I) T with known poles in J, and the Markov parameters."""
    rng = np.random.default_rng([seed, index])
    pairs = [[[-d, w], [-w, -d]] for d, w in rng.uniform(0.3, 4, (n // 2, 2))]
    J = scipy.linalg.block_diag(*pairs, *[PLANTED[kind]] * (kind != "stable"))
    N = np.kron(np.eye(2), np.eye(index, k=1))
    size, finite = len(J) + len(N), len(J)
    W, T = regular(rng, size), regular(rng, size)
    B, C = rng.standard_normal((size, 2)), rng.standard_normal((2, size))
    E, A = (W @ scipy.linalg.block_diag(*X) @ T for X in ((np.eye(finite), N), (J, np.eye(len(N)))))
    markov = [-C[:, finite:] @ np.linalg.matrix_power(N, k) @ B[finite:] for k in range(index)]
    return Sample(markov, E=E, A=A, B=W @ B, C=C @ T), np.linalg.eigvals(J)


def poles_of(reduced):
    return np.linalg.eigvals(reduced.differential_part()[0])


@pytest.mark.parametrize("band", [None, (0.3, 10.0)])
@pytest.mark.parametrize("index", [0, 1, 2, 3])
@pytest.mark.parametrize("kind", PLANTED)
def test_planted_poles_and_polynomials_come_back(kind, index, band):
    sample, poles = planted(kind, index, seed=len(kind))
    reduced = pbt_mpi.reduce(sample.problem(), unstable="keep", band=band)
    frequencies = np.geomspace(0.3, 10, 24)
    require_close(reduced, sample, frequencies=frequencies)
    kept = np.reshape(reduced.details["kept_poles"], (-1, 2)) @ [1, 1j]
    expected = poles[poles.real >= 0]
    np.testing.assert_allclose(np.sort(kept.imag), np.sort(expected.imag), atol=1e-4)
    np.testing.assert_allclose(np.sort(kept.real), np.sort(expected.real), atol=1e-4)
    assert np.count_nonzero(poles_of(reduced).real > -1e-3) == len(expected)
    assert reduced.band == band
    if band is None:
        assert reduced.order == len(poles)
        found = reduced.markov_parameters()
        np.testing.assert_allclose(found, sample.markov or [0 * found[0]], atol=1e-6)


@pytest.mark.parametrize("kind", [kind for kind in PLANTED if kind != "stable"])
def test_the_default_refuses_and_names_the_flag(kind):
    with pytest.raises(NumericalError, match="unstable.*--unstable keep"):
        pbt_mpi.reduce(planted(kind, 1, seed=1)[0].problem())


@pytest.mark.parametrize(("changed", "cause"), [("K", "rigid body"), ("D", "undamped")])
def test_a_refusal_names_the_physical_cause(changed, cause):
    links = np.diff(np.eye(7), axis=0)
    sample = mechanical(q=0).replace(**{changed: links.T @ links * (changed == "K")})
    with pytest.raises(NumericalError, match=cause):
        pbt_mpi.reduce(sample.problem())
    reduced, frequencies = pbt_mpi.reduce(sample.problem(), unstable="keep"), np.r_[0.11, 0.77, 9]
    require_close(reduced, sample, frequencies=frequencies)
    assert reduced.details["axis_clearance"] < 0.05


def test_a_system_that_only_grows_is_kept_whole():
    sample = Sample(A=np.diag([1.0, 2.0]), B=np.ones((2, 1)), C=np.ones((1, 2)))
    reduced = pbt_mpi.reduce(sample.problem(), unstable="keep")
    np.testing.assert_allclose(np.sort(poles_of(reduced)), [1, 2])
    with pytest.raises(InputError, match="cannot hold the 2 poles"):
        pbt_mpi.reduce(sample.problem(), unstable="keep", order=1)


def test_a_parametric_circuit_needs_no_solve_online(tmp_path):
    terms, frequencies = rlc_ladder(150), np.geomspace(1e-3, 30, 25)
    problem = Problem.system(**terms, parameters={"r": [0.5, 2], "g": [0.5, 2]})
    pbt_mpi.offline(problem, tmp_path / "model.h5", tolerance=1e-6, test_points=6)
    model = pbt_mpi.load_model(tmp_path / "model.h5")
    assert not model.describe()["online_depends_on_n"]
    for r, g in np.random.default_rng(5).uniform(0.5, 2, (3, 2)):
        reduced = model.reduce([r, g])
        require_within(reduced, response(at(terms, r=r, g=g), frequencies), frequencies, 1e-6)
        assert reduced.algebraic_states == 2
        assert poles_of(reduced).real.max() < 0


def test_a_flow_that_crosses_its_stability_limit(tmp_path):
    (terms, N), frequencies = channel_flow(), np.geomspace(0.1, 100, 30)
    problem = Problem.system(**terms, parameters={"re": [20, 80]})
    with pytest.raises(NumericalError, match="unstable at re="):
        pbt_mpi.offline(problem, tmp_path / "model.h5")
    pbt_mpi.offline(problem, tmp_path / "model.h5", unstable="keep", test_points=6)
    for re in (23.0, 49.0, 51.0, 77.0):
        reduced, X = pbt_mpi.online(tmp_path / "model.h5", re), at(terms, re=re)
        inside = Sample(A=N.T @ X["A"] @ N, B=N.T @ X["B"], C=X["C"] @ N)
        require_close(reduced, inside, accuracy=1e-4, frequencies=frequencies)
        growth = np.linalg.eigvals(inside["A"]).real.max()
        assert len(reduced.details["kept_poles"]) == 2 * (re > 50) == 2 * (growth > 0)
        assert poles_of(reduced).real.max() == pytest.approx(growth, abs=1e-4)


def test_a_band_keeps_the_proof_and_halves_the_order():
    X, band = resonators(90), (10.0, 100.0)
    whole, banded = (pbt_mpi.reduce(Problem.system(**X), band=b) for b in (None, band))
    peaks = np.logspace(0, 3, 90)
    frequencies = np.r_[np.geomspace(*band, 200), peaks[(peaks > 10) & (peaks < 100)]]
    require_within(banded, response(X, frequencies), frequencies, 1e-6)
    assert banded.certified and poles_of(banded).real.max() < 0
    assert banded.order <= whole.order / 2
    assert banded.details["basis_size"] < 0.8 * whole.details["basis_size"]


@pytest.mark.parametrize("order", [1, 4, 9, 20])
@pytest.mark.parametrize("seed", range(2))
def test_a_coarse_model_is_stable_and_within_its_bound_in_the_band(seed, order):
    X, band = resonators(20, 2, 0.02, seed), (3.0 * seed, 12.0)
    reduced = pbt_mpi.reduce(Problem.system(**X), band=band, order=order)
    frequencies = np.linspace(*band, 400)
    error = peak(reduced.transfer_function(1j * frequencies) - response(X, frequencies))
    assert error <= reduced.error_bound <= 3 * error + 1e-7
    assert poles_of(reduced).real.max() < 0


def test_what_lies_far_above_a_band_becomes_a_constant():
    sample = Sample(A=-np.diag([1.0, 1e11]), B=np.array([[1.0], [1e11]]), C=np.ones((1, 2)))
    reduced = pbt_mpi.reduce(sample.problem(), band=(0, 10))
    assert reduced.order == 1
    assert reduced.D[0, 0] == pytest.approx(1, rel=1e-6)


SAMPLES = [ode(), stokes(), mechanical(), index1(), convection(30, 20.0)]


@pytest.mark.parametrize("order", [0, 3])
@pytest.mark.parametrize("sample", SAMPLES, ids=["ode", "stokes", "mechanical", "index 1", "flow"])
def test_match_dc_keeps_the_steady_state_and_the_bound(sample, order):
    reduced = pbt_mpi.reduce(sample.problem(), order=order, match_dc=True)
    frequencies = np.r_[0, np.geomspace(1e-2, 1e4, 80)]
    exact = sample.response(0, frequencies)
    require_within(reduced, exact, frequencies, 2.0)
    np.testing.assert_allclose(reduced.transfer_function(0), exact[0], rtol=1e-7)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"band": (5, 1)}, "LOW < HIGH"),
        ({"band": "3"}, "two frequencies"),
        ({"band": (1, 5), "match_dc": True}, "starts at 0"),
        ({"unstable": "kept"}, "did you mean 'keep'"),
    ],
)
def test_wrong_options_are_refused(options, cause):
    with pytest.raises(InputError, match=cause):
        pbt_mpi.reduce(ode().problem(), **options)


@pytest.mark.parametrize("ending", ["h5", "mat", "npz", "mtx"])
def test_every_format_records_the_band(ending, tmp_path):
    pbt_mpi.reduce(ode().problem(), band=(0.5, 4), output=tmp_path / f"rom.{ending}")
    assert pbt_mpi.load_reduced(tmp_path / f"rom.{ending}").band == (0.5, 4)


@pytest.mark.parametrize("ranks", [pytest.param(1, marks=pytest.mark.slow), 3])
def test_an_unstable_pencil_in_a_band_through_the_commands(ranks, tmp_path):
    sample, _ = planted("growing", 2, seed=0, n=4)
    np.savez(tmp_path / "pencil.npz", **sample.matrices)
    flags, settings = ("--unstable", "keep", "--band", "0,10"), {"cwd": tmp_path, "ranks": ranks}
    run_cli("offline", "pencil.npz", "-o", "model.h5", *flags, **settings)
    summary = run_cli("online", "model.h5", "--match-dc", "-o", "rom.h5", cwd=tmp_path).stdout
    assert "only in the band 0 <= ω <= 10" in summary and "0.7" in summary
    if ranks == 1:
        report = run_json("verify", "pencil.npz", "rom.h5", "-o", "report", **settings)
        assert report["within_bound"] and report["frequencies"][1] <= 10
    reduced, frequencies = pbt_mpi.load_reduced(tmp_path / "rom.h5"), np.linspace(0, 10, 20)
    require_close(reduced, sample, frequencies=frequencies)
