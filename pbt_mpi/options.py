"""The options of the steps on the full system, each declared once.

A field of `Options` is a key of [offline], a flag and a Python keyword of the steps it names.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

from pbt_mpi.errors import InputError, refusals_from
from pbt_mpi.scalars import finite_number, is_pair
from pbt_mpi.spelling import quoted, require_known, unknown


def _positive(key: str, value: Any) -> float:
    number = finite_number(value, key)
    if number <= 0:
        raise InputError(f"{key} must be positive, not {number:g}")
    return number


def _integer(low: int, high: int, key: str, value: Any) -> int:
    whole = isinstance(value, Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool):
        raise InputError(f"{key} must be a whole number, not {quoted(value)}")
    if not low <= int(value) <= high:
        raise InputError(f"{key} must be at least {low} and at most {high}")
    return int(value)


def _choice(choices: tuple[str, ...], key: str, value: Any) -> str:
    if not isinstance(value, str) or value not in choices:
        raise InputError(unknown(key, value, choices))
    return value


def _gamma(key: str, value: Any) -> str | float:
    if isinstance(value, str) and value[:1].isalpha():
        return _choice(("sharp", "paper"), key, value)
    return _positive(key, value)


def _band(key: str, value: Any) -> tuple[float, float]:
    ends = value.split(",") if isinstance(value, str) else value
    if not is_pair(ends):
        raise InputError(
            f"{key} must be two frequencies in rad/s, such as 10,1e4, not {quoted(value)}"
        )
    low, high = (finite_number(end, f"each end of {key}") for end in ends)
    if not 0 <= low < high:
        raise InputError(f"{key} needs 0 <= LOW < HIGH, not {low:g} and {high:g}")
    return low, high


_LARGEST = 2**63 - 1  # what an HDF5 attribute holds
_MOST_TEST_POINTS = 100_000
_GREEDY, _REDUCING = ("offline",), ("reduce", "offline")
_SHAPING = ("check", *_REDUCING)


class Declaration(NamedTuple):
    """`check` takes the option's name and a value, and returns the value in plain Python."""

    steps: tuple[str, ...]
    metavar: str
    meaning: str
    check: Callable[[str, Any], Any]


def _option(default: Any, *declaration: Any) -> Any:
    return field(default=default, metadata={"declaration": Declaration(*declaration)})


def _one_of(default: str | None, steps: tuple[str, ...], meaning: str, *choices: str) -> Any:
    listing = f"{meaning}: {', '.join(choices[:-1])} or {choices[-1]}"
    return _option(default, steps, "NAME", listing, partial(_choice, choices))


def _count(default: int, meaning: str, low: int, high: int = _LARGEST) -> Any:
    return _option(default, _GREEDY, "K", meaning, partial(_integer, low, high))


@dataclass(frozen=True)
class Options:
    """None leaves the choice to the step."""

    tolerance: float | None = _option(None, _GREEDY, "T", "relative error to aim at", _positive)
    estimator: str | None = _one_of(
        None, _GREEDY, "what the tolerance is for", "transfer", "delta1", "delta2"
    )
    test_points: int = _count(50, "number of test parameters", 1, _MOST_TEST_POINTS)
    seed: int = _count(0, "seed of the test parameters", 0)
    max_steps: int = _count(100, "give up after this many greedy steps", 1)
    norm: str = _one_of("energy", _GREEDY, "the norm of delta1 and delta2", "energy", "euclidean")
    bases: str = _one_of("joint", _GREEDY, "bases for the two Gramians", "joint", "separate")
    error_space: str = _one_of(
        "galerkin", _GREEDY, "how delta2 gets its error space", "galerkin", "adi"
    )
    algebraic: str | None = _one_of(
        None,
        _REDUCING,
        "how the polynomial part is found",
        "closed-form",
        "smith",
        "sampling",
        "smw",
    )
    gamma: str | float = _option(
        "sharp", _REDUCING, "G", "for mechanical systems: sharp, paper or a number", _gamma
    )
    solver: str = _one_of(
        "auto",
        ("check", *_REDUCING, "verify"),
        "how sparse systems are solved",
        "auto",
        "direct",
        "iterative",
    )

    unstable: str = _one_of("refuse", _SHAPING, "poles on or right of the axis", "refuse", "keep")
    band: tuple[float, float] | None = _option(
        None, _SHAPING, "LOW,HIGH", "the frequencies in rad/s at which accuracy is wanted", _band
    )

    def estimator_name(self) -> str:
        """The paper's variants concern Gramians, so they make Δ2 the default."""
        variants = any(getattr(self, key) != getattr(Options, key) for key in GRAMIAN_OPTIONS)
        name = self.estimator or ("delta2" if variants else "transfer")
        if variants and name == "transfer":
            raise InputError(
                "norm, bases and error_space apply to the estimators delta1 and delta2"
            )
        if name != "transfer" and (self.band or self.unstable == "keep"):
            raise InputError("band and unstable = keep need the estimator transfer")
        return name


GRAMIAN_OPTIONS = ("norm", "bases", "error_space")
_DECLARED = {option.name: option.metadata["declaration"] for option in fields(Options)}


def options_of(step: str) -> dict[str, Declaration]:
    return {name: option for name, option in _DECLARED.items() if step in option.steps}


def check_offline_options(options: Mapping[str, Any], where: str) -> dict[str, Any]:
    """The options as plain Python values, without those that are None.

    A refusal starts with `where`.
    """
    with refusals_from(where):
        if not isinstance(options, Mapping):
            raise InputError("the options must be a table of names and values")
        require_known("option", options, _DECLARED)
        return {key: _DECLARED[key].check(key, v) for key, v in options.items() if v is not None}
