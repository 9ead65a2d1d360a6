"""The series of `reduce` and its bound, against solves in extended precision."""

import sys

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from mpi_run import run_checks, run_cli
from shared_data import SHARED, needs_shared

import pbt_mpi
from pbt_mpi import Problem
from pbt_mpi.expansion import series
from pbt_mpi.greedy.estimators import Goal
from pbt_mpi.linalg.petsc_backend import open_backend
from pbt_mpi.lti.balancing import Balancing
from pbt_mpi.lti.cascade import CascadeSystem
from pbt_mpi.lti.triangular import TriangularSystem
from pbt_mpi.options import Options
from pbt_mpi.systems.preparation.prepared import prepare


def rod(seed=0, ports=(1, 2), film=1.0, drift=0.0, grading=1.0, time=1.0, n=2000):
    """Heat in an uneven rod that is cooled at one end, by linear elements."""
    rng = np.random.default_rng(seed)
    lengths = np.geomspace(1.0, grading, n - 1) * rng.uniform(1, 2, n - 1)
    lengths /= lengths.sum()

    def assembled(own, shared):
        return sp.diags([shared, np.r_[own, 0] + np.r_[0, own], shared], [-1, 0, 1], format="csr")

    A = assembled(-1 / lengths, 1 / lengths) + sp.diags([drift, -drift], [-1, 1], (n, n))
    A -= sp.diags(film * np.eye(1, n)[0])
    B, Ct = (np.eye(n)[:, rng.integers(n, size=count)] for count in ports)
    return {"E": time * assembled(lengths / 3, lengths / 6), "A": A, "B": B, "C": Ct.T}


def exact_response(X, omega):
    """By elimination along the rod."""
    s = 1j * omega.astype(np.longdouble)
    lower, middle, upper = (
        X["E"].diagonal(k)[:, None] * s - X["A"].diagonal(k)[:, None] for k in (-1, 0, 1)
    )
    x = X["B"][:, :, None] + 0 * s
    for i in range(1, len(x)):
        factor = lower[i - 1] / middle[i - 1]
        middle[i] -= factor * upper[i - 1]
        x[i] -= factor * x[i - 1]
    x[-1] /= middle[-1]
    for i in reversed(range(len(x) - 1)):
        x[i] = (x[i] - upper[i] * x[i + 1]) / middle[i]
    return np.einsum("pi,imk->kpm", X["C"], x).astype(complex)


def frequencies(time=1.0):
    return np.r_[0, np.geomspace(1e-4, 1e10, 70)] / time


def peak(responses):
    return np.linalg.norm(responses, 2, (1, 2)).max()


def expanded(X, tolerance, groups=None):
    with open_backend(None, groups) as backend:
        prepared = prepare(Problem.system(**X), backend, Options(), np.zeros(0))
        return series.expand(prepared, Goal(tolerance), lambda *_: None)


def true_error(found, X, time=1.0):
    omega = frequencies(time)
    return peak(found.system.response(omega) - exact_response(X, omega))


def stages(X, **keywords):
    heard = []
    rom = pbt_mpi.reduce(Problem.system(**X), progress=heard.append, **keywords)
    return rom, {record["stage"] for record in heard}


RODS = {
    "plain": {},
    "fewer outputs": {"ports": (3, 2), "drift": 0.5},
    "drift": {"drift": -0.5},
    "nearly insulated": {"film": 1e-2},
    "graded": {"grading": 1e2},
    "fast": {"time": 1e-12},
    "slow": {"time": 1e9, "ports": (2, 1)},
}


@pytest.mark.parametrize(("seed", "name"), list(enumerate(RODS)))
def test_the_bound_holds_and_meets_the_goal(seed, name):
    X, time = rod(seed, **RODS[name]), RODS[name].get("time", 1.0)
    found = expanded(X, 1e-9)
    error, gain = found.error(), peak(exact_response(X, frequencies(time)))
    assert true_error(found, X, time) <= error.total <= 7e-9 * gain
    assert error.norm == pytest.approx(gain, rel=0.1)


@pytest.mark.parametrize("step_rounding", [0.0, np.inf], ids=["corrected", "plain"])
@pytest.mark.parametrize("film", [1.0, 1e-3])
def test_the_allowance_covers_rounding_where_nothing_else_is_left(monkeypatch, film, step_rounding):
    monkeypatch.setattr(series, "_MOST_ROUNDING", np.inf)
    monkeypatch.setattr(series, "_STEP_ROUNDING", step_rounding)
    X = rod(film=film)
    found = expanded(X, 1e-13)
    assert found.error().residual < found.error().rounding
    assert true_error(found, X) <= found.error().total


@pytest.mark.parametrize("step_rounding", [0.05, np.inf], ids=["corrected", "plain"])
def test_inexact_solves_are_corrected_or_charged(monkeypatch, step_rounding):
    def sloppy(*arguments):
        solve = exact(*arguments)
        return lambda *sides: [(1 + 1e-6) * V for V in solve(*sides)]

    exact, X = series.factor_shifts, rod()
    monkeypatch.setattr(series, "factor_shifts", sloppy)
    monkeypatch.setattr(series, "_MOST_ROUNDING", np.inf)
    monkeypatch.setattr(series, "_STEP_ROUNDING", step_rounding)
    found = expanded(X, 1e-9)
    error = true_error(found, X)
    assert error <= found.error().total
    assert (error > 1e-8 * found.error().norm) == (step_rounding == np.inf)


def test_a_further_sweep_finds_what_the_first_has_missed(monkeypatch):
    X = rod()
    radius = series.DissipativeOde.spectral_radius
    monkeypatch.setattr(series.DissipativeOde, "spectral_radius", lambda *at: radius(*at) / 10)
    heard = []
    rom = pbt_mpi.reduce(Problem.system(**X), progress=heard.append)
    assert [record["stage"] for record in heard[:2]] == ["series"] * 2
    assert rom.details["basis_size"] == heard[-1]["basis_size"]
    omega = frequencies()
    assert peak(rom.transfer_function(1j * omega) - exact_response(X, omega)) <= rom.error_bound


@pytest.mark.parametrize("shape", [(1, 1), (3, 2), (2, 3)])
def test_a_cascade_is_the_system_of_its_matrices(shape):
    rng, omega = np.random.default_rng(0), np.geomspace(0.01, 100, 9)
    rates = np.repeat([0.3, 4.0, 1.0], 3)
    cascade = CascadeSystem(rates, rng.normal(size=(len(rates), *shape)), 0.0)
    T, B, Ct = cascade.T, cascade.B, cascade.Ct
    np.testing.assert_allclose(cascade.response(omega), TriangularSystem(T, B, Ct).response(omega))
    P, Q = (scipy.linalg.solve_continuous_lyapunov(A, -X @ X.T) for A, X in ((T, B), (T.T, Ct)))
    hsv = np.sqrt(np.sort(np.linalg.eigvals(P @ Q).real)[::-1])
    np.testing.assert_allclose(Balancing.of(cascade, False).hsv, hsv, atol=1e-7 * hsv[0])


def test_the_series_gives_the_model_that_a_basis_gives():
    X, omega = rod(ports=(2, 2), drift=0.5) | {"D": np.eye(2)}, frequencies()
    (rom, taken), (other, other_taken) = stages(X), stages(X, states=True)
    assert (taken, other_taken) == ({"series"}, {"greedy"})
    assert rom.certified
    assert abs(rom.order - other.order) <= 1
    np.testing.assert_allclose(rom.hsv[: rom.order], other.hsv[: rom.order], atol=2e-9 * rom.hsv[0])
    exact = exact_response(X, omega) + X["D"]
    assert peak(rom.transfer_function(1j * omega) - exact) <= rom.error_bound
    assert rom.error_bound <= 1.5 * other.error_bound


@pytest.mark.parametrize("cut", [{"order": 4}, {"max_error": 1e-9}, {"relative_error": 1e-3}])
def test_each_way_to_cut_holds_its_bound(cut):
    X, omega = rod(), frequencies()
    rom, taken = stages(X, **cut)
    assert taken == {"series"}
    error = peak(rom.transfer_function(1j * omega) - exact_response(X, omega))
    assert error <= rom.error_bound <= cut.get("max_error", 2 * error)


@pytest.mark.parametrize(
    ("X", "keywords"),
    [
        (rod(drift=300.0), {}),
        (rod(n=100), {}),
        (rod() | {"B": np.zeros((2000, 1))}, {}),
        (rod(), {"rtol": 1e-13}),
        (rod(), {"match_dc": True}),
        (rod(), {"band": (1.0, 10.0)}),
    ],
    ids=["far from real poles", "small", "no input", "below rounding", "steady state", "band"],
)
def test_a_basis_takes_over_where_the_series_is_unsuited(X, keywords):
    rom, taken = stages(X, **keywords)
    assert taken == {"greedy"}
    assert rom.certified


@pytest.mark.parametrize("ranks", [2, 3])
def test_groups_solve_for_several_shifts_at_once(ranks):
    run_checks(__file__, ranks=ranks)


@needs_shared
def test_a_slight_miss_at_slow_rates_does_not_end_the_series(tmp_path):
    problem = SHARED / "field/models/thruster.toml"
    done = run_cli("reduce", problem, "--mu", "3,7000,40", "-o", tmp_path / "rom.h5", ranks=2)
    assert "series" in done.stderr
    assert "greedy" not in done.stderr


if __name__ == "__main__":
    for groups, settings in ((None, RODS["fewer outputs"]), (None, {"film": 1e-2}), (1, {})):
        X = rod(**settings)
        found = expanded(X, 1e-9, groups)
        assert true_error(found, X) <= found.error().total <= 7e-9 * found.error().norm
    assert stages(rod(), rtol=1e-13)[0].certified
    sys.stdout.write("passed\n")


@pytest.mark.parametrize("seed", [89, 345])
def test_the_bounds_by_order_cover_modes_that_are_too_weak_to_resolve(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(2, 7)
    rates = np.resize(10 ** rng.uniform(0, rng.choice([0.1, 0.5, 1.5, 3]), count), 1000)
    ports = np.resize(10 ** rng.uniform(-4.5, 0, count), 1000)
    problem = Problem.system(A=sp.diags(-rates, format="csr"), B=ports, C=ports)
    # At s = 0 a symmetric system errs by exactly twice the tail, which leaves the bound no slack.
    for order, bound in enumerate(pbt_mpi.reduce(problem, rtol=1e-4).error_bounds()[:count]):
        gain = pbt_mpi.reduce(problem, order=order).transfer_function(0).item()
        assert abs(gain - np.sum(ports**2 / rates)) <= bound
