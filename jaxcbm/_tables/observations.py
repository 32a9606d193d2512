"""Reads measurements over time: a row for each replicate, and a column for each measure."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._core.checks import suggestion
from .._core.functions.formula import FUNCTIONS, Formula
from .headers import Columns, plain
from .sources import Source, read_laid_out
from .table import Column, Table
from .table_layout import TableLayout, field_at, is_data, is_numbered, split_unit_rows, trimmed
from .text_rows import Row, TableError, named_values
from .tools import Tool
from .units import unit_in

ROLES = {
    "time": ("time", "t", "day", "days", "hour", "hours", "timepoint"),
    "group": ("group", "condition"),
    "replicate": ("replicate", "spheroid", "sample"),
}
# A hyphen between two letters may be part of a word, as in outer-radius.
OPERATOR = re.compile(
    rf"[*/+^<>,]|(?<![a-zA-Z])-|-(?![a-zA-Z])|%\s*\w|^[^(]*\)|^({'|'.join(FUNCTIONS)})\("
)
HELP = (
    "Give each specimen a row of its own at each time, and each measure one column. Name the "
    "columns with columns= (--columns), for instance time=Day,outer_radius=R"
)


class Observations(NamedTuple):
    """The rows of a table.

    Attributes:
        group, replicate: names, or None if the table has no such column.
        values: a column for each of `measures`, with NaN for a gap.
        unused: the table's other columns.
    """

    time: Float[np.ndarray, " rows"]
    group: list[str] | None
    replicate: list[str] | None
    measures: tuple[str, ...]
    values: Float[np.ndarray, "rows measures"]
    unused: tuple[str, ...] = ()


class _Recipe(NamedTuple):
    """How a measure follows from the columns."""

    places: tuple[int, ...]  # of the columns
    formula: Formula | None = None  # as in eta*R or t/24, in the names of `_variable`


def read_observations(
    source: Source,
    units: Mapping[str, str],
    columns: str | Mapping[str, str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Observations:
    """`units` has the unit in which the model gives "time" and each measure that it knows."""
    header = _HeaderReader(units, _mapping(columns, [*ROLES, *units]))
    table = read_laid_out(source, header.layout, delimiter, decimal, encoding, sheet)
    if not len(table.lines):
        raise TableError(f"{table.name}: it has no rows below its header")
    numbers = {name: header.values(table, name) for name in header.recipes}
    time = numbers.pop("time")
    values = np.stack(list(numbers.values()), 1)
    for row in np.flatnonzero(~np.isfinite(time)):
        raise table.fail(row, "has no time")
    for row, k in np.argwhere(np.isinf(values)):
        raise table.fail(row, f"gives an infinite {list(numbers)[k]}")
    for k, name in enumerate(numbers):
        for row in np.flatnonzero((values[:, k] < 0) & (not name.startswith("mean_"))):
            raise table.fail(row, f"gives a negative {name}. Leave a gap empty")
    group, replicate = (_labels(table, role) for role in ("group", "replicate"))
    return Observations(time, group, replicate, tuple(numbers), values, header.unused)


def _mapping(columns: str | Mapping[str, str] | None, meanings: Collection[str]) -> dict[str, str]:
    if isinstance(columns, str):
        if (named := named_values(columns)) is None:
            raise TableError(f"{columns!r} does not say what each column is. {HELP}")
        columns = named
    for meaning in columns or {}:
        if meaning not in meanings:
            raise TableError(
                f"columns names {meaning!r}, which this model cannot measure. "
                f"{suggestion(meaning, meanings)}"
            )
    return dict(columns or {})


def _labels(table: Table, role: str) -> list[str] | None:
    if role not in table.columns:
        return None
    for row, name in enumerate(table.text(role)):
        if not name:
            raise table.fail(row, f"has no {role}")
        if re.search("[\udc80-\udcff]", name):  # bytes that could not be decoded
            raise table.fail(row, f"has a {role} that is not UTF-8. Give encoding=, such as cp1252")
    table.point_out_lookalikes(dict.fromkeys(table.text(role)), f"{role}s")
    # A workbook or data frame may give the group 5000 as 5000.0.
    return [re.sub(r"^(\d+)[.,]0$", r"\1", name) for name in table.text(role)]


class _HeaderReader:
    """Finds the row of names, and remembers how each measure follows from the columns."""

    def __init__(self, units: Mapping[str, str], mapping: dict[str, str]) -> None:
        self._units = units
        self._mapping = mapping
        self._names: list[str] = []
        self.recipes: dict[str, _Recipe] = {}
        self.unused: tuple[str, ...] = ()
        self._objections: dict[str, str] = {}  # what is wrong with a formula, by its text

    def layout(self, head: list[Row], tool: Tool | None) -> TableLayout:
        rows = [[fields[0].lstrip("# "), *fields[1:]] for _, fields in head]
        for k, names in enumerate(rows):
            self._names = [name.strip() for name in trimmed(names)]
            data = [row for row in head[k + 1 :] if is_data(row[1])]
            if len(self._names) > 1 and self._recipe_for("time"):
                return self._layout(*split_unit_rows(data))
        if not rows:
            raise TableError("it is empty")
        wanted = self._mapping.get("time", "time")
        if wanted in self._objections:
            raise TableError(self._objections[wanted])
        raise TableError(f"no header row has the column {wanted!r} and a measure. {HELP}")

    def _layout(self, unit_rows: list[list[str]], data: list[Row]) -> TableLayout:
        widths = {len(trimmed(fields)) for _, fields in data}
        if widths == {len(self._names) + 1} and is_numbered(data):  # R's row names have no header
            self._names.insert(0, "")
        found = {meaning: self._recipe_for(meaning) for meaning in (*ROLES, *self._units)}
        for meaning, name in self._mapping.items():
            if not found[meaning] and name in self._objections:
                raise TableError(self._objections[name])
            if not found[meaning]:
                raise TableError(f"it has no column {name!r}. {suggestion(name, self._names)}")
        place: dict[str, int] = {}
        for role in ("group", "replicate"):
            if (label := found.pop(role)) is None:
                continue
            if label != _Recipe(label.places[:1]):
                raise TableError(f"the {role} must be one column, got {self._mapping[role]!r}")
            place[role] = label.places[0]
        present = [(meaning, recipe) for meaning, recipe in found.items() if recipe]
        self.recipes = dict(sorted(present, key=lambda entry: entry[1].places[0]))
        if len(self.recipes) < 2:
            measures = ", ".join(name for name in self._units if name != "time")
            raise TableError(f"none of {self._names} is among the measures {measures}. {HELP}")
        for meaning, recipe in self.recipes.items():
            self._require_unit(meaning, recipe, unit_rows)
            place |= {self._key(k): k for k in recipe.places}
        others = (name for k, name in enumerate(self._names) if k not in place.values())
        self.unused = tuple(filter(None, others))
        return TableLayout(Columns(place, help=HELP), data, len(self._names))

    def _key(self, k: int) -> str:
        """Messages show it, and it cannot be taken for one of the labels."""
        return repr(self._names[k])

    def _recipe_for(self, meaning: str) -> _Recipe | None:
        if meaning not in self._mapping:
            spellings = [plain(spelling) for spelling in ROLES.get(meaning, (meaning,))]
            free = {k: n for k, n in enumerate(self._names) if n not in self._mapping.values()}
            exact = [k for k, name in free.items() if name == meaning]
            # Measures may differ only in a sign, as those of the phases Ki67+ and Ki67- do.
            unclaimed = {k: name for k, name in free.items() if name not in self._units}
            alike = [k for k, name in unclaimed.items() if plain(name) in spellings]
            k = self._single(meaning, exact or alike)
            return None if k is None else _Recipe((k,))
        text = self._mapping[meaning]
        if (k := self._named(text)) is not None:
            return _Recipe((k,))
        return self._formula_in(text)

    def _formula_in(self, text: str) -> _Recipe | None:
        """Headers may hold spaces and brackets, so each is first replaced by a plain name."""
        places = []

        def replaced(match: re.Match[str]) -> str:
            if (k := self._named(match[0].strip())) is None:
                return match[0]
            places.append(k)
            return f" {_variable(k)} "

        headers = map(re.escape, sorted(filter(None, self._names), key=len, reverse=True))
        words = "|".join([*headers, r"[^\W\d]\w*"])
        # A whole factor is tried first, since it may be a header that is spelt a little otherwise.
        plain_text = re.sub(r"[^*/]+", replaced, text)
        plain_text = re.sub(rf"(?i)(?<![\w.])(?:{words})(?![\w.(])", replaced, plain_text)
        if not places:
            return None
        try:
            recipe = _Recipe(tuple(dict.fromkeys(places)), Formula(plain_text))
            _evaluated(recipe, [np.ones(1)] * len(recipe.places))
        except ValueError as error:
            # The message quotes the plain names, which the user has never seen.
            cause = str(error).replace(repr(plain_text), repr(text))
            self._objections[text] = re.sub(
                r"column_(\d+)", lambda m: self._names[int(m[1])], cause
            )
            return None
        return recipe

    def _named(self, name: str) -> int | None:
        exact = [k for k, own in enumerate(self._names) if own == name]
        # `plain` drops operators and Greek letters, so it can only compare ordinary words.
        is_word = plain(name) and not OPERATOR.search(name) and name.isascii()
        alike = [k for k, own in enumerate(self._names) if is_word and plain(own) == plain(name)]
        return self._single(name, exact or alike)

    def _single(self, meaning: str, found: Sequence[int]) -> int | None:
        if len(found) > 1:
            names = [self._names[k] for k in found]
            raise TableError(f"the columns {names} could each be {meaning}. {HELP}")
        return found[0] if found else None

    def _require_unit(self, meaning: str, recipe: _Recipe, rows: list[list[str]]) -> None:
        """A number in the formula is taken to convert the unit."""
        for k in () if recipe.formula and recipe.formula.scales else recipe.places:
            name = " ".join([self._names[k], *(field_at(row, k) for row in rows)])
            theirs, ours = (unit_in(text) for text in (name, self._units[meaning]))
            if theirs and ours and theirs != ours:
                raise TableError(
                    f"the column {self._names[k]!r} is in {theirs}, but the scenario is in {ours}. "
                    f"Convert it with columns= (--columns): '{meaning}={self._names[k]}*FACTOR'"
                )

    def values(self, table: Table, meaning: str) -> Column:
        recipe = self.recipes[meaning]
        return _evaluated(recipe, [table.columns[self._key(k)] for k in recipe.places])


def _variable(place: int) -> str:
    return f"column_{place}"


def _evaluated(recipe: _Recipe, columns: Sequence[Column]) -> Column:
    if recipe.formula is None:
        return columns[0]
    with jax.enable_x64(True):
        named = {_variable(k): jnp.asarray(c) for k, c in zip(recipe.places, columns, strict=True)}
        values = np.asarray(recipe.formula.given(None, **named), float)
    # A gap stays a gap, even where the formula would choose another value for it.
    return np.where(np.isnan(columns).any(0), np.nan, values)
