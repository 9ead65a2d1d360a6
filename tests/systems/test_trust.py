"""Ordinary inputs on which a model and its error figure could be wrong together."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from drawn_systems import beam, gains, network, response
from exact_reference import ExactSystem, exact, exact_error
from sample_systems import Sample, convection, ode, require_close, stokes, weierstrass
from shortcuts import skip_plots

import pbt_mpi
from pbt_mpi import NumericalError, Problem

ENDS = {"B": np.eye(8, 1), "C": np.eye(1, 8, 7)}


def relative_error(reduced, matrices, omega):
    found = response({key: np.longdouble(X) for key, X in matrices.items()}, omega)[0]
    return gains(reduced.transfer_function(1j * omega) - found).max() / gains(found).max()


def to_digits(X, digits):
    return np.vectorize(lambda value: float(f"{value:.{digits - 1}e}"))(X)


@pytest.mark.parametrize("rate", [2.0**-24, 1.0, 2.0**24])
@pytest.mark.parametrize("damping", [0.0, 1 / 16])
@pytest.mark.parametrize("grounded", [False, True])
def test_free_and_undamped_chains_are_right_in_any_unit_of_time(rate, damping, grounded):
    K = network(np.ones(8), grounded)
    matrices = {"M": np.eye(8), "D": damping * rate * K, "K": rate**2 * K} | ENDS
    reduced = pbt_mpi.reduce(Problem.mechanical(**matrices), unstable="keep")
    assert relative_error(reduced, matrices, rate * np.geomspace(0.11, 30, 40)) < 1e-8
    assert reduced.details.get("axis_clearance", 0) < 0.1 * rate


def test_a_long_free_chain_is_right_down_to_its_first_mode():
    n = 400
    K, ends = sp.csr_matrix(network(np.ones(n), False)), np.eye(n)[:, [0, -1]]
    problem = Problem.mechanical(M=sp.identity(n), D=(K, 20), K=K, B=ends[:, 0], C=ends[:, 1])
    reduced, omega = pbt_mpi.reduce(problem, unstable="keep"), np.geomspace(3e-3, 1, 12)
    solve = sp.linalg.spsolve
    found = [solve(K * (1 + 20j * w) - w**2 * sp.identity(n), ends[:, 0])[-1] for w in omega]
    error = np.abs(reduced.transfer_function(1j * omega).ravel() - found).max()
    assert error <= reduced.error_bound <= 1e-4 * np.abs(found).max()
    assert reduced.details["axis_clearance"] < omega[0]


def test_a_free_undamped_beam_is_evaluated_right_at_many_points():
    M, K = beam(np.random.default_rng(0), 5, True)
    matrices = {"M": M, "D": 0 * M, "K": K, "B": np.eye(12, 1), "C": np.eye(1, 12)}
    reduced = pbt_mpi.reduce(Problem.mechanical(**matrices), unstable="keep")
    assert relative_error(reduced, matrices, np.geomspace(0.4, 1e3, 50)) < 1e-6


def test_a_stable_structure_of_eight_decades_is_not_called_unstable():
    rng = np.random.default_rng(3)
    K = network(10 ** rng.uniform(-4, 4, 8), True)
    matrices = {
        "M": np.diag(10 ** rng.uniform(-2, 2, 8)),
        "D": 1e-3 * np.diag(K.diagonal()),
        "K": K,
    }
    order = rng.permutation(16)
    E, A, B, C = Sample(**matrices, **ENDS).pencil()
    reduced = pbt_mpi.reduce(Problem.system(E=E[order], A=A[order], B=B[order], C=C))
    assert relative_error(reduced, matrices | ENDS, np.geomspace(1e-4, 1e3, 60)) < 1e-5


@pytest.mark.parametrize("digits", [7, 10])
@pytest.mark.parametrize("seed", range(3))
def test_a_mass_that_is_singular_to_its_digits_is_singular(digits, seed):
    rng = np.random.default_rng(seed)
    K, tip = beam(rng, 10, False)[1], np.eye(20, 1, -18)
    arms = np.column_stack([np.ones(10), rng.uniform(0.2, 0.5, 10)])
    M = scipy.linalg.block_diag(*(np.pi * np.outer(arm, arm) for arm in arms))
    written = to_digits(M, digits)
    problem = Problem.mechanical(M=written, D=[(written, 1e-3), (K, 0.3)], K=K, B=tip, C=tip.T)
    clean = {"M": M, "D": 1e-3 * M + 0.3 * K, "K": K, "B": tip, "C": tip.T}
    error = relative_error(pbt_mpi.reduce(problem), clean, np.geomspace(1e-3, 1e3, 40))
    assert error < 1e-7 + 10.0 ** (3 - digits)


@pytest.mark.parametrize("seed", range(4))
def test_a_stiffness_that_is_singular_to_its_digits_is_free(seed):
    (M, K), tip = beam(np.random.default_rng(seed), 6, True), np.eye(14, 1)
    clean = {"M": M, "D": 0.01 * M + 0.01 * K, "K": K, "B": tip, "C": tip.T}
    problem = Problem.mechanical(**clean | {"K": to_digits(K, 10)})
    with pytest.raises(NumericalError, match="singular to the digits of its entries"):
        pbt_mpi.reduce(problem)
    reduced = pbt_mpi.reduce(problem, unstable="keep")
    assert relative_error(reduced, clean, np.geomspace(0.3, 1e3, 40)) < 1e-4


def test_long_exact_entries_are_not_taken_for_few_digits():
    A = -network(np.array([1, 1e8, 1, 1, 1e8, 1, 2, 1]), True)
    assert pbt_mpi.reduce(Problem.system(A=A, **ENDS)).certified


def test_a_spring_that_vanishes_inside_the_domain_is_not_taken_for_a_penalty(tmp_path):
    A, spring = -network(np.ones(4), True), -np.diag([0, 1.0, 0, 0])
    ports = {"B": np.eye(4, 1, -3), "C": np.eye(1, 4, 3)}
    terms = {"A": [A, (spring, "1e15 * (a - 1.1)^2")], "parameters": {"a": (0.5, 2)}}
    with pytest.raises(NumericalError, match="penalty"):
        pbt_mpi.offline(Problem.system(**terms, **ports), tmp_path / "model.h5").reduce(1.1)


@pytest.mark.parametrize("proved", [True, False])
def test_a_fast_mode_inside_the_band_stays(proved):
    K = np.array([[2.0, -1, 0], [-1 + 0.1 * (not proved), 1, 0], [0, 0, 4e10]])
    ports = {"B": np.array([[0.0], [1], [1]]), "Cv": np.array([[0.0, 1, 1]])}
    matrices = {"M": np.eye(3), "D": np.diag([0.02, 0.02, 4e3]), "K": K} | ports
    reduced = pbt_mpi.reduce(Problem.mechanical(**matrices), band=(1e5, 3e5))
    assert relative_error(reduced, matrices, np.linspace(1e5, 3e5, 21)) < 1e-6


def test_a_fast_growing_mode_is_no_penalty():
    A = np.diag(np.r_[-np.geomspace(1, 100, 7), 1e10])
    with pytest.raises(NumericalError, match="unstable"):
        pbt_mpi.reduce(Problem.system(A=A, B=np.ones(8), C=np.ones(8)))


@pytest.mark.parametrize("seed", range(4))
def test_a_transpose_that_is_nearly_one_is_charged(seed):
    sample, rng = stokes(seed, n=8, q=2), np.random.default_rng(seed)
    sample["G"][:, 1] = sample["G"][:, 0] + 1e-4 * sample["G"][:, 1]
    E, A, B, C = sample.replace(B2=0 * sample["B2"]).pencil()
    A[8:, :8] *= 1 + 8e-14 * rng.choice([-1, 1], (2, 8))
    reduced = pbt_mpi.reduce(Problem.system(E=E, A=A, B=B, C=C), rtol=1e-12)
    system = ExactSystem({key: exact(X) for key, X in zip("EABC", (E, A, B, C), strict=True)})
    assert exact_error(system, reduced, np.geomspace(1e-2, 1e2, 9)) <= reduced.error_bound
    assert reduced.details["measured_samples"]


def test_the_last_bit_of_a_large_feedthrough_is_charged(tmp_path):
    large, sample = np.full((3, 2), 1e9 / 3), ode()
    problem = Problem.system(**sample.matrices, D=(large, "p"), parameters={"p": (0.1, 1)})
    reduced = pbt_mpi.offline(problem, tmp_path / "model.h5", tolerance=1e-10).reduce(0.7, rtol=0)
    lost = exact(reduced.D) - exact(large) * exact(0.7)
    assert 0 < np.linalg.norm(lost.astype(float), 2) <= reduced.error_bound


def test_a_band_below_all_poles_of_an_improper_system():
    E = scipy.linalg.block_diag(np.eye(2), np.eye(3, k=1))
    A = scipy.linalg.block_diag([[-3e5, 1e5], [1e5, -2e5]], np.eye(3))
    matrices = {"E": E, "A": A, "B": np.c_[[1e5, 0, 0, 0, 1]], "C": np.array([[0.0, 1, 1, 0, 0]])}
    reduced = pbt_mpi.reduce(Problem.system(**matrices), band=(0, 1))
    assert relative_error(reduced, matrices, np.geomspace(1e-3, 1, 9)) < 1e-9


@pytest.mark.parametrize("sample", [ode(), weierstrass(0, 2)])
def test_an_endless_band_is_the_whole_axis(sample):
    require_close(pbt_mpi.reduce(sample.problem(), band=(0, 1e200)), sample)


@pytest.mark.parametrize("cut", [{}, {"relative_error": 1e-3}])
def test_a_response_that_vanishes_in_a_band_has_no_states(cut):
    problem = Problem.system(A=-np.diag([1.0, 2]), B=np.eye(2, 1), C=np.eye(1, 2, 1))
    assert pbt_mpi.reduce(problem, band=(0, 10), **cut).order == 0


def test_a_shorted_source_leaves_the_projection_regular(tmp_path):
    """Its current acts only on a voltage that is always zero."""
    source, load = np.eye(6, 1, -5), -np.diag([0, 1.0, 1, 0, 0, 0, 0])
    A = np.block([[-network(np.arange(1.0, 7), True), -source], [source.T, np.zeros((1, 1))]])
    E = np.diag([1.0, 2, 0, 1, 3, 0, 0])
    sample = Sample(E=E, A=(A, load), B=np.eye(7, 1), C=np.eye(1, 7, 3))
    model = pbt_mpi.offline(sample.problem(), tmp_path / "model.h5")
    assert model.describe()["structure"] == "passive pencil"
    require_close(model.reduce(0.3), sample, 0.3, accuracy=1e-4)


@pytest.mark.parametrize("command", ["reduce", "offline"])
def test_a_fault_in_the_clean_up_cannot_hide(command, monkeypatch, tmp_path):
    """Here a scaling loses a thousandth of the input."""
    from pbt_mpi.systems.preparation import scaling

    scaled, sample = scaling.equilibrated, convection(20, 10.0)
    monkeypatch.setattr(
        scaling, "equilibrated", lambda *given: scaled(*given).changed(B=lambda B: B * 0.999)
    )
    if command == "reduce":
        reduced = pbt_mpi.reduce(sample.problem())
    else:
        reduced = pbt_mpi.offline(sample.problem(), tmp_path / "model.h5").reduce()
    require_close(reduced, sample, accuracy=2e-3)
    assert command == "reduce" or "not reached" in reduced.details["warnings"][0]


def test_verify_looks_where_the_problem_has_its_dynamics(monkeypatch, tmp_path):
    skip_plots(monkeypatch)
    fast = pbt_mpi.reduce(Problem.system(A=-np.eye(1), B=np.ones(1), C=np.ones(1)))
    with_slow = Problem.system(A=-np.diag([1e-13, 1]), B=np.array([1e-19, 1]), C=np.ones(2))
    with pytest.raises(NumericalError, match="does not hold"):
        pbt_mpi.verify(with_slow, fast, tmp_path)


@pytest.mark.parametrize(("name", "size"), [("B", 1e-170), ("C", 1e-170), ("B", 1e170)])
def test_a_port_whose_squares_leave_double_precision_is_refused(name, size):
    ports = {"B": np.ones(3), "C": np.ones(3)} | {name: np.full(3, size)}
    with pytest.raises(pbt_mpi.InputError, match=f"entry of {name} .* other units"):
        pbt_mpi.reduce(pbt_mpi.Problem.system(A=-np.diag([1.0, 2.0, 3.0]), **ports))
