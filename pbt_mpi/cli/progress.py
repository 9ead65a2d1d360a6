"""The progress of a long run: its steps, and what it is doing between them."""

from collections import Counter

from pbt_mpi.cli.console import Console
from pbt_mpi.cli.layout import Values, clock

# A terminal's one line is rewritten this often, in seconds. A batch log gets a line that often.
_IN_TERMINAL, _IN_LOG = 0.2, 10.0
# A run that is shorter than this shows only its steps.
_QUIET_START = 1.0
_ACTIVITIES = {
    "reading": "reading the matrices",
    "analysis": "examining the system",
    "adi": "taking a snapshot",
    "basis": "extending the basis",
    "residuals": "measuring the residuals",
    "estimator": "estimating errors",
    "measuring": "checking against full solves",
    "convergence": "comparing the estimators with true errors",
    "stepping": "stepping through time",
    "fitting": "sampling and fitting the response",
    "writing": "writing the checkpoint",
}
_UNITS = {"factorization": "factorisation", "solves": "solve"}


def step(state: Values) -> str:
    """One whole line a step, without cursor movements, which would litter a batch log."""
    line = (
        f"step {state['step']:3d}  {state['stage']:10}  basis {state['basis_size']:4d}  "
        f"estimate {state['estimate']:8.2e}  factorisations {state['factorizations']:3d}  "
        f"{clock(state['seconds']):>8}"
    )
    return f"{line}  at {state['mu']}" if "=" in state["mu"] else line


def rows_done(state: Values) -> str:
    return f"{state['done']} of {state['rows']} rows  {clock(state['seconds'])}"


class Activity:
    """Shows phases as they begin, so that a silent stretch belongs to the last one shown."""

    def __init__(self, console: Console) -> None:
        self._console, self._shown, self._first = console, 0.0, -1.0
        self._counts: Counter[str] = Counter()
        self._logged: set[str] = set()

    def __call__(self, event: Values) -> None:
        if "note" in event:
            self._console.note(f"pbt-mpi: note: {event['note']}")
            return
        phases, seconds = event["phases"], event["seconds"]
        if len(phases) == 1 and phases[0] in _ACTIVITIES:
            self._counts.clear()
        self._counts[phases[-1]] += 1
        self._first = seconds if self._first < 0 else self._first
        text = _ACTIVITIES.get(phases[0], "preparing the basis")
        interval = _IN_TERMINAL if self._console.in_terminal else _IN_LOG
        # A log hears of each kind of work when it first begins, however soon after the last line.
        is_due = seconds - self._shown >= interval or text not in self._logged
        if is_due and seconds - self._first >= _QUIET_START:
            self._logged.add(text)
            if phases[-1] in _UNITS:
                text += f", {_UNITS[phases[-1]]} {self._counts[phases[-1]]}"
            self._console.status(f"{clock(seconds):>8}  {text}")
            self._shown = seconds
