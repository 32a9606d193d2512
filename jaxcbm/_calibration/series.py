"""The data as a mean for each group, time and measure, on the times at which runs are measured."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.checks import require_choice, warn
from .._measurements.reader import Observations
from .._measures.columns import Column
from .._scenarios.scenario import Scenario
from .arms import Arm, names_for
from .layout import Layout, layout_of
from .starts import possible_starts

# A number for each measure at each time of each group. The groups follow each other, and each place
# of a profile counts as a measure.
Values: TypeAlias = Float[np.ndarray, "times measures"]

CURVE = 24  # further intervals of time, so that the curves are smooth
SMALLEST = 0.05  # a floor on a count's or volume's size in its scatter, as a share of the largest
UNKNOWN_SCATTER = 0.01  # without replicates; it only scales the misfit in the progress bar
OLD_CORE = 0.3  # a first necrotic radius above this share of the outer one is too large to ignore


class Band(NamedTuple):
    """The model's mean, between the ends of its 95% band."""

    low: Values
    middle: Values
    high: Values


class DataGroup(NamedTuple):
    name: str
    span: slice  # its times among those of all groups
    size: list[int]  # the measures that give its first cells: a size, a profile or none
    fitted: bool


@dataclasses.dataclass(frozen=True)
class Series:
    """The means of the data.

    Attributes:
        asked: whether the data have a row at each time and place.
        rows: for each row of the data, its place among the times, or -1 if it is left out.
        mean: NaN where nothing was measured.
        replicates: how many rows each mean is of.
    """

    data: Observations
    layout: Layout
    groups: tuple[DataGroup, ...]
    time: Float[np.ndarray, " times"]
    asked: Bool[np.ndarray, "times places"]
    rows: Int[np.ndarray, " rows"]
    mean: Values
    replicates: Int[np.ndarray, "times measures"]

    @property
    def columns(self) -> tuple[Column, ...]:
        return self.layout.columns

    @functools.cached_property
    def fitted(self) -> Bool[np.ndarray, "times measures"]:
        """The means that a fit follows. A first size is met by construction, and is left out."""
        mask = np.zeros(self.mean.shape, bool)
        for group in self.groups:
            mask[group.span] = group.fitted
            mask[group.span.start, group.size] = False
        return mask & (self.replicates > 0)

    @property
    def used(self) -> Bool[np.ndarray, "times measures"]:
        """The means that the results depend on: the fitted ones, and all first sizes."""
        mask = self.fitted.copy()
        for group in self.groups:
            mask[group.span.start, group.size] = True
        return mask & (self.replicates > 0)

    def residuals(self, values: Values) -> Float[np.ndarray, " means"]:
        """Model minus data, in units of the noise. A mean over no cells counts as 0."""
        return (np.nan_to_num(values) - self.mean)[self.fitted] / self._fitted_noise

    def weighted(
        self, samples: Float[np.ndarray, "times measures samples"]
    ) -> Float[np.ndarray, "means samples"]:
        """Changes of the measures, as changes of the residuals."""
        return samples[self.fitted] / self._fitted_noise[:, None]

    @functools.cached_property
    def _fitted_noise(self) -> Float[np.ndarray, " means"]:
        return self.noise(self.mean)[self.fitted]

    def later_sizes(self, group: DataGroup) -> tuple[list[Column], np.ndarray] | None:
        """The measures that add up to the tissue's size, and that size at the times after the
        start at which it was measured."""
        sizes = [k for k, column in enumerate(self.columns) if column.size_power]
        chosen = group.size or [
            k for k in sizes if self.columns[k].name == self.columns[sizes[0]].name
        ]
        later = self.mean[group.span][1:, chosen]
        if not np.isfinite(later).any() or not self.columns[chosen[0]].size_power:
            return None
        return [self.columns[k] for k in chosen], np.nansum(later, 1)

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
        alike = self.layout.alike
        freedom = np.where(varies, self.replicates - 1, 0).sum(0) @ alike
        total = np.where(varies, self.squares / sizes**2, 0).sum(0) @ alike
        return np.where(freedom >= 3, np.sqrt(total / np.maximum(freedom, 1)), np.nan)

    def _sizes(self, values: Values) -> Values:
        """The scale of the scatter: a count's or volume's own value, or else the largest mean."""
        largest = (np.abs(np.where(self.fitted, self.mean, 0)).max(0) * self.layout.alike).max(1)
        family = np.array([column.family for column in self.columns])
        largest[family == "length"] = largest[family == "length"].max(initial=0)
        largest[largest == 0] = 1
        grows = np.array([column.grows for column in self.columns])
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
        return np.nan_to_num(self.layout.values - self.mean[self.rows]) * (self.rows >= 0)[:, None]


def series_of(
    data: Observations,
    known: Mapping[str, Column],
    arms: Mapping[str, Arm],
    fitted: Sequence[str],
    has_parameters: bool,
) -> Series:
    """`fitted` names the groups to fit."""
    layout = layout_of(data, known)
    labels = np.array(data.group or [""] * len(data.time))
    is_compared = has_parameters or any(arm.values for arm in arms.values())
    groups = []
    times: list[float] = []
    rows = np.full(len(labels), -1)
    asked = []
    for name, arm in arms.items():
        own = labels == name
        size, start = _start(
            layout, data.time, own, possible_starts(arm.scenario, layout.columns, known)
        )
        if not size or _is_endpoint(data, labels, name, arm.scenario, is_compared, name in fitted):
            size, start = [], float(arm.scenario.run.get("t_start", 0.0))
        if (early := own & (data.time < start)).any():
            warn(f"{early.sum()} rows{_of(name)} are left out, since its run starts at {start:g}")
        own &= ~early
        wanted = _asked_times(data.time[own], start, arm.scenario)
        between = np.linspace(start, wanted[-1], CURVE + 1)
        apart = np.abs(between[:, None] - wanted).min(1) > 0.3 * (between[1] - between[0])
        grid = np.unique([start, *wanted, *between[apart]])
        steps = np.searchsorted(grid, data.time[own])
        rows[own] = len(times) + steps
        groups.append(
            DataGroup(name, slice(len(times), len(times) + len(grid)), size, name in fitted)
        )
        times += grid.tolist()
        has_row = np.zeros((len(grid), len(layout.places)), bool)
        np.logical_or.at(has_row, steps, layout.asked[own])
        has_row[np.isin(grid, wanted) & ~has_row.any(1)] = True  # the scenario's own times
        asked.append(has_row)

    seen = np.isfinite(layout.values) & (rows >= 0)[:, None]
    totals = np.zeros((len(times), len(layout.columns)))
    replicates = np.zeros(totals.shape, int)
    np.add.at(totals, rows, np.where(seen, layout.values, 0))
    np.add.at(replicates, rows, seen)
    mean = np.where(replicates > 0, totals / np.maximum(replicates, 1), np.nan)
    names = [column.name for column in layout.columns]
    for group in groups:
        _check_first_core(dict(zip(names, mean[group.span.start], strict=True)), group)
    return Series(
        data, layout, tuple(groups), np.array(times), np.concatenate(asked), rows, mean, replicates
    )


def fitted_groups(
    data: Observations, groups: Sequence[str], fit_on: Sequence[str] | None
) -> list[str]:
    """`fit_on` may name a part of a name, such as a cell line. None stands for all."""
    for name in fit_on or ():
        if data.group is None:
            raise ValueError(
                "the data have no groups to choose from. Name their column: group=NAME"
            )
        require_choice(
            "group", name, dict.fromkeys(n for group in groups for n in names_for(group))
        )
    return [group for group in groups if fit_on is None or set(fit_on) & set(names_for(group))]


def _of(group: str) -> str:
    return f" of group {group}" if group else ""


def _start(
    layout: Layout, time: np.ndarray, own: Bool[np.ndarray, " rows"], starts: list[list[int]]
) -> tuple[list[int], float]:
    """The measures that give the first cells, if any do, and their time."""
    firsts = [time[own & (layout.values[:, k] > 0).any(1)].min(initial=np.inf) for k in starts]
    if not np.isfinite(firsts).any():
        return [], np.nan
    return starts[int(np.argmin(firsts))], float(min(firsts))


def _is_endpoint(
    data: Observations,
    labels: np.ndarray,
    group: str,
    scenario: Scenario,
    is_compared: bool,
    is_fitted: bool,
) -> bool:
    """Whether a group's only measurement is its end. It might also be a start to predict from."""
    times = np.unique(data.time[labels == group])
    if len(times) > 1 or times[0] <= scenario.run.get("t_start", 0.0):
        return False
    if times[0] >= scenario.run.get("t_end", -np.inf):
        return True
    only_endpoints = len(set(zip(labels, data.time, strict=True))) == len(set(labels))
    return is_compared and (only_endpoints or is_fitted and times[0] > data.time.min())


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
    if group.size and core > OLD_CORE * first.get("outer_radius", np.inf):
        warn(
            f"the first spheroids{_of(group.name)} already have a necrotic core, but the model's "
            "start with living cells only. Its early radii will lag"
        )
