import numpy as np
import pytest
import scipy.io
from full_system import dense_matrices
from shared_data import SHARED, needs_shared

from pbt_mpi.errors import InputError
from pbt_mpi.options import check_offline_options
from pbt_mpi.problem.file import load_problem

A, B = np.array([[-2.0, 1], [0, -3]]), np.array([[1.0], [2]])
TEXT = """# Strömung
[parameters]
nu = [0.5, 1.5]
h = { range = [1, 1e4], scale = "log" }
[system]
A = ["flow.mat:A", { matrix = "flow.mat:A", coefficient = "-nu * (1 + h)", transpose = true }]
B = 'a:b\\B.mtx'
C = { matrix = "flow.mat:B", transpose = true, coefficient = 3 }
[offline]
tolerance = 1e-4
"""


def write(folder, text, encoding="utf-8"):
    scipy.io.savemat(folder / "flow.mat", {"A": A, "B": B})
    (folder / "a:b").mkdir()
    scipy.io.mmwrite(folder / "a:b" / "B.mtx", B)
    (folder / "problem.toml").write_bytes(text.encode(encoding))
    return folder / "problem.toml"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"])
def test_a_problem_file_from_windows(tmp_path, encoding):
    problem = load_problem(write(tmp_path, TEXT.replace("\n", "\r\n"), encoding))
    np.testing.assert_equal(
        dense_matrices(problem, [1, 4]), {"A": A - 5 * A.T, "B": B, "C": 3 * B.T}
    )
    assert problem.offline == {"tolerance": 1e-4}
    assert [path.name for path in problem.files] == ["problem.toml", "flow.mat", "B.mtx"]


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("[system]", "[sytem]", "did you mean 'system'"),
        ("[offline]", "[mechanical]", "exactly one"),
        ("B =", "b =", "did you mean 'B'"),
        ("B =", "E =", "lacks B"),
        ("B =", 'Pl = "flow.mat:A"\nB =', "Pl is given without Pr"),
        ("flow.mat:B", "flow.mat:b", r"C \(flow.mat:b\).*did you mean 'B'"),
        ("flow.mat:B", "flow.mat", "holds A, B"),
        ("flow.mat:B", "flo.mat:B", "C: .*did you mean 'flow.mat'"),
        ("flow.mat:B", "a:b", "folder"),
        ("flow.mat:B", "data\\flow.mat:B\\x", "single quotes"),
        ("coefficient = 3", "coeficient = 3", "did you mean 'coefficient'"),
        ("coefficient = 3", "coefficient = nan", "C: a coefficient must be a finite"),
        ("true,", '"no",', "true or false"),
        ("-nu", "-mu", "A: .*unknown parameter 'mu'"),
        ("[0.5, 1.5]", "[0,5, 1,5]", "nu needs a range of two"),
        ("[1, 1e4]", "[0, 1e4]", "positive"),
        ("tolerance", "tol", "offline.*unknown option 'tol'"),
        ("1e-4", "[" * 5000, "nested too deeply"),
        ("tolerance", "a." * 50_000 + "a", "nested too deeply"),
        ("# ", "#" * (1 << 20), "limit of 1 MiB"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_file(tmp_path, old, new, cause):
    with pytest.raises(InputError, match=f"problem.toml: .*{cause}"):
        load_problem(write(tmp_path, TEXT.replace(old, new))).read_share(0, 1)


def test_a_lone_mat_file(tmp_path):
    path = tmp_path / "lone.mat"
    scipy.io.savemat(path, {"a": A, "B": [1, 2], "b": 7, "c": A, "D": 0, "E": []})
    np.testing.assert_equal(dense_matrices(load_problem(path)), {"A": A, "B": B, "C": A})
    scipy.io.savemat(path, {"A": A, "B": B, "C": A, "M": A})
    with pytest.raises(InputError, match="M but no E"):
        load_problem(path)


@pytest.mark.parametrize(
    "options",
    [{"tolerance": 0}, {"test_points": 100_001}, {"seed": -1}, {"max_steps": 1.5}, {"seed": True}]
    + [
        {key: "other"}
        for key in ("estimator", "norm", "bases", "error_space", "algebraic", "gamma")
    ],
)
def test_bad_offline_options(options):
    with pytest.raises(InputError, match=f"^flags: .*{next(iter(options))}"):
        check_offline_options(options, "flags")


def test_offline_options_become_plain_values():
    given = {"gamma": "0.5", "test_points": 1e3, "seed": None, "algebraic": "smw"}
    expected = {"gamma": 0.5, "test_points": 1000, "algebraic": "smw"}
    assert repr(check_offline_options(given, "flags")) == repr(expected)


@needs_shared
def test_a_benchmark_against_scipy():
    data = scipy.io.loadmat(SHARED / "data" / "cavity722.mat")
    matrices = dense_matrices(load_problem(SHARED / "problems" / "cavity722.toml"), [2])
    expected = {
        "A": -2 * data["A"],
        "E": data["M"],
        "G": data["J"].T,
        "B": data["B"],
        "C": data["Cv"],
    }
    np.testing.assert_equal(matrices, {key: value.toarray() for key, value in expected.items()})


@pytest.mark.parametrize(("name", "value"), [("Ts", 0.1), ("Ts", -1), ("dt", True)])
def test_a_lone_file_with_a_sampling_time(tmp_path, name, value):
    path, system = tmp_path / "lone.mat", {"A": A, "B": B, "C": A}
    scipy.io.savemat(path, system | {name: value})
    with pytest.raises(InputError, match=f"{name} = .* discrete"):
        load_problem(path)
    for harmless in (0, [], "none"):
        scipy.io.savemat(path, system | {name: harmless})
        np.testing.assert_equal(dense_matrices(load_problem(path)), system)


WHOLE = np.diag(np.arange(1.0, 7)) + np.diag([7, 0, 0, 0, 8], 1) + np.diag([7, 0, 0, 0, 8], -1)


def mirrored_on(ranks, folder, name):
    np.save(folder / "b.npy", np.ones(6))
    term = f'{{ matrix = "{name}", symmetric = true }}'
    text = f'[system]\nA = {term}\nE = "{name}"\nB = "b.npy"\nC = "b.npy"'
    found = dense_matrices(load_problem(write(folder, text)), ranks=ranks)
    return [found["A"], found["E"]]


@pytest.mark.parametrize("ranks", [1, 3])
@pytest.mark.parametrize("triangle", [np.tril, np.triu])
def test_one_triangle_is_mirrored_only_where_asked(tmp_path, triangle, ranks):
    np.save(tmp_path / "K.npy", triangle(WHOLE))
    np.testing.assert_equal(mirrored_on(ranks, tmp_path, "K.npy"), [WHOLE, triangle(WHOLE)])


def test_a_declared_triangle_is_mirrored_once(tmp_path):
    scipy.io.mmwrite(tmp_path / "K.mtx", WHOLE, symmetry="symmetric")
    np.testing.assert_equal(mirrored_on(2, tmp_path, "K.mtx"), [WHOLE, WHOLE])


@pytest.mark.parametrize("ranks", [1, 2, 3, 6])
def test_both_triangles_are_refused_although_no_share_has_both(tmp_path, ranks):
    mixed = WHOLE.copy()
    mixed[1, 0] = mixed[4, 5] = 0
    np.save(tmp_path / "K.npy", mixed)
    with pytest.raises(InputError, match="entries in both"):
        mirrored_on(ranks, tmp_path, "K.npy")


def test_either_kind_of_mechanical_output_will_do(tmp_path):
    text = "[mechanical]\n" + "".join(f'{key} = "flow.mat:A"\n' for key in "MDKB")
    path = write(tmp_path, text + 'Cv = "flow.mat:B"')
    np.testing.assert_equal(dense_matrices(load_problem(path))["Cv"], B.T)
    path.write_text(text)
    with pytest.raises(InputError, match="lacks C, or Cv"):
        load_problem(path)
