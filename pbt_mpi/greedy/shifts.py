"""Which ADI shifts a snapshot takes, and how often it uses each.

All of this only tunes speed: the estimator judges whatever basis comes of it.
"""

import math

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.greedy.estimators import Evaluation
from pbt_mpi.lti.band import Band

Plan = tuple[list[complex], int]

# How often a factorisation is used, and how many a step makes if there are no resonances.
_REPEATS, _SHIFTS_PER_STEP = 4, 6
_BRIEF_REPEATS, _BRIEF_SHIFTS_PER_STEP = 3, 2
# Unless steps are brief, the start does most of the work, and a second step costs more than these.
START_REPEATS = 6
# Its shifts' distance in decades. With so many ports the solves outweigh a factorisation, so the
# shifts lie closer and reach further.
_DECADES, _CLOSE_DECADES, _MANY_PORTS = 1.5, 1.2, 8
# Without an energy to tell the slowest rate, the start covers this share of the fastest.
ASSUMED_SPREAD = 1e-5
# About the most vectors that one step adds.
_MOST_NEW = 500
# A large system's snapshot may have columns for this share of its states.
_SIFTED_SHARE = 0.02
# Where factorisations are costly: the least solves for each port, and the ratio of their shifts.
_SPARING_REPEATS, _SPARING_RATIO = 16, 2.0
# Two shifts of one batch are at least this far apart, in the pseudo-hyperbolic distance.
_SEPARATION = 0.2
_MOST_START_SHIFTS = 12
# The first fills an interval evenly, and the power crowds that towards its lower end.
_GOLDEN_SECTION, _SLOW_BIAS = (5**0.5 - 1) / 2, 4


def is_resonant(poles: Array) -> bool:
    return bool(np.any(np.abs(poles.imag) > 2 * np.abs(poles.real)))


def step_width(groups: int, states: int, ports: int) -> int:
    """How many groups get a shift. Beyond that, sifting the snapshot outweighs its solves."""
    return min(groups, max(_MOST_NEW, int(_SIFTED_SHARE * states)) // (2 * _REPEATS * ports) or 1)


def first_plan(
    rates: tuple[float, float], band: Band, brief: bool, ports: int, groups: int
) -> Plan:
    """Real shifts from the slowest of the `rates` to the fastest."""
    low, high = rates
    if band.bounded:
        high = min(high, 4 * band.high)
        low = max(min(low, ASSUMED_SPREAD**0.5 * high), band.low / 2)
    if not brief and ports >= _MANY_PORTS:
        return spread_shifts(2 * low, high, _CLOSE_DECADES, groups, START_REPEATS)
    return spread_shifts(2 * low, high / 4, _DECADES, groups, _REPEATS if brief else START_REPEATS)


def corner_shifts(shifts: list[complex], count: int) -> list[complex]:
    """Across the range of the real `shifts`, but mostly slow, since parameters matter most there.

    Corners come in a binary order, so a short cycle could give one end of a parameter no slow one.
    """
    shares = (np.arange(count) * _GOLDEN_SECTION % 1) ** _SLOW_BIAS
    return [shifts[0] * (shifts[-1] / shifts[0]).real ** share for share in shares]


def aimed_plan(
    evaluation: Evaluation, excess: float, power: int, brief: bool, ports: int, groups: int
) -> Plan:
    """To lower by `excess` an estimate that goes with this `power` of the residual."""
    poles, repeats, most = evaluation.poles, _REPEATS, _SHIFTS_PER_STEP
    if is_resonant(poles):
        # Each resonance wants a shift of its own, so let the basis double.
        most = max(most, min(len(poles), _MOST_NEW) // (2 * _REPEATS * ports))
    elif brief:
        repeats, most = _BRIEF_REPEATS, _BRIEF_SHIFTS_PER_STEP
    profile = evaluation.profile * (2 * excess / (evaluation.profile.max() or 1.0))
    target = poles, evaluation.frequencies, profile
    needed = len(aimed_shifts(*target, power * repeats, 1, most))
    # Idle groups take further shifts, which are then used less often.
    count = max(-(-needed // groups) * groups, 1)
    repeats = max(2, -(-needed * repeats // count))
    shifts = aimed_shifts(*target, power * repeats, count, count)
    return clear_of(evaluation.kept_poles, shifts), repeats


def sparing_plans(evaluations: list[Evaluation], ports: int, groups: int) -> list[Plan]:
    """One real shift for each group, since a complex one costs about eight times as much.

    A run starts from the ports, so it must be longer than the basis to bring something new. More
    groups shorten the runs and serve more of the `evaluations`, in equal measure.
    """
    evaluations, size = evaluations[: math.ceil(groups**0.5)], len(evaluations[0].poles)
    count = groups // len(evaluations)
    solves = max((size + min(size // 4, _MOST_NEW)) // ports, _SPARING_REPEATS)
    around = _SPARING_RATIO ** (np.arange(count) - (count - 1) / 2)
    peaks = [one.frequencies[one.profile.argmax()] for one in evaluations]
    return [([complex(-x) for x in peak * around], -(-solves // count)) for peak in peaks]


def spread_shifts(
    low: float, high: float, decades: float, multiple: int, repeats: int
) -> tuple[list[complex], int]:
    """Real shifts for a start, at most so many `decades` apart, and how often to use each.

    Where their number is raised to a `multiple`, each gets fewer than `repeats` uses.
    """
    high = max(high, 4 * low)
    needed = int(np.clip(np.ceil(np.log10(high / low) / decades) + 1, 2, _MOST_START_SHIFTS))
    count = min(-(-needed // multiple) * multiple, int(np.log2(high / low)) + 1)
    shifts = [complex(-value) for value in np.geomspace(low, high, count)]
    return shifts, -(-repeats * needed // count)


def aimed_shifts(
    poles: Array, frequencies: Array, profile: Array, power: float, least: int, most: int
) -> list[complex]:
    """Weighted Leja points for an error `profile` that is at most 1 where it is good enough.

    Each frequency proposes a shift as far from the axis as the nearest Ritz value is from that
    frequency. The worst is taken, and the profile is damped by that shift's ADI factor.
    """
    distances = np.abs(1j * frequencies[:, None] - (poles if poles.size else 0.0)).min(axis=1)
    resonant = distances < frequencies / 2
    candidates = np.where(
        resonant, 1j * frequencies - distances, -np.maximum(distances, frequencies)
    )
    weights, shifts = profile.copy(), list[complex]()
    while len(shifts) < most and weights.max() > (len(shifts) >= least):
        shifts.append(complex(candidates[np.argmax(weights)]))
        for p in {shifts[-1], shifts[-1].conjugate()}:
            damping = np.abs((candidates - p) / (candidates + p.conjugate()))
            weights *= np.where(damping > _SEPARATION, damping**power, 0.0)
    return shifts


def clear_of(unstable_poles: Array, shifts: list[complex]) -> list[complex]:
    """The shifts, nearer the axis where A + pE would be close to singular."""

    def cleared(shift: complex) -> complex:
        while np.any(np.abs(unstable_poles + shift) < -shift.real / 2):
            shift = complex(shift.real / 2, shift.imag)
        return shift

    return [cleared(shift) for shift in shifts]
