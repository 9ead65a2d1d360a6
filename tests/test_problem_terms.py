import numpy as np
import pytest
import scipy.sparse as sp
from full_system import dense_matrices
from mpi_run import run_python

from pbt_mpi.errors import InputError
from pbt_mpi.problem import Problem

A = np.array([[-2.0, 1, 0], [0, -3, 4], [5, 0, -6]])
b = np.array([1.0, 0, 2])


@pytest.mark.parametrize("size", [1, 2, 5])
@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
def test_terms_add_up_and_vectors_are_turned(layout, size):
    problem = Problem.system(
        A=[sp.coo_matrix(A).asformat(layout), (A.T.astype(np.int8), "nu^2")],
        B=(b[None, :], 2),
        C=b.astype(np.float32),
        D=4,
        G=[1, 0, 1],
        parameters={"nu": (0, 3)},
    )
    expected = {"A": A + 9 * A.T, "B": 2 * b[:, None], "C": b[None, :], "D": np.array([[4]])}
    expected["G"] = np.array([[1], [0], [1]])
    np.testing.assert_equal(dense_matrices(problem, [3], size), expected)


def test_duplicates_do_not_overflow_and_the_input_stays_as_it_was():
    narrow = sp.coo_matrix((np.array([200, 200, 0], np.uint8), ([0, 0, 1], [0, 0, 1])), (3, 3))
    stiffness = sp.csr_matrix(A)
    shares = Problem.mechanical(M=narrow, D=A, K=stiffness, B=b, C=b).read_share(0, 1)
    assert shares["M"][0][1].nnz == 2
    assert shares["M"][0][1].toarray()[0, 0] == 400
    share = shares["K"][0][1]
    share.data[:] = share.col[:] = 0
    np.testing.assert_equal(stiffness.toarray(), A)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"A": A[:2]}, "must be square"),
        ({"A": [A, np.eye(2)]}, "term 2 of A.*must be 3 x 3"),
        ({"B": A[:2]}, "must be 3 x m.*transpose would fit"),
        ({"B": A, "D": 1}, "must be 1 x 3"),
        ({"B": np.empty((3, 0))}, "empty"),
        ({"B": sp.coo_matrix((3, 10**6))}, "limit of 10,000"),
        ({"B": np.ones((3, 1, 1))}, "3 dimensions"),
        ({"E": A * np.nan}, "E.*NaN"),
        ({"E": A * 1j}, "E.*complex"),
        ({"E": "E.mtx"}, "not str"),
        ({"E": [A, A, 2]}, "term 3 of E"),
        ({"B2": b}, "B2 is given without G"),
        ({"G": b, "Pl": A, "Pr": A}, "not both"),
        ({"G": np.ones((3, 4))}, "4 constraints"),
        ({"G": A[:, :2], "C2": b}, "must be 1 x 2"),
        ({"offline": {"norm": "max"}}, "unknown norm"),
    ],
)
def test_refusals(change, cause):
    with pytest.raises(InputError, match=cause):
        Problem.system(**{"A": A, "B": b, "C": b, **change}).read_share(0, 1)


def test_a_parameter_may_be_called_i():
    problem = Problem.system(A=(A, "2 * i"), B=b, C=b, parameters={"i": (1, 2)})
    assert problem.terms["A"][0].coefficient(np.array([1.5])) == 3


def test_a_huge_size_needs_entries_to_back_it():
    n = 10**8
    problem = Problem.system(
        A=sp.coo_matrix((n, n)), B=sp.coo_matrix((n, 1)), C=sp.coo_matrix((1, n))
    )
    with pytest.raises(InputError, match="some equations are empty"):
        problem.read_share(0, 1)


PETSC_SCRIPT = """
import sys
import numpy as np, scipy.sparse as sp
from petsc4py import PETSc
from pbt_mpi.io.readers import file_matrix
from pbt_mpi.problem import Problem
from pathlib import Path

A = sp.random(7, 7, 0.5, "csr", random_state=0)
mat = PETSc.Mat().createAIJ(A.shape, csr=(A.indptr, A.indices, A.data))
dense = mat.copy().convert("dense")
vec = PETSc.Vec().createWithArray(np.arange(7.0))
problem = Problem.system(A=mat, E=dense, B=np.ones(7), C=np.ones(7))
for key in "AE":
    total = sum(problem.read_share(rank, 3)[key][0][1] for rank in range(3))
    np.testing.assert_equal(total.toarray(), A.toarray())
viewer = PETSc.Viewer().createBinary(sys.argv[1], "w")
mat.view(viewer), vec.view(viewer)
viewer.pushFormat(PETSc.Viewer.Format.NATIVE)
dense.view(viewer), viewer.destroy()
for name, expected in zip("123", (A.toarray(), vec.array[:, None], A.toarray())):
    stored = file_matrix(Path(sys.argv[1]), name)
    shares = [stored.read(rank, 3) for rank in range(3)]
    total = sum(sp.coo_matrix((e.values, e[:2]), stored.shape) for e in shares)
    np.testing.assert_equal(total.toarray(), expected)
"""


def test_matrices_and_files_from_petsc(tmp_path):
    run_python("-c", PETSC_SCRIPT, tmp_path / "objects.bin")
