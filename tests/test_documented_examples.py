"""The programs of docs/examples.md, checked against dense solves."""

import re

import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from mpi_run import ROOT

from pbt_mpi.examples.chain import chain_matrices


@pytest.fixture
def run_example(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "examples.md").read_text(encoding="utf-8")
    programs = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    assert len(programs) == 2

    def run(number):
        names = {"__name__": "__main__"}
        exec(compile(programs[number], "examples.md", "exec"), names)
        return names

    return run


def test_the_finite_element_flow_is_reduced_within_its_bound(run_example):
    skfem = pytest.importorskip("skfem")
    page = run_example(0)
    reduced, inner, velocity = page["reduced"], page["inner"], page["velocity"]
    free = scipy.linalg.null_space(page["gradient"][inner].toarray().T)
    kernel = np.eye(velocity.N)[:, inner] @ free
    E, K = (
        kernel.T @ (X @ kernel) for X in (page["mass"], 0.7 * page["left"] + 1.6 * page["right"])
    )
    b, c = (skfem.asm(page[name], velocity) @ kernel for name in ("stirring", "sensor"))
    points = 1j * np.r_[0, np.geomspace(1, 1e5, 16)]
    full = np.array([c @ np.linalg.solve(s * E + K, b) for s in points])

    assert reduced.certified and reduced.order < 15
    error = np.abs(full - reduced.transfer_function(points).ravel()).max()
    assert error <= reduced.error_bound <= 1e-8 < 1e-4 * abs(full[0])


def test_the_tuned_dampers_are_optimal_for_the_full_chain(run_example):
    best, chain = run_example(1)["best"], chain_matrices(10)
    free = scipy.linalg.null_space(chain["G"].toarray().T)
    identity, b = np.eye(free.shape[1]), free.T @ chain["B"]

    def h2_norm(mu):
        D = 0.01 * chain["M"] + 0.02 * chain["K"] + chain["F4"]
        D = D + sum(value * chain[f"F{k}"] for k, value in enumerate(mu, 1))
        A = np.block([[0 * identity, identity], [-free.T @ (X @ free) for X in (chain["K"], D)]])
        B, Ct = np.vstack([0 * b, b]), np.vstack([b, 0 * b])
        return np.sqrt((Ct.T @ scipy.linalg.solve_continuous_lyapunov(A, -B @ B.T) @ Ct).item())

    direct = scipy.optimize.minimize(
        lambda mu: h2_norm(mu) + mu.sum() / 2, [0.8] * 3, bounds=[(0.1, 1)] * 3
    )
    assert best.success and 0.2 < best.x[2] < 0.9
    assert best.fun == pytest.approx(direct.fun, rel=1e-6)
    assert best.x == pytest.approx(direct.x, abs=1e-3)
