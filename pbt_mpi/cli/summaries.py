"""Each command's result as text. Only a certified figure is called a bound."""

import math
from typing import Any

from pbt_mpi.cli.layout import LISTED, Values, as_text, clock, counted, table


def reduced(values: Values) -> str:
    details = values["details"]
    return table(
        {
            **_place_and_order(values),
            "inputs, outputs": f"{values['inputs']}, {values['outputs']}",
            "keeps": ", ".join(details.get("keeps", ())),
            **_error("error", values["error_bound"], values),
            **_shares(values["error_bound"], details),
            **_gain(values["error_bound"], details),
            **_scope(values["band"], details),
            "measured error": _measured(details),
            **_by_order(values),
            "poles": _poles(values["poles"]),
            "states": _states(details),
            "notes": details.get("notes"),
            "written to": values.get("output"),
        }
    )


def verification(values: Values) -> str:
    low, high, count = values["frequencies"]
    rows = {
        **_place_and_order(values),
        **_error("error", values["error_bound"], values),
        **_scope(values["band"], {}),
        "measured error": f"{values['error']:.3g}, at ω = {values['worst_frequency']:.4g} rad/s",
        f"within {_figure(values)}": values["within_bound"],
        "largest gain": values["largest_gain"],
        "full solves": f"{count}, from {low:.3g} to {high:.3g} rad/s",
    }
    if "end_time" in values:
        rows["time response"] = (
            f"to {values['end_time']:g} s, in {counted(values['time_steps'], 'step')}; halving "
            f"them changed it by {values['time_step_error']:.2g}"
        )
        rows["output error"] = (
            f"{values['output_error']:.3g}, for outputs up to {values['largest_output']:.3g}"
        )
    files = f"{values['output']}: {', '.join(values['files'])}"
    return table(rows | {"notes": values["notes"], "written to": files})


def examination(values: Values) -> str:
    """Of `check`."""
    degree, parts = values["polynomial_degree"], values["memory_parts_mb"].items()
    polynomial = f"of degree {degree}, method {values['algebraic']}"
    polynomial = {-1: "none (strictly proper)", None: "in the projection"}.get(degree, polynomial)
    memory = ", ".join(f"{size} for {name.replace('_', ' ')}" for name, size in parts)
    return table(
        {
            "structure": values["structure"],
            "states": values["states"],
            "constraints": values["constraints"] or None,
            "inputs, outputs": f"{values['inputs']}, {values['outputs']}",
            "parameters": values["parameters"],
            "samples": _samples(values),
            "certified": values["certified"] or f"no: {values['reason']}",
            "polynomial part": polynomial,
            "γ of the first-order form": values.get("gamma"),
            **_scope(values["band"], {}),
            "unstable poles": "kept" if values["unstable"] == "keep" else None,
            "solver": values["solver"] + _aside("ordering", values["ordering"]),
            "groups of ranks": values["groups"],
            "useful ranks": f"up to about {values['useful_ranks']}",
            "predicted memory": f"{values['predicted_memory_mb']} MB with a basis of "
            f"{values['assumed_basis_size']}: {memory}",
            "notes": values["notes"],
        }
    )


def sweep(values: Values) -> str:
    low, high = values["orders"]
    return table(
        {
            "reduced models": values["rows"],
            "order": low if low == high else f"{low} to {high}",
            **_error("largest error", values["error_bound"], values),
            "largest peak gain": values["peak_gain"],
            "largest relative error": values["relative_error"],
            **_scope(values.get("band"), {}),
            "time": clock(values["seconds"]),
            "listed in": values["summary"],
        }
    )


def model(values: Values) -> str:
    seconds = values["timings"].get("total")
    return table(
        {
            "structure": values["structure"],
            "states": values["states"],
            "inputs, outputs": f"{values['inputs']}, {values['outputs']}",
            "parameters": values["parameters"],
            "basis size": values["basis_size"],
            "greedy": _work(values) + (f", {clock(seconds)}" if seconds else ""),
            "estimator": f"{values['estimator']}, at worst {as_text(values['estimate'])} "
            f"for a tolerance of {as_text(values['tolerance'])}",
            "samples": _samples(values),
            "online errors": "certified bounds"
            if values["certified"]
            else f"estimates, not certified: {values['reason']}",
            **_scope(values.get("band"), {}),
            "unstable poles": "kept" if values.get("unstable") == "keep" else None,
            "measured error": _measured(values, ", relative"),
            "notes": values.get("notes"),
            "written to": values.get("output"),
        }
    )


def compact(values: Values) -> str:
    return table(
        {
            "order": f"{values['order']}, from a basis of {values['basis_size']}",
            "inputs, outputs": f"{values['inputs']}, {values['outputs']}",
            "parameters": values["parameters"],
            **_error("largest relative error", values["largest_error"], values),
            "parameters tried": f"{values['test_points']}, "
            f"for a tolerance of {as_text(values['tolerance'])}",
            **_scope(values["band"], {}),
            "written to": values.get("output"),
        }
    )


def checkpoint(values: Values) -> str:
    return table(
        {
            "kind": values["kind"],
            "greedy": _work(values),
            "last estimate": values["last_estimate"],
            "options": _flags(values["options"]),
        }
    )


def problem(values: Values) -> str:
    return table(
        {
            "kind": values["kind"],
            "matrices": values["matrices"],
            "parameters": values["parameters"],
            "options": _flags(values["offline"]),
            "files": values["files"],
            "nodes": values.get("nodes"),
            "degrees of freedom": values.get("dofs"),
        }
    )


def plan(values: Values) -> str:
    rows, error = values["rows"], values.get("entry_error")
    listing = "\n".join(", ".join(f"{key}={x}" for key, x in row.items()) for row in rows)
    return table(
        {
            "samples so far": values["samples"],
            "entries off by": None if error is None else f"{error:.1e}, relative, estimated",
            "to export": counted(len(rows), "sample") + f"\n{listing}" * ("output" not in values),
            "written to": values.get("output"),
        }
    )


def example(values: Values) -> str:
    return table({"example": values["example"], "problem": values["problem"]})


def _place_and_order(values: Values) -> dict[str, str]:
    point = zip(values["parameter_names"], values["mu"], strict=True)
    algebraic = values["algebraic_states"]
    return {
        "parameter": ", ".join(f"{name}={value:.6g}" for name, value in point),
        "order": f"{values['order']}" + (f", and {algebraic} algebraic" if algebraic else ""),
    }


def _poles(poles: Values) -> str:
    """One a line, slowest first."""
    lines = [
        f"{hertz:.5g} Hz, " + (f"damping ratio {ratio:.3g}" if imag else f"real, at {real:.4g} /s")
        for real, imag, hertz, ratio in zip(
            poles["real"], poles["imag"], poles["hertz"], poles["damping_ratio"], strict=True
        )
    ]
    more = [f"and {len(lines) - LISTED} more, which --json lists"] * (len(lines) > LISTED)
    return "\n".join(lines[:LISTED] + more)


def _by_order(values: Values) -> dict[str, str]:
    """Some orders up to the model's own, evenly spread."""
    figures = enumerate(values["details"].get("error_bounds", [])[: values["order"] + 1])
    known = [(k, size) for k, size in figures if k and size is not None and size < math.inf]
    shown = known[:: -math.ceil(len(known) / LISTED) or 1][::-1]
    return {f"{_figure(values)} by order": ", ".join(f"{k}: {size:.2g}" for k, size in shown)}


def _figure(values: Values) -> str:
    return "bound" if values["certified"] else "estimate"


def _work(values: Values) -> str:
    steps = counted(values["steps"], "step")
    return f"{steps}, {counted(values['factorizations'], 'factorisation')}"


def _aside(name: str, value: Any) -> str:
    return f", {name} {value}" if value else ""


def _flags(options: Values) -> str:
    """As they would be typed."""
    return " ".join(
        f"--{name.replace('_', '-')} {as_text(value).replace(', ', ',')}"
        for name, value in options.items()
        if value is not None
    )


def _scope(band: list[float] | None, details: Values) -> dict[str, str]:
    """The kept poles, and where the error figure holds if that is not everywhere."""
    rows, limits = {}, []
    if "kept_poles" in details:
        poles = [f"{x:.4g}" + f" ± {y:.4g}i" * (y > 0) for x, y in details["kept_poles"] if y >= 0]
        rows["kept poles"] = as_text(poles) or "none"
    if band:
        limits.append(f"only in the band {band[0]:g} <= ω <= {band[1]:g} rad/s")
    if "axis_clearance" in details:
        places = as_text(details["axis_frequencies"])
        limits.append(f"only {details['axis_clearance']:.2g} rad/s or more away from ω = {places}")
    if limits or details.get("kept_poles"):
        rows["figure holds"] = ", and ".join(limits) or "at every frequency, on the imaginary axis"
    return rows


def _samples(values: Values) -> str | None:
    if "samples" not in values:
        return None
    terms = (f"{counted(count, 'term')} of {X}" for X, count in values["sampled_terms"].items())
    text = f"{values['samples']}, as {', '.join(terms)}"
    error = values.get("interpolation_error")
    return text if error is None else f"{text}; their relative error is estimated at {error:.2g}"


def _shares(figure: float | None, details: Values) -> dict[str, str]:
    """Where terms are sampled, which part of the figure is proved."""
    if figure is None or (share := details.get("interpolation_error")) is None:
        return {}
    kind = "proved for the interpolated matrices" if details["rest_proved"] else "estimated"
    return {
        "of that, interpolation": f"{share:.3g}, estimated from samples left out",
        "of that, reduction": f"{figure - share:.3g}, {kind}",
    }


def _gain(error: float | None, details: Values) -> dict[str, str]:
    if not (gain := details.get("norm")):
        return {}
    limits = ", apart from the poles on the axis" * ("axis_clearance" in details)
    relative = "infinite" if error is None else f"{error / gain:.2g}"
    return {"peak gain": f"{gain:.3g}{limits}", "relative error": relative}


def _states(details: Values) -> str | None:
    if "full_states" not in details:
        return None
    zero = details["zero_states"]
    rows = f", of which {zero} are fixed or multipliers and have zero rows" if zero else ""
    return (
        f"V and W for {details['full_states']}{rows}. The error figure covers outputs, not states"
    )


def _measured(values: Values, kind: str = "") -> str | None:
    if "measured_error" not in values:
        return None
    error, samples = values["measured_error"], values["measured_samples"]
    return f"{error:.2g} before truncation{kind}, in {counted(samples, 'full solve')}"


def _error(name: str, figure: float | None, values: Values) -> dict[str, str]:
    size = "infinite" if figure is None else f"{figure:.3g}"
    limited = values.get("band") or values.get("details", {}).get("kept_poles")
    norm = "peak over frequency" if limited else "H-infinity"
    if values["certified"]:
        return {f"{name} bound": f"{size} ({norm}, certified)"}
    return {f"{name} estimate": f"{size} ({norm}, not certified: {values['reason']})"}
