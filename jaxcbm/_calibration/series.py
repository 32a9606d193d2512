"""The data as a mean for each group, time and measure, on the times at which runs are measured."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.checks import require_choice, warn
from .._measures.columns import Column
from .._scenarios.first_cells import is_ball
from .._scenarios.scenario import Scenario
from .._tables.observations import Observations

# A number for each measure at each time of each group. The groups follow each other.
Values: TypeAlias = Float[np.ndarray, "times measures"]

CURVE = 24  # further intervals of time, so that the curves are smooth
SMALLEST = 0.05  # a floor on a count's or volume's size in its scatter, as a share of the largest
UNKNOWN_SCATTER = 0.01  # without replicates; it only scales the misfit in the progress bar
OLD_CORE = 0.3  # a first necrotic radius above this share of the outer one is too large to ignore


class DataGroup(NamedTuple):
    name: str
    span: slice  # its times among those of all groups
    size: int | None  # the measure that gives its first size, if one does
    fitted: bool


@dataclasses.dataclass(frozen=True)
class Series:
    """The means of the data.

    Attributes:
        asked: whether the data have a row at each time.
        rows: for each row of the data, its place among the times, or -1 if it is left out.
        mean: NaN where nothing was measured.
        replicates: how many rows each mean is of.
    """

    data: Observations
    columns: tuple[Column, ...]
    groups: tuple[DataGroup, ...]
    time: Float[np.ndarray, " times"]
    asked: Bool[np.ndarray, " times"]
    rows: Int[np.ndarray, " rows"]
    mean: Values
    replicates: Int[np.ndarray, "times measures"]

    @property
    def fitted(self) -> Bool[np.ndarray, "times measures"]:
        """The means that a fit follows. A first size is met by construction, and is left out."""
        mask = np.zeros(self.mean.shape, bool)
        for group in self.groups:
            mask[group.span] = group.fitted
            if group.size is not None:
                mask[group.span.start, group.size] = False
        return mask & (self.replicates > 0)

    @property
    def used(self) -> Bool[np.ndarray, "times measures"]:
        """The means that the results depend on: the fitted ones, and all first sizes."""
        mask = self.fitted
        for group in self.groups:
            if group.size is not None:
                mask[group.span.start, group.size] = True
        return mask

    def noise(self, values: Values) -> Values:
        """How uncertain a mean of this size is. It sets the weights of the fit.

        Where a measure has no replicates this only holds up to a factor, and all radii count alike.
        """
        scatter = self.scatter
        typical = np.nanmedian(scatter) if np.isfinite(scatter).any() else UNKNOWN_SCATTER
        replicates = np.where(self.used, self.replicates, self.usual_replicates)
        return np.nan_to_num(scatter, nan=typical) * self._sizes(values) / np.sqrt(replicates)

    @property
    def usual_replicates(self) -> float:
        return float(np.median(self.replicates[self.fitted])) if self.fitted.any() else 1.0

    @functools.cached_property
    def scatter(self) -> Float[np.ndarray, " measures"]:
        """A row's pooled standard deviation, relative to `_sizes`. NaN if too few rows vary."""
        sizes = self._sizes(self.mean)
        varies = self.fitted & (self.squares > 1e-20 * sizes**2)
        freedom = np.where(varies, self.replicates - 1, 0).sum(0)
        total = np.where(varies, self.squares / sizes**2, 0).sum(0)
        return np.where(freedom >= 3, np.sqrt(total / np.maximum(freedom, 1)), np.nan)

    def _sizes(self, values: Values) -> Values:
        """The scale of the scatter: a count's or volume's own value, else the largest mean."""
        largest = np.abs(np.where(self.fitted, self.mean, 0)).max(0)
        family = np.array([column.family for column in self.columns])
        largest[family == "length"] = largest[family == "length"].max(initial=0)
        largest[largest == 0] = 1
        grows = np.isin(family, ("count", "extent"))
        return np.where(grows, np.abs(values) + SMALLEST * largest, largest)

    @functools.cached_property
    def squares(self) -> Values:
        """The sum of the rows' squared deviations from each mean."""
        squares = np.zeros(self.mean.shape)
        np.add.at(squares, self.rows, self.deviations**2)
        return squares

    @property
    def deviations(self) -> Float[np.ndarray, "rows measures"]:
        """Of each row from its mean, and 0 for a gap."""
        return np.nan_to_num(self.data.values - self.mean[self.rows]) * (self.rows >= 0)[:, None]


def series_of(
    data: Observations,
    known: Mapping[str, Column],
    scenario: Scenario,
    fit_on: Sequence[str] | None,
) -> Series:
    """`fit_on` names the groups to fit, or is None for all."""
    labels = np.array(data.group or [""] * len(data.time))
    names = list(dict.fromkeys(labels.tolist()))
    for name in fit_on or ():
        if data.group is None:
            raise ValueError(
                "the data have no groups to choose from. Name their column: group=NAME"
            )
        require_choice("group", name, names)
    sizes = [
        data.measures.index(n) for n, c in known.items() if c.size_power and n in data.measures
    ]
    groups = []
    times: list[float] = []
    rows = np.full(len(labels), -1)
    asked = []
    for name in names:
        own = labels == name
        size, start = _start(data, own, sizes if is_ball(scenario.cells) else [], scenario)
        if size is None and len(names) > 1:
            warn(f"group {name} starts with the scenario's own cells, whatever its size was")
        if (early := own & (data.time < start)).any():
            warn(f"{early.sum()} rows{_of(name)} are left out, since its run starts at {start:g}")
        own &= ~early
        wanted = _asked_times(data.time[own], start, scenario)
        between = np.linspace(start, wanted[-1], CURVE + 1)
        apart = np.abs(between[:, None] - wanted).min(1) > 0.3 * (between[1] - between[0])
        grid = np.unique([start, *wanted, *between[apart]])
        rows[own] = len(times) + np.searchsorted(grid, data.time[own])
        span = slice(len(times), len(times) + len(grid))
        groups.append(DataGroup(name, span, size, fit_on is None or name in fit_on))
        times += grid.tolist()
        asked.append(np.isin(grid, wanted))

    seen = np.isfinite(data.values) & (rows >= 0)[:, None]
    totals = np.zeros((len(times), len(data.measures)))
    replicates = np.zeros(totals.shape, int)
    np.add.at(totals, rows, np.where(seen, data.values, 0))
    np.add.at(replicates, rows, seen)
    mean = np.where(replicates > 0, totals / np.maximum(replicates, 1), np.nan)
    for group in groups:
        _check_first_core(dict(zip(data.measures, mean[group.span.start], strict=True)), group)
    columns = tuple(known[name] for name in data.measures)
    return Series(
        data, columns, tuple(groups), np.array(times), np.concatenate(asked), rows, mean, replicates
    )


def _of(group: str) -> str:
    return f" of group {group}" if group else ""


def _start(
    data: Observations, own: Bool[np.ndarray, " rows"], sizes: list[int], scenario: Scenario
) -> tuple[int | None, float]:
    """The measure of the first size, and the time of the start."""
    firsts = [data.time[own & (data.values[:, k] > 0)].min(initial=np.inf) for k in sizes]
    if not np.isfinite(firsts).any():
        return None, float(scenario.run.get("t_start", 0.0))
    return sizes[int(np.argmin(firsts))], float(min(firsts))


def _asked_times(
    given: Float[np.ndarray, " rows"], start: float, scenario: Scenario
) -> Float[np.ndarray, " times"]:
    """Data that only give the start are carried on to the scenario's own times."""
    if (given > start).any():
        return np.unique(given)
    options = scenario.options()
    if options["t_end"] <= start or "until_cells" in options:
        raise ValueError(
            f"the data have no time after the start at {start:g}. Add a row for each time to "
            "predict, with its measures left empty"
        )
    later = np.array([*options.get("save_at", ()), options["t_end"]], float)
    return np.unique([start, *later[later > start]])


def _check_first_core(first: Mapping[str, float], group: DataGroup) -> None:
    core = first.get("necrotic_radius", 0)
    if group.size is not None and core > OLD_CORE * first.get("outer_radius", np.inf):
        warn(
            f"the first spheroids{_of(group.name)} already have a necrotic core, but the model's "
            "start with living cells only. Its early radii will lag"
        )
