"""Awkward systems are reduced like clean ones, and impossible ones are refused with the cause."""

import numpy as np
import pytest
import scipy.linalg
from sample_systems import (
    Sample,
    convection,
    index1,
    mechanical,
    ode,
    penzl,
    require_close,
    rescaled,
    stokes,
    weierstrass,
)

import pbt_mpi
from pbt_mpi import InputError, NumericalError

STRUCTURES = {
    "ode": ode(),
    "stokes": stokes(improper=False),
    "mechanical": mechanical(),
    "index 1": index1(),
    "general": weierstrass(0, 1),
}


def reduce(sample, **options):
    return pbt_mpi.reduce(sample.problem(), **options)


@pytest.mark.parametrize("seed", range(4))
def test_index_1_in_any_order(seed):
    reduced = reduce(index1(seed))
    assert reduced.details["structure"] == "index 1"
    require_close(reduced, index1(seed))


@pytest.mark.parametrize("shuffled", ["alike", "apart"])
def test_stokes_pencil_in_any_order(shuffled):
    (E, A, B, C), rng = stokes().pencil(), np.random.default_rng(0)
    rows = rng.permutation(len(A))
    columns = rows if shuffled == "alike" else rng.permutation(len(A))
    both = np.ix_(rows, columns)
    reduced = reduce(Sample(E=E[both], A=A[both], B=B[rows], C=C[:, columns]))
    require_close(reduced, stokes())
    assert reduced.certified or shuffled == "apart"


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_the_estimate_covers_the_error_without_dissipativity(tolerance, tmp_path):
    sample = convection()
    sample = sample.replace(A=(sample["A"], convection(speed=90)["A"] - sample["A"]))
    model = pbt_mpi.offline(sample.problem(), tmp_path / "m.h5", tolerance=tolerance, test_points=4)
    for p in (0.1, 0.55, 0.9):
        reduced = model.reduce([p])
        assert not reduced.certified
        assert "dissipativ" in reduced.reason
        require_close(reduced, sample, p, tolerance, np.geomspace(1e-1, 1e5, 60))


@pytest.mark.parametrize("constraints", [0, 2])
@pytest.mark.parametrize("gamma", ["sharp", "paper", 0.01])
def test_each_gamma_gives_a_certified_model(gamma, constraints):
    sample = mechanical(q=constraints)
    reduced = reduce(sample, gamma=gamma)
    assert reduced.certified
    require_close(reduced, sample)


def test_gammas_match_their_formulas(tmp_path):
    sample = mechanical(q=0)
    M, D, K = (sample[key] for key in "MDK")
    m, d, k = (np.linalg.eigvalsh(X) for X in (M, D, K))
    expected = {
        "sharp": scipy.linalg.eigvalsh(D, M + D @ np.linalg.solve(K, D) / 4)[0] / 2,
        "paper": d[0] / (m[-1] + d[-1] ** 2 / k[0] / 4) / 2,
    }
    for gamma, value in expected.items():
        model = pbt_mpi.offline(sample.problem(), tmp_path / "m.h5", gamma=gamma)
        assert model.describe()["gamma"] == pytest.approx(value, rel=0.05)


def test_too_large_a_gamma_is_refused():
    with pytest.raises(InputError, match="no dissipative form"):
        reduce(mechanical(), gamma=50.0)


@pytest.mark.parametrize("varying", ["MDK", "G"])
def test_parametric_mechanical_systems(varying, tmp_path):
    sample, slopes = mechanical(), mechanical(1)
    sample = sample.replace(**{key: (sample[key], slopes[key] / 3) for key in varying})
    pbt_mpi.offline(sample.problem(), tmp_path / "m.h5", tolerance=1e-7, test_points=3)
    reduced = pbt_mpi.load_model(tmp_path / "m.h5").reduce([0.8])
    assert reduced.certified
    require_close(reduced, sample, 0.8)


@pytest.mark.parametrize("constraints", [0, 2])
def test_damping_that_allows_no_gamma(constraints):
    sample, D = mechanical(q=constraints), np.diag([1.0, 2, 1, 0, 0, 0, 0])
    reduced = reduce(sample.replace(D=D))
    assert not reduced.certified
    assert reduced.reason == "D is not positive definite"
    require_close(reduced, sample.replace(D=D))


@pytest.mark.parametrize("unit", [1e-8, 1e8])
def test_gyroscopic_damping_in_any_unit_of_time(unit):
    sample = mechanical().replace(D=mechanical()["D"] + np.triu(np.ones((7, 7)), 1) / 50)
    sample = sample.replace(M=unit**2 * sample["M"], D=unit * sample["D"])
    require_close(reduce(sample), sample, frequencies=np.geomspace(1e-2, 10, 30) / unit)


@pytest.mark.parametrize("constraints", [0, 2])
def test_massless_nodes(constraints):
    sample = mechanical(q=constraints).replace(M=np.diag([1.0, 1, 1, 1, 1, 0, 0]))
    require_close(reduce(sample), sample)


def test_constraints_that_leave_no_freedom():
    require_close(reduce(stokes(n=3, q=3)), stokes(n=3, q=3))
    assert abs(reduce(mechanical(n=2, q=2)).transfer_function(1j)).max() < 1e-12


@pytest.mark.parametrize("mass, rate", [(1, 1), (0, 1), (1, -1), (0, -1e30)])
def test_dirichlet_rows_keep_the_certificate(mass, rate):
    E, A, B, C = (X.copy() for X in ode().pencil())
    inner = Sample(E=E[2:, 2:], A=A[2:, 2:], B=B[2:], C=C[:, 2:])
    E[:2], A[:2], B[:2] = mass * np.eye(2, 12), rate * np.eye(2, 12), 0
    reduced = reduce(Sample(E=E, A=A, B=B, C=C))
    assert reduced.certified
    require_close(reduced, inner)


@pytest.mark.parametrize("whole", [False, True])
def test_a_constant_pressure_is_fixed(whole):
    clean = stokes(improper=False)
    sample = clean.replace(G=np.c_[clean["G"], -clean["G"].sum(axis=1)])
    reduced = reduce(sample.whole() if whole else sample)
    assert reduced.certified
    require_close(reduced, clean)
    with pytest.raises(InputError, match="constant pressure"):
        reduce(sample.replace(C2=np.ones((3, 4))))


@pytest.mark.parametrize("name, keys", [("ode", "E"), ("stokes", "E"), ("mechanical", "MDK")])
def test_symmetry_to_rounding_keeps_the_certificate(name, keys):
    sample, rng = STRUCTURES[name], np.random.default_rng(0)
    noisy = {k: sample[k] * (1 + 1e-15 * rng.standard_normal(sample[k].shape)) for k in keys}
    reduced = reduce(sample.replace(**noisy))
    assert reduced.certified
    require_close(reduced, sample)


@pytest.mark.parametrize("name", STRUCTURES)
def test_zero_and_repeated_columns(name):
    B = STRUCTURES[name]["B"]
    sample = STRUCTURES[name].replace(B=np.c_[0 * B[:, 0], B, B])
    require_close(reduce(sample), sample)


@pytest.mark.parametrize("ports", ["B", "C", "BC"])
@pytest.mark.parametrize("name", STRUCTURES)
def test_zero_ports_give_order_zero(name, ports, tmp_path):
    sample = STRUCTURES[name].replace(**{key: 0 * STRUCTURES[name][key] for key in ports})
    other = "C" if ports == "B" else "B"
    pbt_mpi.offline(sample.replace(**{other: (sample[other],) * 2}).problem(), tmp_path / "m.h5")
    for reduced in (reduce(sample), pbt_mpi.online(tmp_path / "m.h5", [0.3])):
        assert reduced.order == 0
        assert not reduced.transfer_function(1j).any()


def non_minimal(core):
    """Adds states that no input reaches, and states that no output sees."""
    E, A, B, C = core.pencil()
    return Sample(
        E=np.kron(np.eye(3), E), A=np.kron(np.eye(3), A), B=np.r_[B, 0 * B, B], C=np.c_[C, C, 0 * C]
    )


@pytest.mark.parametrize("core", [ode(n=4), index1(n=4)], ids=["ode", "index 1"])
def test_non_minimal_systems_and_orders_above_the_rank(core):
    assert reduce(non_minimal(core)).order == 4
    reduced = reduce(non_minimal(core), order=11)
    assert reduced.order == 4
    assert "above the numerical rank" in reduced.details["warnings"][0]
    require_close(reduced, core)


def test_inputs_that_reach_no_output():
    sample = Sample(A=-np.diag([1.0, 2, 3]), B=np.eye(3, 1), C=np.eye(1, 3, 2))
    assert abs(reduce(sample).transfer_function(1j)).max() < 1e-14


SCALED = {"ode": ode(), "stokes": stokes(), "index 1": index1(), "general": weierstrass(0, 2)}


@pytest.mark.parametrize("how", ["similarity", "congruence", "columns"])
@pytest.mark.parametrize("name", SCALED)
def test_scaled_states(name, how):
    reduced = reduce(rescaled(SCALED[name], how))
    require_close(reduced, SCALED[name])
    if how == "congruence":
        assert reduced.certified == (name in ("ode", "stokes"))


@pytest.mark.parametrize("how", [None, "similarity", "congruence", "columns"])
def test_penzl(how):
    reduced = reduce(rescaled(penzl(), how) if how else penzl())
    assert reduced.certified or how in ("similarity", "columns")
    require_close(reduced, penzl(), frequencies=np.r_[0, 1, 10, 99:102, 199:202, 399:402, 1e4])


@pytest.mark.parametrize("E, A", [(1.0, -2.0), (-3.0, 2.0), (0.0, 4.0), (1e-9, -1e9)])
def test_one_state(E, A):
    sample = Sample(E=np.array([[E]]), A=np.array([[A]]), B=np.array([[3.0]]), C=np.array([[5.0]]))
    reduced = reduce(sample)
    assert reduced.order == (E != 0)
    require_close(reduced, sample, accuracy=1e-12)


@pytest.mark.parametrize(
    "v",
    [np.eye(12, 1), np.full((12, 1), 12**-0.5)]
    + [np.random.default_rng(seed).standard_normal((12, 1)) for seed in range(1, 12)],
)
def test_singular_pencils_are_refused(v):
    E, A, B, C = ode().pencil()
    P = np.eye(12) - v @ v.T / (v.T @ v)
    for sample in (Sample(E=P @ E @ P, A=P @ A @ P, B=B, C=C), Sample(E=P @ E, A=P @ A, B=B, C=C)):
        with pytest.raises(InputError, match="singular"):
            reduce(sample)


@pytest.mark.parametrize("seed", range(20))
def test_a_floating_chain_of_conductors_is_refused(seed):
    """Its A is exactly singular, but rounding may give the last pivot either sign."""
    links = np.diff(np.eye(40), axis=0)
    A = -links.T @ (np.random.default_rng(seed).integers(1, 10, (39, 1)) * links)
    with pytest.raises(NumericalError, match="unstable"):
        reduce(Sample(A=A, B=np.eye(40, 1), C=np.eye(40)[-1:]))


@pytest.mark.parametrize("growth", [1e2, 1e4])
def test_growth_outside_the_constraint_space_costs_no_accuracy(growth, tmp_path):
    rng, rates = np.random.default_rng(1), np.geomspace(1, 1e4, 120)
    G, N = np.hsplit(np.linalg.qr(rng.standard_normal((160, 160)))[0], [40])
    A0, A1 = (-N * rates**power @ N.T for power in (1, rng.uniform(0.9, 1, 120)))
    B, C = rng.standard_normal((160, 1)), rng.standard_normal((1, 160))
    sample = Sample(A=(A0 + growth * G @ G.T, A1), E=np.eye(160), G=G, B=B, C=C)
    model = pbt_mpi.offline(sample.problem(), tmp_path / "m.h5", tolerance=1e-7, test_points=4)
    rom = model.reduce(0.3, rtol=1e-12)
    gain = -C @ N @ np.linalg.solve(N.T @ (A0 + 0.3 * A1) @ N, N.T @ B)
    assert abs(rom.transfer_function(0) - gain) <= rom.error_bound < 2e-7 * rom.details["norm"]


@pytest.mark.parametrize("factor", [0.0, 1.0, 0.3])
@pytest.mark.parametrize("name", ["stokes", "mechanical"])
def test_dependent_constraints_are_refused(name, factor):
    G = STRUCTURES[name]["G"]
    with pytest.raises(InputError, match="dependent columns"):
        reduce(STRUCTURES[name].replace(G=np.c_[G, factor * G[:, 0]]))


def with_block(block, n):
    A = scipy.linalg.block_diag(block, -np.diag(np.arange(1.0, n + 1)))
    return Sample(A=A, B=np.ones((len(A), 1)), C=np.ones((1, len(A))))


@pytest.mark.parametrize("n", [5, 400])
@pytest.mark.parametrize(
    "block", [[[1e-3]], [[0.0]], [[1.0]], [[500.0]], [[0, 30], [-30, 0]], [[0.1, 90], [-90, 0.1]]]
)
def test_unstable_and_marginal_systems_are_refused(block, n):
    with pytest.raises(NumericalError, match="unstable"):
        reduce(with_block(block, n))


def test_an_undamped_mechanical_system_is_refused():
    with pytest.raises(NumericalError, match="unstable"):
        reduce(mechanical().replace(D=np.zeros((7, 7))))


def test_negative_damping_is_blamed_on_a_matrix_that_the_system_has():
    with pytest.raises(NumericalError, match="signs of K and D"):
        reduce(mechanical().replace(D=-1e-3 * mechanical()["D"]))


@pytest.mark.parametrize("name", ["ode", "stokes", "index 1", "general"])
def test_a_wrong_sign_is_named(name):
    with pytest.raises(pbt_mpi.PbtError, match="sign of A"):
        reduce(STRUCTURES[name].replace(A=-STRUCTURES[name]["A"]))


def test_a_wrong_sign_of_the_stiffness_is_named():
    with pytest.raises(InputError, match="signs of K and D"):
        reduce(mechanical().replace(K=-mechanical()["K"], D=-mechanical()["D"]))


@pytest.mark.parametrize("name", ["ode", "stokes", "index 1"])
def test_a_domain_that_is_unstable_in_part(name, tmp_path):
    sample = STRUCTURES[name]
    poles = scipy.linalg.eigvals(*sample.pencil()[1::-1])
    margin = -poles[np.abs(poles) < 1e6].real.max()
    sample = sample.replace(A=(sample["A"], 1.2 * margin * sample["E"]))
    with pytest.raises(NumericalError, match="unstable at p ?= ?1"):
        pbt_mpi.offline(sample.problem(), tmp_path / "m.h5")
    assert not (tmp_path / "m.h5").exists()
    require_close(pbt_mpi.reduce(sample.problem(), [0.5]), sample, 0.5)
