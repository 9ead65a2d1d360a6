"""The steps that work on the full system. They are collective, and need PETSc when called."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py

from pbt_mpi.fitting.fitting import calls_for_a_fit
from pbt_mpi.greedy.training import Progress, Training, offline_goal
from pbt_mpi.io import PathLike
from pbt_mpi.io.checkpoints import Checkpoints
from pbt_mpi.io.output import require_apart, require_writable
from pbt_mpi.io.reduced_file import require_room_for_states
from pbt_mpi.linalg.backend import Backend
from pbt_mpi.linalg.communicator import Communicator
from pbt_mpi.linalg.petsc_backend import open_backend
from pbt_mpi.lti.balancing import Truncation
from pbt_mpi.lti.band import Band
from pbt_mpi.models.parametric import ParametricModel
from pbt_mpi.models.reduced import ReducedModel
from pbt_mpi.models.reduction import require_compatible
from pbt_mpi.models.states import StatesToWrite, StoredStates
from pbt_mpi.options import GRAMIAN_OPTIONS, Options, check_offline_options, options_of
from pbt_mpi.problem import Problem
from pbt_mpi.problem.file import load_problem
from pbt_mpi.steps.keywords import takes_options
from pbt_mpi.steps.single import reduce_prepared
from pbt_mpi.systems.preparation.prepared import prepare

_FIT_ADVICE = ". At one parameter, reduce can fit samples of the response in place of a basis"


@takes_options
def check(
    problem: Problem | PathLike, *, groups: int | None = None, comm: Any = None, **options: Any
) -> dict[str, Any]:
    """Examine a problem without reducing it. Collective.

    Args:
        problem: A `Problem`, or the path of a problem file.
        groups: Groups of ranks that factor at once. By default as many as fit, up to 32.
        comm: An mpi4py communicator, whose ranks all make the call. The default is all ranks.
        **options

    Returns:
        A dict for JSON with the "structure", the sizes, whether bounds are "certified" and the
        "reason" if not, "notes" on what was cleaned up, the "solver", "predicted_memory_mb" and
        "useful_ranks", beyond which more gain little.

    Raises:
        InputError: The problem is malformed, or its pencil is singular.
        NumericalError: The system is unstable, or loses rank in the domain.

    Example:
        >>> problem = pbt_mpi.example("stokes", "demo", size=4)
        >>> facts = pbt_mpi.check(problem)
        >>> facts["structure"], facts["certified"]
        ('stokes', True)
    """
    with open_backend(comm, groups) as backend:
        problem = as_problem(problem, backend.comm)
        prepared = prepare(problem, backend, Options(**problem.offline | options), predict=True)
        return prepared.describe() | prepared.prediction


@takes_options
def reduce(
    problem: Problem | PathLike,
    mu: Any = None,
    *,
    output: PathLike | None = None,
    rtol: float | None = None,
    order: int | None = None,
    max_error: float | None = None,
    relative_error: float | None = None,
    extrapolate: bool = False,
    match_dc: bool = False,
    keep_structure: bool = False,
    each_order: bool = False,
    states: bool = False,
    groups: int | None = None,
    progress: Progress | None = None,
    activity: Progress | None = None,
    comm: Any = None,
    **options: Any,
) -> ReducedModel:
    """Balanced truncation of the full system at one parameter. Collective.

    Args:
        problem: A `Problem`, or the path of a problem file.
        mu: The parameter: a number, a sequence in the problem's order, a dict by name, or text such
            as "nu=0.2,h=0.1".
        output: Where to save the result, as `ReducedModel.save` does.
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
        groups: Groups of ranks that factor at once. By default as many as fit, up to 32.
        progress: Called on rank 0 with a dict after each greedy step, or sweep of a series.
        activity: Called on rank 0 with {"phases", "seconds"} as a phase begins, where "phases"
            lists the running ones from the outermost, and with {"note"} for news such as a resumed
            run.
        comm: An mpi4py communicator, whose ranks all make the call. The default is all ranks.
        **options

    Returns:
        The `ReducedModel`, on every rank.

    Raises:
        InputError: The problem, an argument or the output's path is wrong.
        NumericalError: The system is unstable, or `max_error` is out of reach.

    Example:
        >>> problem = pbt_mpi.example("stokes", "demo", size=4)
        >>> rom = pbt_mpi.reduce(problem, 0.8, order=3)
        >>> rom.order, rom.certified
        (3, True)
    """
    truncation = Truncation(
        rtol, order, max_error, match_dc, relative_error, keep_structure, each_order
    )
    with open_backend(comm, groups) as backend:
        comm = backend.comm
        report_phases(backend, activity)
        problem = as_problem(problem, comm)
        point = problem.domain.point(mu, extrapolate)
        if problem.samples is not None and not extrapolate:
            problem.samples.require_around(point)
        if output is not None:
            _require_new_output(Path(output), problem, comm)
            require_room_for_states(Path(output).suffix, states)
        stated = {
            key: problem.offline[key] for key in options_of("reduce") if key in problem.offline
        }
        chosen = Options(**stated | options)
        require_compatible(truncation, Band(*chosen.band or ()))
        prepared = prepare(problem, backend, chosen, point)
        reduced = reduce_prepared(prepared, truncation, states, progress)
        names = problem.domain.names
        reduced = replace(reduced, mu=point, parameter_names=names)
        if output is not None:
            comm.on_root(lambda: reduced.save(output))
        return reduced


@takes_options
def offline(
    problem: Problem | PathLike,
    output: PathLike,
    *,
    resume: bool = False,
    time_limit: float | None = None,
    should_stop: Callable[[], bool] | None = None,
    groups: int | None = None,
    progress: Progress | None = None,
    activity: Progress | None = None,
    comm: Any = None,
    **options: Any,
) -> ParametricModel:
    """Build the model that serves the whole parameter domain. Collective.

    Arguments override the options of a resumed run, which override those of the problem.

    Args:
        problem: A `Problem`, or the path of a problem file.
        output: The model file to write. Checkpoints go to a folder of that name plus ".checkpoint".
        resume: Go on from a checkpoint or a finished model, if there is one.
        time_limit: Seconds after which to stop at the next checkpoint.
        should_stop: Polled on every rank; true stops the run at the next checkpoint. No signal
            handler is installed.
        groups: Groups of ranks that factor at once. By default as many as fit, up to 32.
        progress: Called on rank 0 with a dict after each greedy step, or sweep of a series.
        activity: Called on rank 0 with {"phases", "seconds"} as a phase begins, where "phases"
            lists the running ones from the outermost, and with {"note"} for news such as a resumed
            run.
        comm: An mpi4py communicator, whose ranks all make the call. The default is all ranks.
        **options

    Returns:
        The `ParametricModel`, on every rank.

    Raises:
        InputError: The problem, an argument or the output's path is wrong, or the checkpoint
            belongs to another problem.
        NumericalError: The system is unstable, or a tolerance that you chose is out of reach.
        StoppedAtCheckpoint: `time_limit` or `should_stop` ended the run.

    Example:
        >>> problem = pbt_mpi.example("stokes", "demo", size=4)
        >>> model = pbt_mpi.offline(problem, "model.h5", tolerance=1e-6)
        >>> model.reduce(0.8, max_error=1e-4).error_bound <= 1e-4
        True
    """
    with open_backend(comm, groups) as backend:
        report_phases(backend, activity)
        problem = as_problem(problem, backend.comm)
        _require_new_output(Path(output), problem, backend.comm)

        def stop() -> bool:
            late = time_limit is not None and backend.stopwatch.elapsed >= time_limit
            return late or (should_stop is not None and should_stop())

        checkpoints = Checkpoints(backend, Path(output), resume, stop)
        stored = check_offline_options(checkpoints.stored_options, str(output))
        if options.get("estimator") == "transfer":
            stored = {key: value for key, value in stored.items() if key not in GRAMIAN_OPTIONS}
        chosen = Options(**problem.offline | stored | options)
        goal = offline_goal(chosen, problem.domain)
        chosen.estimator_name()  # Refuses options that conflict, before the long work.
        prepared = prepare(
            problem,
            backend,
            chosen,
            needs_projectors=checkpoints.needs_projectors,
            form=checkpoints.form,
        )
        labels = backend.comm.on_root(prepared.state_labels)
        system = prepared.structure.system
        checkpoints.begin(
            prepared.fingerprint, stored | options, system.projects_polynomial, system.size
        )
        prepared.notes.extend(checkpoints.notes)
        for note in checkpoints.notes if activity is not None and backend.comm.rank == 0 else ():
            activity({"note": note})  # type: ignore[misc]
        training = Training(prepared, goal, progress, checkpoints)
        same_test_set = all(
            options.get(key, stored.get(key)) == stored.get(key) for key in ("test_points", "seed")
        )
        growth = training.projection.growth
        checkpoints.restore(growth.basis.tall, growth.restore, training.state, same_test_set)
        del growth
        with checkpoints:
            outcome = training.grow()
        prepared, system = training.prepared, training.prepared.structure.system
        model = training.finish(outcome, _FIT_ADVICE if calls_for_a_fit(prepared, outcome) else "")
        states, basis = StatesToWrite.of(system, labels), training.projection.growth.basis.tall

        def write(file: h5py.File) -> None:
            model.save(file)
            states.write(file)

        checkpoints.finish(write, basis, states.images(basis.panels), training.state)
        return ParametricModel(model, StoredStates(Path(output)))


def report_phases(backend: Backend, activity: Progress | None) -> None:
    stopwatch = backend.stopwatch
    if activity is not None and backend.comm.rank == 0:
        stopwatch.listener = lambda phases: activity(
            {"phases": phases, "seconds": stopwatch.whole_time}
        )


def as_problem(problem: Problem | PathLike, comm: Communicator) -> Problem:
    """Collective."""
    if isinstance(problem, Problem):
        return problem
    return comm.together(lambda: load_problem(problem))


def _require_new_output(path: Path, problem: Problem, comm: Communicator) -> None:
    def examine() -> None:
        require_writable(path)
        require_apart(path, problem.files)

    comm.on_root(examine)
