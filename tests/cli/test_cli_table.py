"""`online --table`."""

import csv

import numpy as np
import pytest
from full_system import require_accurate
from mpi_run import messages, run_cli, run_json

import pbt_mpi
from pbt_mpi.errors import InputError, NumericalError


def write_table(folder, points, name="table.csv"):
    np.savetxt(folder / name, points, delimiter=",")
    return folder / name


def summary(folder):
    with open(folder / "summary.csv", newline="") as stream:
        return list(csv.DictReader(stream))


@pytest.mark.parametrize(
    ("ranks", "count", "ending"), [(1, 3, "mat"), (2, 35, "h5"), (3, 2, "npz")]
)
def test_each_row_gets_its_own_model(problem, model, tmp_path, ranks, count, ending):
    points = np.random.default_rng(0).uniform(0.5, 1.5, (count, 4))
    table, folder = write_table(tmp_path, points), tmp_path / "roms"
    totals = run_json(
        "online", model, "--table", table, "-o", folder, "--format", ending, ranks=ranks
    )
    rows = summary(folder)
    assert totals["rows"] == len(rows) == count
    assert {path.name for path in folder.glob("*")} == {"summary.csv", *(r["file"] for r in rows)}
    for row, point in zip(rows, points, strict=True):
        reduced = pbt_mpi.load_reduced(folder / row["file"])
        assert row["file"].endswith(ending)
        assert reduced.mu.tolist() == point.tolist()
        assert [float(row[name]) for name in reduced.parameter_names] == point.tolist()
        assert (int(row["order"]), float(row["error_bound"])) == (
            reduced.order,
            reduced.error_bound,
        )
    assert totals["error_bound"] == max(float(row["error_bound"]) for row in rows)
    require_accurate(reduced, problem, 1e-3)


def test_a_failing_row_gives_its_status_and_spares_the_others(model, tmp_path):
    table = write_table(tmp_path, [[1, 1, 1, 1], [1, 9, 1, 1], [0.5, 1, 1, 1]])
    (tmp_path / "rom-0002.h5").write_text("from an earlier sweep")
    result = run_cli("online", model, "--table", table, "-o", tmp_path, ranks=2, status=2)
    (message,) = messages(result)
    assert "1 of 3 rows" in message
    assert "row 2" in message
    assert [row["status"] for row in summary(tmp_path)] == ["0", "2", "0"]
    assert sorted(path.name for path in tmp_path.glob("rom-*")) == ["rom-0001.h5", "rom-0003.h5"]

    with pytest.raises(NumericalError, match="3 of 3 rows"):
        pbt_mpi.online(model, table=table, output=tmp_path, max_error=1e-300, extrapolate=True)


def test_a_file_that_cannot_be_written_leaves_no_summary(model, tmp_path):
    table = write_table(tmp_path, np.ones((3, 4)))
    (tmp_path / "rom-0002.h5").mkdir()
    (tmp_path / "summary.csv").write_text("from an earlier sweep")
    result = run_cli("online", model, "--table", table, "-o", tmp_path, ranks=2, status=2)
    assert "rom-0002.h5" in messages(result)[0]
    assert not list(tmp_path.glob("*summary*"))


def test_inputs_are_never_overwritten(model, tmp_path):
    table = write_table(tmp_path, np.ones((1, 4)), "summary.csv")
    (tmp_path / "linked").mkdir()
    (link := tmp_path / "linked" / "rom-0001.h5").symlink_to(model)
    before = model.read_bytes(), table.read_bytes()
    for keywords in (
        {"mu": [1, 1, 1, 1], "output": model},
        {"table": table, "output": tmp_path},
        {"table": table, "output": link.parent},
    ):
        with pytest.raises(InputError, match="will not overwrite"):
            pbt_mpi.online(link, **keywords)
    assert (model.read_bytes(), table.read_bytes()) == before


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({}, "needs a folder"),
        ({"output": "table.csv"}, "not a folder"),
        ({"output": "roms", "format": "matlab"}, "unknown format"),
        ({"output": "roms", "mu": [1, 1, 1, 1]}, "not both"),
    ],
)
def test_wrong_combinations_are_refused(model, tmp_path, monkeypatch, keywords, cause):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(InputError, match=cause):
        pbt_mpi.online(model, table=write_table(tmp_path, np.ones((1, 4))), **keywords)


def test_other_columns_are_carried_along_but_never_as_formulas(model, tmp_path):
    names = pbt_mpi.load_model(model).domain.names
    labels = ["two\nlines", "=1+1", "-1.5", "a;@SUM(A1)", "-2+3"]
    with open(tmp_path / "table.csv", "w", newline="") as stream:
        rows = [[label, 1, 1, 1, 1, "new"] for label in labels]
        csv.writer(stream).writerows([["=label", *names, "status"], *rows[:-1], rows[-1][:-1]])
    pbt_mpi.online(model, table=tmp_path / "table.csv", output=tmp_path)
    rows = summary(tmp_path)
    assert [row["'=label"] for row in rows] == [
        "two\nlines",
        "'=1+1",
        "-1.5",
        "a;'@SUM(A1)",
        "'-2+3",
    ]
    assert [(row["status"], row["table_status"]) for row in rows[-2:]] == [("0", "new"), ("0", "")]
