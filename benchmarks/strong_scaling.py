"""The speed-up of `offline` on 1 to 32 ranks: real on two, and beyond that on a virtual clock.

    python benchmarks/strong_scaling.py --shared FOLDER RUNS [--plot FILE] [MODEL...]

FOLDER holds the public models in field/models, and the clock in scaling/. Each run is kept in the
folder RUNS and not repeated. A simulated run is compared with a simulated one on one rank.
"""

import argparse
import json
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from checkouts import HERE
from matplotlib.figure import Figure

import pbt_mpi

EXAMPLE_SIZES = {"stokes-regions": 256, "heat-3d": 39, "beam-3d": 9, "chain-weak": None}
MODELS = (*EXAMPLE_SIZES, "power-shifted")
REAL, SIMULATED = (1, 2), (1, 4, 8, 16, 32)
TIMEOUT_SECONDS = 1800
# A virtual machine can charge seconds for each gigabyte that it touches anew, and P ranks touch P
# times as much. So each takes a heap before the clock starts, and keeps it. Where memory holds only
# so many groups, the ranks between those that solve take a small one.
HEAP_MB, ALL_HEAPS_MB, SMALL_HEAP_MB, MOST_SOLVERS = 1500, 12_000, 200, 16
KEEP_HEAP = {"MALLOC_MMAP_MAX_": "0", "MALLOC_TRIM_THRESHOLD_": str(2**40)}
WITH_HEAP = """import numpy, os, runpy
numpy.ones({heaps}[int(os.environ["OMPI_COMM_WORLD_RANK"])] * 2**17)
runpy.run_path({program!r})"""

Run = dict[str, Any]


def offline(problem: Path, ranks: int, clock: Path | None) -> Run:
    start, env = [HERE.parent / "scripts/run", "-n", ranks], dict(os.environ)
    if clock is not None:
        solvers = min(ranks, MOST_SOLVERS)
        group = [min(HEAP_MB, ALL_HEAPS_MB // solvers)] + [SMALL_HEAP_MB] * (ranks // solvers - 1)
        code = WITH_HEAP.format(heaps=group * solvers, program=str(clock / "preloaded.py"))
        start, env = [clock / "simulate", ranks, sys.executable, "-c", code], env | KEEP_HEAP
    with tempfile.TemporaryDirectory() as folder:
        command = [*start, "offline", problem, "-o", f"{folder}/model.h5", "-q", "--json"]
        done = subprocess.run(
            list(map(str, command)),
            capture_output=True,
            env=env,
            text=True,
            timeout=TIMEOUT_SECONDS,
        )
    if done.returncode:
        raise SystemExit(done.stderr)
    run, virtual = json.loads(done.stdout), re.search(r"virtual_s=([\d.]+)", done.stderr)
    return run | {"seconds": float(virtual[1]) if virtual else run["timings"]["total"]}


def study(name: str, shared: Path, kept: Path) -> dict[int, Run]:
    """By ranks, each run with its speed-up."""
    problem, runs = shared / "field/models" / f"{name}.toml", {}
    if name in EXAMPLE_SIZES:
        problem = kept / name / "problem.toml"
        if not problem.exists():
            pbt_mpi.example(name, problem.parent, EXAMPLE_SIZES[name])
    for counts, clock in ((SIMULATED, shared / "scaling"), (REAL, None)):
        for ranks in counts:
            path = kept / f"{name}-{ranks}-{'simulated' if clock else 'real'}.json"
            if not path.exists():
                path.write_text(json.dumps(offline(problem, ranks, clock)))
            runs[ranks] = run = json.loads(path.read_text())
            run["speed_up"] = runs[1]["seconds"] / run["seconds"]
    return dict(sorted(runs.items()))


def table(studies: dict[str, dict[int, Run]]) -> str:
    counts = sorted({*REAL, *SIMULATED})[1:]
    lines = [["Model", "1 rank", *map(str, counts), "Steps on 1, 16", "Basis on 1, 16"]]
    lines.append(["---"] * len(lines[0]))
    for name, runs in studies.items():
        cells = [f"`{name}`", f"{runs[1]['seconds']:.1f} s"]
        cells += [f"{runs[ranks]['speed_up']:.1f}" for ranks in counts]
        lines.append(cells + [f"{runs[1][k]}, {runs[16][k]}" for k in ("steps", "basis_size")])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def plot(studies: dict[str, dict[int, Run]], path: Path) -> None:
    figure = Figure((7.5, 3.6), layout="constrained")
    axes, real = figure.subplots(), len(REAL)
    axes.axvspan(2**1.5, 2**5.2, color="0.94")
    for name, runs in studies.items():
        ranks, gains = list(runs), [run["speed_up"] for run in runs.values()]
        (line,) = axes.plot(ranks[:real], gains[:real], "o-", label=name)
        axes.plot(ranks[real - 1 :], gains[real - 1 :], "o--", color=line.get_color(), mfc="none")
    for middle, word in ((2**0.6, "measured"), (2**3.4, "simulated")):
        axes.text(middle, 0.03, word, ha="center", transform=axes.get_xaxis_transform())
    axes.set_xscale("log", base=2)
    axes.set_xticks(ranks, map(str, ranks))
    axes.set(xlabel="ranks", ylabel="speed-up of offline", xlim=(2**-0.2, 2**5.2), ylim=(0, None))
    axes.legend(loc="upper left")
    figure.savefig(path, dpi=110)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--shared", metavar="FOLDER", type=Path, required=True)
    parser.add_argument("--plot", metavar="FILE", type=Path)
    parser.add_argument("runs", metavar="RUNS", type=Path)
    parser.add_argument("models", metavar="MODEL", nargs="*", default=MODELS)
    options = parser.parse_args()
    options.runs.mkdir(parents=True, exist_ok=True)
    studies = {name: study(name, options.shared, options.runs) for name in options.models}
    print(table(studies))
    if options.plot:
        plot(studies, options.plot)


if __name__ == "__main__":
    main()
