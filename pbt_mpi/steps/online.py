"""The step `online`, which needs neither MPI nor PETSc."""

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from pbt_mpi.errors import InputError
from pbt_mpi.io import PathLike, compact_file
from pbt_mpi.io.output import require_apart
from pbt_mpi.io.readers.table import read_table
from pbt_mpi.io.reduced_file import require_room_for_states
from pbt_mpi.linalg.communicator import Communicator
from pbt_mpi.models.compact import CompactModel, load_compact
from pbt_mpi.models.parametric import ParametricModel, load_model
from pbt_mpi.models.reduced import ReducedModel
from pbt_mpi.steps.sweep import reduce_rows


def online(
    model: PathLike | ParametricModel | CompactModel,
    mu: Any = None,
    *,
    table: PathLike | None = None,
    output: PathLike | None = None,
    format: str | None = None,
    rtol: float | None = None,
    order: int | None = None,
    max_error: float | None = None,
    relative_error: float | None = None,
    extrapolate: bool = False,
    match_dc: bool = False,
    keep_structure: bool = False,
    each_order: bool = False,
    states: bool = False,
    progress: Callable[[dict[str, Any]], None] | None = None,
    comm: Any = None,
) -> Any:
    """Reduce a model at one parameter, or at each row of a table.

    Args:
        model: A `ParametricModel` or a `CompactModel`, or the path of its file. Unless a cut is
            asked for, a compact model keeps all its states.
        mu: The parameter: a number, a sequence in the problem's order, a dict by name, or text such
            as "nu=0.2,h=0.1".
        table: In place of `mu`, a CSV file with a parameter in each row.
        output: Where to save the result. For a table, the folder that gets one file for each row
            and summary.csv.
        format: The ending of those files: "h5" (the default), "mat", "npz" or "mtx".
        rtol: Cut the Hankel singular values at this share of the first. The default is 1e-8. Give
            at most one of `rtol`, `order`, `max_error` and `relative_error`.
        order: Keep this many differential states.
        max_error: Take the least order whose `error_bound` is at most this.
        relative_error: The same, with this share of the peak gain.
        extrapolate: Allow a parameter outside the domain.
        match_dc: Keep the steady-state gain.
        keep_structure: A mechanical system stays of second order, and a passive one passive.
            `rtol` is then the error allowed, relative to the peak gain.
        each_order: Also measure the error figure of each lower order, for `error_bounds`.
        states: Also give V and W, which lead to the full states and back.
        progress: Called on rank 0 with {"done", "rows", "seconds"} during a long table.
        comm: An mpi4py communicator, whose ranks all make the call. By default the caller works
            alone.

    Returns:
        A `ReducedModel` for `mu`, and a dict of totals for a table.

    Raises:
        InputError: A file or an argument is wrong, or a parameter is outside the domain.
        NumericalError: `max_error` is out of reach. The error of a failed row, of either type, is
            raised once all the other rows are written.

    Example:
        >>> problem = pbt_mpi.example("stokes", "demo", size=4)
        >>> model = pbt_mpi.offline(problem, "model.h5", tolerance=1e-6)
        >>> pbt_mpi.online("model.h5", 0.8, order=3, output="rom.mat").order
        3
        >>> np.savetxt("points.csv", [0.6, 1.2])
        >>> pbt_mpi.online(model, table="points.csv", output="sweep")["rows"]
        2
    """
    if table is None and format is not None:
        raise InputError("--format goes with --table; for one parameter, -o's ending chooses it")
    if table is not None and mu is not None:
        raise InputError("give either --mu or --table, not both")
    require_room_for_states(f".{format}" if table else Path(output or "").suffix, states)
    comm = Communicator(comm)
    inputs = [Path(file) for file in (model, table) if isinstance(file, str | os.PathLike)]

    def load() -> ParametricModel | CompactModel:
        if not isinstance(model, str | os.PathLike):
            return model
        path = Path(model)
        return load_compact(path) if compact_file.holds_compact_model(path) else load_model(path)

    truncation: dict[str, Any] = {
        "rtol": rtol,
        "order": order,
        "max_error": max_error,
        "relative_error": relative_error,
        "match_dc": match_dc,
        "keep_structure": keep_structure,
        "each_order": each_order,
        "states": states,
    }

    def reduce_one() -> ReducedModel:
        if output is not None:
            require_apart(Path(output), inputs)
        reduced = load().reduce(mu, **truncation, extrapolate=extrapolate)
        if output is not None:
            reduced.save(output)
        return reduced

    if table is None:
        return comm.on_root(reduce_one)
    if output is None:
        raise InputError("--table needs a folder for its reduced models: give -o (output=)")
    shared = comm.on_root(load)
    # A row outside the domain is refused later, on its own.
    rows = comm.on_root(lambda: read_table(table, shared.domain, extrapolate=True))
    reduce = partial(shared.reduce, **truncation, extrapolate=extrapolate)
    names = shared.domain.names
    return reduce_rows(
        reduce, rows, names, Path(output), format or "h5", inputs, progress, comm, states
    )
