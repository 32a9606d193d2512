"""`read_measurements`: from a lab's table to a row for each specimen, time and place."""

import contextlib
import dataclasses
import functools
import itertools
import re
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.checks import warn
from .._core.units import Units
from .._measures.columns import Column, general_columns
from .._tables.headers import Columns
from .._tables.sources import Source, read_rows
from .._tables.table import MISSING, point_out_lookalikes
from .._tables.text_columns import decimal_mark, parse_columns
from .._tables.text_rows import TableError, is_number
from .groups import grouped, is_factor, point_out_pooling
from .meanings import DATE, Meanings, Vocabulary, meanings_of, spelt, vocabulary_of
from .recipes import HELP, Recipe, recipe_in
from .sheet import Sheet, lines_named, sheet_of, without_summaries
from .times import is_timed, times_in
from .units import Unit, factor_to, multiple_in, rounded, unit_in
from .wide import lengthened

MOST_ROWS = 1_000_000
RELATIVE = r"(?i)%|(/|per )\s*([mµμu]l|[cm]m)"  # a share of a control, or a density
Values = Float[np.ndarray, " rows"]
Setting = float | str | None


class Observations(NamedTuple):
    """The rows of a table.

    Attributes:
        group, replicate: names, or None if the table has no such column.
        values: a column for each of `measures`, with NaN for a gap.
        unused: the table's other columns.
        axis, place: along what a profile runs, and each row's place there. That is NaN in a row
            about the whole tissue.
        settings: for values of the scenario, what each row gives them. None keeps the scenario's.
        factors: the columns such as a cell line that are part of the groups' names.
    """

    time: Values
    group: list[str] | None
    replicate: list[str] | None
    measures: tuple[str, ...]
    values: Float[np.ndarray, "rows measures"]
    unused: tuple[str, ...] = ()
    axis: str | None = None
    place: Values | None = None
    settings: Mapping[str, Sequence[Setting]] = {}
    factors: Mapping[str, Sequence[str]] = {}


def read_measurements(
    source: Source,
    units: Units,
    *,
    columns: str | Mapping[str, str] | None = None,
    measure: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> dict[str, np.ndarray]:
    """Reads a table of measurements as `calibrate` does, and returns it tidy.

    Args:
        source: a file, data frame or dict of columns, with at most a million rows. It has a row
            for each specimen and time, or a column for each well, or a column for each time.
        units: a `cbm.Units`, such as `scenario.units`. A column whose heading names another unit
            is converted. One that names none is taken to be in these.
        columns: which column is what, as {"time": "Day", "necrotic_radius": "eta*R"}. A value of a
            scenario, such as "Death.rate", may be given a column too. By default they go by their
            names.
        measure: what the columns of a wide table hold, perhaps with a unit: "diameter (mm)". By
            default only Incucyte's export, which says so itself, is read as wide.
        delimiter, decimal, encoding, sheet: as for `read_cells`. By default they are detected.

    Returns:
        A dict of columns: "time", "group", "replicate", the place in any profile, the measures and
        any values of a scenario. A gap is NaN. Without groups or replicates their names are empty.

    Example:
        >>> table = {"Time (h)": [0, 48], "S1": [0.30, 0.38], "S2": [0.31, 0.40]}
        >>> tidy = cbm.read_measurements(table, cbm.Units("µm", "days"), measure="diameter (mm)")
        >>> tidy["time"].tolist(), tidy["diameter"].tolist()
        ([0.0, 0.0, 2.0, 2.0], [300.0, 310.0, 380.0, 400.0])
    """
    if not isinstance(units, Units):
        raise TypeError(f'units must be such as cbm.Units("µm", "days"), got {units!r}')
    vocabulary = vocabulary_of(columns, general_columns, _may_be_value)
    data = read_observations(
        source, units, vocabulary, measure, delimiter, decimal, encoding, sheet
    )
    table = {"time": data.time}
    for role, names in (("group", data.group), ("replicate", data.replicate)):
        table[role] = np.array(names or [""] * len(data.time), object)
    if data.axis is not None and data.place is not None:
        table[data.axis] = data.place
    table |= dict(zip(data.measures, data.values.T, strict=True))
    for name, values in data.settings.items():
        table[name] = np.array(values, object if str in map(type, values) else float)
    return table | {name: np.array(labels, object) for name, labels in data.factors.items()}


def _may_be_value(name: str) -> bool:
    return re.search(r"[\w\]\"]\.[A-Za-z\"]\w", name) is not None


def read_observations(
    source: Source,
    units: Units,
    vocabulary: Vocabulary,
    measure: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Observations:
    with read_rows(source, MOST_ROWS, delimiter, encoding, sheet) as (name, rows, delimiter):
        found = sheet_of(name, rows, functools.partial(_merit, vocabulary))
        if found is None:
            wanted = vocabulary.mapping.get("time", "time")
            for _, fields in rows[:1] if wanted != "time" else ():
                recipe_in(wanted, fields)  # which says what is wrong with a formula
            raise TableError(f"no header row has the column {wanted!r} and a measure. {HELP}")
        found = without_summaries(found)
        meanings = meanings_of(found.names, vocabulary)
        if "time" not in meanings.roles or not meanings.measures:
            found, added = lengthened(found, meanings, vocabulary, measure)
            vocabulary = dataclasses.replace(vocabulary, mapping={**vocabulary.mapping, **added})
            meanings = meanings_of(found.names, vocabulary)
        elif measure is not None and measure not in (c.name for c in meanings.measures):
            held = ", ".join(column.name for column in meanings.measures)
            raise TableError(f"measure= is for wide tables, but this one has columns for {held}")
        return _observations(_Numbers(found, meanings, decimal, delimiter), meanings, units)


def _merit(vocabulary: Vocabulary, names: list[str]) -> int:
    """How well a row would do as the header. A line such as "Date, 3 March" may come before it."""
    if any(map(is_number, names[:1])):
        return 0
    time = {role: text for role, text in vocabulary.mapping.items() if role == "time"}
    try:
        meanings = meanings_of(names, dataclasses.replace(vocabulary, mapping=time))
    except TableError as error:
        return len(names) * ("could each be" in str(error))  # the reader then meets it again
    if "time" not in meanings.roles and sum(map(is_timed, names)) < 2:
        return 0
    return len(names) + 1000 * bool(meanings.measures)


class _Numbers:
    """Reads the columns of a sheet as numbers, with one decimal mark for all."""

    def __init__(
        self, sheet: Sheet, meanings: Meanings, decimal: str | None, delimiter: str
    ) -> None:
        self.sheet = sheet
        labels = {
            meanings.roles[r].places[0] for r in ("group", "replicate") if r in meanings.roles
        }
        numeric = self._columns(sorted(meanings.used - labels))
        self._decimal = decimal_mark(decimal, sheet.rows, numeric, delimiter)

    def _columns(self, places: Sequence[int]) -> Columns:
        # Messages show the key, which in quotes cannot be taken for one of the labels.
        return Columns({repr(self.sheet.names[k]): k for k in places}, help=HELP)

    def column(self, k: int) -> Values:
        rows = iter(self.sheet.rows)
        _, parsed = parse_columns(rows, self._columns([k]), len(self.sheet.names), self._decimal)
        return next(iter(parsed.values()))

    def are_in(self, k: int) -> bool:
        fields = [field for field in self.sheet.column(k) if field.lower() not in MISSING]
        # A date such as 27.02.2025 looks like a number with marks between its thousands.
        return all(is_number(field) and not re.search(r"\.\d\d?\.", field) for field in fields)

    def converted(self, recipe: Recipe, factor: Callable[[int], float]) -> Values:
        """`factor` converts the column at a place. A number in a formula is taken to do that."""
        columns = [self.column(k) for k in recipe.places]
        if recipe.formula is None or not recipe.formula.scales:
            pairs = zip(map(factor, recipe.places), columns, strict=True)
            return recipe.evaluated([c if own == 1 else rounded(c * own) for own, c in pairs])
        self._require_conversion(recipe, factor)
        return recipe.evaluated(columns)

    def _require_conversion(self, recipe: Recipe, factor: Callable[[int], float]) -> None:
        """In D/2, with D in mm, the 2 is no conversion. Its factor is nearer to 1 than to 1,000."""
        conversion = 1.0
        with contextlib.suppress(TableError):  # as for pixels, whose size only the user knows
            conversion = factor(recipe.places[0])
        if len(recipe.places) > 1 or conversion == 1:
            return
        large = 1e6  # so that an added number does not count
        (own,), (converted,) = (recipe.evaluated([np.full(1, large * f)]) for f in (1, conversion))
        with np.errstate(all="ignore"):
            needed = np.log(converted / own)
            power = needed / np.log(conversion)
            given = np.log(own / large**power)
        if abs(given) < abs(given - needed):
            raise TableError(
                f"the column {self.sheet.heading(recipe.places[0])!r} is not in the scenario's "
                "unit, and its formula does not convert it. Multiply the column by "
                f"{conversion:g} there"
            )


def _observations(numbers: _Numbers, meanings: Meanings, units: Units) -> Observations:
    sheet = numbers.sheet
    time = _times(numbers, meanings.roles["time"], units.time)
    for row in np.flatnonzero(~np.isfinite(time)):
        raise sheet.fail(row, "has no time")
    values = np.stack([_measure(numbers, *pair, units) for pair in meanings.measures.items()], 1)
    values = _without_lost(sheet, list(meanings.measures), values)
    place = None
    if (axis := meanings.axis) is not None:
        place = _measure(numbers, Column(axis, "mean", 1), meanings.roles[axis], units)
    points = list(
        zip(time, itertools.repeat(0) if place is None else map(str, place), strict=False)
    )

    group, replicate = (_labels(sheet, meanings.roles.get(r), r) for r in ("group", "replicate"))
    unused = [k for k, name in enumerate(sheet.names) if name and k not in meanings.used]
    others = {sheet.names[k]: _names(sheet.column(k)) for k in unused if k not in meanings.ignored}
    factors = {name: labels for name, labels in others.items() if is_factor(name)}
    for name in factors:
        _labels(sheet, Recipe((sheet.names.index(name),)), name, may_be_empty=True)
    setting_places = dict.fromkeys(k for r in meanings.settings.values() for k in r.places)
    labels = {sheet.names[k]: _names(sheet.column(k)) for k in setting_places}
    group = grouped(group, points, factors, labels)
    pools = list(zip(group or itertools.repeat(""), points, strict=False))
    # Two clocks that differ a little between the wells of one time tell no specimens apart.
    others = {name: fields for name, fields in others.items() if not spelt(DATE)(name)}
    point_out_pooling(sheet.source, pools, replicate, others)
    factors = {name: fields for name, fields in factors.items() if len(set(fields)) > 1}
    return Observations(
        time=time,
        group=group,
        replicate=replicate,
        measures=tuple(column.name for column in meanings.measures),
        values=values,
        unused=tuple(sheet.names[k] for k in unused if sheet.names[k] not in factors),
        axis=axis,
        place=place,
        settings={name: _setting(numbers, recipe) for name, recipe in meanings.settings.items()},
        factors=factors,
    )


def _times(numbers: _Numbers, recipe: Recipe, wanted: str) -> Values:
    sheet = numbers.sheet
    k = recipe.places[0]
    is_date = spelt(DATE)

    def unit(k: int) -> Unit | None:
        # Incucyte's "Elapsed" is in hours, and a workbook may hold a date as a number of days.
        usual = "hours" if sheet.names[k] == "Elapsed" else "days" * bool(is_date(sheet.names[k]))
        return unit_in(sheet.heading(k), "[time]") or (Unit(usual) if usual else None)

    if recipe.formula is not None or numbers.are_in(k):
        times = numbers.converted(recipe, lambda k: factor_to(wanted, unit(k), sheet.heading(k)))
        return times - np.nanmin(times, initial=np.inf) if is_date(sheet.names[k]) else times
    fields = sheet.column(k)
    dates = [j for j, name in enumerate(sheet.names) if is_date(name) and j != k]
    if dates and re.fullmatch(r"(?i)\d\d?:[\d:]+ ?([ap]m)?", fields[0]):  # the time of day
        fields = [f"{day} {time}" for day, time in zip(sheet.column(dates[0]), fields, strict=True)]
    return rounded(times_in(sheet, fields, sheet.heading(k), unit(k), wanted))


def _measure(numbers: _Numbers, column: Column, recipe: Recipe, units: Units) -> Values:
    sheet = numbers.sheet

    def factor(k: int) -> float:
        heading = sheet.heading(k)
        if column.family == "count" and (found := re.search(RELATIVE, heading)):
            raise TableError(
                f"the column {heading!r} is no plain number of cells ({found[0]}). Convert it with "
                f"columns= (--columns), as in '{column.name}={heading}*FACTOR'"
            )
        if not column.power:
            return 0.01 if column.family == "share" and "%" in heading else multiple_in(heading)
        if column.power < 0:
            # In "1/µm" or "µm-1" the unit is that of a length, and its factor is then inverted.
            length = unit_in(re.sub(r"1 ?/|\bper\b|/", " ", heading), "[length]")
            return multiple_in(heading) / factor_to(units.length, length, heading)
        power = column.power if recipe.formula is None else None
        return multiple_in(heading) * factor_to(
            units.length, unit_in(heading, "[length]"), heading, power
        )

    values = numbers.converted(recipe, factor)
    for row in np.flatnonzero(np.isinf(values)):
        raise sheet.fail(row, f"gives an infinite {column.name}")
    for row in np.flatnonzero((values < 0) & (not column.is_signed)):
        raise sheet.fail(row, f"gives a negative {column.name}. Leave a gap empty")
    return values


def _without_lost(
    sheet: Sheet, columns: Sequence[Column], values: Float[np.ndarray, "rows measures"]
) -> Float[np.ndarray, "rows measures"]:
    """Software writes a size of 0 where it finds no spheroid. A count of 0 is a measurement."""
    sizes = [k for k, c in enumerate(columns) if c.size_power and c.family != "count"]
    lost = (values[:, sizes] == 0).any(1)
    if lost.any():
        where = lines_named([sheet.rows[row][0] for row in np.flatnonzero(lost)])
        warn(f"{sheet.source}: a size of 0 in {where} is taken for a lost specimen, and left out")
    return np.where(lost[:, None], np.nan, values)


def _setting(numbers: _Numbers, recipe: Recipe) -> list[Setting]:
    k = recipe.places[0]
    if recipe.formula is None and not any(map(is_number, numbers.sheet.column(k))):
        return [field or None for field in numbers.sheet.column(k)]
    values = recipe.evaluated([numbers.column(k) for k in recipe.places])
    return [None if np.isnan(value) else value for value in values.tolist()]


def _names(fields: Sequence[str]) -> list[str]:
    # A workbook or data frame may give the group 5000 as 5000.0.
    return [re.sub(r"^(\d+)[.,]0$", r"\1", field) for field in fields]


def _labels(
    sheet: Sheet, recipe: Recipe | None, role: str, may_be_empty: bool = False
) -> list[str] | None:
    if recipe is None or not any(names := sheet.column(recipe.places[0])):
        return None
    for row, name in enumerate(names):
        if not name and not may_be_empty:
            raise sheet.fail(row, f"has no {role}")
        if re.search("[\udc80-\udcff]", name):  # bytes that could not be decoded
            raise sheet.fail(row, f"has a {role} that is not UTF-8. Give encoding=, such as cp1252")
    point_out_lookalikes(sheet.source, dict.fromkeys(names), f"{role}s")
    return _names(names)
