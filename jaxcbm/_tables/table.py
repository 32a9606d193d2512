"""The recognised columns of a position table, whichever way it was saved."""

import unicodedata
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Int, Shaped

from .._core.checks import warn
from .text_rows import TableError
from .tools import PLAIN, Flat, Tool

Column: TypeAlias = Shaped[np.ndarray, " rows"]
Lines: TypeAlias = Int[np.ndarray, " rows"]
Mask: TypeAlias = Bool[np.ndarray, " rows"]

PART = "part"  # the meaning of a column by which rows are chosen; a table may have several
FILE = "file"  # the meaning of each row's place among `Origin.files`
VOXEL = "voxel"  # the meaning of a pixel's size along an axis, which is NaN without a calibration
FLAGS = ("fixed", "dead", "valid", "invalid", "valid_track")
# The meanings whose columns may hold words.
LABELS = (
    *("type", "id", "track", "parent", "parent_track", "name", *FLAGS),
    *("source", "target", PART),
)
MISSING = ("", "skip", "nan", "na", "n/a", "none", "null", "ø")  # the last is TrackMate's
LARGEST_EXACT = 2**53  # floats hold every whole number below this
_APART = "\x1f"  # no header holds it


def key_for(meaning: str, detail: str) -> str:
    """For one of several columns with this meaning."""
    return f"{meaning}{_APART}{detail}"


def meaning_of(key: str) -> str:
    return key.partition(_APART)[0]


def detail_of(key: str) -> str:
    return key.partition(_APART)[2]


def is_label(key: str) -> bool:
    return meaning_of(key) in LABELS


class Origin(NamedTuple):
    """What is known of a table besides its values.

    Attributes:
        headers: what the source calls each column that was read, by its key.
        all_headers: those of the columns that were not read too.
        units: the text that names a column's unit, if that is not in its header.
        edges: the links between its spots, in the columns "source" and "target".
        interval: the time between frames in the unit of "time", if the file gives one for all.
        bare_stack: whether it is an image that does not say if its planes are slices or frames.
        spans: the files that were read along with it, if its images are spread over several.
        files: their names, if it was joined from several.
    """

    tool: Tool = PLAIN
    flat: Flat = Flat.NEVER
    headers: Mapping[str, str] = {}
    all_headers: tuple[str, ...] = ()
    units: Mapping[str, str] = {}
    edges: "Table | None" = None
    interval: float | None = None
    bare_stack: bool = False
    spans: frozenset[Path] = frozenset()
    files: tuple[str, ...] = ()


class Table(NamedTuple):
    """Columns by their meaning.

    Attributes:
        name: what messages call the source.
        lines: the line of each row in the source, for messages.
        columns: floats, with NaN where a value is missing. Those in `LABELS` keep the source's own
            kind of number, or else hold stripped text as objects.
    """

    name: str
    lines: Lines
    columns: dict[str, Column]
    origin: Origin = Origin()

    def select(self, rows: Mask | Int[np.ndarray, " chosen"]) -> "Table":
        return self._replace(
            lines=self.lines[rows], columns={n: c[rows] for n, c in self.columns.items()}
        )

    def header(self, name: str) -> str:
        return self.origin.headers.get(name, name)

    def holds_text(self, name: str) -> bool:
        return self.columns[name].dtype == object

    def text(self, name: str) -> Column:
        """A column of labels as names, with "" where a number is missing."""
        if self.holds_text(name):
            return self.columns[name]
        numbers = self.columns[name].tolist()
        return np.array(["" if np.isnan(number) else str(number) for number in numbers], object)

    def is_among(self, name: str, words: Iterable[str]) -> Mask:
        """Where a column of text holds one of these words, in any case."""
        column = self.columns[name]
        words = set(words)
        found = {word for word in set(column) if word.lower() in words}
        if not found:
            return np.zeros(len(column), bool)
        return np.fromiter(map(found.__contains__, column), bool, len(column))

    def is_missing(self, name: str) -> Mask:
        if self.holds_text(name):
            return self.is_among(name, MISSING)
        return np.isnan(self.columns[name])

    def file_of(self, row: int | np.integer) -> str:
        files = self.origin.files
        return str(files[self.columns[FILE][row]]) if files else self.name

    def fail(self, row: int | np.integer, cause: str) -> TableError:
        return TableError(f"{self.file_of(row)}: line {self.lines[row]} {cause}")


def concatenate(tables: list[Table]) -> Table:
    """The rows of tables with the same columns. Labels of unlike kinds are compared as text."""
    if len(tables) == 1:
        return tables[0]
    columns = {}
    for name in tables[0].columns:
        alike = len({table.columns[name].dtype for table in tables}) == 1
        columns[name] = np.concatenate([t.columns[name] if alike else t.text(name) for t in tables])
    columns[FILE] = np.repeat(np.arange(len(tables)), [len(table.lines) for table in tables])
    names = tuple(table.name for table in tables)
    origin = tables[0].origin._replace(files=names, flat=min(t.origin.flat for t in tables))
    lines = np.concatenate([table.lines for table in tables])
    return Table(
        f"{names[0]} {'and' if len(names) == 2 else 'to'} {names[-1]}", lines, columns, origin
    )


def point_out_lookalikes(source: str, names: Iterable[str], kinds: str) -> None:
    seen: dict[str, str] = {}
    for name in names:
        look = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        if seen.setdefault(look, name) != name:
            warn(
                f"{source}: {seen[look]!a} and {name!a} look alike, but are read as two "
                f"{kinds}. If they are one, spell them the same"
            )
            return
