"""Checkpoints: a folder beside the model, with one file for the columns of each greedy step."""

import itertools
import shutil
from collections.abc import Callable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from enum import StrEnum
from pathlib import Path
from typing import Any, Self

import h5py
import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError, StoppedAtCheckpoint
from pbt_mpi.io.basis_file import Tall, is_outdated, read_basis, write_with_basis
from pbt_mpi.io.hdf5 import open_file, read_json, write_json
from pbt_mpi.io.output import write_failure
from pbt_mpi.linalg.backend import Backend

MODEL_FORMAT, CHECKPOINT_FORMAT = ("model", 3), ("checkpoint", 2)
# Those that every format has.
_RESTART_KEYS = (
    *("fingerprint", "options", "points", "history"),
    *("steps", "validations", "factorizations"),
)


@dataclass
class GreedyState:
    """All that a checkpoint needs besides the basis."""

    points: Array
    history: list[dict[str, Any]] = field(default_factory=list)
    steps: int = 0
    validations: int = 0


class BasisForm(StrEnum):
    """How a mechanical system was taken when its basis was begun."""

    # By release 0.1 or 0.2, which projected it in first order unless M, D and K were definite.
    RELEASED = "released"
    CURRENT = "current"
    # Its proof has given way to the estimate.
    ESTIMATED = "estimated"

    @classmethod
    def of(cls, restart: dict[str, Any]) -> "BasisForm":
        return cls(restart.get("form", cls.RELEASED))


def needs_projectors(restart: dict[str, Any]) -> bool:
    """Whether a stored basis belongs to a structure with projectors, as all of format 1 did."""
    return not restart.get("whole_pencil", False)


class Checkpoints:
    """Every method is collective."""

    def __init__(
        self, backend: Backend, model_path: Path, resume: bool, should_stop: Callable[[], bool]
    ) -> None:
        self._backend, self._comm = backend, backend.comm
        self._model_path, self._should_stop = model_path, should_stop
        self.folder = model_path.with_name(model_path.name + ".checkpoint")
        self._sources, self._stored = self._comm.on_root(self._find) if resume else ([], {})
        self._identity: dict[str, Any] = {}
        self._saved_panels = self._files = 0
        self._advanced = False
        self._unfinished: Future[None] | None = None
        # What the user should hear of: that this run resumes, or that a checkpoint was set aside.
        self.notes: list[str] = []

    @property
    def stored_options(self) -> dict[str, Any]:
        return dict(self._stored.get("options", {}))

    @property
    def needs_projectors(self) -> bool:
        return bool(self._sources) and needs_projectors(self._stored)

    @property
    def form(self) -> BasisForm:
        return BasisForm.of(self._stored) if self._sources else BasisForm.CURRENT

    def start_over(self, form: BasisForm, whole_pencil: bool) -> None:
        """With another basis, which replaces the checkpoint at its first step."""
        self._identity |= {"form": form, "whole_pencil": whole_pencil}
        self._saved_panels, self._files, self._advanced = 0, 0, False

    @property
    def _source_format(self) -> tuple[str, int]:
        return self._format_of(self._sources)

    def _format_of(self, sources: list[Path]) -> tuple[str, int]:
        return MODEL_FORMAT if sources == [self._model_path] else CHECKPOINT_FORMAT

    def begin(
        self, fingerprint: str, options: dict[str, Any], whole_pencil: bool, size: int
    ) -> None:
        """`size` is the length of the basis's vectors."""
        self._identity = {
            "fingerprint": fingerprint,
            "options": options,
            "whole_pencil": whole_pencil,
            "form": self.form,
        }
        if self._sources and self._stored["fingerprint"] != fingerprint:
            raise InputError(
                f"cannot resume from {self._sources[-1]}: it belongs to another problem, whose "
                "matrices, coefficients or parameter ranges differ"
            )
        if self._comm.on_root(lambda: self._is_outdated(size)):
            aside = self._comm.on_root(self._set_aside)
            self.notes.append(
                f"the basis in {aside or self._model_path} comes from a release that treated "
                "penalised states otherwise, so this run starts afresh with its options"
            )
            self._sources = []
        elif self._sources:
            self.notes.append(
                f"resumed from {self._sources[-1]}, after step {self._stored['steps']}"
            )
        elif aside := self._comm.on_root(self._set_aside):
            self.notes.append(
                f"without --resume this run starts afresh. The checkpoint that was there is now "
                f"{aside}: to use it, move it back to {self.folder} and give --resume"
            )

    def restore(
        self, basis: Tall, add: Callable[[Array], None], state: GreedyState, same_test_set: bool
    ) -> None:
        """`add` puts stored vectors into the panels of `basis`."""
        if not self._sources:
            return
        for path in self._sources:
            for block in read_basis(self._comm, path, self._source_format, basis.size):
                add(block)
        stored = self._stored
        if same_test_set:
            state.points = np.reshape(
                stored["points"], (len(stored["points"]), state.points.shape[1])
            )
        state.history, state.steps = stored["history"], stored["steps"]
        state.validations = stored["validations"]
        self._backend.stopwatch.counts["factorizations"] += stored["factorizations"]
        history = stored["history"]
        self._backend.stopwatch.add_earlier(
            stored.get("seconds") or (history[-1]["seconds"] if history else 0.0)
        )
        if self._source_format is CHECKPOINT_FORMAT:
            self._saved_panels, self._files = len([*basis.panels]), len(self._sources)

    def save(self, basis: Tall, state: GreedyState) -> None:
        """The work goes on while the file reaches the disk. It is in place after `wait`."""
        self.wait()
        with self._backend.stopwatch.phase("writing"):
            if not self._files:
                self._comm.on_root(self._remove)
            write_with_basis(
                self._comm,
                self._step_path(self._files + 1),
                CHECKPOINT_FORMAT,
                lambda file: self._write_state(file, state),
                Tall([*basis.panels][self._saved_panels :], basis.size),
                schedule=self._in_background,
            )
        self._saved_panels, self._files, self._advanced = (
            len([*basis.panels]),
            self._files + 1,
            True,
        )

    def _in_background(self, work: Callable[[], None]) -> None:
        thread = ThreadPoolExecutor(1)
        self._unfinished = thread.submit(work)
        thread.shutdown(wait=False)

    def wait(self) -> None:
        """Until the last step is on the disk."""
        unfinished, self._unfinished = self._unfinished, None
        with self._backend.stopwatch.phase("writing"):
            self._comm.on_root(lambda: unfinished and unfinished.result())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        """Not collective. A run that fails still leaves its last step."""
        if self._unfinished is not None:
            self._unfinished.exception()

    def stop_if_asked(self) -> None:
        """A run makes one step at least, so that a requeued job cannot loop for ever."""
        if self._advanced and self._comm.any(self._should_stop()):
            self.wait()
            raise StoppedAtCheckpoint(
                f"stopped on request or at the time limit; --resume continues {self._model_path}"
            )

    def finish(
        self,
        write_model: Callable[[h5py.File], None],
        basis: Tall,
        images: Mapping[str, Tall],
        state: GreedyState,
    ) -> None:
        """Write the model, which then takes the checkpoint's place."""

        def write(file: h5py.File) -> None:
            write_model(file)
            self._write_state(file, state)

        self.wait()
        write_with_basis(self._comm, self._model_path, MODEL_FORMAT, write, basis, images)
        self._comm.on_root(self._remove)

    def _write_state(self, file: h5py.File, state: GreedyState) -> None:
        count = self._backend.stopwatch.counts["factorizations"]
        progress = {"points": state.points, "history": state.history, "steps": state.steps}
        progress |= {"validations": state.validations, "factorizations": count}
        progress["seconds"] = self._backend.stopwatch.whole_time
        write_json(file, "restart", self._identity | progress)

    def _step_path(self, number: int) -> Path:
        return self.folder / f"step-{number:04d}.h5"

    def _find(self) -> tuple[list[Path], dict[str, Any]]:
        paths: list[Path] = []
        while self._step_path(len(paths) + 1).exists():
            paths.append(self._step_path(len(paths) + 1))
        if not paths and not self._model_path.exists():
            return [], {}
        paths = paths or [self._model_path]
        with open_file(paths[-1], *self._format_of(paths)) as file:
            stored = read_json(file, "restart")
            if missing := [key for key in _RESTART_KEYS if key not in stored]:
                # Raised here, it is reported as damage of this file.
                raise KeyError(missing[0])
            return paths, stored

    def _is_outdated(self, size: int) -> bool:
        return bool(self._sources) and is_outdated(self._sources[-1], self._source_format, size)

    def _set_aside(self) -> Path | None:
        if not self._step_path(1).exists():
            return None
        names = (f"{self._model_path.name}.old-{k}.checkpoint" for k in itertools.count(1))
        aside = next(path for path in map(self.folder.with_name, names) if not path.exists())
        try:
            return self.folder.rename(aside)
        except OSError as error:
            raise write_failure(aside, error) from error

    def _remove(self) -> None:
        # Without the first step nothing else is read, so an interrupted removal does no harm.
        self._step_path(1).unlink(missing_ok=True)
        shutil.rmtree(self.folder, ignore_errors=True)
        for leftover in self._model_path.parent.glob(".*.partial"):
            if leftover.name.rsplit(".", 2)[0] == "." + self._model_path.name:
                leftover.unlink(missing_ok=True)
