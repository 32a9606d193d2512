"""Turns a text file or a workbook into numbered rows of text."""

import codecs
import contextlib
import csv
import functools
import importlib
import io
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING

from .._core.errors import SimulationWarning

if TYPE_CHECKING:
    import openpyxl

MAX_BYTES = 8 * 10**9
MAX_ROWS = 50_000_000
HEAD = 4096  # bytes that the kind of a file is judged from
BLOCK = 2**22  # bytes that are read at a time
SAMPLE = 200  # lines that the layout is judged from
Row = tuple[int, list[str]]  # a line number, and the fields
Rows = Iterator[Row]

_NUMBER = re.compile(r"[-+−]?(\d[\d.,'’\u00a0\u202f]*|[.,]\d+)([eEdD][-+−]?\d+)?")
_SPREADSHEET_ERROR = re.compile(r"#([^\W\d]|[¡¿])[\w/.]*[!?]|#N/?[ADV]")  # in several languages
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class TableError(ValueError):
    """A table is broken or ambiguous."""


class Numeral(str):
    """A field that was stored as a number, so that its point is a decimal mark in any language."""


@contextlib.contextmanager
def as_table_error(cause: str, *kinds: type[Exception]) -> Iterator[None]:
    """Turns a library's errors of these `kinds` into a `TableError` that starts with `cause`."""
    try:
        yield
    except (TableError, SimulationWarning):
        raise
    except kinds as error:
        raise TableError(f"{cause}: {error}") from error


def library(name: str, purpose: str, extra: str = "formats") -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError as error:
        raise TableError(
            f"reading {purpose} needs {name.split('.')[0]}: install jaxcbm's `{extra}` extra"
        ) from error


def require_few_rows(rows: int) -> None:
    if rows > MAX_ROWS:
        raise TableError(f"it has more than the limit of {MAX_ROWS:,} rows")


def require_few_bytes(size: int) -> None:
    """`size` is that of the content, if the file is compressed."""
    if size > MAX_BYTES:
        raise TableError(f"it holds more than the limit of {MAX_BYTES // 10**9} GB")


def blocks_within_limits(file: io.BufferedIOBase) -> Iterator[bytes]:
    """A file's content, until it is too long. Lines are counted far faster than they are parsed."""
    size = line_feeds = returns = 0
    is_text = False
    for block in iter(functools.partial(file.read, BLOCK), b""):
        if not size:
            head = block[:HEAD]
            is_text = "\0" not in head.decode(guess_encoding(head), "replace")
        size += len(block)
        require_few_bytes(size)
        if is_text:
            line_feeds += block.count(b"\n")
            returns += block.count(b"\r")
            # The first lines may be a title and a header.
            require_few_rows(max(line_feeds, returns) - SAMPLE)
        yield block


def is_number(field: str) -> bool:
    return _NUMBER.fullmatch(field.strip()) is not None


def named_values(text: str) -> dict[str, str] | None:
    """From "a=1,b=2", where a value may hold commas. None if it is not of that form."""
    pairs = [part.split("=", 1) for part in re.split(r",(?=[^,=]*=)", text)]
    if any(len(pair) < 2 for pair in pairs):
        return None
    named: dict[str, str] = {}
    for name, value in ((name.strip(), value.strip()) for name, value in pairs):
        if named.setdefault(name, value) != value:
            raise ValueError(f"{name} is given twice, as {named[name]!r} and {value!r}")
    return named


def as_field(value: object) -> str:
    """A value of a workbook or data frame as text, which is empty if the value is missing."""
    field = "" if value is None else str(value)
    if field in ("nan", "<NA>"):
        return ""
    return Numeral(field) if isinstance(value, float) else field


def open_rows(
    source: Path, head: bytes, encoding: str | None, delimiter: str | None, sheet: str | None
) -> tuple[Rows, str]:
    """The rows, and the delimiter if the file is text. `head` holds the file's first bytes."""
    if head.startswith(b"PK\x03\x04"):
        return _workbook_rows(source, sheet), ""
    if head.startswith((b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89", b"\xff\xd8", b"%PDF")):
        raise TableError("it is a binary or compressed file. Save the table as CSV or .xlsx")
    with open(source, "rb") as file:
        for block in blocks_within_limits(file):
            if len(block) == BLOCK and b"\n" not in block and b"\r" not in block:
                raise TableError(f"it has a line of over {BLOCK // 10**6} MB, so it is no table")
    encoding = encoding or guess_encoding(head)
    first_lines = itertools.islice(_lines(source, encoding), 4 * SAMPLE)
    sample = [line for line in first_lines if _without_comment(line).strip()]
    if any("\0" in line for line in sample):
        raise TableError(
            f"it is a binary file, or not text in {encoding}. Give encoding=, or save it as CSV"
        )
    delimiter = delimiter or _delimiter(sample[:SAMPLE])
    return _text_rows(_lines(source, encoding), delimiter), delimiter


def guess_encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # In UTF-16 without a byte-order mark, every other byte of Latin text is zero.
    if head.count(0) > len(head) // 4:
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return "utf-8"


def _lines(path: Path, encoding: str) -> Iterator[str]:
    """Invalid bytes become surrogate escapes, and are only refused if they reach a result."""
    try:
        with open(path, encoding=encoding, errors="surrogateescape") as file:
            yield file.readline().lstrip("\ufeff")
            yield from file
    except LookupError as error:
        raise TableError(f"{error}. Try encoding='cp1252'") from error
    except UnicodeError as error:
        raise TableError(f"it is not valid {encoding}: {error}. Give encoding=") from error


def starts_comment(field: str) -> bool:
    return field.lstrip().startswith("#") and not _SPREADSHEET_ERROR.fullmatch(field.strip())


def _without_comment(line: str) -> str:
    """Cuts a comment off a line whose delimiter is not yet known."""
    words = re.finditer(r"#[^\s;|,]*", line)
    return next((line[: word.start()] for word in words if starts_comment(word[0])), line)


def _delimiter(lines: list[str]) -> str:
    """The first candidate that cuts most lines into numbers."""
    if lines and re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):
        return lines[0].strip('"')[4]
    if not any(re.search(r"\d", line) for line in lines):
        return next((mark for mark in ";\t|," if mark in "".join(lines)), " ")
    # A line with a lone quote ends a field of several lines.
    lines = [line for line in lines if re.search(r"\d", line) or line.count('"') % 2]
    lines = [_without_comment(line) for line in lines[-SAMPLE // 2 :]]

    def splits(delimiter: str, fits: Callable[[list[str]], bool]) -> bool:
        return sum(fits(row) for _, row in _text_rows(lines, delimiter)) > len(lines) / 3

    def has_numbers(row: list[str]) -> bool:
        return len(row) > 1 and any(map(is_number, row))

    def only_numbers(row: list[str]) -> bool:
        return len(row) > 1 and all(is_number(f) and f.count(",") < 2 and f[-1] != "," for f in row)

    for delimiter in ";\t|":
        if splits(
            delimiter,
            lambda row: (
                has_numbers(row)
                and all(f.count(",") < 2 or not is_number(f) for f in row)
                and not any(f.endswith(",") for f in row)
            ),
        ):
            return delimiter
    return "," if splits(",", has_numbers) and not splits(" ", only_numbers) else " "


def _text_rows(lines: Iterable[str], delimiter: str) -> Rows:
    if delimiter == " ":
        lines = (" ".join(line.split()) for line in lines)
    elif len(delimiter) != 1:
        raise TableError(f"the delimiter must be one character, got {delimiter!r}")
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    previous = 0
    try:
        for row in reader:
            if reader.line_num > previous + 20:
                raise TableError(f"line {previous + 1} opens a quote that is not closed")
            previous = reader.line_num
            yield previous, row
    except csv.Error as error:
        raise TableError(f"line {previous + 1} cannot be split into fields: {error}") from error


def _workbook_rows(path: Path, sheet: str | None) -> Rows:
    openpyxl = library("openpyxl", ".xlsx", "tables")
    # openpyxl raises many kinds of error.
    with open(path, "rb") as file, as_table_error("it is not a readable .xlsx workbook", Exception):
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        yield from _sheet_rows(book, sheet)


def _sheet_rows(book: "openpyxl.Workbook", sheet: str | None) -> Rows:
    filled = [
        s.title
        for s in book.worksheets
        if any(
            any(v is not None for v in row) for row in s.iter_rows(max_row=SAMPLE, values_only=True)
        )
    ]
    if sheet is None and len(filled) > 1 or sheet is not None and sheet not in book.sheetnames:
        raise TableError(f"it has the sheets {filled}. Choose one with sheet=")
    for title in [sheet] if sheet is not None else filled:
        book[title].reset_dimensions()  # some writers record a wrong size
        for line, values in enumerate(book[title].iter_rows(values_only=True), 1):
            require_few_rows(line)
            yield line, [as_field(value) for value in values]
