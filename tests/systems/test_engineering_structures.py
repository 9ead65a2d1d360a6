"""Rayleigh damping, multipliers in K, idle proofs and barely damped modes."""

import re
from pathlib import Path

import numpy as np
import pytest
import scipy.linalg
from drawn_systems import beam, gains, network, response
from mpi_run import run_checks
from shortcuts import few_fresh_parameters, skip_plots

import pbt_mpi
from pbt_mpi.projections.bases.images import Term

M, K = beam(np.random.default_rng(0), 8, free=False)
TIP = np.eye(len(K))[:, [-2]]
PORTS = {"B": TIP, "C": TIP.T}
OMEGA = np.geomspace(1e-2, 1e3, 200)


def require_within_figure(reduced, matrices, omega=OMEGA, accuracy=1e-3):
    poles = np.linalg.eigvals(reduced.differential_part()[0])
    omega = np.r_[omega, poles.imag[(poles.imag > omega[0]) & (poles.imag < omega[-1])]]
    exact = response(matrices, omega)[0]
    error = gains(reduced.transfer_function(1j * omega) - exact).max()
    assert error <= reduced.error_bound <= accuracy * gains(exact).max()


def test_a_damping_ratio_holds_at_both_frequencies():
    natural = scipy.linalg.eigvalsh(K, M)[[0, 2]] ** 0.5
    rayleigh = {"ratio": 0.02, "at": natural}
    reduced = pbt_mpi.reduce(pbt_mpi.Problem.mechanical(M=M, K=K, **PORTS, rayleigh=rayleigh))
    poles = np.linalg.eigvals(reduced.differential_part()[0])
    poles = poles[np.abs(np.abs(poles)[:, None] - natural).argmin(axis=0)]
    assert -poles.real / np.abs(poles) == pytest.approx(0.02, rel=1e-4)


@pytest.mark.parametrize("damper", [False, True])
def test_rayleigh_follows_the_parameters_and_takes_no_products(damper, tmp_path, monkeypatch):
    few_fresh_parameters(monkeypatch)
    multiplied, images = set(), Term.images
    monkeypatch.setattr(Term, "images", lambda *a: multiplied.add(a[0]) or images(*a))
    spring, dashpot = np.diag(np.eye(len(K))[4]), damper * TIP @ TIP.T / 10
    problem = pbt_mpi.Problem.mechanical(
        M=[M, (dashpot + spring, "p")],
        D=[(dashpot, "1 / p")] if damper else None,
        K=[K, (spring, "p")],
        **PORTS,
        rayleigh={"alpha": 0.01, "beta": "z * 2"},
        parameters={"p": [0.5, 2], "z": [0.01, 0.05]},
    )
    pbt_mpi.offline(problem, tmp_path / "m.h5", tolerance=1e-6, test_points=2)
    assert len(multiplied) == 4 + damper
    reduced = pbt_mpi.load_model(tmp_path / "m.h5").reduce([0.7, 0.02])
    mass, stiffness = M + 0.7 * (dashpot + spring), K + 0.7 * spring
    damping = 0.01 * mass + 0.04 * stiffness + dashpot / 0.7
    assert reduced.certified
    require_within_figure(reduced, {"M": mass, "D": damping, "K": stiffness} | PORTS, accuracy=1e-5)


def test_rayleigh_in_a_problem_file(tmp_path):
    np.savez(tmp_path / "beam.npz", M=M, K=K, **PORTS)
    lines = [f'{key} = "beam.npz:{key}"' for key in "MKBC"]
    path = tmp_path / "beam.toml"
    path.write_text("\n".join(["[mechanical]", *lines]))
    with pytest.raises(pbt_mpi.InputError, match="lacks D, or rayleigh"):
        pbt_mpi.reduce(path)
    path.write_text("\n".join(["[mechanical]", *lines, "rayleigh = { beta = 0.1 }"]))
    require_within_figure(pbt_mpi.reduce(path), {"M": M, "D": K / 10, "K": K} | PORTS)


@pytest.mark.parametrize(
    "rayleigh, says",
    [
        (0.01, "either alpha and beta"),
        ({}, "either alpha and beta"),
        ({"ratio": 0.01}, "either alpha and beta"),
        ({"alpha": 1, "ratio": 0.01, "at": [1, 2]}, "either alpha and beta"),
        ({"alfa": 1}, "alpha"),
        ({"beta": "q"}, "q"),
        ({"ratio": 0.01, "at": [1]}, "two positive frequencies"),
        ({"ratio": 0.01, "at": [0, 1]}, "two positive frequencies"),
        ({"ratio": 0.01, "at": [1, np.nan]}, "frequency"),
        ({"ratio": 0.01, "at": np.array(2.0)}, "two positive frequencies"),
    ],
)
def test_a_malformed_rayleigh_is_refused(rayleigh, says):
    with pytest.raises(pbt_mpi.InputError, match=f"rayleigh.*{says}"):
        pbt_mpi.Problem.mechanical(M=M, K=K, **PORTS, rayleigh=rayleigh)


def with_multipliers(G):
    extra = (0, G.shape[1])
    stiffness = np.block([[K, G], [G.T, np.zeros((G.shape[1],) * 2)]])
    matrices = {"M": np.pad(M, extra), "D": stiffness / 8, "K": stiffness}
    return matrices | {"B": np.pad(TIP, (extra, (0, 0))), "C": np.pad(TIP.T, ((0, 0), extra))}


def test_multipliers_in_k_become_constraints():
    unit = np.eye(len(K))
    matrices = with_multipliers(np.c_[unit[2], unit[6] - unit[10]])
    facts = pbt_mpi.check(pbt_mpi.Problem.mechanical(**matrices))
    assert (facts["certified"], facts["constraints"]) == (True, 1)
    assert "2 rows of K are Lagrange multipliers" in facts["notes"][0]
    with pytest.raises(pbt_mpi.InputError, match="singular"):
        pbt_mpi.check(pbt_mpi.Problem.mechanical(**with_multipliers(unit[:, [2, 2]])))


@pytest.mark.parametrize("unit", [1.0, 1e3])
@pytest.mark.parametrize("beta", [1e-4, 1e-6, 1e-8])
def test_unknowns_without_mass_creep_far_above_all_resonances(beta, unit):
    one, strain = np.eye(12), np.eye(12) - np.eye(12, k=-1)
    K, M = strain.T @ strain, np.diag(np.arange(12) % 2 == 0) / unit**2
    D, G = 0.02 * unit * M + beta / unit * K, (one[5] - 2 * one[6] + one[9] / 2)[:, None]
    B, C, Cv = one[:, -1:], np.array([one[-1], 0 * one[0]]), np.array([0 * one[0], one[4] / unit])
    reduced = pbt_mpi.reduce(pbt_mpi.Problem.mechanical(M=M, D=D, K=K, B=B, C=C, Cv=Cv, G=G))
    free = scipy.linalg.null_space(G.T)
    for s in 1j * unit / beta * np.array([0.1, 1.0, 3.0]):
        x = free @ np.linalg.solve(free.T @ (s * s * M + s * D + K) @ free, free.T @ B)
        assert reduced.transfer_function(s)[0] == pytest.approx(C[0] @ x, abs=1e-4)


def test_a_reaction_force_as_the_output():
    matrices = with_multipliers(np.eye(len(K))[:, [2]])
    matrices["C"] = np.eye(len(K) + 1)[[-1]]
    require_within_figure(pbt_mpi.reduce(pbt_mpi.Problem.mechanical(**matrices)), matrices)


def test_a_proof_that_says_nothing_gives_way_also_when_resumed(tmp_path, monkeypatch):
    skip_plots(monkeypatch)
    few_fresh_parameters(monkeypatch)
    n, path = 60, tmp_path / "m.h5"
    springs, ends = network(np.ones(n), True), {"B": np.eye(n)[:, [-1]], "C": np.eye(n)[[9]]}
    dampers = np.diag(np.arange(n) % 2 / 4 + 1e-30)
    problem = pbt_mpi.Problem.mechanical(
        M=np.eye(n), D=[(dampers, "c")], K=springs, **ends, parameters={"c": [1, 2]}
    )
    assert pbt_mpi.check(problem)["certified"]
    assert not pbt_mpi.offline(problem, path, test_points=2).describe()["certified"]
    reduced = pbt_mpi.offline(problem, path, resume=True, tolerance=1e-6).reduce([1.5])
    assert "rounding leaves the proved bound too large" in reduced.reason
    matrices = {"M": np.eye(n), "D": 1.5 * dampers, "K": springs} | ends
    require_within_figure(reduced, matrices, accuracy=1e-5)
    heard = []
    options = {"frequencies": (0.1, 3, 10), "activity": heard.append}
    assert pbt_mpi.verify(problem, path, tmp_path / "report", **options)["within_bound"]
    assert sum(event["phases"] == ["measuring", "factorization"] for event in heard) >= 10


def test_barely_damped_modes_are_named_early_and_the_advice_works(tmp_path):
    """The lighter half of a chain rings above all that the heavy half passes to the damper."""
    n, steps = 120, []
    matrices = {"M": np.diag(np.repeat([1.0, 0.2], n // 2)), "K": network(np.ones(n), True)}
    matrices |= {"D": np.diag(np.eye(n)[1]), "B": np.eye(n)[:, [-1]], "C": np.eye(n)[[-2]]}
    matrices["D"] += 1e-10 * np.diag(np.arange(n) > n // 2)
    problem = pbt_mpi.Problem.mechanical(**matrices)
    with pytest.raises(pbt_mpi.NumericalError, match="barely damped") as refusal:
        pbt_mpi.offline(problem, tmp_path / "m.h5", tolerance=1e-7, progress=steps.append)
    message = str(refusal.value)
    assert len(steps) < 12
    natural = scipy.linalg.eigvalsh(matrices["K"], matrices["M"]) ** 0.5
    first = float(re.search(r"ω = ([\d.]+)", message)[1])
    assert first > 2 and np.abs(natural / first - 1).min() < 1e-3

    high = float(re.search(r"--band 0,([\d.]+)", message)[1])
    reduced = pbt_mpi.reduce(problem, band=(0, high))
    require_within_figure(reduced, matrices, np.linspace(0.01, high, 20))
    ratio, *at = map(float, re.search(r"ratio = (.*), at = \[(.*), (.*)\]", message).groups())
    damped = pbt_mpi.Problem.mechanical(**matrices, rayleigh={"ratio": ratio, "at": at})
    reduced = pbt_mpi.reduce(damped)
    assert reduced.certified and reduced.error_bound < 1e-4 * reduced.details["norm"]


@pytest.mark.parametrize("ranks", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_every_kind_on_several_ranks(ranks):
    run_checks(Path(__file__).with_name("drawn_structures.py"), 1, 1, ranks=ranks)
