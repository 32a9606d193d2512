"""Named columns of arrays to a `Table`.

Numbers are taken as they are. The first rows are also written out as text, but only to be shown to
`find_layout`, so that one set of rules recognises the columns of files and of arrays.
"""

import itertools
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from .table import FLAGS, LARGEST_EXACT, VOXEL, Column, Lines, Table, is_label, key_for
from .table_layout import CLOSING, FindLayout, TableLayout, first_rows, is_data, summaries_among
from .text_columns import decimal_mark, parse_columns
from .text_rows import SAMPLE, Rows, TableError, as_field, require_few_rows
from .tools import Flat, Tool


class ArrayColumns(NamedTuple):
    """Columns of equal length. Messages call their names line 0, and their first row line 1.

    Attributes:
        names: one for each array, or None if the source has no header.
        arrays: of any dtype. Whatever is not a number is read like a field of a file.
        has_blanks: whether NaN, None and pandas' NA stand for an empty field, as in a data frame.
            Otherwise they count as the words that a file would have in their place.
        tool, units, edges, interval, bare_stack, spans: what the format tells. See `Origin`.
        voxel: of an image, each row's size of a pixel, by the name of the coordinate.
    """

    names: Sequence[str] | None
    arrays: Sequence[Column]
    has_blanks: bool
    tool: Tool | None = None
    units: Mapping[str, str] = {}
    edges: Table | None = None
    interval: float | None = None
    bare_stack: bool = False
    spans: frozenset[Path] = frozenset()
    voxel: Mapping[str, Column] = {}

    @property
    def length(self) -> int:
        return len(self.arrays[0]) if self.arrays else 0


def edge_table(source: Column, target: Column) -> Table:
    lines = np.arange(1, len(source) + 1)
    return Table("its edges", lines, {"source": source, "target": target})


def rows_of(source: ArrayColumns) -> Rows:
    """The header and the rows, as a file would have them."""
    if any(len(array) != source.length for array in source.arrays):
        raise TableError(f"its columns differ in length: {[len(a) for a in source.arrays]}")
    require_few_rows(source.length)
    header = [] if source.names is None else [(0, [as_field(name) for name in source.names])]
    return itertools.chain(header, _text_rows(source, np.arange(1, source.length + 1)))


def table_from_arrays(
    name: str,
    source: ArrayColumns,
    find_layout: FindLayout,
    decimal: str | None = None,
) -> Table:
    """`decimal` is that of `read_cells`, and only bears on text."""
    head = first_rows(rows_of(source))
    lines = np.arange(1, source.length + 1)
    layout = find_layout(head, source.tool)
    decimal = decimal_mark(decimal, layout.data, layout.columns, delimiter="")

    first_line = layout.data[0][0] if layout.data else head[-1][0] + 1
    lines = _without_blanks_and_comments(source, lines[lines >= first_line])
    lines = lines[: len(lines) - _summaries(name, source, lines)]
    values = _values(source, lines, layout, decimal)
    if first_line == 0:
        # The names are numbers, as when pandas takes a headerless file's first row for a header.
        _, top = parse_columns(iter(head[:1]), layout.columns, layout.width, decimal)
        below = Table(name, lines, values)
        values = {
            key: np.concatenate([top[key], below.text(key) if is_label(key) else values[key]])
            for key in values
        }
        lines = np.concatenate([[0], lines])
    table = layout.table(name, lines, values)
    units = {**table.origin.units, **source.units}
    origin = table.origin._replace(
        units=units,
        edges=source.edges,
        interval=source.interval,
        bare_stack=source.bare_stack,
        spans=source.spans,
    )
    if "z" in source.voxel:  # a stack is 3D even if its cells lie at one height
        origin = origin._replace(flat=Flat.NEVER)
    names = dict(enumerate(source.names or ()))
    voxel = {
        key_for(VOXEL, axis): source.voxel[names[k]][table.lines - 1]
        for axis, k in layout.columns.place.items()
        if axis in ("x", "y", "z") and names.get(k) in source.voxel
    }
    return table._replace(columns=table.columns | voxel, origin=origin)


def _summaries(name: str, source: ArrayColumns, lines: Lines) -> int:
    if not any(isinstance(value, str) for a in source.arrays for value in a[-CLOSING:]):
        return 0
    first, last = (list(_text_rows(source, part)) for part in (lines[:1], lines[-CLOSING:]))
    return summaries_among(name, first, last) if first else 0


def _values(
    source: ArrayColumns, lines: Lines, layout: TableLayout, decimal: str
) -> dict[str, Column]:
    """The recognised columns: numbers directly, and the others through the parser of text."""
    place = layout.columns.place
    values = {}
    for meaning, k in place.items():
        if k < min(layout.width, len(source.arrays)):
            numbers = _numbers(source.arrays[k][lines - 1], meaning, source.has_blanks)
            if numbers is not None:
                values[meaning] = numbers

    textual = {meaning: k for meaning, k in place.items() if meaning not in values}
    # The parser also refuses a row that has values beyond the table's width.
    wanted = {*textual.values(), *range(layout.width, len(source.arrays))}
    if wanted:
        rows = _text_rows(source, lines, wanted)
        _, parsed = parse_columns(
            rows, layout.columns._replace(place=textual), layout.width, decimal
        )
        values |= parsed
    return {meaning: values[meaning] for meaning in place}


def _numbers(array: Column, meaning: str, has_blanks: bool) -> Column | None:
    """The column as a `Table` holds numbers, or None if it has to be read as text."""
    if array.dtype == object:
        array = _unboxed(array, is_label(meaning), has_blanks)
    if array.dtype.kind == "b" and meaning in FLAGS:
        return array
    if array.dtype.kind not in "iuf":
        return None
    if not is_label(meaning):
        return array.astype(float)
    # Among the labels of a `Table`, NaN means an empty field.
    return array if has_blanks or not np.isnan(array).any() else None


def _unboxed(objects: Column, are_labels: bool, has_blanks: bool) -> Column:
    """An array of numbers, if the objects are numbers and lose nothing by that."""
    blank = np.array([has_blanks and _is_blank(value) for value in objects], bool)
    present = objects[~blank]
    kinds = set(map(type, present))
    if bool in kinds or not all(issubclass(k, int | float | np.number) for k in kinds):
        return objects
    if are_labels and len(kinds) > 1:
        return objects  # as names, 1 and 1.0 differ
    numbers = np.array(present.tolist())
    if numbers.dtype.kind not in "iuf" or (are_labels and (abs(numbers) >= LARGEST_EXACT).any()):
        return objects
    if not blank.any():
        return numbers
    filled = np.full(len(objects), np.nan)
    filled[~blank] = numbers
    return filled


def _is_blank(value: object) -> bool:
    if isinstance(value, int | float | np.number):
        return value != value  # only NaN differs from itself
    return not as_field(value)


def _without_blanks_and_comments(source: ArrayColumns, lines: Lines) -> Lines:
    """Applies `is_data`, but only to the rows that the first column leaves in doubt."""
    first = source.arrays[0][lines - 1]
    if first.dtype.kind in "iuf":
        doubtful = np.isnan(first) & source.has_blanks
    else:
        doubtful = np.array([not _starts_data(value) for value in first], bool)
    keep = ~doubtful
    keep[doubtful] = [is_data(fields) for _, fields in _text_rows(source, lines[doubtful])]
    return lines[keep]


def _starts_data(value: object) -> bool:
    return not _is_blank(value) and (not isinstance(value, str) or is_data([value]))


def _text_rows(source: ArrayColumns, lines: Lines, wanted: Collection[int] | None = None) -> Rows:
    """The rows as a file would have them. Columns that are not `wanted` are left empty."""
    spell = as_field if source.has_blanks else str
    for start in range(0, len(lines), SAMPLE):
        block = lines[start : start + SAMPLE]
        fields = [
            list(map(spell, array[block - 1].tolist()))
            if wanted is None or k in wanted
            else [""] * len(block)
            for k, array in enumerate(source.arrays)
        ]
        yield from zip(block.tolist(), map(list, zip(*fields, strict=True)), strict=True)
