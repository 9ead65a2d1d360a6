"""Messages for names that are not known."""

import difflib
from collections.abc import Collection, Iterable

from pbt_mpi.errors import InputError

LISTED_NAMES = 20
_LONGEST_NAME = 200


def quoted(value: object) -> str:
    """`value` as Python writes it, cut short enough for a message."""
    text = repr(value)
    return text if len(text) <= 80 else f"{text[:76]}...{text[-1]}"


def listed(names: Iterable[str]) -> str:
    ordered = list(names)
    more = ", ..." if len(ordered) > LISTED_NAMES else ""
    return ", ".join(ordered[:LISTED_NAMES]) + more


def nearest(name: object, known: Iterable[str]) -> str | None:
    """The known name that was probably meant, if there is one."""
    folded = {candidate.casefold(): candidate for candidate in known}
    matches = difflib.get_close_matches(str(name)[:_LONGEST_NAME].casefold(), folded, n=1)
    return folded[matches[0]] if matches else None


def unknown(kind: str, name: object, known: Iterable[str]) -> str:
    """Say that `name` is no known `kind`, and give the nearest name or else all of them."""
    names = list(known)
    if (meant := nearest(name, names)) is not None:
        advice = f"did you mean {quoted(meant)}?"
    else:
        advice = f"the choices are {listed(names)}" if names else "there are none"
    return f"unknown {kind} {quoted(str(name)[:_LONGEST_NAME])}; {advice}"


def require_known(kind: str, names: Iterable[object], known: Collection[str]) -> None:
    for name in names:
        if name not in known:
            raise InputError(unknown(kind, name, known))
