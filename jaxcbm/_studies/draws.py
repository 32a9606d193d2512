"""Reads the draws of a posterior, for a study to average over."""

import os
import tomllib
from pathlib import Path

import numpy as np

from .._measurements.sheet import sheet_of
from .._scenarios.places import is_known
from .._scenarios.scenario import Scenario
from .._tables.headers import Columns
from .._tables.sources import Source, read_rows
from .._tables.text_columns import decimal_mark, parse_columns
from .._tables.text_rows import TableError, is_number

MOST_DRAWS = 100_000
FILE = "posterior.csv"  # in a calibration's folder


def read_draws(source: Source, scenario: Scenario) -> list[dict[str, float]]:
    """For each row, its values by their places in the scenario."""
    if isinstance(source, str | os.PathLike) and Path(source).is_dir():
        source = Path(source, FILE)
    document = tomllib.loads(scenario.text)

    def merit(names: list[str]) -> int:
        words = (name.partition("@")[0] for name in names if name and not is_number(name))
        return sum(is_known(document, word) for word in words)

    with read_rows(source, MOST_DRAWS, None, None, None) as (name, rows, delimiter):
        sheet = sheet_of(name, rows, merit, fewest=1)
        if sheet is None:
            raise TableError("it has no header with names of the scenario's values")
        # A column without a name holds the rows' numbers, as pandas and R write them.
        places = {repr(header): k for k, header in enumerate(sheet.names) if header}
        if len(places) < sum(map(bool, sheet.names)):
            raise TableError("two of its columns have the same name")
        layout = Columns(places, help="Each column must be a value of the scenario")
        decimal = decimal_mark(None, sheet.rows, layout, delimiter)
        _, columns = parse_columns(iter(sheet.rows), layout, len(sheet.names), decimal)
        numbers = np.column_stack(list(columns.values()))
        for row in np.flatnonzero(~np.isfinite(numbers).all(1)):
            raise sheet.fail(row, "lacks a number")
        names = [sheet.names[k] for k in places.values()]
        draws = [dict(zip(names, row, strict=True)) for row in numbers.tolist()]
        try:
            scenario.with_values(draws[0])
        except (ValueError, TypeError) as error:
            hint = " Of a value for each group, keep one column, without its @ and what follows."
            raise TableError(f"{error}{hint * any('@' in name for name in names)}") from error
    return draws
