"""The tutorial and the how-tos, followed as they are written and checked against dense solves."""

import dataclasses
import re
import subprocess

import meshio
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from calculix_job import needs_calculix, printed_rows
from shortcuts import skip_plots

import pbt_mpi
from docs.page_runner import DOCS, run_page
from pbt_mpi import InputError, Problem, check
from pbt_mpi.cli.arguments import HelpWanted, parse
from pbt_mpi.examples.chain import chain_matrices
from pbt_mpi.options import Options


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    skip_plots(monkeypatch)


def test_the_tutorials_plate_heats_as_the_full_model_does(capsys):
    pytest.importorskip("skfem")
    page = run_page("tutorial.md")
    printed = capsys.readouterr().out
    for line in ("structure +ode", "states +861", "certified +yes", "within bound +yes"):
        assert re.search(line, printed)
    E, K = page["E"].toarray(), (200 * page["K"] + 50 * page["S"]).toarray()
    rates, modes = scipy.linalg.eigh(K, E)
    field = modes @ (-np.expm1(-600 * rates) / rates * (modes.T @ (5 * page["chip"])))
    assert page["heating"][50].outputs[-1, 0] == pytest.approx(page["chip"] @ field, abs=0.05)
    assert page["field"] == pytest.approx(field, rel=0.01)


def test_an_abaqus_export_leads_to_a_field_and_the_best_damper(capsys):
    page = run_page("structure.md")
    printed = capsys.readouterr().out
    for line in ("structure +mechanical", "certified +yes", "within bound +yes"):
        assert re.search(line, printed)
    # In the modes of the clamped beam, with each position scaled by its frequency.
    squares, modes = scipy.linalg.eigh(page["K"][2:, 2:], page["M"][2:, 2:])
    omega, zero = np.diag(np.sqrt(squares)), np.zeros(len(squares))
    deflections = np.hstack([modes[::2] / np.sqrt(squares), 0 * modes[::2]])
    B, C = np.r_[zero, modes[-2]], deflections[-1]

    def dynamics(c):
        D = np.diag(2 + 3e-5 * squares) + c * np.outer(modes[18], modes[18])
        return np.block([[0 * omega, omega], [-omega, -D]])

    def squared_h2_norm(c):
        return C @ scipy.linalg.solve_continuous_lyapunov(dynamics(c), -np.outer(B, B)) @ C

    steady = np.linalg.solve(dynamics(300), -100 * B)
    field = deflections @ (steady - scipy.linalg.expm(0.15 * dynamics(300)) @ steady)
    assert page["deflection"][-1] == pytest.approx(np.r_[0, field], abs=2e-3 * field[-1])
    best = scipy.optimize.minimize_scalar(squared_h2_norm, bounds=(100, 1e4), method="bounded")
    assert 200 < best.x < 5000 and page["c"] == pytest.approx(best.x, rel=0.01)


def test_the_brackets_best_shape_is_that_of_the_full_model(capsys):
    pytest.importorskip("skfem")
    page = run_page("bracket.md")
    assert "from samples left out" in capsys.readouterr().out
    best, confirmed, (lows, highs) = page["best"], page["confirmed"], page["ranges"].T
    assert abs(page["predicted"] - confirmed) < min(
        page["small"].error_bound(best), 1e-3 * abs(confirmed)
    )
    assert page["grams"](best) == pytest.approx(page["limit"]) and (lows < best).all()
    # Its neighbours of the same weight move more.
    for hollow in best[1] + np.array([-0.03, 0.03]):
        depth = scipy.optimize.brentq(
            lambda depth, hollow=hollow: page["grams"]([depth, hollow]) - page["limit"], 0.05, 0.2
        )
        assert abs(page["full_motion"]([depth, hollow])[1]) > abs(confirmed)
    assert (best < highs).all()
    exact = 1e3 * np.r_[page["full_motion"](best)[0], 0][page["states"][page["basis"].nodal_dofs.T]]
    field = next(X for name, X in meshio.read("bracket.vtu").point_data.items() if "real" in name)
    assert field[:, :2] == pytest.approx(exact.real, abs=2e-3 * abs(exact).max())


def test_the_sampled_rod_has_its_static_gain():
    rom = run_page("samples.md")["rom"]
    assert abs(rom.transfer_function(0).item() - 20 * 1.6) < rom.error_bound < 1e-2


def test_the_finite_element_flow_is_reduced_within_its_bound():
    skfem = pytest.importorskip("skfem")
    page = run_page("flow.md")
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


def test_the_circuit_obeys_the_laws_of_a_ladder(capsys):
    page = run_page("circuit.md")
    assert capsys.readouterr().out.startswith("stokes")
    rom, s = page["rom"], 1j * np.linspace(*page["band"], 40)
    voltage, current = 1 + 0 * s, 1 / 50 + 1e-12 * s
    for _ in range(30):
        voltage = voltage + (5 + 1e-9 * s) * current
        current = current + 1e-12 * s * voltage
    exact = np.column_stack([current / voltage, 1 / voltage])
    errors = np.linalg.norm(rom.transfer_function(s)[..., 0] - exact, axis=1)
    assert errors.max() <= rom.error_bound <= 1e-5 and errors[0] < 1e-6
    assert rom.algebraic_states and not rom.certified and page["result"]["within_bound"]


def test_the_kept_structures_are_the_chain_and_a_passive_line():
    page, chain = run_page("keep-structure.md"), chain_matrices(10)
    free, s = scipy.linalg.null_space(chain["G"].toarray().T), page["s"]
    D = 0.01 * chain["M"] + 0.02 * chain["K"] + chain["F4"]
    D = D + sum(value * chain[f"F{k}"] for k, value in enumerate(page["rom"].mu, 1))
    Z, b = free.T @ ((s * s * chain["M"] + s * D + chain["K"]) @ free), free.T @ chain["B"]
    assert abs(page["value"] - b.T @ np.linalg.solve(Z, b)) <= page["rom"].error_bound
    assert "passivity" in page["passive"].details["keeps"] and page["least"] > -1e-12


def test_structural_damping_matches_complex_solves():
    page = run_page("structural-damping.md")
    M, D, K, tip = *(page[name].toarray() for name in "MDK"), page["tip"]
    omega, found = page["frequencies"][::4], page["response"][::4].ravel()
    exact = np.array([tip @ np.linalg.solve(K + 1j * w * D - w * w * M, tip) for w in omega])
    assert found == pytest.approx(exact, abs=2e-4 * abs(exact).max()) and page["small"].certified
    for k in (0, 50, 99):
        assert abs(found[k] - exact[k]) <= page["small"].error_bound(omega[k])


@pytest.mark.parametrize(
    "term",
    [np.eye(2) * 1j, *((np.eye(2), c) for c in (1j, np.complex64(1j), "1 + 0.02j", "1 + i / 50"))],
)
@pytest.mark.parametrize("key", "DK")
def test_a_complex_term_leads_to_that_page(key, term):
    terms = dict.fromkeys("MDKBC", np.eye(2)) | {key: term}
    with pytest.raises(InputError, match=r"complex.*docs/structural-damping\.md"):
        check(Problem.mechanical(**terms))


def test_the_tuned_dampers_are_optimal_for_the_full_chain():
    run_page("examples.md")
    compact, chain = pbt_mpi.load_model("chain.h5").compact(1e-5), chain_matrices(10)
    best = scipy.optimize.minimize(
        lambda mu: (compact.h2_norm(mu) + mu.sum() / 2, compact.h2_gradient(mu) + 0.5),
        [0.4] * 3,
        jac=True,
        bounds=[(0.1, 1)] * 3,
    )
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


def test_scipy_alone_gives_the_compact_models_value():
    page = run_page("compact.md")
    assert page["same_value"] == pytest.approx(page["value"])
    assert page["slopes"].shape == (4, *page["value"].shape)


def test_the_pushed_chain_meets_its_link_and_is_released_where_it_was():
    page = run_page("states.md")
    link = chain_matrices(10)["G"].T @ page["positions"]
    assert abs(link) < 1e-12 and np.abs(page["positions"]).max() > 1
    assert page["released"].outputs[0] == pytest.approx(page["pushed"].outputs[-1])


@needs_calculix
def test_the_plate_has_the_modes_that_calculix_finds(tmp_path):
    poles, deck = run_page("fields.md")["poles"], tmp_path / "plate.inp"
    deck.write_text(deck.read_text().replace(", SOLVER=MATRIXSTORAGE", "\n3"))
    subprocess.run(["ccx", "plate"], check=True, capture_output=True, timeout=60)
    found = printed_rows((tmp_path / "plate.dat").read_text(), 4)[:, 2]
    assert abs(poles[:2]) == pytest.approx(found[:2], rel=1e-2)
    bending = next(iter(meshio.read("modes.vtu").point_data.values())).reshape(11, -1, 3)[..., 2]
    assert not bending[0].any() and bending[-1] == pytest.approx(1, abs=0.01)


def test_the_exports_have_one_transfer_function():
    page = run_page("exports.md")
    A, B, C, D, E = (page[name] for name in "ABCDE")
    assert C @ np.linalg.solve(2j * E - A, B) + D == pytest.approx(page["gain"], rel=1e-10)


def test_verify_writes_the_tables_that_its_page_lists(tmp_path):
    run_page("verify.md")
    listed = re.findall(r"`([\w-]+\.csv)`", (DOCS / "verify.md").read_text(encoding="utf-8"))
    assert {file.name for file in (tmp_path / "report").iterdir()} == set(listed)


def test_each_option_and_flag_is_in_the_reference():
    def help_text(*command):
        with pytest.raises(HelpWanted) as text:
            parse([*command, "--help"])
        return str(text.value)

    rows = re.findall(r"^\| `(\w+)`", (DOCS / "options.md").read_text("utf-8"), re.MULTILINE)
    assert sorted(rows) == sorted(option.name for option in dataclasses.fields(Options))
    page = (DOCS / "command-line.md").read_text("utf-8")
    commands = re.findall(r"^ {4}(\w+) ", help_text(), re.MULTILINE)
    assert "offline" in commands and all(f"| `{command} " in page for command in commands)
    flags, listed = (
        set(re.findall(r"--[a-z][a-z-]+", text))
        for text in ("".join(map(help_text, commands)), page)
    )
    options = {"--" + name.replace("_", "-") for name in rows}
    assert flags - options == listed - options
