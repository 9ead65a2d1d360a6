"""pbt-mpi beside M-M.E.S.S., pyMOR and an earlier release: one BLAS thread, start-up excluded.

    python benchmarks/compare.py --mmess FOLDER --pymor PYTHON --shared FOLDER [ROW...]

Errors are measured against sparse direct solves at each model's own frequencies. The peer gets its
fastest shifts, and the loosest ADI tolerance at which its error is within a factor of 2 of ours.
"""

import argparse
import statistics
import tempfile
import time
import tomllib
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from checkouts import HERE, Timing, time_step
from matching import Match
from peers import run_mmess, run_pymor
from threadpoolctl import threadpool_limits

import pbt_mpi

USUAL_BAND = (1e-4, 1e4)
# Rows whose speed-ups over the peers are averaged.
PUBLIC = ("filter", "rail", "thruster", "many-resonances", "oseen100", "power-shifted", "thermal")
FIELD_PARAMETERS = {
    "filter": (),
    "rail": (16, 90),
    "thruster": (3, 7000, 40),
    "many-resonances": (0.5,),
    "oseen100": (),
    "power-shifted": (0.093,),
}
# An example's name, size and parameter.
EXAMPLES = {
    "stokes": ("stokes", 128, (1.0,)),
    "chain": ("chain", 2000, (0.2622, 0.1175, 0.5169)),
    "chain-weak": ("chain-weak", 200, (0.0886, 0.0972, 0.0882)),
    "heat-3d": ("heat-3d", 39, ()),
    "beam-3d": ("beam-3d", 9, ()),
    "stokes-regions": ("stokes-regions", 256, ()),
}
THERMAL_MU, SWEEP_SIZE = (0.3, 2, 5, 0.7), 1000


class Model(NamedTuple):
    problem: Path
    mu: tuple[float, ...]
    band: tuple[float, float] = USUAL_BAND


class Skipped(Exception):
    """What a row needs was not given."""


class Bench:
    def __init__(self, given: argparse.Namespace, folder: Path) -> None:
        self._given, self._folder = given, folder
        runners = {"M-M.E.S.S.": (run_mmess, given.mmess), "pyMOR": (run_pymor, given.pymor)}
        self._peers = {name: partial(run, place) for name, (run, place) in runners.items() if place}
        self.speed_ups: dict[str, float] = {}

    def reduce(self, name: str) -> None:
        model, output = self._model(name), self._folder / "rom.h5"
        ours = [self._beside_release("reduce", model, output)]
        match = self._match(model, pbt_mpi.load_reduced(output)) if ours[0] else None
        if not (match and (first := match.seconds(name, self._given.tuning))):
            return
        theirs = [first]
        for _ in range(self._given.repeats - 1):
            ours.append(time_step(HERE.parent, "reduce", model.problem, output, model.mu).seconds)
            theirs.append(match.seconds_again())
        own, peer = statistics.median(ours), statistics.median(theirs)
        self.speed_ups[name] = peer / own
        print(f"  medians: ours {own:.3f} s, peer {peer:.2f} s: {peer / own:.1f} times", flush=True)

    def offline(self, name: str, ranks: int = 1) -> None:
        """Also `online` against `reduce`, where the model has a parameter to compare at."""
        model, output = self._model(name), self._folder / "model.h5"
        if self._beside_release("offline", model, output, ranks=ranks) and model.mu:
            stored = pbt_mpi.load_model(output)
            online = statistics.median(timed(lambda: stored.reduce(model.mu)) for _ in range(5))
            full = time_step(HERE.parent, "reduce", model.problem, self._folder / "r.h5", model.mu)
            print(f"  online {1e3 * online:.1f} ms")
            show("reduce", full, online)

    def ranks(self) -> None:
        arguments = "offline", self._model("stokes-regions").problem, self._folder / "model.h5"
        two = time_step(HERE.parent, *arguments, ranks=2)
        show("2 ranks", two)
        show("1 rank", time_step(HERE.parent, *arguments), two.seconds)

    def sweep(self) -> None:
        """The offline phase and many reduced models. The peer's time is extrapolated from one."""
        model, output = self._model("thermal"), self._folder / "model.h5"
        offline = time_step(HERE.parent, "offline", model.problem, output)
        show("offline", offline)
        if offline.finished and offline.seconds:
            stored = pbt_mpi.load_model(output)
            points = stored.domain.sample(SWEEP_SIZE, np.random.default_rng(1))
            ours = offline.seconds + timed(lambda: [stored.reduce(mu).order for mu in points])
            print(f"  with {SWEEP_SIZE} reduced models {ours:.1f} s")
            match = self._match(model, stored.reduce(model.mu))
            if match and (each := match.seconds("sweep", self._given.tuning)):
                print(f"  peer {SWEEP_SIZE * each:.0f} s: {SWEEP_SIZE * each / ours:.0f} times")

    def _beside_release(
        self, step: str, model: Model, output: Path, ranks: int = 1
    ) -> float | None:
        mu, given = model.mu if step == "reduce" else (), self._given
        ours = time_step(HERE.parent, step, model.problem, output, mu, ranks=ranks)
        show("ours", ours)
        if given.release and ours.finished:
            arguments = step, model.problem, self._folder / "release.h5", mu
            theirs = time_step(given.release, *arguments, ranks=ranks, limit=given.limit)
            show("release", theirs, ours.seconds)
        return ours.seconds if ours.finished else None

    def _match(self, model: Model, ours: pbt_mpi.ReducedModel) -> Match | None:
        return Match(self._peers, model.problem, ours, model.band) if self._peers else None

    def _model(self, name: str) -> Model:
        if name in EXAMPLES:
            example, size, mu = EXAMPLES[name]
            size = self._given.size or size
            return Model(pbt_mpi.example(example, self._folder / name, size=size), mu)
        if (shared := self._given.shared) is None:
            raise Skipped("--shared was not given")
        if name == "thermal":
            return Model(shared / "problems/thermalblock.toml", THERMAL_MU)
        cases = tomllib.loads((shared / "field/cases.toml").read_text())
        problem, band = shared / "field/models" / cases[name]["problem"], cases[name]["frequencies"]
        return Model(problem, FIELD_PARAMETERS[name], tuple(band))


def timed(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def show(name: str, timing: Timing, reference: float | None = None) -> None:
    over = "" if timing.finished else "over "
    text = "" if timing.seconds is None else f" {over}{timing.seconds:.2f} s"
    if timing.seconds and reference:
        text += f": {over}{timing.seconds / reference:.1f} times"
    print(f"  {name}{text} ({timing.remark})", flush=True)


ROWS: dict[str, Callable[[Bench], None]] = {
    **{name: partial(Bench.reduce, name=name) for name in (*PUBLIC, "stokes", "chain")},
    **{
        f"offline-{name}": partial(Bench.offline, name=name, ranks=2 if "3d" in name else 1)
        for name in ("rail", "power-shifted", "many-resonances", "chain-weak", "heat-3d", "beam-3d")
    },
    "ranks": Bench.ranks,
    "sweep": Bench.sweep,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--mmess", type=Path, help="a copy of M-M.E.S.S.")
    add("--pymor", type=Path, help="a Python that has pyMOR")
    add("--shared", type=Path, help="the folder with field/cases.toml and problems/")
    add("--release", type=Path, help="a checkout of an earlier pbt-mpi, to time as well")
    add("--limit", type=float, default=3600, help="seconds after which the release is stopped")
    add("--tuning", type=Path, help="a file that keeps the peers' settings for the next run")
    add(
        "--repeats",
        type=int,
        default=3,
        help="runs of `reduce` and its peer in turn, whose medians count",
    )
    add("--size", type=int, help="of the examples, in place of the usual")
    add("rows", nargs="*", help=f"by default all: {', '.join(ROWS)}")
    given = parser.parse_args()
    if unknown := set(given.rows) - set(ROWS):
        parser.error(f"unknown row {unknown.pop()}: choose from {', '.join(ROWS)}")
    with tempfile.TemporaryDirectory() as folder, threadpool_limits(1):
        bench = Bench(given, Path(folder))
        for row in given.rows or ROWS:
            print(row, flush=True)
            try:
                ROWS[row](bench)
            except (Skipped, pbt_mpi.PbtError) as reason:
                print(f"  left out: {reason}")
    if public := [bench.speed_ups[name] for name in PUBLIC if name in bench.speed_ups]:
        mean = statistics.geometric_mean(public)
        print(
            f"{len(public)} public models: {mean:.1f} times in the mean, at least {min(public):.1f}"
        )


if __name__ == "__main__":
    main()
