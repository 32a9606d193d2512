"""Spreads a profile's rows over columns, so that each measure at each place has its own."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np
from jaxtyping import Bool, Float, Int

from .._measurements.reader import Observations
from .._measures.columns import Column
from .._measures.windows import Window, windows_at

MOST_VALUES = 20_000_000  # rows times columns


@dataclasses.dataclass(frozen=True)
class Layout:
    """Data without a profile have one place, and a column for each measure.

    Attributes:
        places: along the profile. NaN stands for the whole tissue.
        column_at: for each place and measure, the number of its column, or -1 if it has none.
        values: of each row, with NaN in the columns of other places.
        asked: the places for which each row asks.
    """

    columns: tuple[Column, ...]
    places: Float[np.ndarray, " places"]
    column_at: Int[np.ndarray, "places measures"]
    values: Float[np.ndarray, "rows columns"]
    asked: Bool[np.ndarray, "rows places"]

    @functools.cached_property
    def alike(self) -> Bool[np.ndarray, "columns columns"]:
        """Which columns hold the same measure at different places."""
        kinds = np.array([f"{column.name} {column.window is None}" for column in self.columns])
        return kinds[:, None] == kinds


def layout_of(data: Observations, known: Mapping[str, Column]) -> Layout:
    place = np.full(len(data.time), np.nan) if data.place is None else data.place
    has_place = np.isfinite(place)
    windows: list[Window | None] = []
    if data.axis is not None and has_place.any():
        windows += windows_at(data.axis, np.unique(place[has_place]))
    if len(place) * len(windows) * len(data.measures) > MOST_VALUES:
        raise ValueError(
            f"{len(place):,} rows at {len(windows)} places are too many. Give means over replicates"
        )
    at = np.array([window.place for window in windows if window] + [np.nan])
    asked = np.column_stack([place[:, None] == at[:-1], ~has_place])
    # A row with neither a place nor a value asks for the whole profile at its time.
    if windows:
        asked[~has_place & np.isnan(data.values).all(1)] = np.isfinite(at)

    columns: list[Column] = []
    values = []
    column_at = np.full((len(at), len(data.measures)), -1)
    for k, name in enumerate(data.measures):
        own = data.values[:, k]
        is_profile = bool(windows) and known[name].is_local and np.isfinite(own[has_place]).any()
        if not known[name].is_local and windows:
            own = _once_for_each_specimen(data, own)
        for slot, window in enumerate(windows if is_profile else ()):
            column_at[slot, k] = len(columns)
            columns.append(known[name].within(window))
            values.append(np.where(place == at[slot], own, np.nan))
        whole = np.where(has_place, np.nan, own) if is_profile else own
        if not is_profile or np.isfinite(whole).any():
            column_at[-1 if known[name].is_local else slice(None), k] = len(columns)
            columns.append(known[name].within(None))
            values.append(whole)
    return Layout(tuple(columns), at, column_at, np.stack(values, 1), asked)


def _once_for_each_specimen(data: Observations, values: np.ndarray) -> np.ndarray:
    """A table may repeat a spheroid's radius in each row of its profile."""
    nobody = [""] * len(values)
    keys = zip(data.group or nobody, data.replicate or nobody, data.time, values, strict=True)
    once = np.full(len(values), np.nan)
    rows = list({key: row for row, key in enumerate(keys)}.values())
    once[rows] = values[rows]
    return once
