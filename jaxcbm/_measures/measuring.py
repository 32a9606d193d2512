"""Takes measures by their names: of one frame, also under `jit`, and of a whole run as a table."""

import functools
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import ArrayLike, Float

from .._core.arrays import namespace, replace
from .._core.checks import is_traced, require_choice
from .._core.functions.formula import Formula
from .._core.population.cells import Cells, live
from .._core.population.polarity import has_directions
from .._core.population.tissue import UNIT_VOLUME
from .._core.typing import Number
from .._engine.solution import Solution
from .._export.timeline import Timeline, runs_of, stacked
from .columns import (
    CORRELATION,
    DERIVED,
    ORDER,
    RADII,
    SHEET,
    WOUND,
    Column,
    OwnMeasure,
    columns_for,
    correlated_types,
    correlations_among,
    states_of,
    with_own,
)
from .correlation import correlation_in
from .counts import count, share, unlike_boundary
from .radial import layers
from .sample import mean_over, sample_of
from .sheets import order, sheet
from .windows import Periods, Window, coordinate, share_within, windows_at
from .wound import wound


def measured(
    cells: Cells, columns: Sequence[Column], periodic: Periods
) -> Float[np.ndarray, " columns"]:
    """In NumPy, unless the cells are traced. A mean or a share over no cells is NaN."""
    frame = _Frame(cells if is_traced(cells) else live(cells), periodic, columns)
    values = [frame.value(column) for column in columns]
    return namespace(cells).stack(values) if is_traced(cells) else np.array(values, float)


class _Frame:
    """Keeps what several measures of one frame have in common."""

    def __init__(self, cells: Cells, periodic: Periods, columns: Sequence[Column]) -> None:
        self._cells = cells
        self._periodic = periodic
        self._columns = columns
        self._radii = functools.cache(lambda: layers(cells))
        self._wound = functools.cache(lambda: wound(cells, periodic=periodic))
        self._sheet = functools.cache(lambda: sheet(cells, periodic=periodic))
        self._order = functools.cache(lambda: order(cells, periodic=periodic))
        self._coordinate = functools.cache(lambda axis: coordinate(cells, axis))
        self._correlations = functools.cache(self._correlations_of)

    def value(self, column: Column) -> Number:
        name = column.name
        if isinstance(column.own, Formula):
            return column.own.given(None, **{part.name: self.value(part) for part in column.parts})
        if column.own is not None:
            value = column.own(self._within(column.window))
            if np.shape(value):
                raise TypeError(f"the measure {name!r} must give one number, got {np.shape(value)}")
            return value
        if name.endswith(CORRELATION) and not name.startswith("mean_"):
            return self._correlations(name)[column.window]
        if column.is_local:
            return _of_a_part(self._within(column.window), name)
        return self._of_the_whole(name)

    def _of_the_whole(self, name: str) -> Number:
        xp = namespace(self._cells)
        if name in RADII:
            return self._radii()[RADII.index(name)]
        if name in DERIVED:
            d = self._cells.dimension
            power = (1, min(d, 2), d)[DERIVED.index(name)]
            return UNIT_VOLUME[power] * xp.asarray(self._radii().outer) ** power
        if name in WOUND:
            return self._wound()[WOUND.index(name)]
        if name in (*SHEET, *ORDER) and not has_directions(self._cells):
            return np.nan  # a model without polar terms may leave a value of that name at 0
        if name in SHEET:
            return self._sheet()[SHEET.index(name)]
        if name in ORDER:
            return self._order()[ORDER.index(name)]
        if name == "unlike_boundary":
            return unlike_boundary(self._cells, periodic=self._periodic)
        assert name == "radius_of_gyration"
        sample = sample_of(self._cells)
        shares = sample.weight[:, None] / xp.maximum(sample.weight.sum(), 1e-30)
        offsets = sample.positions - (shares * sample.positions).sum(0, keepdims=True)
        return xp.sqrt((shares * offsets**2).sum())

    def _within(self, window: Window | None) -> Cells:
        cells = self._cells
        if window is None:
            return cells
        xp = namespace(cells)
        places = self._coordinate(window.axis)
        inside = share_within(window, places, xp.asarray(cells.radius), self._periodic)
        return replace(cells, _weight=sample_of(cells).weight * inside)

    def _correlations_of(self, name: str) -> dict[Window | None, Number]:
        """For all its bands at once, which share the distances."""
        types = correlated_types(self._cells, name)
        assert types is not None
        bands = [column.window for column in self._columns if column.name == name and column.window]
        values = correlation_in(self._cells, types, bands, self._periodic)
        return dict(zip(bands, namespace(values).asarray(values), strict=True))


def _of_a_part(cells: Cells, name: str) -> Number:
    if name.startswith("mean_") and name.removeprefix("mean_") in cells.state:
        xp = namespace(cells)
        sample = sample_of(cells)
        weight = sample.weight * (1 - sample.dead)
        values = xp.asarray(cells.state[name.removeprefix("mean_")], weight.dtype)
        return mean_over(weight, values)
    if name.endswith("_share"):
        return share(cells, name.removesuffix("_share"))
    part = name.removesuffix("_count")
    if name == "count" or part in states_of(cells):
        return count(cells, state=None if name == "count" else part)
    return count(cells, part if part in cells.type_names else part.removeprefix("type_"), "living")


def table(
    source: Solution | Cells,
    measures: Sequence[str | Mapping[str, OwnMeasure]] | Mapping[str, OwnMeasure] | None = None,
    *,
    periodic: Periods = None,
    along: Mapping[str, ArrayLike] | None = None,
) -> dict[str, Float[np.ndarray, " rows"]]:
    """A run's measures by time, as columns by name. `pandas.DataFrame` takes the result as it is.

    Args:
        source: a run, for each frame and its end. Or one frame, which gets the time 0. An
            ensemble gets the further column "member".
        measures: the columns that follow "time". By default the three radii, the radius of
            gyration, the counts by state and by way to die, the counts and shares of the living by
            phase, their counts by type, the unlike boundary, and the mean of each other per-cell
            value over the living. Polar cells also get "sheet_area", "lumen_volume", "curvature",
            "thickness", "polar_order", "nematic_order" and "local_order". On request there are
            "diameter", "section_area" and "volume",
            which follow from the outer radius, and "wound_area", "wound_width" and "front". A dict
            gives measures of your own, as formulas of others or as functions of the cells.
        periodic: the model's periods, as lengths. By default all axes are open.
        along: for a profile, one of "x", "y", "z", "r" and "depth", with the middles of its strips
            or shells as lengths. Counts, shares and means have one, and along "r" so has
            "A_B_correlation" of the types A and B. By default the whole tissue is measured.

    Returns:
        A dict of arrays, with an entry for each time, or for each time and place.

    Example:
        >>> cells = cbm.Cells(cbm.lattices.line(4), state={"dead": [True, False, False, False]})
        >>> cbm.measure.table(cells, {"viability": "living_count / count"})["viability"].tolist()
        [0.75]
    """
    timelines = [Timeline(run) for run in runs_of(source)]
    known: dict[str, Column] = {}
    for frames in timelines:
        known |= columns_for(frames[0], frames) | columns_for(frames[-1])
    if measures is None:
        usual = (column for column in known.values() if column.is_local or not along)
        measures = [column.name for column in usual if column.name not in (*DERIVED, *WOUND)]
    names = []
    for entry in [measures] if isinstance(measures, str | Mapping) else measures:
        if isinstance(entry, Mapping):
            known = with_own(known, entry)
        names += list(entry) if isinstance(entry, Mapping) else [entry]
    known |= correlations_among(timelines[0][0], names)
    for name in names:
        require_choice("measure", name, known)
    windows = _windows(along)
    parts: Sequence[Window | None] = windows or (None,)
    columns = [known[name].within(part) for part in parts for name in names]
    tables = []
    for frames in timelines:
        rows = np.array([measured(frame, columns, periodic) for frame in frames])
        own = {"time": np.repeat(frames.ts, len(windows) or 1)}
        if windows:
            own[windows[0].axis] = np.tile([window.place for window in windows], len(rows))
        tables.append(own | dict(zip(names, rows.reshape(-1, len(names)).T, strict=True)))
    return stacked(source, tables)


def _windows(along: Mapping[str, ArrayLike] | None) -> list[Window]:
    if along is None:
        return []
    if not isinstance(along, Mapping) or len(along) != 1:
        raise ValueError(
            f'along names one axis with its places, as {{"x": [25, 75]}}, got {along!r}'
        )
    ((axis, places),) = along.items()
    return windows_at(axis, places)
