"""benchmarks/scaling.py."""

import json

import pytest
from mpi_run import ROOT, run_python

SCRIPT = ROOT / "benchmarks" / "scaling.py"


def write_runs(folder, runs):
    paths = [folder / f"run-{number}.json" for number in range(len(runs))]
    for path, (ranks, states, seconds) in zip(paths, runs, strict=True):
        sizes = {"ranks": ranks, "states": states, "factorizations": 9}
        path.write_text(json.dumps(sizes | {"timings": {"solve": seconds, "total": seconds}}))
    return paths


@pytest.mark.parametrize(
    ("study", "runs", "speed_up", "efficiency"),
    [
        ("strong", [(8, 50, 4), (2, 50, 12), (8, 50, 90), (8, 50, 3)], 3, 0.75),
        ("weak", [(1, 50, 10), (4, 200, 20)], 2, 0.5),
    ],
)
def test_speed_up_and_efficiency(tmp_path, study, runs, speed_up, efficiency):
    result = json.loads(run_python(SCRIPT, *write_runs(tmp_path, runs), "--json").stdout)
    assert result["study"] == study
    figures = [(run["speed_up"], run["efficiency"]) for run in result["runs"]]
    assert figures == [(1, 1), (speed_up, efficiency)]


def test_a_model_file_gives_a_table_and_a_plot(model, tmp_path):
    pytest.importorskip("matplotlib")
    assert "100%" in run_python(SCRIPT, model, "--plot", tmp_path / "plot.png").stdout
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_failed_run_is_refused(tmp_path):
    (failed := tmp_path / "failed.json").write_text('{"error": {"status": 3}}')
    assert "failed.json" in run_python(SCRIPT, failed, status=2).stderr
