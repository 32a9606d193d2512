"""Finds where a table's data begin, and what its columns are, from its first rows."""

import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from .._core.checks import warn
from . import headers, tools
from .headerless import from_values
from .headers import HELP, Columns, Wishes
from .table import PART, Column, Lines, Origin, Table, detail_of, is_label, meaning_of
from .text_rows import SAMPLE, Row, Rows, TableError, is_number, named_values, starts_comment
from .tools import Flat, Tool
from .units import is_unit

# What a user may give as `columns=`.
ColumnChoice: TypeAlias = str | Sequence[str] | Mapping[str, str] | None
UNIT_ROWS = 3  # TrackMate has this many further header rows
CLOSING = 12  # the most rows of totals and means at a table's end


class TableLayout(NamedTuple):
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
        origin = self.columns.origin
        if origin.flat == Flat.IF_CONSTANT and not _is_constant(values.get("z")):
            origin = origin._replace(flat=Flat.NEVER)
        table = _without_rivals(Table(name, lines, values, origin))
        may_close = self.columns.ends_in_zeros and len(lines) > 1
        if may_close and all(_is_zero(column[-1]) for column in values.values()):
            return table.select(lines != lines[-1])
        return table


# From the first rows that are not empty, and the tool if the file's name or format tells it.
FindLayout: TypeAlias = Callable[[list[Row], Tool | None], TableLayout]


def _is_constant(z: Column | None) -> bool:
    """A single z only counts as constant if it is 0."""
    known = np.zeros(0) if z is None else z[~np.isnan(z)]
    return not known.any() or len(known) > 1 and not np.ptp(known)


def _without_rivals(table: Table) -> Table:
    """Drops duplicates of a column. Raises if two with the same meaning differ in their values."""
    columns = dict(table.columns)
    for key in table.columns:
        meaning = meaning_of(key)
        if detail_of(key) and meaning != PART:
            if is_label(key):
                same = np.array_equal(table.text(meaning), table.text(key))
            else:
                same = np.allclose(columns[meaning], columns[key], 1e-9, 0, equal_nan=True)
            if not same:
                names = [table.header(k) for k in table.columns if meaning_of(k) == meaning]
                raise TableError(
                    f"the columns {names} could each be {meaning}. Choose with "
                    f"columns={{'{meaning}': ...}} (--columns {meaning}=...), or name all columns "
                    "in order"
                )
            del columns[key]
    return table._replace(columns=columns)


def summaries_among(name: str, first: list[Row], last: list[Row]) -> int:
    """How many of the `last` rows hold a total or the like. It warns of them."""

    def words(fields: list[str]) -> set[str]:
        spelt = (field.strip().lower() for field in fields)
        return {word for word in spelt if re.fullmatch(tools.SUMMARIES, word)}

    # A word that the first row has too is a value like any other.
    if not first or words(first[0][1]):
        return 0
    # Further right, such a word only counts in a row that does not begin like a cell's.
    found = list(
        itertools.takewhile(
            lambda row: words(row[1][:2]) or not row[1][0].strip() and words(row[1]), last[::-1]
        )
    )
    if found:
        said = ", ".join(sorted(set().union(*(words(fields) for _, fields in found))))
        warn(f"{name}: the summary from line {found[-1][0]} on ({said}) is left out")
    return len(found)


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


def find_layout(
    head: list[Row], columns: ColumnChoice, selected: Sequence[str], tool: Tool | None
) -> TableLayout:
    """`head` holds the first rows that are not empty."""
    rows = [row for row in head if is_data(row[1])]
    if not rows:
        raise TableError("it is empty")
    if isinstance(columns, str):
        parts = [part.strip() for part in columns.split(",")]
        columns = named_values(columns) if all("=" in part for part in parts) else parts
    if columns is None:
        return (
            _chaste_node(rows, tool is tools.CHASTE_NODES)
            or _with_header(head, Wishes({}, selected, tool))
            or _by_values(rows)
        )
    if not isinstance(columns, Mapping):
        return _as_listed(rows, columns)
    layout = _with_header(head, Wishes(columns, selected, tool))
    if layout is None:
        raise TableError(f"no header row has the columns {list(columns.values())}, and an x")
    return layout


def _chaste_node(rows: list[Row], is_node: bool) -> TableLayout | None:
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
            columns = headers.from_list(["id", *"xyz"[:d]], Origin(tools.CHASTE_NODES))
            return TableLayout(columns, data, width, n)
    if is_node:
        raise TableError("a .node file must start with `count dimension attributes markers`")
    return None


def is_numbered(rows: list[Row]) -> bool:
    numbers = [fields[0].strip() for _, fields in rows]
    return any(numbers == [str(k + start) for k in range(len(rows))] for start in (0, 1))


class Header(NamedTuple):
    """A row that may be the header, with what the rows round it add."""

    line: int
    names: list[str]
    below: list[list[str]]  # further rows without numbers, such as one of units
    data: list[Row]


def possible_headers(head: list[Row]) -> Iterator[Header]:
    for k, (line, fields) in enumerate(head):
        if is_number(fields[0]) and sum(map(is_number, fields)) > 1:
            break
        after = [row for row in head[k + 1 :] if is_data(row[1])]
        names = [fields[0].lstrip("# "), *fields[1:]]
        if fields[0].strip() == "#" and after and len(after[-1][1]) < len(fields):
            names = fields[1:]  # a comment mark, not the name of a column
        elif k and _heads(head[k - 1][1], names):
            names = headers.joined_names(head[k - 1][1], names)
        yield Header(line, names, *split_unit_rows(after))


def split_unit_rows(rows: list[Row]) -> tuple[list[list[str]], list[Row]]:
    """The leading rows without numbers, such as one of units, and the data that follow."""
    wordy = itertools.takewhile(lambda row: not any(map(is_number, row[1])), rows[:UNIT_ROWS])
    below = [fields for _, fields in wordy]
    return below, rows[len(below) :]


def _heads(above: list[str], names: list[str]) -> bool:
    """Whether a row is the upper half of a header, and not a title."""
    filled = sum(bool(field.strip()) for field in above)
    is_text = is_data(above) and not any(map(is_number, above))
    return len(above) == len(names) and filled > 1 and is_text


def _with_header(head: list[Row], wishes: Wishes) -> TableLayout | None:
    for header in possible_headers(head):
        columns = headers.from_header(header.names, wishes)
        if columns is None:
            continue
        # pandas writes the name of its index in a row of its own.
        for row in header.below:
            names = [name.strip() or field_at(row, k) for k, name in enumerate(header.names)]
            header = header._replace(names=names)
            columns = headers.from_header(names, wishes) or columns
        # A row that only names x may be a title, unless numbers follow in that column.
        following = [*header.below, *(fields for _, fields in header.data)]
        meanings = {meaning_of(key) for key in columns.place} - {PART, "name"}
        if (
            len(meanings) > 1
            or not following
            or is_number(field_at(following[0], columns.place["x"]))
        ):
            _require_all_axes(columns, header.names, header.line)
            return _aligned(_with_units(columns, header.below), header, wishes)
    return None


def _with_units(columns: Columns, below: list[list[str]]) -> Columns:
    units = {
        key: field_at(row, k)
        for row in below
        for key, k in columns.place.items()
        if is_unit(field_at(row, k))
    }
    return columns._replace(origin=columns.origin._replace(units=units))


def _require_all_axes(columns: Columns, names: list[str], line: int) -> None:
    """An unknown name such as "zc" beside the coordinates must not be dropped unseen."""
    for before, axis in ("xy", "yz"):
        beside = columns.place.get(before, len(names)) + 1
        name = headers.plain(field_at(names, beside))
        unread = axis not in columns.place and beside not in columns.place.values()
        if unread and len(name) < 5 and axis in name[:1] + name[-1:]:
            raise TableError(f"the column {names[beside]!r} in line {line} may be {axis}. {HELP}")


def _aligned(columns: Columns, header: Header, wishes: Wishes) -> TableLayout:
    """Whitespace cuts "x (µm)" in two, and R leaves its row names out of the header."""
    names = header.names
    data = header.data
    widths = {len(trimmed(fields)) for _, fields in data}
    # The last column may have no name, as Fiji's row numbers have none.
    width = len(names) if widths == {len(names)} else len(trimmed(names))
    unitless = [name for name in names if not re.fullmatch(r"[(\[].*[)\]]", name.strip())]
    if len(unitless) < len(names) and widths == {len(unitless)}:
        return TableLayout(headers.from_header(unitless, wishes) or columns, data, len(unitless))
    if widths == {width + 1} and is_numbered(data):
        shifted = {name: k + 1 for name, k in columns.place.items()}
        return TableLayout(columns._replace(place=shifted), data, width + 1)
    return TableLayout(columns, data, width)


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


def _as_listed(rows: list[Row], meanings: Sequence[str]) -> TableLayout:
    data = rows[_first_data_row(rows) :]
    line, first = data[0]
    if len(meanings) > max(len(fields) for _, fields in data):
        raise TableError(f"columns names {len(meanings)} columns, but line {line} has {len(first)}")
    return TableLayout(headers.from_list(meanings), data, max(len(meanings), len(first)))


def _by_values(rows: list[Row]) -> TableLayout:
    first = _first_data_row(rows)
    data = rows[first:]
    width = len(trimmed(rows[first][1]))
    above = trimmed(rows[first - 1][1]) if first else []
    if len(above) == width > 1:
        line = rows[first - 1][0]
        raise TableError(f"the header in line {line}, {above}, does not name x, y and z. {HELP}")
    return TableLayout(from_values(rough_values(data, width), data[0][0]), data, width)


def rough_values(data: list[Row], width: int) -> np.ndarray:
    """With NaN for text."""
    rows = [[_rough_number(field_at(fields, k)) for k in range(width)] for _, fields in data]
    return np.array(rows)


def _rough_number(field: str) -> float:
    try:
        return float(field.replace(",", "."))
    except ValueError:
        return np.nan
