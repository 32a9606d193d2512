"""A calibration's pictures."""

from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from .._core.units import Units
from .._measures.columns import RADII, Column
from .._viz.coloring import LAYERS, PALETTE
from .._viz.text import axis_label, literal
from .profiles import Profile
from .series import DataGroup, Series

PER_ROW = 3  # the most panels in a row
SHADES = dict(zip(RADII, LAYERS, strict=True))


def data_and_model(
    series: Series, curves: Mapping[str, np.ndarray], units: Units, has_fit: bool
) -> Figure:
    """Measures of one kind share their axes, and each group has its own."""
    kinds: dict[str, list[Column]] = {}
    for column in series.columns:
        label = {"length": "radius", "count": "cells"}.get(column.family, column.name)
        kinds.setdefault(column.name if column.name == "diameter" else label, []).append(column)
    spare = (shade for shade in 9 * PALETTE if shade not in SHADES.values())
    shades = {name: SHADES.get(name) or next(spare) for name in series.data.measures}
    panels = [(kind, group) for kind in kinds for group in series.groups]
    figure, axes = _panels(len(panels), len(series.groups) if len(series.groups) > 1 else PER_ROW)
    firsts: dict[str, Axes] = {}
    for ax, (kind, group) in zip(axes, panels, strict=True):
        if firsts.setdefault(kind, ax) is not ax:
            ax.sharey(firsts[kind])
        for column in kinds[kind]:
            _draw_measure(ax, series, curves, group, column.name, shades[column.name])
        unit = "" if kind == "cells" else kinds[kind][0].unit(units)
        role = "fitted" if group.fitted and has_fit else "predicted"
        ax.set(
            xlabel=axis_label("time", units.time),
            ylabel=axis_label(kind.replace("_", " "), unit),
            title=literal(f"{group.name}: {role}") if group.name else role,
        )
    entries: dict[str, Artist] = {
        literal(name.replace("_", " ")): Patch(color=shade) for name, shade in shades.items()
    }
    entries["data, and their mean"] = Line2D([], [], color="0.3", marker="o", ls="", mfc="white")
    entries["model"] = Line2D([], [], color="0.3")
    entries["95% band"] = Patch(color="0.3", alpha=0.2, linewidth=0)
    figure.legend(entries.values(), entries, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _panels(n: int, per_row: int) -> tuple[Figure, list[Axes]]:
    width = min(n, per_row, PER_ROW)
    height = -(-n // width)
    size = (max(4.5 * width, 6.5), 3.5 * height + 0.8)
    figure = plt.figure(figsize=size, layout="constrained")
    return figure, [figure.add_subplot(height, width, k + 1) for k in range(n)]


def _draw_measure(
    ax: Axes,
    series: Series,
    curves: Mapping[str, np.ndarray],
    group: DataGroup,
    name: str,
    shade: str,
) -> None:
    k = series.data.measures.index(name)
    time = series.time[group.span]
    own = (series.rows >= group.span.start) & (series.rows < group.span.stop)
    low, middle, high = (curves[name + end][group.span] for end in ("_low", "", "_high"))
    ax.fill_between(time, low, high, color=shade, alpha=0.2, linewidth=0)
    ax.plot(time, middle, color=shade)
    ax.plot(series.data.time[own], series.data.values[own, k], ".", color=shade, alpha=0.35, ms=4)
    ax.plot(time, series.mean[group.span, k], "o", color=shade, mfc="white", ms=5)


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
