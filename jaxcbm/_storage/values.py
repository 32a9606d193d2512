"""Refuses values of a file that Python would take for something else.

Python counts a flag as a number, NumPy reads text as one, and any text is true. A value's range is
checked by whatever takes it.
"""

import datetime
from collections.abc import Collection, Mapping

from .._core.checks import refuse_unless_stored

DEEPEST = 32  # lists and tables within each other. A scenario needs about ten
TOO_DEEP = f"lists or tables are nested more than {DEEPEST} deep"

# The keys that may hold flags, besides those that are declared as one.
WITH_FLAGS = ("fixed", "function", "params", "select", "state")
NUMBERS = (
    *("times", "knots", "values", "cells", "pairs", "direction", "directions", "box", "r", "g"),
    *("center", "point", "normal", "lower", "upper", "offset", "counts", "save_at", "frame"),
)
WHOLE_NUMBERS = ("dimension", "seed")
TEXTS = ("color", "substance", "sheet", "delimiter", "decimal", "encoding")


def entries_of(value: object) -> list[object]:
    """All that is no list or table, within any lists and tables.

    It goes level by level, so that it can refuse a depth at which recursion would fail.
    """
    entries: list[object] = []
    level = [value]
    for _ in range(DEEPEST + 1):
        inner: list[object] = []
        for entry in level:
            if isinstance(entry, Mapping):
                inner.extend(entry.values())
            elif isinstance(entry, list | tuple):
                inner.extend(entry)
            else:
                entries.append(entry)
        if not inner:
            return entries
        level = inner
    raise ValueError(TOO_DEEP)


def require_shallow(value: object) -> None:
    entries_of(value)


def require_values(table: Mapping[str, object], flags: Collection[str] = ()) -> None:
    """`flags` names the keys that are declared as flags, and are checked as such elsewhere."""
    for key, value in table.items():
        if key not in flags and value is not None and (objection := _objection(key, value)):
            refuse_unless_stored(f"{key} {objection}")


def _objection(key: str, value: object) -> str | None:
    for entry in entries_of(value):
        if isinstance(entry, datetime.date | datetime.time):
            return f"cannot be the date or time {entry}. Put a name in quotes"
        if isinstance(entry, bool) and key not in WITH_FLAGS:
            return f"is not a flag, so it cannot be {str(entry).lower()}"
        if isinstance(entry, str) and key in NUMBERS:
            return f"takes numbers, got the text {entry!r}"
    if key in WHOLE_NUMBERS and not isinstance(value, int):
        return f"must be a whole number, got {value!r}"
    if key in TEXTS and not isinstance(value, str):
        return f"must be text in quotes, got {value!r}"
    if key == "type_names" and not isinstance(value, list | tuple):
        return f"must be a list of names, got {value!r}"
    if key == "select" and not isinstance(value, Mapping | str):
        return f"must be a table such as {{ well = 2 }}, got {value!r}"
    return None
