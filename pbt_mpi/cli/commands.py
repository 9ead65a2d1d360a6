"""Each command hands its flags to the step of the same name, and shows the result."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

import pbt_mpi
from pbt_mpi.cli import process, progress, summaries
from pbt_mpi.cli.console import Console
from pbt_mpi.cli.progress import Activity
from pbt_mpi.linalg.communicator import Communicator

Keywords = dict[str, Any]


def run_command(options: Namespace, comm: Any, console: Console) -> None:
    """Collective. `comm` is None in a single process."""
    keywords = {k: v for k, v in vars(options).items() if k not in ("command", "json", "quiet")}
    _COMMANDS[options.command](keywords, comm, console)


def _example(keywords: Keywords, comm: Any, console: Console) -> None:
    path = Communicator(comm).on_root(lambda: pbt_mpi.example(**keywords))
    console.result({"example": keywords["name"], "problem": str(path)}, summaries.example)


def _plan(keywords: Keywords, comm: Any, console: Console) -> None:
    console.result(pbt_mpi.plan(**keywords, comm=comm), summaries.plan)


def _check(keywords: Keywords, comm: Any, console: Console) -> None:
    console.result(pbt_mpi.check(**keywords, comm=comm), summaries.examination)


def _reduce(keywords: Keywords, comm: Any, console: Console) -> None:
    reduced = pbt_mpi.reduce(
        **keywords, progress=_steps_on(console), activity=Activity(console), comm=comm
    )
    console.result(reduced.summary() | {"output": keywords["output"]}, summaries.reduced)


def _offline(keywords: Keywords, comm: Any, console: Console) -> None:
    model = pbt_mpi.offline(
        **keywords,
        should_stop=process.stop_requested,
        progress=_steps_on(console),
        activity=Activity(console),
        comm=comm,
    )
    console.result(model.describe() | {"output": keywords["output"]}, summaries.model)


def _online(keywords: Keywords, comm: Any, console: Console) -> None:
    result = pbt_mpi.online(
        **keywords, progress=lambda state: console.progress(progress.rows_done(state)), comm=comm
    )
    if isinstance(result, dict):
        console.result(result, summaries.sweep)
    else:
        console.result(result.summary() | {"output": keywords["output"]}, summaries.reduced)


def _compact(keywords: Keywords, comm: Any, console: Console) -> None:
    found = pbt_mpi.compact(**keywords, comm=comm)
    console.result(found.summary() | {"output": keywords["output"]}, summaries.compact)


def _verify(keywords: Keywords, comm: Any, console: Console) -> None:
    found = pbt_mpi.verify(**keywords, activity=Activity(console), comm=comm)
    console.result(found, summaries.verification)


def _serve(keywords: Keywords, comm: Any, console: Console) -> None:
    serve = pbt_mpi.serve
    process.leave_signals_to_server()
    serve(**keywords, comm=comm, on_ready=lambda ready: console.result(ready, None))


def _info(keywords: Keywords, comm: Any, console: Console) -> None:
    found = Communicator(comm).on_root(lambda: pbt_mpi.info(**keywords))
    styles = {"model": summaries.model, "reduced model": summaries.reduced}
    styles |= {"compact model": summaries.compact, "problem": summaries.problem}
    console.result(found, styles.get(found["kind"], summaries.checkpoint))


def _steps_on(console: Console) -> Callable[[dict[str, Any]], None]:
    return lambda state: console.progress(progress.step(state))


_COMMANDS = {
    "example": _example,
    "plan": _plan,
    "check": _check,
    "reduce": _reduce,
    "offline": _offline,
    "online": _online,
    "compact": _compact,
    "verify": _verify,
    "serve": _serve,
    "info": _info,
}
