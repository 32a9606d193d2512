"""A table of measurements as text: its header, and its rows without any summaries."""

import collections
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple, SupportsIndex

from .._core.checks import warn
from .._tables.table_layout import field_at, is_data, is_numbered, split_unit_rows, trimmed
from .._tables.text_rows import SAMPLE, Row, TableError, is_number
from .._tables.tools import SUMMARIES

LISTED = 5  # lines that a warning names
MEANS = r"(mean|average|avg)\b.*"


class Sheet(NamedTuple):
    """Each row has a field for each name.

    Attributes:
        source: what messages call the table.
        units: for each column, the text in any rows of units below the header.
        above: the rows before the header, such as a title.
    """

    source: str
    names: list[str]
    units: list[str]
    rows: list[Row]
    above: list[list[str]]

    def column(self, k: int) -> list[str]:
        return [fields[k].strip() for _, fields in self.rows]

    def heading(self, k: int) -> str:
        """The column's name with its unit."""
        unit = self.units[k].strip(" ()[]")
        return f"{self.names[k]} ({unit})" if unit else self.names[k]

    def fail(self, row: SupportsIndex, cause: str) -> TableError:
        return TableError(f"line {self.rows[row][0]} {cause}")


def sheet_of(
    source: str, rows: list[Row], merit: Callable[[list[str]], int], fewest: int = 2
) -> Sheet | None:
    """The header is the first row with the highest `merit`. None if no row has any, with the
    `fewest` names or more."""
    rows = [row for row in rows if any(map(str.strip, row[1]))]
    if not rows:
        raise TableError("it is empty")
    heads = [[fields[0].lstrip("# "), *fields[1:]] for _, fields in rows[:SAMPLE]]
    candidates = [[name.strip() for name in trimmed(head)] for head in heads]
    merits = [merit(names) if len(names) >= fewest else 0 for names in candidates]
    if not any(merits):
        return None
    k = merits.index(max(merits))
    names = candidates[k]
    below = [row for row in rows[k + 1 :] if is_data(row[1])]
    unit_rows, _ = split_unit_rows(below)
    # A row such as "Day 0" whose values are all missing has no number either.
    unit_rows = [row for row in unit_rows if not re.search(r"(?<![m^])\d", " ".join(row))]
    data = below[len(unit_rows) :]
    if not data:
        raise TableError("it has no rows below its header")
    widths = {len(trimmed(fields)) for _, fields in data}
    if widths == {len(names) + 1} and is_numbered(data):  # R's row names have no header
        names.insert(0, "")
    width = len(names)
    for line, fields in data:
        if len(trimmed(fields)) > width:
            hint = ". If commas also mark its decimals, save it with semicolons or points"
            raise TableError(
                f"line {line} has {len(trimmed(fields))} fields, more than the table's "
                f"{width}{hint * (sum(map(is_number, fields)) > width / 2)}"
            )
    units = [" ".join(field_at(row, k) for row in unit_rows) for k in range(width)]
    padded = [(line, (trimmed(fields) + [""] * width)[:width]) for line, fields in data]
    return Sheet(source, names, units, padded, [fields for _, fields in rows[:k]])


def is_summary(field: str) -> bool:
    return re.fullmatch(SUMMARIES, field.strip().lower()) is not None


def without_summaries(sheet: Sheet) -> Sheet:
    """Leaves out the rows that hold a mean, a deviation or the like of others, and says so.

    Where a table has nothing but such rows, its means are the data.
    """
    words: dict[int, str] = {}
    for k in range(len(sheet.names)):
        column = sheet.column(k)
        counts = collections.Counter(column)
        # A word that all rows have, such as the unit "min", is a value like any other.
        found = {field for field in counts if len(counts) > 1 and is_summary(field)}
        words |= {row: field for row, field in enumerate(column) if field in found}
    if len(words) == len(sheet.rows):
        words = {row: word for row, word in words.items() if not re.fullmatch(MEANS, word.lower())}
    if len(words) == len(sheet.rows):
        raise TableError(f"it only has summaries: {', '.join(dict.fromkeys(words.values()))}")
    if words:
        said = ", ".join(dict.fromkeys(words.values()))
        where = lines_named([sheet.rows[row][0] for row in sorted(words)])
        warn(f"{sheet.source}: the summaries ({said}) in {where} are left out")
    return sheet._replace(rows=[row for k, row in enumerate(sheet.rows) if k not in words])


def lines_named(lines: Sequence[int]) -> str:
    lines = list(dict.fromkeys(lines))
    more = f" and {len(lines) - LISTED} more" if lines[LISTED:] else ""
    return f"line{'s' * (len(lines) > 1)} {', '.join(map(str, lines[:LISTED]))}{more}"
