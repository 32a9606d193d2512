"""Finds where a table's data begin, and what its columns are, from its first rows."""

import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from . import headers
from .headers import HELP, Columns
from .table import Column, Lines, Table
from .text_rows import SAMPLE, Row, Rows, TableError, is_number, starts_comment

# What a user may give as `columns=`.
ColumnChoice: TypeAlias = str | Sequence[str] | Mapping[str, str] | None
UNIT_ROWS = 3  # TrackMate has this many further header rows


class Layout(NamedTuple):
    columns: Columns
    data: list[Row]  # those among the first rows
    width: int  # the most fields that a row may have
    expected: int | None = None  # the number of rows, if the file announces it

    def table(self, name: str, lines: Lines, values: dict[str, Column]) -> Table:
        """The table of all the rows that were read in this layout."""
        if self.expected is not None and len(lines) != self.expected:
            raise TableError(
                f"its first line announces {self.expected} nodes, but {len(lines)} follow"
            )
        table = Table(name, lines, values, self.columns.pads_z)
        may_close = self.columns.ends_in_zeros and len(lines) > 1
        if may_close and all(_is_zero(column[-1]) for column in values.values()):
            return table.select(lines != lines[-1])
        return table


# From the first rows that are not empty, and whether the file is named as one of Chaste's nodes.
FindLayout: TypeAlias = Callable[[list[Row], bool], Layout]


def _is_zero(value: str | float) -> bool:
    return value != "" and float(value) == 0


def first_rows(rows: Rows) -> list[Row]:
    """Takes the rows that the layout is judged from."""
    return list(itertools.islice((row for row in rows if any(map(str.strip, row[1]))), SAMPLE))


def is_data(fields: list[str]) -> bool:
    """Neither empty nor a comment."""
    if fields and fields[0][:1].isdigit():
        return True
    filled = any(field.strip(" \t\x1a\u00a0") for field in fields)
    return filled and not starts_comment(fields[0])


def trimmed(fields: list[str]) -> list[str]:
    """Without a trailing comment or empty fields."""
    fields = list(itertools.takewhile(lambda field: not starts_comment(field), fields))
    while fields and not fields[-1].strip():
        fields.pop()
    return fields


def field_at(fields: list[str], k: int) -> str:
    return fields[k] if k < len(fields) else ""


def find_layout(head: list[Row], columns: ColumnChoice, is_node: bool) -> Layout:
    """`head` holds the first rows that are not empty."""
    rows = [row for row in head if is_data(row[1])]
    if not rows:
        raise TableError("it is empty")
    if isinstance(columns, str):
        parts = [part.strip() for part in columns.split(",")]
        columns = dict(p.split("=", 1) for p in parts) if all("=" in p for p in parts) else parts
    if columns is None:
        return _chaste_node(rows, is_node) or _with_header(head, {}) or _by_values(rows)
    if not isinstance(columns, Mapping):
        return _as_listed(rows, columns)
    layout = _with_header(head, columns)
    if layout is None:
        raise TableError(f"no header row has the columns {list(columns.values())}")
    return layout


def _chaste_node(rows: list[Row], is_node: bool) -> Layout | None:
    """`count dimension attributes markers`, then `index x [y [z]] ...`."""
    sampled = len(rows) > SAMPLE - 20
    rows = list(itertools.dropwhile(lambda row: not is_number(row[1][0]), rows))
    counts = [field.strip() for field in trimmed(rows[0][1])] if rows else []
    if 2 <= len(counts) <= 4 and all(map(str.isdigit, counts)) and counts[1] in ("1", "2", "3"):
        n, d, *extras = map(int, counts)
        data = rows[1:]
        width = 1 + d + sum(extras)
        complete = len(data) == n or (sampled and n > len(data))
        fits = all(len(trimmed(fields)) == width for _, fields in data)
        if is_node or (complete and fits and is_numbered(data)):
            place = {"id": 0} | {axis: k + 1 for k, axis in enumerate("xyz"[:d])}
            return Layout(Columns(place), data, width, n)
    if is_node:
        raise TableError("a .node file must start with `count dimension attributes markers`")
    return None


def is_numbered(rows: list[Row]) -> bool:
    numbers = [fields[0].strip() for _, fields in rows]
    return any(numbers == [str(k + start) for k in range(len(rows))] for start in (0, 1))


def _with_header(head: list[Row], renamed: Mapping[str, str]) -> Layout | None:
    for k, (line, fields) in enumerate(head):
        if is_number(fields[0]) and sum(map(is_number, fields)) > 1:
            break
        after = [row for row in head[k + 1 :] if is_data(row[1])]
        names = [fields[0].lstrip("# "), *fields[1:]]
        if fields[0].strip() == "#" and after and len(after[-1][1]) < len(fields):
            names = fields[1:]  # a comment mark, not the name of a column
        columns = headers.from_header(names, renamed)
        if columns is None:
            continue
        # A lone x may be a word in a title.
        if (
            len(columns.place) > 1
            or not after
            or is_number(field_at(after[0][1], columns.place["x"]))
        ):
            wordy = itertools.takewhile(
                lambda row: not any(map(is_number, row[1])), after[:UNIT_ROWS]
            )
            _require_all_axes(columns, names, line)
            return _aligned(columns, names, after[len(list(wordy)) :])
    return None


def _require_all_axes(columns: Columns, names: list[str], line: int) -> None:
    """An unknown name such as "zc" beside the coordinates must not be dropped unseen."""
    for before, axis in ("xy", "yz"):
        beside = columns.place.get(before, len(names)) + 1
        name = headers.plain(field_at(names, beside))
        unread = axis not in columns.place and beside not in columns.place.values()
        if unread and len(name) < 5 and axis in name[:1] + name[-1:]:
            raise TableError(f"the column {names[beside]!r} in line {line} may be {axis}. {HELP}")


def _aligned(columns: Columns, names: list[str], data: list[Row]) -> Layout:
    """Whitespace cuts "x (µm)" in two, and R leaves its row names out of the header."""
    widths = {len(trimmed(fields)) for _, fields in data}
    width = len(trimmed(names))
    unitless = [name for name in names if not re.fullmatch(r"[(\[].*[)\]]", name.strip())]
    if len(unitless) < len(names) and widths == {len(unitless)}:
        return Layout(headers.from_header(unitless, {}) or columns, data, len(unitless))
    if widths == {width + 1} and is_numbered(data):
        shifted = {name: k + 1 for name, k in columns.place.items()}
        return Layout(columns._replace(place=shifted), data, width + 1)
    return Layout(columns, data, width)


def _first_data_row(rows: list[Row]) -> int:
    """A title may hold numbers, but does not start with one or have the table's width."""
    for k, (_, fields) in enumerate(rows):
        numbers = sum(map(is_number, fields))
        only_numbers = numbers == sum(bool(field.strip()) for field in fields)
        if (
            only_numbers
            or is_number(fields[0])
            or (numbers > 1 and len(fields) == len(rows[-1][1]))
        ):
            return k
    raise TableError(f"it has no header that names x, y and z, and no rows of numbers. {HELP}")


def _as_listed(rows: list[Row], meanings: Sequence[str]) -> Layout:
    data = rows[_first_data_row(rows) :]
    line, first = data[0]
    if len(meanings) > max(len(fields) for _, fields in data):
        raise TableError(f"columns names {len(meanings)} columns, but line {line} has {len(first)}")
    return Layout(headers.from_list(meanings), data, max(len(meanings), len(first)))


def _by_values(rows: list[Row]) -> Layout:
    first = _first_data_row(rows)
    data = rows[first:]
    width = len(trimmed(rows[first][1]))
    above = trimmed(rows[first - 1][1]) if first else []
    if len(above) == width > 1:
        line = rows[first - 1][0]
        raise TableError(f"the header in line {line}, {above}, does not name x, y and z. {HELP}")
    values = [[_rough_number(field_at(fields, k)) for k in range(width)] for _, fields in data]
    return Layout(headers.from_values(np.array(values), data[0][0]), data, width)


def _rough_number(field: str) -> float:
    try:
        return float(field.replace(",", "."))
    except ValueError:
        return np.nan
