"""Reads the columns of a position table, whichever way it was saved."""

import contextlib
import gc
import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from . import headers
from .headers import HELP, Columns
from .text_rows import MAX_ROWS, SAMPLE, TableError, is_number, open_rows

CHUNK = 2000
TEXT = ("type", "fixed", "id", "track")
MISSING = ("", "skip", "nan", "na", "n/a", "none", "null")
Row = tuple[int, list[str]]


class Table(NamedTuple):
    name: str
    lines: np.ndarray
    columns: dict[str, np.ndarray]  # numbers with NaN where missing, or stripped text
    pads_z: bool

    def select(self, mask: np.ndarray) -> "Table":
        return self._replace(
            lines=self.lines[mask], columns={n: c[mask] for n, c in self.columns.items()}
        )

    def fail(self, row: Any, cause: str) -> TableError:
        return TableError(f"{self.name}: line {self.lines[row]} {cause}")


def read_table(
    source: Any,
    columns: str | Sequence[str] | Mapping[str, str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    source = Path(source) if isinstance(source, str | os.PathLike) else source
    name = str(source) if isinstance(source, Path) else "the table"
    try:
        rows, delimiter = open_rows(source, encoding, delimiter, sheet)
        head = list(itertools.islice((row for row in rows if any(map(str.strip, row[1]))), SAMPLE))
        is_node = isinstance(source, Path) and source.suffix.lower() == ".node"
        layout, data, width, expected = _layout(head, columns, is_node)
        decimal = decimal or _decimal_mark(data, layout, delimiter)
        if decimal not in (".", ","):
            raise TableError(f"decimal must be '.' or ',', got {decimal!r}")
        rest = (row for row in rows if _is_data(row[1]))
        with _no_garbage_collection():
            lines, values = _read_columns(itertools.chain(data, rest), layout, width, decimal)
        if expected is not None and len(lines) != expected:
            raise TableError(f"its first line announces {expected} nodes, but {len(lines)} follow")
    except TableError as error:
        raise TableError(f"{name}: {error}") from None
    table = Table(name, lines, values, layout.pads_z)
    if (
        layout.ends_in_zeros
        and len(lines) > 1
        and not any(float(c[-1] or 1) if n in TEXT else c[-1] for n, c in values.items())
    ):
        return table.select(lines != lines[-1])
    return table


@contextlib.contextmanager
def _no_garbage_collection() -> Iterator[None]:
    """Rows hold no cycles, and collecting among JAX's many objects would double the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _is_data(fields: list[str]) -> bool:
    if fields and fields[0][:1].isdigit():
        return True
    return any(field.strip(" \t\x1a\u00a0") for field in fields) and not fields[
        0
    ].lstrip().startswith("#")


def _trimmed(fields: list[str]) -> list[str]:
    """Without a trailing comment or empty fields."""
    fields = list(itertools.takewhile(lambda field: not field.lstrip().startswith("#"), fields))
    while fields and not fields[-1].strip():
        fields.pop()
    return fields


def _layout(
    head: list[Row], columns: Any, is_node: bool
) -> tuple[Columns, list[Row], int, int | None]:
    """The columns, the first rows of data, the most fields in a row, and the rows to expect."""
    rows = [row for row in head if _is_data(row[1])]
    if not head:
        raise TableError("it is empty")
    if isinstance(columns, str):
        parts = [part.strip() for part in columns.split(",")]
        columns = dict(p.split("=", 1) for p in parts) if all("=" in p for p in parts) else parts
    node = _chaste_node(rows, is_node) if columns is None else None
    if node:
        return node

    # Titles and headers come before the first row that is mostly numbers, or has several.
    def numeric(fields: list[str]) -> bool:
        numbers, filled = sum(map(is_number, fields)), sum(bool(f.strip()) for f in fields)
        return numbers > 0 and (
            numbers == filled
            or is_number(fields[0])
            or numbers > 1
            and len(fields) == len(rows[-1][1])
        )

    if columns is None or isinstance(columns, Mapping):
        for k, (line, fields) in enumerate(head):
            if sum(map(is_number, fields)) > 1 and _is_data(fields) and is_number(fields[0]):
                break
            names = (
                [fields[0].lstrip("# "), *fields[1:]]
                if fields[0].strip() != "#" or len(fields) == len(rows[-1][1])
                else fields[1:]
            )
            layout = headers.from_header(names, columns or {})
            after = [row for row in head[k + 1 :] if _is_data(row[1])]
            if layout and (
                len(layout.place) > 1
                or not after
                or is_number(_field(after[0][1], layout.place["x"]))
            ):
                extra = sum(
                    1
                    for _ in itertools.takewhile(
                        lambda row: not any(map(is_number, row[1])), after[:3]
                    )
                )
                return _checked(layout, names, after[extra:], line)
        if columns:
            raise TableError(f"no header row has the columns {list(columns.values())}")

    first = next((k for k, (_, fields) in enumerate(rows) if numeric(fields)), None)
    if first is None:
        raise TableError(f"it has no header that names x, y and z, and no rows of numbers. {HELP}")
    data, width = rows[first:], len(_trimmed(rows[first][1]))
    if columns is not None:
        if len(columns) > max(len(fields) for _, fields in data):
            raise TableError(
                f"columns names {len(columns)} columns, but line {data[0][0]} has {width}"
            )
        return (
            headers.from_list(columns),
            data,
            max(len(columns), *(len(f) for _, f in data[:1])),
            None,
        )
    above = _trimmed(rows[first - 1][1]) if first else []
    if len(above) == width > 1:
        raise TableError(
            f"the header in line {rows[first - 1][0]}, {above}, does not name x, y and z. {HELP}"
        )
    values = [[_rough_number(_field(fields, k)) for k in range(width)] for _, fields in data]
    return headers.from_values(np.array(values), data[0][0]), data, width, None


def _checked(
    layout: Columns, names: list[str], data: list[Row], line: int
) -> tuple[Columns, list[Row], int, None]:
    """R leaves its row names out of the header, and whitespace cuts "x (µm)" in two."""
    widths, width = {len(_trimmed(fields)) for _, fields in data}, len(_trimmed(names))
    unitless = [name for name in names if not re.fullmatch(r"[(\[].*[)\]]", name.strip())]
    if len(unitless) < len(names) and widths == {len(unitless)}:
        layout, width = headers.from_header(unitless, {}) or layout, len(unitless)
    elif widths == {width + 1} and [f[0].strip() for _, f in data] == [
        str(k + int(data[0][1][0].strip() == "1")) for k in range(len(data))
    ]:
        layout, width = (
            layout._replace(place={n: k + 1 for n, k in layout.place.items()}),
            width + 1,
        )
    known = set(layout.place.values())
    for axis in "yz":
        beside = layout.place.get("xy"[axis == "z"], -2) + 1
        if (
            axis not in layout.place
            and 0 <= beside < width
            and beside not in known
            and beside < len(names)
            and axis in headers.plain(names[beside])[:1] + headers.plain(names[beside])[-1:]
            and len(headers.plain(names[beside])) < 5
        ):
            raise TableError(f"the column {names[beside]!r} in line {line} may be {axis}. {HELP}")
    return layout, data, width, None


def _chaste_node(rows: list[Row], is_node: bool) -> tuple[Columns, list[Row], int, int] | None:
    """`count dimension attributes markers`, then `index x [y [z]] ...`."""
    rows = list(itertools.dropwhile(lambda row: not is_number(row[1][0]), rows))
    counts = _trimmed(rows[0][1]) if rows else []
    if (
        2 <= len(counts) <= 4
        and all(f.strip().isdigit() for f in counts)
        and int(counts[1]) in (1, 2, 3)
    ):
        n, d, *extras = map(int, counts)
        width, numbers = 1 + d + sum(extras), [fields[0].strip() for _, fields in rows[1:]]
        numbered = any(numbers == [str(k + start) for k in range(len(numbers))] for start in (0, 1))
        complete = len(numbers) == n or len(rows) > SAMPLE - 20 and n > len(numbers)
        if is_node or (
            numbered and complete and all(len(_trimmed(f)) == width for _, f in rows[1:])
        ):
            index = {"id": 0} | {axis: k + 1 for k, axis in enumerate("xyz"[:d])}
            return Columns(index), rows[1:], width, n
    if is_node:
        raise TableError("a .node file must start with `count dimension attributes markers`")
    return None


def _field(fields: list[str], k: int) -> str:
    return fields[k] if k < len(fields) else ""


def _rough_number(field: str) -> float:
    try:
        return float(field.replace(",", "."))
    except ValueError:
        return np.nan


def _decimal_mark(data: list[Row], layout: Columns, delimiter: str) -> str:
    numbers = [k for name, k in layout.place.items() if name not in TEXT]
    fields = [(line, _field(row, k).strip()) for line, row in data for k in numbers]
    commas = [(line, field) for line, field in fields if "," in field and is_number(field)]
    if not commas or any(re.search(r",.*\.", field) for _, field in commas):
        return "."
    if any(re.search(r"\..*,", field) for _, field in commas):
        return ","
    grouped = all(re.fullmatch(r"[-+]?[1-9]\d{0,2}(,\d{3})+", field) for _, field in commas)
    if grouped and (delimiter != ";" or any("." in field for _, field in fields)):
        line, field = commas[0]
        raise TableError(
            f"line {line} has {field!r}, whose comma may mark decimals or thousands. Give "
            "decimal=',' or decimal='.'"
        )
    return ","


def _read_columns(
    rows: Any, layout: Columns, width: int, decimal: str
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    lines, parts = (
        [np.zeros(0, int)],
        {name: [np.zeros(0, object if name in TEXT else float)] for name in layout.place},
    )
    total = 0
    while chunk := list(itertools.islice(rows, CHUNK)):
        total += len(chunk)
        if total > MAX_ROWS:
            raise TableError(f"it has more than the limit of {MAX_ROWS:,} rows")
        numbers, fields = zip(*chunk, strict=True)
        if set(map(len, fields)) != {width}:
            for line, row in chunk:
                if len(row) > width and len(_trimmed(row)) > width:
                    raise TableError(
                        f"line {line} has {len(_trimmed(row))} fields, more than the table's "
                        f"{width}. If commas also mark its decimals, save it with semicolons or "
                        "decimal points"
                    )
            fields = tuple((row + [""] * width)[:width] for row in fields)
        lines.append(np.array(numbers))
        for name, k in layout.place.items():
            column = [row[k] for row in fields] if k < width else [""] * len(fields)
            values = (
                [f.strip() for f in column]
                if name in TEXT
                else _numbers(column, numbers, name, decimal)
            )
            parts[name].append(np.array(values, parts[name][0].dtype))
    return np.concatenate(lines), {name: np.concatenate(part) for name, part in parts.items()}


def _numbers(fields: list[str], lines: Sequence[int], name: str, decimal: str) -> list[float]:
    joined = "".join(fields)
    if "_" not in joined and (decimal == "." or "." not in joined):
        try:
            return list(
                map(float, fields if decimal == "." else (f.replace(",", ".") for f in fields))
            )
        except ValueError:
            pass
    return [_number(field, line, name, decimal) for field, line in zip(fields, lines, strict=True)]


def _number(field: str, line: int, name: str, decimal: str) -> float:
    text = field.split(" #")[0].strip().replace("−", "-").lower()
    if text in MISSING:
        return np.nan
    group = "[" + ".,"[decimal == "."] + "'’ \u00a0\u202f]"
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+(\{decimal}\d*)?", text):
        text = re.sub(group, "", text)
    if re.fullmatch(rf"[-+]?(\d+\{decimal}?\d*|\{decimal}\d+)([ed][-+]?\d+)?", text):
        return float(text.replace(",", ".").replace("d", "e"))
    hint = (
        f"The decimal mark was taken to be {decimal!r}; decimal= changes that"
        if is_number(text)
        else f"Mend or remove the line, or check the columns. {HELP}"
    )
    raise TableError(f"line {line} has {field.strip()!r} for {name}, which is not a number. {hint}")
