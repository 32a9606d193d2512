"""Reads the columns of a position table, whichever way it was saved."""

import itertools
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .headers import HELP, Columns
from .table_layout import Row, field_at, find_layout, is_data, trimmed
from .text_rows import MAX_ROWS, SAMPLE, TableError, is_number, open_rows

CHUNK = 2000
TEXT = ("type", "fixed", "id", "track")
MISSING = ("", "skip", "nan", "na", "n/a", "none", "null")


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
        layout, data, width, expected = find_layout(head, columns, is_node)
        decimal = decimal or _decimal_mark(data, layout, delimiter)
        if decimal not in (".", ","):
            raise TableError(f"decimal must be '.' or ',', got {decimal!r}")
        rest = (row for row in rows if is_data(row[1]))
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


def _decimal_mark(data: list[Row], layout: Columns, delimiter: str) -> str:
    numbers = [k for name, k in layout.place.items() if name not in TEXT]
    fields = [(line, field_at(row, k).strip()) for line, row in data for k in numbers]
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
                if len(row) > width and len(trimmed(row)) > width:
                    raise TableError(
                        f"line {line} has {len(trimmed(row))} fields, more than the table's "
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
