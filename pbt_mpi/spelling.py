"""Messages for names that are not known."""

import difflib
from collections.abc import Collection, Iterable

from pbt_mpi.errors import InputError

LISTED_NAMES = 20


def quoted(value: object) -> str:
    """`value` as Python writes it, cut short enough for a message."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:76]}...{text[-1]}"


def listed(names: Iterable[str]) -> str:
    ordered = list(names)
    more = ", ..." if len(ordered) > LISTED_NAMES else ""
    return ", ".join(ordered[:LISTED_NAMES]) + more


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, and give the nearest name or else all of them."""
    names = list(known)
    text = str(name)[:200]
    folded = {candidate.casefold(): candidate for candidate in names}
    nearest = difflib.get_close_matches(text.casefold(), folded, n=1)
    if nearest:
        advice = f"did you mean {quoted(folded[nearest[0]])}?"
    else:
        advice = f"the choices are {listed(names)}" if names else "there are none"
    return f"unknown {kind} {quoted(text)}; {advice}"


def require_known(kind: str, names: Iterable[object], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(unknown(kind, name, known))
