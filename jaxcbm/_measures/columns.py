"""Measures by the names that they have as columns, in exported tables and in data."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Literal

import numpy as np
from jaxtyping import Float

from .._core.checks import require_choice
from .._core.population.cells import Cells, live
from .._core.population.states import DEAD_BY, IN_PHASE, PHASE, TIME_DEAD, phases_of, ways_of
from .._core.population.tissue import UNIT_VOLUME
from .._core.typing import Number
from .._core.units import Units
from .._engine.solution import Solution
from .._export.timeline import Timeline, runs_of, stacked
from .counts import STATES, count, share, unlike_boundary
from .radial import layers
from .sample import CELLS_PER_AGENT, sample_of

RADII = ("outer_radius", "inhibited_radius", "necrotic_radius")
DERIVED = ("diameter", "section_area", "volume")  # of the outer radius, so tables leave them out
Periods = Sequence[Number | None] | None


@dataclasses.dataclass(frozen=True)
class Column:
    """What a measure is.

    Attributes:
        power: of the unit of length in its own unit.
        size_power: it grows as this power of the outer radius, or 0 if it is no measure of size.
    """

    name: str
    family: Literal["length", "extent", "count", "share", "mean"]
    power: int = 0
    size_power: int = 0

    def unit(self, units: Units) -> str:
        if self.family == "count":
            return "cells"
        if not self.power or not units.length:
            return ""
        return units.length + ("", "²", "³")[self.power - 1]


def columns_for(cells: Cells, other_frames: Sequence[Cells] = ()) -> dict[str, Column]:
    """All that can be measured on cells like these. Of the sizes, the best comes first.

    `other_frames` help to put the phases in order.
    """
    d = cells.dimension
    phases = [IN_PHASE + name for name in phases_of(cells, other_frames)]
    ways = [DEAD_BY + name for name in ways_of(cells)]
    columns = [
        Column(RADII[0], "length", 1, 1),
        Column("diameter", "length", 1, 1),
        Column("section_area", "extent", min(d, 2), min(d, 2)),
        Column("volume", "extent", d, d),
        *(Column(name, "length", 1) for name in RADII[1:]),
        Column("radius_of_gyration", "length", 1, 1),
        Column("count", "count", 0, d),
        Column("living_count", "count", 0, d),
        *(Column(f"{state}_count", "count") for state in STATES[1:]),
        *(Column(f"{way}_count", "count") for way in ways),
        *(Column(f"{phase}_count", "count") for phase in phases),
        *(Column(f"{phase}_share", "share") for phase in phases),
        *(Column(name, "count") for name in _type_counts(cells)),
    ]
    if len(_type_counts(cells)) > 1:
        columns.append(Column("unlike_boundary", "extent", d - 1))
    without_mean = {"dead", CELLS_PER_AGENT, *phases, *ways}
    if phases:
        without_mean.add(PHASE)
    if phases or ways:
        without_mean.add(TIME_DEAD)
    for name, values in cells.state.items():
        if values.ndim == 1 and name not in without_mean:
            columns.append(Column(f"mean_{name}", "mean"))
    return {column.name: column for column in columns}


def _states(cells: Cells) -> list[str]:
    """By the names that their columns start with."""
    phases = (IN_PHASE + name for name in phases_of(cells))
    return [*STATES, *phases, *(DEAD_BY + name for name in ways_of(cells))]


def _type_counts(cells: Cells) -> dict[str, int]:
    """The types' numbers by the names of their columns."""
    if cells.type_names:
        states = _states(cells)
        names = (f"type_{n}" if n in states else n for n in cells.type_names)
        return {f"{name}_count": k for k, name in enumerate(names)}
    codes = np.unique(np.asarray(cells.type)).tolist()
    return {f"type_{k}_count": k for k in codes} if codes != [0] else {}


def measured(cells: Cells, names: Sequence[str], periodic: Periods) -> Float[np.ndarray, " names"]:
    """A mean or a share over no cells is NaN."""
    cells = live(cells)
    sample = sample_of(cells)
    radii = functools.cache(lambda: np.array(layers(cells), float))
    d = cells.dimension
    states = _states(cells)

    def value(name: str) -> float:
        if name in RADII:
            return radii()[RADII.index(name)]
        if name in DERIVED:
            power = (1, min(d, 2), d)[DERIVED.index(name)]
            return UNIT_VOLUME[power] * radii()[0] ** power
        if name == "radius_of_gyration":
            return float(np.sqrt(sample.positions.var(0).sum())) if len(cells) else 0.0
        if name == "unlike_boundary":
            return float(unlike_boundary(cells, periodic=periodic))
        if name.startswith("mean_") and name.removeprefix("mean_") in cells.state:
            values = np.asarray(cells.state[name.removeprefix("mean_")], float)[sample.dead == 0]
            return float(values.mean()) if len(values) else np.nan
        if name.endswith("_share"):
            return float(share(cells, name.removesuffix("_share")))
        part = name.removesuffix("_count")
        if name == "count" or part in states:
            return float(count(cells, state=part if part in states else None))
        return float(count(cells, part if part in cells.type_names else part[5:], "living"))

    return np.array([value(name) for name in names], float)


def table(
    source: Solution | Cells, measures: Sequence[str] | None = None, *, periodic: Periods = None
) -> dict[str, Float[np.ndarray, " frames"]]:
    """A run's measures by time, as columns by name. `pandas.DataFrame` takes the result as it is.

    Args:
        source: a run, for each frame and its end. Or one frame, which gets the time 0. An
            ensemble gets the further column "member".
        measures: the columns that follow "time". By default the three radii, the radius of
            gyration, the counts by state and by way to die, the counts and shares of the living by
            phase, their counts by type, the unlike boundary, and the mean of each other per-cell
            value over the living. "diameter", "section_area" and "volume" follow from the outer
            radius.
        periodic: the model's periods, as lengths, for the unlike boundary. By default all axes are
            open.

    Returns:
        A dict of arrays, with an entry for each time.
    """
    timelines = [Timeline(run) for run in runs_of(source)]
    known: dict[str, Column] = {}
    for frames in timelines:
        known |= columns_for(frames[0], frames) | columns_for(frames[-1])
    if measures is None:
        measures = [name for name in known if name not in DERIVED]
    names = [measures] if isinstance(measures, str) else list(measures)
    for name in names:
        require_choice("measure", name, known)
    tables = []
    for frames in timelines:
        rows = np.array([measured(frame, names, periodic) for frame in frames])
        tables.append({"time": np.array(frames.ts)} | dict(zip(names, rows.T, strict=True)))
    return stacked(source, tables)
