"""The picture of a fit to tracks."""

import math

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from .._viz.coloring import PALETTE
from .._viz.text import axis_label, literal
from .result import TrackFit

MOST_DOTS = 6000
BINS = 12


def force_and_moves(fit: TrackFit) -> Figure:
    figure, (whole, close, moves) = plt.subplots(1, 3, figsize=(13, 4.2), layout="constrained")
    for ax in (whole, close):
        _draw_force(ax, fit)
    whole.set_title("Pair force, with its 95% band")
    # The core dwarfs what happens near contact, so that is shown again on its own scale.
    start = min(0.85, 0.6 * fit.curves[0].r[-1])
    outer = [np.stack([c.force, c.low, c.high])[:, c.r >= start] for c in fit.curves]
    reach = 1.1 * np.nanmax(np.abs(outer)) or 1
    close.set(title="The same, near contact", ylim=(-reach, reach))
    close.set_xlim(max(start, fit.curves[0].r[0]), fit.curves[0].r[-1])
    if len(fit.curves) > 1:
        # By itself, a legend would leave out a name that starts with an underscore.
        lines = whole.lines[: len(whole.collections)]
        whole.legend(lines, [line.get_label() for line in lines], frameon=False, loc="lower right")
    _draw_moves(moves, fit)
    return figure


def _draw_force(ax: Axes, fit: TrackFit) -> None:
    for curve, shade in zip(fit.curves, PALETTE, strict=False):
        label = curve.types and literal(" and ".join(curve.types))
        ax.fill_between(curve.r, curve.low, curve.high, color=shade, alpha=0.25, linewidth=0)
        ax.plot(curve.r, curve.force, color=shade, label=label)
    ax.axhline(0, color="0.5", linewidth=0.8)
    # The PhysiCell law's forces are speeds, whatever the size of the cells.
    length = "diameters" if fit.potential.size_power == 2 else fit.units.length or "length"
    unit = f"{length} / {fit.units.time or 'unit of time'}"
    ax.set(xlabel="distance (diameters)", ylabel=literal(f"force ({unit}); below 0 repels"))


def _draw_moves(ax: Axes, fit: TrackFit) -> None:
    predicted = fit.predicted.ravel()
    observed = fit.observed.ravel()
    shown = slice(None, None, math.ceil(len(observed) / MOST_DOTS))
    ax.plot(predicted[shown], observed[shown], ".", color=PALETTE[0], alpha=0.3, ms=3, mew=0)
    bins = np.array_split(np.argsort(predicted), min(BINS, len(predicted)))
    means = [[values[members].mean() for members in bins] for values in (predicted, observed)]
    ax.plot(*means, "o", color=PALETTE[1], ms=5, label="means")
    ax.axline((0, 0), slope=1, color="0.3", linewidth=0.8, label="as predicted")
    wide, high = (1.1 * np.quantile(np.abs(v), 0.998) or 1 for v in (predicted, observed))
    is_held_out = math.isfinite(fit.held_out)
    share = fit.held_out if is_held_out else fit.explained
    ax.set(
        title=f"{'Held-out moves' if is_held_out else 'Moves'}: {share:.1%} explained",
        xlabel=axis_label("predicted move along an axis", fit.units.length),
        ylabel=axis_label("observed move", fit.units.length),
        xlim=(-wide, wide),
        ylim=(-high, high),
    )
    ax.legend(frameon=False, loc="upper left")
