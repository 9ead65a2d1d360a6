"""What spares a structure without a proof its costly steps, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
from mechanical_cases import beam, dense_response, problem_of, with_leading_positions
from shortcuts import few_fresh_parameters

import pbt_mpi
from pbt_mpi.linalg.inner_product import InnerProduct
from pbt_mpi.linalg.matrix import RowMatrix
from pbt_mpi.linalg.petsc_backend import open_backend
from pbt_mpi.parameters.affine import Point
from pbt_mpi.projections.projected_model import Calibration
from pbt_mpi.projections.second_order.sketched_forces import dual_probes
from pbt_mpi.systems.preparation import spectrum


@pytest.fixture(autouse=True)
def short_validation(monkeypatch):
    few_fresh_parameters(monkeypatch)


@pytest.mark.parametrize("constraints", [0, 3])
def test_probes_keep_the_dual_norm_of_smooth_and_of_rough_forces(constraints):
    rng, W = np.random.default_rng(0), beam(150)["K"]
    units = 10 ** rng.uniform(-4, 4, len(W))
    W, G = W * np.outer(units, units), units[:, None] * np.eye(len(W))[:, 250 : 250 + constraints]
    with open_backend(None, None) as backend:
        matrix, constraint = (RowMatrix(backend, sp.csr_matrix(X), X.shape) for X in (W, G))
        norm = InnerProduct(backend, len(W), matrix.as_symmetric(), constraint if G.size else None)
        probes = dual_probes(norm)
    free = np.flatnonzero(~G.any(axis=1))
    # Each force has the dual norm 1, and their stiffnesses span over seven decades.
    roots = W.diagonal()[free] ** 0.5
    values, modes = scipy.linalg.eigh(W[np.ix_(free, free)] / np.outer(roots, roots))
    found = np.linalg.norm(probes[free].T @ (roots[:, None] * modes * values**0.5), axis=0)
    assert values[-1] > 1e7 * values[0]
    assert found.min() > 0.5 and found.max() < 1.7


def membrane(seed, side=12):
    """With dampers on a part of one edge. Its modes come in close pairs."""
    rng, line = (
        np.random.default_rng(seed),
        2 * np.eye(side) - np.eye(side, k=1) - np.eye(side, k=-1),
    )
    K = np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)
    dampers = np.diag((np.arange(side**2) < 2 * side) * rng.uniform(0.2, 1.0, side**2))
    B, C = rng.standard_normal((side**2, 1 + seed % 2)), rng.standard_normal((1, side**2))
    M = np.diag(rng.uniform(0.9, 1.1, side**2))
    terms = {"M": M, "K": K, "B": B, "C": C, "Cv": seed % 2 * C[:, ::-1]}
    return {key: [(X, "1")] for key, X in terms.items()} | {"D": [(dampers, "a")]}


@pytest.mark.parametrize("seed", range(2))
def test_the_cheap_estimate_is_near_the_whole_one(seed, tmp_path):
    terms, omega = membrane(seed), np.linspace(0, 1.1, 200)
    model = pbt_mpi.offline(problem_of(terms), tmp_path / "m.h5", band=(0, 1.1), test_points=3)
    projection, ratios = model._contents.projection, []
    for a in (0.3, 1.0):
        reduced, exact = model.reduce([a]), dense_response(terms, a, omega)
        assert not reduced.certified
        assert np.abs(exact - reduced.transfer_function(1j * omega)).max() <= reduced.error_bound
        for comparison in (None, 3.0):
            shorter = replace(
                projection,
                galerkin=with_leading_positions(projection.galerkin, 30),
                calibration=Calibration(0.01, comparison),
            )
            projected = shorter.at(Point(model.domain, [a]))
            if quick := projected.cheap_estimate():
                ratios.append(quick.total / projected.error().total)
    assert ratios and min(ratios) > 0.25 and max(ratios) < 2


def chain(dampers, springs="1"):
    """Of five masses. A damper on the middle one does not feel the second mode."""
    K = 2 * np.eye(5) - np.eye(5, k=1) - np.eye(5, k=-1)
    D = [(np.diag(np.array(strengths, float)), c) for c, strengths in dampers.items()]
    terms = {"M": np.eye(5), "D": D, "K": [(K, springs)], "B": np.eye(5)[0], "C": np.eye(5)[0]}
    return pbt_mpi.Problem.mechanical(**terms, parameters={"a": (0, 1)})


def test_poles_are_sought_once_where_no_parameter_can_undamp_a_mode(monkeypatch):
    searches, search = [], spectrum.search
    monkeypatch.setattr(spectrum, "search", lambda *given: searches.append(1) or search(*given))
    assert not pbt_mpi.check(chain({"1 + a": [1, 0, 0, 0, 0]}))["certified"]
    assert len(searches) == 1


@pytest.mark.parametrize(
    ("dampers", "springs", "cause"),
    [
        ({"1": [0, 0, 1, 0, 0], "a": [1, 0, 0, 0, 0]}, "1", "undamped"),
        ({"1": [0, 0, 1, 0, 0], "a - 0.2": [1, 0, 0, 0, 0]}, "1", "unstable"),
        ({"1": [1, 1, 1, 1, 1]}, "a - 0.2", "unstable"),
        ({"a": [1, 1, 1, 1, 1]}, "1 + a", "undamped"),
    ],
)
def test_a_corner_that_is_less_stable_than_the_centre_is_still_found(dampers, springs, cause):
    with pytest.raises(pbt_mpi.NumericalError, match=f"at a=0.*{cause}|{cause} at a=0"):
        pbt_mpi.check(chain(dampers, springs))


def test_a_slow_mode_that_grows_at_one_end_of_the_domain_is_found_on_a_fine_mesh():
    n = 1000
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (n, n), format="csr") * (n + 1) ** 2
    K, M, load = line @ line, sp.identity(n, format="csr"), np.ones(n)
    # The first mode has ω² = π⁴, so it grows beyond a = 0.974.
    galloping = pbt_mpi.Problem.mechanical(
        M=M, K=K, D=[(K, 0.01), (M, "-a")], B=load, C=load, parameters={"a": (0, 1.03)}
    )
    with pytest.raises(pbt_mpi.NumericalError, match="unstable at a=1.03"):
        pbt_mpi.check(galloping)
