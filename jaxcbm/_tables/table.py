"""The recognised columns of a position table, whichever way it was saved."""

import unicodedata
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Int, Shaped

from .._core.checks import warn
from .text_rows import TableError

Column: TypeAlias = Shaped[np.ndarray, " rows"]
Lines: TypeAlias = Int[np.ndarray, " rows"]

LABELS = ("type", "fixed", "id", "track", "group", "replicate")  # they may hold words
MISSING = ("", "skip", "nan", "na", "n/a", "none", "null")


class Table(NamedTuple):
    """Columns by their meaning.

    Attributes:
        name: what messages call the source.
        lines: the line of each row in the source, for messages.
        columns: floats, with NaN where a value is missing. Those in `LABELS` keep the source's own
            kind of number, or else hold stripped text as objects.
        pads_z: whether the source is of a kind that writes z = 0 for 2D data.
    """

    name: str
    lines: Lines
    columns: dict[str, Column]
    pads_z: bool

    def select(self, rows: Bool[np.ndarray, " rows"] | Int[np.ndarray, " chosen"]) -> "Table":
        return self._replace(
            lines=self.lines[rows], columns={n: c[rows] for n, c in self.columns.items()}
        )

    def holds_text(self, name: str) -> bool:
        return self.columns[name].dtype == object

    def text(self, name: str) -> Column:
        """A column of labels as names, with "" where a number is missing."""
        if self.holds_text(name):
            return self.columns[name]
        numbers = self.columns[name].tolist()
        return np.array(["" if np.isnan(number) else str(number) for number in numbers], object)

    def is_missing(self, name: str) -> Bool[np.ndarray, " rows"]:
        if self.holds_text(name):
            return np.array([word.lower() in MISSING for word in self.columns[name]], bool)
        return np.isnan(self.columns[name])

    def point_out_lookalikes(self, names: Iterable[str], kinds: str) -> None:
        seen: dict[str, str] = {}
        for name in names:
            look = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
            if seen.setdefault(look, name) != name:
                warn(
                    f"{self.name}: {seen[look]!a} and {name!a} look alike, but are read as two "
                    f"{kinds}. If they are one, spell them the same"
                )
                return

    def fail(self, row: int | np.integer, cause: str) -> TableError:
        return TableError(f"{self.name}: line {self.lines[row]} {cause}")


def concatenate(tables: list[Table]) -> Table:
    """The rows of tables with the same columns. Labels of unlike kinds are compared as text."""
    columns = {}
    for name in tables[0].columns:
        alike = len({table.columns[name].dtype for table in tables}) == 1
        columns[name] = np.concatenate([t.columns[name] if alike else t.text(name) for t in tables])
    lines = np.concatenate([table.lines for table in tables])
    return Table(" or ".join(table.name for table in tables), lines, columns, tables[0].pads_z)
