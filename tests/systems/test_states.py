"""--states and the time simulation, against dense solves of the full system."""

import json
import shutil
from dataclasses import replace

import numpy as np
import pytest
import sample_systems as samples
import scipy.signal
import state_cases
from mpi_run import ROOT, run_checks, run_python
from shortcuts import few_fresh_parameters

import pbt_mpi
from pbt_mpi.server.tasks import Task, perform

N = 40
T = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
MASS = np.eye(N) - T / 6
ROD = samples.Sample(E=MASS, A=(-T, -MASS / 10), B=np.eye(N, 1), C=np.eye(N)[[0, 7, 25]])


@pytest.fixture(scope="module")
def rod(tmp_path_factory):
    path = tmp_path_factory.mktemp("states") / "rod.h5"
    pbt_mpi.offline(ROD.problem(), path, tolerance=1e-10, test_points=5)
    return path


@pytest.mark.parametrize("name", state_cases.CASES)
def test_each_structure_gives_the_users_states(name, tmp_path, monkeypatch):
    few_fresh_parameters(monkeypatch)
    state_cases.require_both_steps(name, tmp_path)


def test_two_ranks_agree(tmp_path):
    run_checks(state_cases.__file__, tmp_path, "mechanical", "index 1", ranks=2)


def test_matching_the_gain_gives_the_whole_steady_state(rod):
    _, A, B, C = ROD.pencil(0.5)
    reduced = pbt_mpi.online(rod, 0.5, order=3, match_dc=True, states=True)
    assert state_cases.reduced_states(reduced, 0) == pytest.approx(-np.linalg.solve(A, B), abs=1e-5)
    assert np.allclose(reduced.W.T @ reduced.V, np.eye(3)) and np.allclose(C @ reduced.F, reduced.D)


def test_states_survive_the_poles_that_a_band_lets_go():
    # So far from normal, the projection has unstable poles outside the band.
    rng = np.random.default_rng(0)
    X, B, C = (rng.standard_normal(shape) for shape in ((60, 60), (60, 1), (1, 60)))
    A = X @ np.diag(-np.geomspace(1, 300, 60)) @ np.linalg.inv(X)
    problem = pbt_mpi.Problem.system(A=A, B=B, C=C)
    reduced = pbt_mpi.reduce(problem, band=(0.1, 1.0), rtol=1e-6, states=True)
    exact = np.linalg.solve(0.5j * np.eye(60) - A, B)
    error = state_cases.reduced_states(reduced, 0.5j) - exact
    assert np.linalg.norm(error) <= 1e-3 * np.linalg.norm(exact)
    assert np.allclose(reduced.W.T @ reduced.V, np.eye(reduced.order))


def test_the_simulation_follows_the_full_system_from_its_own_initial_state(rod):
    E, A, B, C = ROD.pencil(0.5)
    times, start = np.linspace(0, 30, 301), np.exp(-np.arange(N) / 4)
    u = np.abs(np.sin(times))
    full = np.linalg.solve(E, A), np.linalg.solve(E, B), C, np.zeros((3, 1))
    _, outputs, states = scipy.signal.lsim(full, u, times, start)
    reduced = pbt_mpi.online(rod, 0.5, rtol=1e-10, states=True)
    assert reduced.order < N / 1.5
    run = reduced.simulate(times, u, start)
    assert np.abs(run.outputs - outputs).max() < 1e-4
    assert np.abs(run.states() - states).max() < 1e-3
    assert run.states(rows=[3, 9], at=-1) == pytest.approx(run.states()[-1, [3, 9]])
    assert np.allclose(reduced.simulate(times, u, reduced.W.T @ start).outputs, run.outputs)


def test_a_ramp_is_exact_on_uneven_steps_with_the_polynomial_part():
    # Long after the start, the response to u = t is G(0) t + G′(0).
    sample, times = samples.stokes(), np.r_[0, np.geomspace(1e-3, 100, 30)]
    E, A, B, C = sample.pencil()
    steady = -np.linalg.solve(A, B[:, 0])
    exact = 100 * steady + np.linalg.solve(A, E @ steady)
    reduced = pbt_mpi.reduce(sample.problem(), rtol=1e-13, states=True)
    run = reduced.simulate(times, lambda t: [t, 0])
    assert reduced.algebraic_states and run.outputs[-1] == pytest.approx(C @ exact, rel=1e-8)
    assert run.states(at=-1) == pytest.approx(exact[:12], rel=1e-8)


@pytest.mark.parametrize(
    "arguments, cause",
    [
        (([0, 1, 1],), "rise"),
        (([0, 1], np.ones(3)), "u has the shape"),
        (([0, 1], 1j), "finite real"),
        (([0, 1], 1, np.ones(N)), "needs --states"),
    ],
)
def test_a_wrong_simulation_is_refused(rod, arguments, cause):
    with pytest.raises(pbt_mpi.InputError, match=cause):
        pbt_mpi.online(rod, 0.5).simulate(*arguments)


@pytest.mark.parametrize("ending", ["h5", "mat", "npz"])
@pytest.mark.parametrize("dof", [2, "TEMP"])
def test_files_hold_states_and_labels(rod, tmp_path, ending, dof):
    reduced = pbt_mpi.online(rod, 0.5, states=True)
    reduced = replace(reduced, nodes=np.arange(N) + 7, dofs=np.full(N, dof))
    reduced.save(tmp_path / f"rom.{ending}")
    loaded = pbt_mpi.load_reduced(tmp_path / f"rom.{ending}")
    for name in ("V", "W", "F", "nodes", "dofs"):
        found, saved = getattr(loaded, name), getattr(reduced, name)
        assert np.array_equal(found, saved) and found.dtype.kind == saved.dtype.kind


def test_labels_come_from_the_export_and_online_needs_no_mpi(tmp_path):
    (tmp_path / "K.mtx").write_text("10,1, 10,1, 6.0e+00\n10,1, 3,2, -2.0e+00\n3,2, 3,2, 5.0e+00")
    ports = "B = { node = 10, dof = 1 }\nC = { node = 3, dof = 2 }\n"
    matrices = "".join(f'{key} = "K.mtx"\n' for key in "MDK")
    (tmp_path / "p.toml").write_text(f"[mechanical]\n{matrices}{ports}")
    pbt_mpi.offline(tmp_path / "p.toml", tmp_path / "m.h5")
    script = (
        "import sys; sys.modules.update(mpi4py=None, petsc4py=None)\n"
        "from pbt_mpi.cli.main import main; main('online m.h5 --states -o rom.npz'.split())"
    )
    assert "covers outputs, not states" in run_python("-c", script, cwd=tmp_path).stdout
    reduced = pbt_mpi.load_reduced(tmp_path / "rom.npz")
    assert reduced.nodes.tolist() == [3, 10, 3, 10] and reduced.dofs.tolist() == [2, 1, 2, 1]


def test_tables_and_the_server_give_states(rod, tmp_path):
    (tmp_path / "t.csv").write_text("p\n0.1\n0.9\n")
    pbt_mpi.online(rod, table=tmp_path / "t.csv", output=tmp_path, states=True)
    expected = pbt_mpi.online(rod, 0.9, states=True).V
    assert np.allclose(pbt_mpi.load_reduced(tmp_path / "rom-0002.h5").V, expected)
    answer = perform(pbt_mpi.load_model(rod), Task({"mu": [0.9], "states": True}))
    assert np.allclose(json.loads(answer.body)["V"], expected)
    with pytest.raises(pbt_mpi.InputError, match="without room for --states"):
        pbt_mpi.online(rod, 0.5, output=tmp_path / "rom.mtx", states=True)


def test_a_model_of_format_1_gains_states_by_resuming(tmp_path):
    folder = shutil.copytree(ROOT / "tests/release/stored/1/ode", tmp_path / "ode")
    old = pbt_mpi.load_model(folder / "model.h5")
    with pytest.raises(pbt_mpi.InputError, match="offline with --resume"):
        old.reduce(old.domain.center, states=True)
    new = pbt_mpi.offline(folder / "problem.toml", folder / "model.h5", resume=True)
    reduced = new.reduce(new.domain.center, states=True)
    assert np.allclose(reduced.W.T @ reduced.V, np.eye(reduced.order))
    with pytest.raises(pbt_mpi.InputError, match="has changed"):
        old.reduce(old.domain.center, states=True)
