"""Values as text, and a table of them."""

from collections.abc import Mapping
from typing import Any

Values = Mapping[str, Any]

# A longer list is cut short.
LISTED = 8


def table(rows: Values) -> str:
    """Names and values side by side. A row whose value is None or empty is left out."""
    texts = {name: as_text(value) for name, value in rows.items() if value is not None}
    width = max(len(name) for name, text in texts.items() if text)
    lines = (f"{name:{width}}  {text}" for name, text in texts.items() if text)
    return "\n".join(line.replace("\n", "\n" + " " * (width + 2)) for line in lines)


def as_text(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.3g}"
    if isinstance(value, list):
        separator = "; " if any(" " in str(item) for item in value) else ", "
        more = [f"... ({len(value)} in all)"] if len(value) > LISTED else []
        return separator.join([*map(as_text, value[:LISTED]), *more])
    if isinstance(value, dict):
        return "{name} in [{low:g}, {high:g}]".format(**value)
    return str(value)


def clock(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.1f} s"
    minutes, rest = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{rest:02d}"


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
