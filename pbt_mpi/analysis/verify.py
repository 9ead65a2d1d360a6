"""A reduced model beside the full system. docs/verify.md describes what is written."""

import os
from pathlib import Path
from typing import Any

import numpy as np

from pbt_mpi.analysis import frequency_response, report
from pbt_mpi.analysis.convergence import convergence_table
from pbt_mpi.analysis.frequency_response import largest_gain
from pbt_mpi.analysis.subject import Model, load_subject
from pbt_mpi.analysis.time_response import settling_time, time_response
from pbt_mpi.errors import InputError, NumericalError
from pbt_mpi.greedy.training import Progress
from pbt_mpi.io import PathLike
from pbt_mpi.io.output import require_apart, require_writable
from pbt_mpi.linalg.communicator import RankFailure
from pbt_mpi.linalg.libraries import world
from pbt_mpi.linalg.petsc_backend import open_backend
from pbt_mpi.lti.band import Scope
from pbt_mpi.options import Options
from pbt_mpi.parameters.affine import Point
from pbt_mpi.parameters.expression import Expression
from pbt_mpi.problem import Problem
from pbt_mpi.problem.statement import exactly_at
from pbt_mpi.scalars import finite_number
from pbt_mpi.steps.full_system import as_problem, report_phases
from pbt_mpi.steps.keywords import takes_options
from pbt_mpi.systems.preparation.prepared import landmarks, prepare

# A larger relative change of the output, when its steps are halved, earns a note.
_COARSE_STEPS = 1e-3


@takes_options
def verify(
    problem: Problem | PathLike,
    model: Model,
    output: PathLike,
    mu: Any = None,
    *,
    rtol: float | None = None,
    order: int | None = None,
    max_error: float | None = None,
    relative_error: float | None = None,
    extrapolate: bool = False,
    match_dc: bool = False,
    keep_structure: bool = False,
    each_order: bool = False,
    frequencies: tuple[float, float, int] | None = None,
    input_signal: str | None = None,
    end_time: float | None = None,
    groups: int | None = None,
    activity: Progress | None = None,
    comm: Any = None,
    **options: Any,
) -> dict[str, Any]:
    """Compare a reduced model with solves of the full system. Collective.

    Args:
        problem: A `Problem`, or the path of a problem file.
        model: A parametric or compact model, which `online` takes to `mu`, or a reduced model. Each
            may be a path.
        output: The folder for the tables and plots.
        mu: The parameter, as for `online`. The default is the centre of the domain, or the
            sample that is nearest to it.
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
        frequencies: (low, high, count) in rad/s, spaced logarithmically.
        input_signal: An expression in t, such as "1 - cos(t)", which adds a time response.
        end_time: Where the time response ends. The default follows from the model's poles.
        groups: Groups of ranks that factor different frequencies at once.
        activity: Called on rank 0 with {"phases", "seconds"} as a phase begins, as for `offline`.
        comm: An mpi4py communicator, whose ranks all make the call. The default is all ranks.
        **options

    Returns:
        A dict for JSON with the measured "error", the "error_bound", "within_bound", the "files"
        that were written, "notes" and "warnings".

    Raises:
        InputError: An argument is wrong, or the model belongs to another problem.
        NumericalError: A certified bound does not hold. The files are written first.

    Example:
        >>> problem = pbt_mpi.example("stokes", "demo", size=4)
        >>> rom = pbt_mpi.reduce(problem, 0.8, order=3)
        >>> pbt_mpi.verify(problem, rom, "report", frequencies=(1, 1e3, 5))["within_bound"]
        True
    """
    folder, truncation = Path(output), {"rtol": rtol, "order": order, "max_error": max_error}
    truncation["relative_error"] = relative_error
    switches = {"match_dc": match_dc, "keep_structure": keep_structure, "each_order": each_order}
    truncation |= {name: value for name, value in switches.items() if value}
    omega = None if frequencies is None else frequency_response.given_frequencies(frequencies)
    signal, end_time = _time_settings(input_signal, end_time)
    comm = world() if comm is None else comm
    with open_backend(comm, groups) as backend:
        comm, phase = backend.comm, backend.stopwatch.phase
        report_phases(backend, activity)
        problem = as_problem(problem, comm)
        subject = comm.on_root(lambda: load_subject(problem, model, mu, truncation, extrapolate))
        comm.on_root(lambda: _require_folder(folder, problem, model))
        reduced, chosen = (
            subject.reduced,
            Options(**problem.offline | subject.shaping_options | options),
        )
        if signal is not None:
            end_time = end_time or comm.on_root(lambda: settling_time(reduced, subject.band))
            # Refuse one without a value before the long work.
            signal(np.linspace(0, end_time, 101)[None])
        # The stored basis belongs to the parametric form, with its scaling and its γ.
        frozen_at = None if subject.fingerprint else reduced.mu
        prepared = prepare(
            problem,
            backend,
            chosen,
            frozen_at,
            needs_projectors=subject.needs_projectors,
            form=subject.form,
        )
        subject.require_match(problem, prepared)
        system = prepared.structure.system
        point = Point(system.center.domain, reduced.mu) if subject.fingerprint else system.center
        markov = prepared.algebraic.at(point, system.assembled_at(point, backend)).coefficients

        if omega is None:
            with phase("analysis"):
                own = landmarks(prepared.given, prepared.structure, point)
            omega = comm.on_root(
                lambda: frequency_response.default_frequencies(reduced, subject.band, own)
            )
        notes, convergence, in_time = [], {}, None
        truth, at = prepared, point
        if prepared.sampling and (sample := exactly_at(problem, reduced.mu)):
            truth = prepare(sample, backend, chosen, reduced.mu)
            at = truth.structure.system.center
        elif prepared.sampling:
            notes.append(
                "this parameter is no sample, so the full system is interpolated too, and the "
                "error of that does not show"
            )
        D = truth.algebraic.feedthrough.at(at)
        with phase("measuring"):
            response = frequency_response.compare(truth.given, at, D, reduced, omega, subject.band)
        if not (covered := response.covered).all():
            notes.append(
                f"the error figure does not cover {np.count_nonzero(~covered)} of the frequencies"
            )
        if subject.fingerprint and prepared.structure.scope == Scope():
            omega, full = omega[response.telling], response.full[response.telling]
            proper = full - sum(M * (1j * omega[:, None, None]) ** k for k, M in enumerate(markov))
            arguments = Path(subject.label), chosen.norm, point, omega, proper
            try:
                with phase("convergence"):
                    convergence = convergence_table(prepared.structure, *arguments)
            except RankFailure:
                raise
            except NumericalError as error:
                notes.append(f"the estimators were not compared: {error}")
        if signal is not None and end_time:
            with phase("stepping"):
                in_time = time_response(system, point, markov, reduced, signal, end_time)
        place = problem.domain.format(reduced.mu)
        findings = report.Report(
            place, reduced, response, subject.description, convergence, in_time, input_signal or ""
        )
        result = comm.on_root(lambda: _conclude(findings, folder, notes))
    if reduced.certified and not result["within_bound"]:
        doubt = "" if subject.fingerprint else f" (was {subject.label} made from this problem?)"
        raise NumericalError(
            f"the certified bound {reduced.error_bound:.3g} does not hold{doubt}: the error is "
            f"{result['error']:.3g} at ω = {result['worst_frequency']:.6g}; see {folder}"
        )
    return result


def _time_settings(
    text: str | None, end_time: float | None
) -> tuple[Expression | None, float | None]:
    if text is None and end_time is not None:
        raise InputError("--end-time needs an --input-signal")
    if not isinstance(text, str | None):
        raise InputError("the input signal must be an expression in t, such as '1 - cos(t)'")
    end = None if end_time is None else finite_number(end_time, "the end time")
    if end is not None and end <= 0:
        raise InputError("the end time must be positive")
    return None if text is None else Expression(text, ["t"]), end


def _require_folder(folder: Path, problem: Problem, model: Model) -> None:
    inputs = [*problem.files, *([Path(model)] if isinstance(model, str | os.PathLike) else [])]
    for name in report.FILES:
        require_apart(folder / name, inputs)
        require_writable(folder / name)


def _conclude(findings: report.Report, folder: Path, notes: list[str]) -> dict[str, Any]:
    reduced, response, in_time = findings.reduced, findings.frequency, findings.time
    summary, error, omega = reduced.summary(), response.error, response.frequencies
    worst = response.telling[error[response.telling].argmax()]
    keys = ["mu", "parameter_names", "order", "algebraic_states", "error_bound", "certified"]
    keys += ["reason", "band"]
    result: dict[str, Any] = {key: summary[key] for key in keys} | {
        "error": float(error[worst]),
        "worst_frequency": float(omega[worst]),
        "within_bound": bool(
            (error[response.resolved & response.covered] <= reduced.error_bound).all()
        ),
        "largest_gain": float(largest_gain(response.full).max()),
        "frequencies": [float(omega[0]), float(omega[-1]), len(omega)],
    }
    warnings = list(reduced.details.get("warnings", []))
    if not result["within_bound"]:
        warnings.append("the error estimate is too low: the measured error exceeds it")
    if (blurred := omega[~response.resolved]).size:
        notes.append(
            f"rounding in the full solve hides the error at {blurred.size} of {omega.size} "
            f"frequencies, from {blurred[0]:.3g} to {blurred[-1]:.3g}"
        )
    if in_time is not None:
        result["end_time"] = float(in_time.times[-1])
        result["output_error"] = float(in_time.error.max())
        result["largest_output"] = float(np.linalg.norm(in_time.full, axis=1).max())
        result |= {"time_steps": len(in_time.times) - 1, "time_step_error": in_time.step_error}
        if in_time.step_error > _COARSE_STEPS * result["largest_output"]:
            warnings.append(
                "the time steps do not resolve the response: choose an earlier end time"
            )
    if not report.can_plot():
        notes.append("there are no plots, because Matplotlib is not installed")
    files = findings.write(folder)
    return result | {"output": str(folder), "files": files, "notes": notes, "warnings": warnings}
