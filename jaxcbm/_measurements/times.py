"""Times that are not plain numbers: "Day 2", "1d 12h", "36:00:00" and dates."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from .._tables.table import MISSING
from .._tables.text_rows import TableError, is_number
from .._tables.units import TIMES
from .sheet import Sheet
from .units import USUAL, Unit, factor_to

_AMOUNT = r"[-+]?\d+(?:[.,]\d+)?"
_WORD = r"[^\W\d_]+"
_CLOCK = r"(\d+):(\d\d)(?::(\d\d(?:\.\d+)?))?"
_DATE = r"\d+[-./]\d+[-./]\d+|\d[-. ]*[a-z]{3}|[a-z]{3}[. ]+\d"
TIME_WORDS = {word: unit for word, unit in USUAL.items() if unit in (*TIMES, "weeks")}
NO_WORDS = ("t", "time", "timepoint")  # as in "t0", which counts in the column's unit


def parts_of(text: str) -> list[tuple[float, Unit | None]] | None:
    """The amounts that a duration adds up, or None if the text is no duration."""
    text = text.strip().lower()
    if found := re.fullmatch(rf"(?:({_WORD})[ _=]*)?({_AMOUNT})", text):  # "Day 2"
        pairs = [(found[2], found[1] or "t")]
    elif found := re.fullmatch(rf"((?:{_AMOUNT} *{_WORD}[ ,]*)*)(?:{_CLOCK})?", text):
        pairs = re.findall(rf"({_AMOUNT}) *({_WORD})", found[1])
        # After days or hours, as in Incucyte's "01d12h00m", an m means minutes.
        pairs = [(n, "min" if word == "m" and pairs[1:] else word) for n, word in pairs]
        pairs += [
            pair for pair in zip(found.groups()[1:], ["h", "min", "s"], strict=True) if pair[0]
        ]
    if not found or not pairs or any(w not in (*TIME_WORDS, *NO_WORDS) for _, w in pairs):
        return None
    return [
        (float(amount.replace(",", ".")), Unit(TIME_WORDS[word]) if word in TIME_WORDS else None)
        for amount, word in pairs
    ]


def is_timed(name: str) -> bool:
    """Whether a column's name is a time with a unit, such as "Day 2"."""
    parts = parts_of(name)
    return parts is not None and all(unit for _, unit in parts)


def times_in(
    sheet: Sheet, fields: Sequence[str], heading: str, unit: Unit | None, wanted: str
) -> Float[np.ndarray, " rows"]:
    """In the `wanted` unit. Bare numbers are in the heading's `unit`, and dates count from the
    earliest."""
    for row, field in enumerate(fields):
        if field.lower() in MISSING:
            raise sheet.fail(row, "has no time")
    durations = {field: parts_of(field) for field in fields}
    if not any(durations.values()) and re.search(_DATE, fields[0].lower()):
        return _since_first(sheet, fields) * factor_to(wanted or "days", Unit("days"), heading)
    values = {}
    for field, parts in durations.items():
        if parts is None:
            cause = "which is no time" if not is_number(field) else "which is no plain number"
            raise sheet.fail(fields.index(field), f"has {field!r} for {heading!r}, {cause}")
        # Where the scenario names no unit, the first in the column is taken.
        wanted = wanted or next((own.name for _, own in parts if own), "")
        values[field] = sum(n * factor_to(wanted, own or unit, heading) for n, own in parts)
    return np.array([values[field] for field in fields], float)


def _since_first(sheet: Sheet, fields: Sequence[str]) -> Float[np.ndarray, " rows"]:
    """In days. The day comes before the month after points, and else as the dates allow."""
    from dateutil import parser

    def parsed(field: str, day_first: bool) -> datetime.datetime | None:
        """None if the date only exists in the other order."""
        try:
            start = re.match(r"(\d\d?)[-./](\d\d?)[-./]", field)
            date = parser.parse(field, dayfirst=day_first and bool(start), default=_ANY_DAY)
        except (ValueError, OverflowError):
            raise sheet.fail(fields.index(field), f"has {field!r}, which is no date") from None
        if start and (date.day if day_first else date.month) != int(start[1]):
            return None
        return date.astimezone(datetime.UTC).replace(tzinfo=None) if date.tzinfo else date

    readings = []
    for day_first in (True,) if re.match(r"\d\d?\.\d\d?\.", fields[0]) else (True, False):
        dates = {field: parsed(field, day_first) for field in dict.fromkeys(fields)}
        if None not in dates.values():
            stamps = np.array([dates[field] for field in fields], "datetime64[s]")
            readings.append((stamps - stamps.min()) / np.timedelta64(1, "D"))
    if not readings or not np.array_equal(readings[0], readings[-1]):
        raise TableError(
            f"in dates such as {fields[0]!r} it is unclear whether the day or the month comes "
            "first. Write them as 2025-03-27"
        )
    return readings[0]


_ANY_DAY = datetime.datetime(2001, 1, 1)  # gives the year to dates without one
