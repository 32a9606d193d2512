"""Rows of text to a `Table`: the decimal mark, and numbers however they are spelled."""

import itertools
import re
from collections.abc import Iterator, Sequence

import numpy as np

from .headers import Columns
from .table import MISSING, Column, Lines, Table, is_label, meaning_of
from .table_layout import (
    CLOSING,
    FindLayout,
    field_at,
    first_rows,
    is_data,
    summaries_among,
    trimmed,
)
from .text_rows import Numeral, Row, Rows, TableError, is_number, require_few_rows
from .tools import Tool

# Rows that are held as text at a time. So few are freed before Python's garbage collector takes
# them for long-lived, which would set off full collections and nearly double the time.
CHUNK = 200


def table_from_rows(
    name: str,
    rows: Rows,
    find_layout: FindLayout,
    delimiter: str,
    decimal: str | None,
    tool: Tool | None,
) -> Table:
    layout = find_layout(first_rows(rows), tool)
    decimal = decimal_mark(decimal, layout.data, layout.columns, delimiter)
    rest = (row for row in rows if is_data(row[1]))
    blocks = _before_summaries(name, itertools.chain(layout.data, rest))
    lines, values = parse_columns(
        itertools.chain.from_iterable(blocks), layout.columns, layout.width, decimal
    )
    return layout.table(name, lines, values)


def _before_summaries(name: str, rows: Rows) -> Iterator[list[Row]]:
    """The rows in blocks. The last few are held back until it is known that they are the last."""
    block = list(itertools.islice(rows, CHUNK))
    first = block[:1]
    while more := list(itertools.islice(rows, CHUNK)):
        yield block[:-CLOSING]
        block = block[-CLOSING:] + more
    yield block[: len(block) - summaries_among(name, first, block[-CLOSING:])]


def decimal_mark(given: str | None, data: list[Row], layout: Columns, delimiter: str) -> str:
    decimal = given or _guess_decimal_mark(data, layout, delimiter)
    if decimal not in (".", ","):
        raise TableError(f"decimal must be '.' or ',', got {decimal!r}")
    return decimal


def _guess_decimal_mark(data: list[Row], layout: Columns, delimiter: str) -> str:
    numbers = [k for name, k in layout.place.items() if not is_label(name)]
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


def parse_columns(
    rows: Rows, layout: Columns, width: int, decimal: str
) -> tuple[Lines, dict[str, Column]]:
    """The line of each row, and the columns that `layout` names."""
    lines = [np.zeros(0, int)]
    parts = {name: [np.zeros(0, object if is_label(name) else float)] for name in layout.place}
    total = 0
    while chunk := list(itertools.islice(rows, CHUNK)):
        total += len(chunk)
        require_few_rows(total)
        numbers, fields = zip(*chunk, strict=True)
        if set(map(len, fields)) != {width}:
            for line, row in chunk:
                if len(row) > width and len(trimmed(row)) > width:
                    hint = ". If commas also mark its decimals, save it with semicolons or points"
                    raise TableError(
                        f"line {line} has {len(trimmed(row))} fields, more than the table's "
                        f"{width}{hint * (sum(map(is_number, row)) > width / 2)}"
                    )
            fields = tuple((row + [""] * width)[:width] for row in fields)
        lines.append(np.array(numbers))
        for name, k in layout.place.items():
            column = [row[k] for row in fields] if k < width else [""] * len(fields)
            values = (
                [f.strip() for f in column]
                if is_label(name)
                else _numbers(column, numbers, meaning_of(name), decimal, layout)
            )
            parts[name].append(np.array(values, parts[name][0].dtype))
    return np.concatenate(lines), {name: np.concatenate(part) for name, part in parts.items()}


def _numbers(
    fields: list[str], lines: Sequence[int], name: str, decimal: str, layout: Columns
) -> list[float]:
    # `float` is much faster than `_number`, but it takes "1_0" for 10, and would take the point
    # that groups thousands for a decimal mark.
    joined = "".join(fields)
    if "_" not in joined and (decimal == "." or "." not in joined):
        try:
            return list(
                map(float, fields if decimal == "." else (f.replace(",", ".") for f in fields))
            )
        except ValueError:
            pass
    return [
        _number(field, line, name, decimal, layout)
        for field, line in zip(fields, lines, strict=True)
    ]


def _number(field: str, line: int, name: str, decimal: str, layout: Columns) -> float:
    if isinstance(field, Numeral):
        return float(field)
    text = field.split(" #")[0].strip().replace("−", "-").lower()
    if text in MISSING or text in layout.origin.tool.skips:
        return np.nan
    other_mark = "," if decimal == "." else "."
    group = f"[{other_mark}'’ \u00a0\u202f]"  # what may stand between thousands
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}({group}\d{{3}})+(\{decimal}\d*)?", text):
        text = re.sub(group, "", text)
    if re.fullmatch(rf"[-+]?(\d+\{decimal}?\d*|\{decimal}\d+)([ed][-+]?\d+)?", text):
        return float(text.replace(",", ".").replace("d", "e"))
    hint = (
        f"The decimal mark was taken to be {decimal!r}; decimal= changes that"
        if is_number(text)
        else f"Mend or remove the line, or check the columns. {layout.help}"
    )
    raise TableError(f"line {line} has {field.strip()!r} for {name}, which is not a number. {hint}")
