"""Which shifts a snapshot takes, and how often it uses each.

All of this only tunes speed: the estimator judges whatever basis comes of it.
"""

import numpy as np

from pbt_mpi.arrays import Array
from pbt_mpi.lyapunov.shifts import aimed_shifts, clear_of, spread_shifts
from pbt_mpi.small.band import Band
from pbt_mpi.training.estimators import Evaluation

Plan = tuple[list[complex], int]

# How often a factorisation is used, and how many a step makes if there are no resonances.
_REPEATS, _SHIFTS_PER_STEP = 4, 6
_BRIEF_REPEATS, _BRIEF_SHIFTS_PER_STEP = 3, 2
# With resonances, a brief step too may take so many.
_BRIEF_RESONANT_SHIFTS = 4
# Unless steps are brief, the start does most of the work, and a second step costs more than these.
_START_REPEATS = 6
# Its shifts' distance in decades. With so many ports the solves outweigh a factorisation, so the
# shifts lie closer and reach further.
_DECADES, _CLOSE_DECADES, _MANY_PORTS = 1.5, 1.2, 8
# Without an energy to tell the slowest rate, the start covers this share of the fastest.
ASSUMED_SPREAD = 1e-5
# About the most vectors that one step adds.
_MOST_NEW = 500
# Where factorisations are costly: the least solves for each port, and the ratio of their shifts.
_SPARING_REPEATS, _SPARING_RATIO = 16, 2.0


def is_resonant(poles: Array) -> bool:
    return bool(np.any(np.abs(poles.imag) > 2 * np.abs(poles.real)))


def first_plan(
    rates: tuple[float, float], band: Band, brief: bool, ports: int, groups: int
) -> Plan:
    """Real shifts from the slowest of the `rates` to the fastest."""
    low, high = rates
    if band.bounded:
        high = min(high, 4 * band.high)
        low = max(min(low, ASSUMED_SPREAD**0.5 * high), band.low / 2)
    if not brief and ports >= _MANY_PORTS:
        return spread_shifts(2 * low, high, _CLOSE_DECADES, groups, _START_REPEATS)
    return spread_shifts(2 * low, high / 4, _DECADES, groups, _REPEATS if brief else _START_REPEATS)


def aimed_plan(
    evaluation: Evaluation, excess: float, power: int, brief: bool, ports: int, groups: int
) -> Plan:
    """To lower by `excess` an estimate that goes with this `power` of the residual."""
    poles, repeats, most = evaluation.poles, _REPEATS, _SHIFTS_PER_STEP
    if is_resonant(poles):
        # Each resonance wants a shift of its own, so let the basis double.
        most = max(
            _BRIEF_RESONANT_SHIFTS if brief else most,
            min(len(poles), _MOST_NEW) // (2 * _REPEATS * ports),
        )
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


def sparing_plan(evaluation: Evaluation, ports: int, groups: int) -> Plan:
    """One real shift for each group, since a complex one costs about eight times as much.

    The run starts from the ports, so it must be longer than the basis to bring something new.
    """
    worst, size = float(evaluation.frequencies[evaluation.profile.argmax()]), len(evaluation.poles)
    shifts = [complex(-worst * _SPARING_RATIO ** (k - (groups - 1) / 2)) for k in range(groups)]
    solves = max((size + min(size // 4, _MOST_NEW)) // ports, _SPARING_REPEATS)
    return shifts, -(-solves // groups)
