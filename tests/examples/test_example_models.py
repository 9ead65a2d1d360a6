import tomllib

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.linalg as la
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.linalg import splu
from shared_data import SHARED, needs_shared, reference

from pbt_mpi.errors import InputError
from pbt_mpi.examples import EXAMPLES, chain, stokes, write_example


def read_matrix(folder, location):
    file, variable = location.split(":")
    if file.endswith(".mat"):
        return sp.csr_matrix(scipy.io.loadmat(folder / file)[variable])
    with h5py.File(folder / file, locking=False) as data:
        node = data[variable]
        if isinstance(node, h5py.Dataset):
            return sp.csr_matrix(node[()])
        parts = tuple(node[part][()] for part in ("data", "indices", "indptr"))
        return sp.csr_matrix(parts, shape=tuple(node.attrs["shape"]))


def assemble(path, mu):
    """The matrices of a problem file, read without the package's own readers."""
    problem = tomllib.loads(path.read_text())
    values = dict(zip(problem["parameters"], mu, strict=False))

    def evaluate(term):
        term = {"matrix": term} if isinstance(term, str) else term
        summands = str(term.get("coefficient", 1)).split(" + ")
        matrix = read_matrix(path.parent, term["matrix"])
        matrix = matrix.T if term.get("transpose") else matrix
        return sum(float(values.get(summand, summand)) for summand in summands) * matrix

    return {
        key: sum(map(evaluate, terms if isinstance(terms, list) else [terms]))
        for key, terms in (problem.get("system") or problem["mechanical"]).items()
    }


@needs_shared
def test_stokes_is_the_published_pencil(tmp_path):
    m = assemble(write_example("stokes", tmp_path), [1])
    published = {key: read_matrix(SHARED / "data", f"stokes41.mat:{key}") for key in "ABC"}
    n = m["A"].shape[0]
    for ours, theirs in [
        (sp.bmat([[m["A"], m["G"]], [m["G"].T, None]]), published["A"]),
        (m["B"], published["B"][:n]),
        (m["C"], published["C"][:, :n]),
    ]:
        assert abs(ours - theirs).max() < 1e-13 * abs(theirs).max()


@needs_shared
@pytest.mark.parametrize("mu", [1.28, 0.65])
def test_improper_stokes_has_the_reference_markov_parameters(tmp_path, mu):
    m = assemble(write_example("stokes-improper", tmp_path), [mu])
    B, C, B2, C2 = (m[key].toarray() for key in ("B", "C", "B2", "C2"))
    solve = splu((m["G"].T @ m["G"]).tocsc()).solve
    Xb, Xc = m["G"] @ solve(B2), m["G"] @ solve(C2.T)
    expected = reference(f"stokes41_improper_{mu}")
    assert (-C @ Xb - Xc.T @ (B - m["A"] @ Xb)).item() == pytest.approx(expected["M0"], rel=1e-10)
    assert (-C2 @ solve(B2)).item() == pytest.approx(expected["M1"], rel=1e-10)


@needs_shared
@pytest.mark.slow
def test_chain_has_the_reference_hankel_singular_values(tmp_path):
    expected = reference("chain_strong_a")
    m = assemble(write_example("chain", tmp_path), expected["mu"])
    Z = la.null_space(m["G"].T.toarray())
    n = Z.shape[1]
    assert np.allclose(Z.T @ m["M"] @ Z, np.eye(n))
    A = np.block([[np.zeros((n, n)), np.eye(n)], [-Z.T @ m["K"] @ Z, -Z.T @ m["D"] @ Z]])
    B = np.vstack([np.zeros((n, 1)), Z.T @ m["B"]])
    C = np.hstack([m["C"] @ Z, np.zeros((1, n))])
    # With one input and one output they are the moduli of the cross Gramian's eigenvalues.
    poles, modes = la.eig(A)
    cross = la.solve(modes, B) * (C @ modes) / -np.add.outer(poles, poles)
    vector = np.ones((2 * n, 8)) + np.eye(2 * n, 8)
    for _ in range(30):
        vector = la.qr(cross @ vector, mode="economic")[0]
    hsv = np.sort(abs(la.eigvals(vector.conj().T @ cross @ vector)))[::-1]
    assert hsv[:4] == pytest.approx(expected["hsv"][:4], rel=1e-6)


@settings(derandomize=True, max_examples=8, deadline=None)
@given(st.integers(4, 13).filter(lambda cells: cells != 5))
def test_region_terms_are_dissipative_and_sum_to_the_no_slip_laplacian(cells):
    m = stokes.region_matrices(cells)
    terms = [m[f"A{k}"].toarray() for k in range(1, 5)]
    for term in terms:
        assert term.any()
        assert np.array_equal(term, term.T)
        assert np.all(-2 * np.diag(term) >= abs(term).sum(axis=1))
    # Products of sines are the eigenvectors of the discrete Laplacian.
    faces, centres = np.arange(1, cells) / cells, (np.arange(cells) + 0.5) / cells
    for i in range(1, cells):
        for j in range(1, cells + 1):
            u = np.outer(np.sin(j * np.pi * centres), np.sin(i * np.pi * faces))
            mode = np.concatenate([u.ravel(), 2 * u.T.ravel()])
            value = -4 * cells**2 * np.sum(np.sin(np.array([i, j]) * np.pi / (2 * cells)) ** 2)
            assert np.allclose(sum(terms) @ mode, value * mode)


def test_region_terms_lie_in_the_quadrants_that_the_file_names():
    m = stokes.region_matrices(8)
    corners = [0, 6, 49, 55]
    touched = [m[f"A{k}"].diagonal()[corners] != 0 for k in range(1, 5)]
    assert np.array_equal(touched, np.eye(4))


@pytest.mark.parametrize("name", [name for name in EXAMPLES if "3d" not in name])
def test_small_examples_have_inputs_that_reach_their_outputs(tmp_path, name):
    for size in [2, 3, 4, 5] if "chain" in name else [4, 6, 7, 10]:
        m = assemble(write_example(name, tmp_path, size), [1] * 4)
        Z = la.null_space(m["G"].T.toarray())
        assert Z.shape[1] == m["G"].shape[0] - m["G"].shape[1]
        stiffness = Z.T @ m["K" if "chain" in name else "A"] @ Z
        assert abs((m["C"] @ Z @ la.solve(stiffness, Z.T @ m["B"])).item()) > 1e-6


def test_large_examples_go_to_hdf5(tmp_path):
    m = assemble(write_example("chain-weak", tmp_path, 7000), [1] * 3)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["matrices.h5", "problem.toml"]
    expected = chain.chain_matrices(7000)
    for key in "MKGB":
        assert abs(m[key] - expected[key]).max() == 0


@pytest.mark.parametrize(
    ("name", "size", "message"),
    [
        ("stoke", None, "choose from stokes,"),
        ("stokes", 3, "from 4 to"),
        ("stokes", 5, "no grid point"),
        ("stokes", 8.5, "whole number"),
        ("stokes-regions", 10**9, "whole number"),
        ("chain", 1, "from 2 to"),
    ],
)
def test_bad_requests_write_nothing(tmp_path, name, size, message):
    with pytest.raises(InputError, match=message):
        write_example(name, tmp_path / "out", size)
    assert not any(tmp_path.iterdir())


def test_an_edited_problem_file_and_its_matrices_are_kept(tmp_path):
    write_example("chain", tmp_path, 3)
    path = write_example("stokes", tmp_path, 4)
    path.write_text(path.read_text().replace("1e-9", "1e-3"))
    before = {file: file.read_bytes() for file in tmp_path.iterdir()}
    with pytest.raises(InputError, match="not an unedited example"):
        write_example("stokes", tmp_path, 6)
    assert {file: file.read_bytes() for file in tmp_path.iterdir()} == before


def test_a_users_matrix_file_is_kept(tmp_path):
    (tmp_path / "matrices.mat").write_text("mine")
    with pytest.raises(InputError, match="belongs to no example"):
        write_example("stokes", tmp_path, 4)
    assert (tmp_path / "matrices.mat").read_text() == "mine"


def test_a_file_in_place_of_the_folder_is_refused(tmp_path):
    (tmp_path / "taken").touch()
    with pytest.raises(InputError, match="cannot write"):
        write_example("chain", tmp_path / "taken", 2)
