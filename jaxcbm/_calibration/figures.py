"""A calibration's pictures."""

import tomllib
from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from .._core.units import Units, amount
from .._measures.columns import RADII
from .._scenarios import places
from .._scenarios.scenario import Scenario
from .._viz.coloring import LAYERS, PALETTE
from .._viz.text import axis_label, literal
from .profiles import Profile
from .series import Band, DataGroup, Series

PER_ROW = 3  # the most panels in a row
MOST_TIMES = 8  # of a profile, in the legend
MOST_PAIRED = 8  # parameters in the picture of a posterior
SHADES = dict(zip(RADII, LAYERS, strict=True))


def data_and_model(series: Series, band: Band, units: Units, has_fit: bool) -> Figure:
    """Measures of one kind share their axes, and each group has its own. But groups with only an
    endpoint stand side by side, and a profile has a curve for each time."""
    kinds: dict[str, list[int]] = {}
    for k, column in enumerate(series.columns):
        label = "radius" if column.name.endswith("_radius") else column.name
        label = "cells" if column.family == "count" else label
        kinds.setdefault(f"{column.name} " if column.window else label, []).append(k)
    spare = (shade for shade in 9 * PALETTE if shade not in SHADES.values())
    whole = (column.name for column in series.columns if not column.window)
    shades = {name: SHADES.get(name) or next(spare) for name in whole}
    times = np.unique(series.time[series.asked.any(1)])
    by_time = dict(
        zip(times, plt.get_cmap("viridis")(np.linspace(0, 0.85, len(times))), strict=True)
    )
    only_ends = len(series.groups) > 1 and series.asked.any(1).sum() == len(series.groups)
    panels = [
        (kind, group)
        for kind, columns in kinds.items()
        for group in (
            [None] if only_ends and not series.columns[columns[0]].window else series.groups
        )
    ]
    figure, axes = _panels(len(panels), 2 if len(series.groups) in (2, 4) else PER_ROW)
    firsts: dict[str, Axes] = {}
    for ax, (kind, group) in zip(axes, panels, strict=True):
        if firsts.setdefault(kind, ax) is not ax:
            ax.sharey(firsts[kind])
        first = series.columns[kinds[kind][0]]
        if group is not None and first.window:
            _draw_profiles(ax, series, band, group, kinds[kind], by_time)
            ax.set_xlabel(axis_label(first.window.axis, units.length))
        for k in () if first.window else kinds[kind]:
            if group is None:
                _draw_endpoints(ax, series, band, k, shades[series.columns[k].name], has_fit)
            else:
                _draw_measure(ax, series, band, group, k, shades[series.columns[k].name])
                ax.set_xlabel(axis_label("time", units.time))
        unit = "" if first.family == "count" else first.unit(units)
        ax.set_ylabel(axis_label(kind.replace("_", " ").strip(), unit))
        if group is not None:
            role = "fitted" if group.fitted and has_fit else "predicted"
            ax.set_title(literal(f"{group.name}: {role}") if group.name else role)
    entries: dict[str, Artist] = {
        literal(name.replace("_", " ")): Patch(color=shade) for name, shade in shades.items()
    }
    if any(column.window for column in series.columns):
        for time in times[:: -(-len(times) // MOST_TIMES)]:
            entries[literal(amount(f"t = {time:g}", units.time))] = Patch(color=by_time[time])
    entries["data, and their mean"] = Line2D([], [], color="0.3", marker="o", ls="", mfc="white")
    entries["model"] = Line2D([], [], color="0.3")
    entries["95% band"] = Patch(color="0.3", alpha=0.2, linewidth=0)
    columns = 3 if len(entries) < 7 else 4
    figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=columns, frameon=False
    )
    return figure


def _panels(n: int, per_row: int) -> tuple[Figure, list[Axes]]:
    width = min(n, per_row, PER_ROW)
    height = -(-n // width)
    size = (max(4.5 * width, 6.5), 3.5 * height + 0.8)
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(height, width, k + 1) for k in range(n)]


def _draw_measure(
    ax: Axes, series: Series, band: Band, group: DataGroup, k: int, shade: str
) -> None:
    time = series.time[group.span]
    own = (series.rows >= group.span.start) & (series.rows < group.span.stop)
    low, middle, high = (values[group.span, k] for values in band)
    ax.fill_between(time, low, high, color=shade, alpha=0.2, linewidth=0)
    ax.plot(time, middle, color=shade)
    ax.plot(series.data.time[own], series.layout.values[own, k], ".", color=shade, alpha=0.35, ms=4)
    ax.plot(time, series.mean[group.span, k], "o", color=shade, mfc="white", ms=5)


def _draw_endpoints(
    ax: Axes, series: Series, band: Band, k: int, shade: str, has_fit: bool
) -> None:
    for place, group in enumerate(series.groups):
        end = group.span.stop - 1
        low, middle, high = (values[end, k] for values in band)
        ax.fill_between(
            [place - 0.35, place + 0.35], low, high, color=shade, alpha=0.2, linewidth=0
        )
        ax.plot([place - 0.35, place + 0.35], [middle] * 2, color=shade)
        rows = series.layout.values[series.rows == end, k]
        ax.plot([place] * len(rows), rows, ".", color=shade, alpha=0.35, ms=4)
        ax.plot(place, series.mean[end, k], "o", color=shade, mfc="white", ms=5)
    names = [g.name + " (predicted)" * (has_fit and not g.fitted) for g in series.groups]
    ax.set_xticks(range(len(names)), map(literal, names), rotation=45, ha="right")


def _draw_profiles(
    ax: Axes,
    series: Series,
    band: Band,
    group: DataGroup,
    columns: list[int],
    shades: Mapping[float, np.ndarray],
) -> None:
    middles = [window.place for k in columns if (window := series.columns[k].window)]
    for step in np.flatnonzero(series.asked[group.span].any(1)) + group.span.start:
        shade = shades[series.time[step]]
        low, middle, high = (values[step, columns] for values in band)
        ax.fill_between(middles, low, high, color=shade, alpha=0.2, linewidth=0)
        ax.plot(middles, middle, color=shade)
        ax.plot(middles, series.mean[step, columns], "o", color=shade, mfc="white", ms=3.5)


def response_curves(
    responses: Mapping[str, Mapping[str, np.ndarray]], scenario: Scenario
) -> Figure:
    figure, axes = _panels(len(responses), PER_ROW)
    document = tomllib.loads(scenario.text)
    for ax, (name, curve) in zip(axes, responses.items(), strict=True):
        knots = curve["signal"]
        signal = np.interp(
            np.linspace(0, len(knots) - 1, 20 * len(knots)), range(len(knots)), knots
        )
        low, middle, high = (
            np.interp(signal, knots, curve[part]) for part in ("low", "value", "high")
        )
        ax.fill_between(
            signal, low, high, color=PALETTE[0], alpha=0.2, linewidth=0, label="95% band"
        )
        ax.plot(signal, middle, color=PALETTE[0], label="fitted curve")
        ax.plot(knots, curve["value"], "o", color=PALETTE[0], ms=4, label="knots")
        # Doses are mostly spaced by factors, with a control at 0.
        if knots[0] >= 0 and knots[-1] > 30 * (least := knots[knots > 0][0]):
            ax.set_xscale("symlog", linthresh=least, linscale=0.4)
        table = places.find(document, name.rpartition(".values")[0] or "Response").value
        behavior = table.get("raises") or table["lowers"]
        ax.set(xlabel=literal(table["signal"]), ylabel=literal(behavior), title=literal(name))
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    return figure


def profile_curves(
    profiles: Mapping[str, Profile],
    params: Mapping[str, float],
    intervals: Mapping[str, tuple[float, float]],
) -> Figure:
    figure, axes = _panels(len(profiles), PER_ROW)
    for ax, (name, profile) in zip(axes, profiles.items(), strict=True):
        ax.plot(profile.values, profile.deviance, "o-", color=PALETTE[0], label="profile")
        values = np.geomspace(profile.values[0], profile.values[-1], 100)
        with np.errstate(divide="ignore", invalid="ignore"):
            half_width = np.abs(np.log(np.divide(intervals[name], params[name]))).max()
        parabola = profile.threshold * (np.log(values / params[name]) / half_width) ** 2
        ax.plot(values, parabola, "--", color=PALETTE[1], label="Gauss–Newton")
        ax.axhline(profile.threshold, color="0.5", linewidth=0.8, label="95% limit")
        ax.set(xlabel=literal(name), ylabel="deviance")
    entries = axes[0].get_legend_handles_labels()
    figure.legend(*entries, loc="outside lower center", ncols=3, frameon=False)
    return figure


def pairs(draws: Mapping[str, np.ndarray], best: Mapping[str, float]) -> Figure:
    names = list(draws)[:MOST_PAIRED]
    side = max(2.1 * len(names), 4.5)
    figure = plt.figure(figsize=(side + 0.5, side), layout="constrained")
    is_wide = {n: 0 < 10 * draws[n].min() < draws[n].max() for n in names}
    columns: dict[str, Axes] = {}
    for row, up in enumerate(names):
        for column, across in enumerate(names[: row + 1]):
            place = row * len(names) + column + 1
            ax = figure.add_subplot(len(names), len(names), place, sharex=columns.get(across))
            columns.setdefault(across, ax)
            own = draws[across]
            if row == column:
                spaced = np.geomspace if is_wide[across] else np.linspace
                ax.hist(own, spaced(own.min(), own.max(), 21).tolist(), color=PALETTE[0])
                ax.axvline(best[across], color=PALETTE[1])
                ax.set(yticks=[], xscale="log" if is_wide[across] else "linear")
            else:
                ax.plot(own, draws[up], ".", color=PALETTE[0], ms=3, alpha=0.5)
                ax.plot(best[across], best[up], "X", color=PALETTE[1], mec="white", ms=9)
                ax.set_yscale("log" if is_wide[up] else "linear")
            if not is_wide[across]:
                ax.xaxis.set_major_locator(MaxNLocator(4))
            ax.set(xlabel=literal(across), ylabel=literal(up) * (row != column))
            ax.label_outer()
    entries = [Patch(color=PALETTE[0], label="draws"), Patch(color=PALETTE[1], label="best fit")]
    figure.legend(handles=entries, loc="upper right", frameon=False)
    return figure
