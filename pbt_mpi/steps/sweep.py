"""Reductions at many parameters: all ranks compute, and rank 0 writes a folder."""

import csv
import re
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from pbt_mpi.arrays import Array
from pbt_mpi.errors import InputError, NumericalError, PbtError
from pbt_mpi.io.output import atomic_path, require_apart, write_failure
from pbt_mpi.io.readers.table import Table
from pbt_mpi.linalg.communicator import Communicator
from pbt_mpi.models.reduced import ReducedModel
from pbt_mpi.spelling import require_known

FORMATS = ("h5", "mat", "npz", "mtx")

_FIGURES = ("order", "algebraic_states", "error_bound", "certified")
_ROWS_IN_MEMORY = 32
_SECONDS_BETWEEN_REPORTS = 5
_WARNINGS_KEPT = 5

Outcome = ReducedModel | PbtError
_NUMBER = re.compile(r"[+-]?[0-9.,]+([eE][+-]?[0-9]+)?")
# Where a spreadsheet may start a cell, whichever delimiter its language expects.
_FORMULA = re.compile(r'(^|[;\t\n\r])(?=[ "]*[=+@\uff1d\uff0b\uff20\uff0d-])')


def reduce_rows(
    reduce: Callable[[Array], ReducedModel],
    table: Table,
    names: Sequence[str],
    folder: Path,
    ending: str,
    inputs: Sequence[Path],
    progress: Callable[[dict[str, Any]], None] | None,
    comm: Communicator,
    tall: bool = False,
) -> dict[str, Any]:
    """Write a reduced model for each point and summary.csv, and return the totals. Collective."""
    require_known("format", [ending], FORMATS)
    points, sweep = table.points, _Sweep(table, folder, ending, progress)
    # Models that hold V and W are too `tall` to pile up.
    batch = comm.size * (1 if tall else max(1, _ROWS_IN_MEMORY // comm.size))
    with ExitStack() as stack:
        comm.on_root(lambda: stack.enter_context(sweep.writing(names, inputs)))
        for start in range(0, len(points), batch):
            rows = range(start, min(start + batch, len(points)))[comm.rank :: comm.size]
            shares = comm.gather({row: _attempt(reduce, points[row]) for row in rows})
            outcomes = {row: outcome for share in shares for row, outcome in share.items()}
            comm.on_root(partial(sweep.add, outcomes))
        comm.on_root(stack.close)
    return comm.on_root(sweep.totals)


def _attempt(reduce: Callable[[Array], ReducedModel], mu: Array) -> Outcome:
    try:
        return reduce(mu)
    except PbtError as error:
        return error
    except (ArithmeticError, ValueError) as error:  # LAPACK's failures are among these
        return NumericalError(f"{type(error).__name__}: {error}")


class _Sweep:
    """Rank 0's files and running totals."""

    def __init__(
        self,
        table: Table,
        folder: Path,
        ending: str,
        progress: Callable[[dict[str, Any]], None] | None,
    ) -> None:
        self._table, self._points = table, table.points
        self._ending, self._progress = ending, progress
        self._summary = folder / "summary.csv"
        self._start = self._reported = time.monotonic()
        self._orders: set[int] = set()
        self._largest_error = self._largest_relative_error = self._largest_gain = 0.0
        self._band: tuple[float, float] | None = None
        self._reason: str | None = None
        self._warnings: list[str] = []
        self._failed = 0
        self._first_failure: tuple[int, PbtError] | None = None

    @contextmanager
    def writing(self, names: Sequence[str], inputs: Sequence[Path]) -> Iterator[None]:
        folder = self._summary.parent
        if folder.exists() and not folder.is_dir():
            raise InputError(f"cannot write into {folder}: it is not a folder")
        require_apart(self._summary, inputs)
        for row in range(len(self._points)):
            require_apart(self._file(row), inputs)
        with (
            atomic_path(self._summary) as scratch,
            open(scratch, "w", newline="", encoding="utf-8") as stream,
        ):
            # An earlier summary would misdescribe the folder if this sweep were cut short.
            self._summary.unlink(missing_ok=True)
            self._write = csv.writer(stream, lineterminator="\n").writerow
            titles = ["row", *names, "status", "file", *_FIGURES, "message"]
            self._write(extended_titles(titles, self._table.other_titles))
            yield

    def add(self, outcomes: dict[int, Outcome]) -> None:
        try:
            for row, outcome in sorted(outcomes.items()):
                if isinstance(outcome, PbtError):
                    cells = self._note_failure(row, outcome)
                else:
                    cells = self._save(row, outcome)
                carried = map(inert, self._table.other_cells[row])
                self._write([row + 1, *self._points[row].tolist(), *cells, *carried])
        except OSError as error:
            raise write_failure(self._summary.parent, error) from error
        now = time.monotonic()
        if self._progress is not None and now - self._reported >= _SECONDS_BETWEEN_REPORTS:
            self._reported = now
            done, rows = max(outcomes) + 1, len(self._points)
            self._progress({"done": done, "rows": rows, "seconds": now - self._start})

    def totals(self) -> dict[str, Any]:
        if self._first_failure is not None:
            row, error = self._first_failure
            raise type(error)(
                f"{self._failed} of {len(self._points)} rows failed, as listed in "
                f"{self._summary}; row {row + 1}: {error}"
            )
        return {
            "rows": len(self._points),
            "orders": [min(self._orders), max(self._orders)],
            "error_bound": self._largest_error,
            "peak_gain": self._largest_gain,
            "relative_error": self._largest_relative_error,
            "band": self._band,
            "certified": self._reason is None,
            "reason": self._reason or "",
            "warnings": self._warnings,
            "seconds": time.monotonic() - self._start,
            "output": str(self._summary.parent),
            "summary": str(self._summary),
        }

    def _file(self, row: int) -> Path:
        digits = max(4, len(str(len(self._points))))
        return self._summary.with_name(f"rom-{row + 1:0{digits}d}.{self._ending}")

    def _save(self, row: int, reduced: ReducedModel) -> list[Any]:
        reduced.save(self._file(row))
        self._orders.add(reduced.order)
        self._band = reduced.band
        self._largest_error = max(self._largest_error, reduced.error_bound)
        if gain := reduced.details.get("norm"):
            self._largest_gain, relative = max(self._largest_gain, gain), reduced.error_bound / gain
            self._largest_relative_error = max(self._largest_relative_error, relative)
        if not reduced.certified and self._reason is None:
            self._reason = reduced.reason
        warnings = reduced.details.get("warnings", [])
        self._warnings += [f"row {row + 1}: {warning}" for warning in warnings]
        del self._warnings[_WARNINGS_KEPT:]
        message = "; ".join(filter(None, [reduced.reason, *warnings]))
        return [0, self._file(row).name, *(getattr(reduced, name) for name in _FIGURES), message]

    def _note_failure(self, row: int, error: PbtError) -> list[Any]:
        # An earlier sweep's file must not pass for this row's.
        self._file(row).unlink(missing_ok=True)
        self._failed += 1
        self._first_failure = self._first_failure or (row, error)
        return [error.status, "", *[""] * len(_FIGURES), str(error)]


def inert(cell: str) -> str:
    """With an apostrophe before whatever a spreadsheet would run as a formula."""
    return cell if _NUMBER.fullmatch(cell) else _FORMULA.sub(r"\1'", cell)


def extended_titles(own: Sequence[str], carried: Sequence[str]) -> list[str]:
    """Both lists, with no carried title that hides another."""
    titles = list(own)
    for title in map(inert, carried):
        while not title or title in titles:
            title = f"table_{title or 'column'}"
        titles.append(title)
    return titles
