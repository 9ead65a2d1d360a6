"""A good basis is never thrown away, and nothing wrong gets through."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from model_families import resonators
from sample_systems import Sample, convection, ode, require_close

import pbt_mpi
from pbt_mpi import NumericalError, Problem
from pbt_mpi.cli.progress import Activity
from pbt_mpi.greedy import stalls
from pbt_mpi.projections.estimated import indicators

FLOW = convection(40, 30.0)
FLOW = FLOW.replace(A=(FLOW["A"], convection(40, 45.0)["A"] - FLOW["A"]))
FREQUENCIES = np.geomspace(1e-1, 1e5, 50)


def rod(n):
    return (n + 1) ** 2 * sp.diags([1.0, -2.0, 1.0], [-1, 0, 1], (n, n))


def test_the_default_tolerance_gives_a_model_and_a_chosen_one_a_failure(tmp_path):
    problem, path = pbt_mpi.example("stokes-regions", tmp_path, 8), tmp_path / "model.h5"
    problem.write_text(problem.read_text().replace("tolerance = 1e-4", ""))
    with pytest.raises(NumericalError, match="--max-steps"):
        pbt_mpi.offline(problem, path, max_steps=3, tolerance=1e-4)
    facts = pbt_mpi.offline(problem, path, max_steps=3).describe()
    assert "was not reached" in facts["warnings"][0]
    assert 0 < facts["measured_error"] <= facts["estimate"] > 1e-4
    reduced = pbt_mpi.online(path, [0.6, 1.4, 0.9, 1.2])
    assert reduced.certified and reduced.details["warnings"] == facts["warnings"]


def test_a_model_that_nothing_supports_is_refused_with_the_flag_that_helps(monkeypatch, tmp_path):
    monkeypatch.setattr(stalls, "_LARGEST_USELESS_BASIS", 40)
    with pytest.raises(NumericalError, match="resonances.*--band.*reduce") as refusal:
        pbt_mpi.offline(Problem.system(**resonators(200, damping=1e-4)), tmp_path / "model.h5")
    assert "unstable" not in str(refusal.value)


def test_the_floor_is_shown_where_the_basis_is_complete():
    steps = []
    reduced = pbt_mpi.reduce(ode(n=4).problem(), progress=steps.append)
    floor = reduced.details["rounding_error"] / reduced.details["norm"]
    assert floor / 100 < steps[-1]["estimate"] < 1e-10


@pytest.mark.parametrize("blindness", [1.0, 1e-5])
def test_full_solves_correct_an_indicator_that_sees_too_little(blindness, tmp_path, monkeypatch):
    monkeypatch.setattr(indicators, "_RESOLVENT_MARGIN", 4 * blindness)
    pbt_mpi.offline(FLOW.problem(), tmp_path / "model.h5", test_points=3)
    for p in (0.2, 0.9):
        reduced = pbt_mpi.online(tmp_path / "model.h5", p)
        require_close(reduced, FLOW, p, 1e-4, FREQUENCIES)
        assert reduced.details["measured_samples"] >= 6
        assert reduced.error_bound >= 9 * reduced.details["measured_error"] > 0


def test_an_indicator_that_sees_too_much_does_not_cost_the_model(monkeypatch):
    monkeypatch.setattr(indicators, "_RESOLVENT_MARGIN", 1e30)
    sample = convection(40, 30.0)
    reduced = pbt_mpi.reduce(sample.problem())
    require_close(reduced, sample, frequencies=FREQUENCIES)
    assert reduced.error_bound < 1e-6 * reduced.details["norm"]


def test_a_positive_ritz_value_of_a_symmetric_pencil_is_refused(tmp_path):
    heating = sp.diags((np.arange(80) > 60) * 1.0)
    ports = {"B": np.eye(80, 1), "C": np.eye(1, 80)}
    problem = Problem.system(A=[rod(80), (heating, "p")], **ports, parameters={"p": [0, 10]})
    model = pbt_mpi.offline(problem, tmp_path / "model.h5", test_points=3)
    assert np.linalg.eigvalsh((rod(80) + 2e3 * heating).toarray())[-1] > 0
    with pytest.raises(NumericalError, match="unstable at p=2000"):
        model.reduce(2e3, extrapolate=True)


@pytest.mark.parametrize(("growth", "frequency"), [(1.0, 300.0), (50.0, 2e4), (4e3, 0.0)])
def test_a_weak_unstable_mode_far_from_the_origin_is_found(growth, frequency):
    A = sp.block_diag([rod(400), [[growth, frequency], [-frequency, growth]]])
    port = np.r_[np.ones(400), 1e-4, 0][:, None]
    with pytest.raises(NumericalError, match=f"unstable.*eigenvalue .?{growth:g}"):
        pbt_mpi.check(Problem.system(A=A, B=port, C=port.T))


def test_a_companion_form_is_reduced():
    rates = np.geomspace(0.05, 1, 16)
    A = scipy.linalg.companion(np.poly(-rates))
    C = np.polyder(np.poly(-rates))[None]
    reduced = pbt_mpi.reduce(Sample(A=A, B=np.eye(16, 1), C=C).problem())
    s = 1j * np.geomspace(1e-3, 1e2, 30)
    exact = (1 / (s[:, None] + rates)).sum(axis=1)
    assert np.abs(reduced.transfer_function(s)[:, 0, 0] - exact).max() < 1e-6 * abs(exact[0])


def test_a_checkpoint_is_set_aside_and_a_resumed_run_says_so(tmp_path):
    problem, path = pbt_mpi.example("stokes-regions", tmp_path, 6), tmp_path / "model.h5"
    events = []
    for _ in range(2):
        with pytest.raises(pbt_mpi.StoppedAtCheckpoint):
            pbt_mpi.offline(problem, path, should_stop=lambda: True, activity=events.append)
    (note,) = [event["note"] for event in events if "note" in event]
    assert "model.h5.old-1.checkpoint" in note
    assert pbt_mpi.info(tmp_path / "model.h5.old-1.checkpoint")["steps"] == 1
    facts = pbt_mpi.offline(problem, path, resume=True, tolerance=0.1).describe()
    assert "resumed from" in facts["notes"][-1]
    total = facts["timings"].pop("total")
    assert facts["timings"]["earlier_runs"] > 0
    assert total == pytest.approx(sum(facts["timings"].values()))


@pytest.mark.parametrize(("terminal", "count"), [(False, 4), (True, 29)])
def test_the_phases_of_a_long_run_are_shown(terminal, count):
    lines = []
    console = type("Console", (), {"in_terminal": terminal, "status": staticmethod(lines.append)})
    activity = Activity(console)
    for second in range(30):
        activity(
            {"phases": ["analysis" if second < 25 else "adi", "factorization"], "seconds": second}
        )
    assert len(lines) == count
    assert "examining the system, factorisation 2" in lines[0]
    assert "taking a snapshot" in lines[-1]
