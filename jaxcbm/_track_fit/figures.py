"""The panels in the picture of a fit to tracks."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from .._core.units import Units
from .._viz.coloring import PALETTE
from .._viz.text import axis_label, literal
from .families import ForceCurve

MOST_DOTS = 6000
BINS = 12


def draw_forces(
    whole: Axes, close: Axes, curves: Sequence[ForceCurve], units: Units, size_power: int
) -> None:
    # The PhysiCell law's forces are speeds, whatever the size of the cells.
    length = "diameters" if size_power == 2 else units.length or "length"
    unit = f"{length} / {units.time or 'unit of time'}"
    for ax in (whole, close):
        for curve, shade in zip(curves, PALETTE, strict=False):
            label = curve.types and literal(" and ".join(curve.types))
            ax.fill_between(curve.r, curve.low, curve.high, color=shade, alpha=0.25, linewidth=0)
            ax.plot(curve.r, curve.force, color=shade, label=label)
        ax.axhline(0, color="0.5", linewidth=0.8)
        ax.set(xlabel="distance (diameters)", ylabel=literal(f"force ({unit}); below 0 repels"))
    whole.set_title("Pair force, with its 95% band")
    # The repulsion at short range dwarfs the forces near contact, so those get their own scale.
    start = min(0.85, 0.6 * curves[0].r[-1])
    outer = [np.stack([c.force, c.low, c.high])[:, c.r >= start] for c in curves]
    reach = 1.1 * np.nanmax(np.abs(outer)) or 1
    close.set(title="The same, near contact", ylim=(-reach, reach))
    close.set_xlim(max(start, curves[0].r[0]), curves[0].r[-1])
    if len(curves) > 1:
        # By itself, a legend would leave out a name that starts with an underscore.
        lines = whole.lines[: len(whole.collections)]
        labels = [str(line.get_label()) for line in lines]
        whole.legend(lines, labels, frameon=False, loc="lower right")


def draw_moves(
    ax: Axes, predicted: np.ndarray, observed: np.ndarray, units: Units, title: str
) -> None:
    shown = slice(None, None, math.ceil(len(observed) / MOST_DOTS))
    ax.plot(predicted[shown], observed[shown], ".", color=PALETTE[0], alpha=0.3, ms=3, mew=0)
    bins = np.array_split(np.argsort(predicted), min(BINS, len(predicted)))
    means = [[values[members].mean() for members in bins] for values in (predicted, observed)]
    ax.plot(*means, "o", color=PALETTE[1], ms=5, label="means")
    ax.axline((0, 0), slope=1, color="0.3", linewidth=0.8, label="as predicted")
    wide, high = (1.1 * np.quantile(np.abs(v), 0.998) or 1 for v in (predicted, observed))
    ax.set(
        title=title,
        xlabel=axis_label("predicted move along an axis", units.length),
        ylabel=axis_label("observed move", units.length),
        xlim=(-wide, wide),
        ylim=(-high, high),
    )
    ax.legend(frameon=False, loc="upper left")
