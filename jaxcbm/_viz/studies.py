"""Pictures of sweeps, sensitivities and optimisations. Each returns its figure."""

from collections.abc import Mapping, Sequence

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from .._core.checks import require_choice, require_count
from .._core.units import NO_UNITS, Units
from .coloring import PALETTE
from .text import axis_label, literal

Columns = Mapping[str, ArrayLike]
Steps = tuple[Sequence[float], Sequence[float]]  # a schedule's times and values

FAVOURITES = ("living_count", "count", "outer_radius")
MOST_MEASURES = 3
MOST_LABELS = 10
LONGEST_LABEL = 40


def sweep(
    table: Columns, measures: str | Sequence[str] | None = None, *, units: Units = NO_UNITS
) -> Figure:
    """A sweep's measures over time, and at the end against the first of its values.

    Lines are means over the seeds. Bands and bars reach one standard deviation to each side.

    Args:
        table: as `cbm.sweep` gives it, or as a data frame.
        measures: the names of those to draw. By default up to three that vary.
        units: a `cbm.Units` for the axes. By default they have none.

    Returns:
        A matplotlib figure.
    """
    done = np.isfinite(np.asarray(table["time"], float))
    columns = {name: np.asarray(table[name])[done] for name in table}
    if not done.any():
        raise ValueError("all runs of this sweep failed, so there is nothing to draw")
    names = list(columns)
    varied = names[: names.index("seed")]
    known = [name for name in names[names.index("time") + 1 :] if name != "error"]
    shown = [measures] if isinstance(measures, str) else measures or _telling(columns, known)
    for name in shown:
        require_choice("measure", name, known)
    combinations = _groups(columns, varied, np.arange(done.sum()))
    runs = _groups(columns, [*varied, "seed"], np.arange(done.sum()))
    ends = np.array([rows[-1] for rows in runs.values()])
    shades = plt.get_cmap("viridis")(np.linspace(0, 0.9, len(combinations)))

    width = 1 + bool(varied)
    size = (2.5 + 4.5 * width, 0.4 + 3 * len(shown))
    figure, axes = plt.subplots(
        len(shown), width, figsize=size, layout="constrained", squeeze=False
    )
    for row, name in zip(axes, shown, strict=True):
        for shade, rows in zip(shades, combinations.values(), strict=True):
            # Runs that stop at a number of cells end at different times.
            times, mean, sd = _by(columns["time"][rows], columns[name][rows])
            row[0].plot(times, mean, "o" if len(times) == 1 else "-", color=shade)
            row[0].fill_between(times, mean - sd, mean + sd, color=shade, alpha=0.2, linewidth=0)
        label = literal(name.replace("_", " "))
        label = axis_label(name.replace("_", " "), units.length) if "radius" in name else label
        row[0].set(xlabel=axis_label("time", units.time), ylabel=label)
        if varied:
            _draw_ends(row[1], columns, varied, name, ends)
            row[1].set(xlabel=literal(varied[0]), ylabel=f"{label} at the end")
    if varied:
        entries = [
            Patch(color=s, label=_label(k)) for s, k in zip(shades, combinations, strict=True)
        ]
        figure.legend(
            handles=entries[:: -(-len(entries) // MOST_LABELS)],
            title=literal(",\n".join(varied)),
            loc="outside left upper",
            frameon=False,
        )
    return figure


def _telling(columns: Mapping[str, np.ndarray], known: list[str]) -> list[str]:
    """Those that vary, without any that repeat another."""
    first = [name for name in FAVOURITES if name in known]
    counts = [name for name in known if name.endswith("_count")][::-1]
    chosen: list[str] = []
    for name in dict.fromkeys([*first, *counts, *known]):
        own = np.nan_to_num(columns[name])
        if np.ptp(own) and not any(np.allclose(own, columns[other]) for other in chosen):
            chosen.append(name)
    return chosen[:MOST_MEASURES] or known[:1]


def _groups(
    columns: Mapping[str, np.ndarray], names: Sequence[str], rows: np.ndarray
) -> dict[tuple[object, ...], list[int]]:
    found: dict[tuple[object, ...], list[int]] = {}
    for row, *key in zip(rows, *(columns[name][rows].tolist() for name in names), strict=True):
        found.setdefault(tuple(key), []).append(row)
    return found


def _by(places: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The distinct places, with the mean and the standard deviation of the values at each."""
    distinct, index, counts = np.unique(places, return_inverse=True, return_counts=True)
    mean = np.bincount(index, values) / counts
    squares = np.bincount(index, (values - mean[index]) ** 2)
    return distinct, mean, np.sqrt(squares / np.maximum(counts - 1, 1))


def _label(key: Sequence[object]) -> str:
    text = ", ".join(f"{part:.4g}" if isinstance(part, float) else str(part) for part in key)
    # Matplotlib would leave out an entry that starts with an underscore.
    return " " + literal(text[:LONGEST_LABEL] + "…" * (len(text) > LONGEST_LABEL))


def _draw_ends(
    ax: Axes, columns: Mapping[str, np.ndarray], varied: list[str], name: str, ends: np.ndarray
) -> None:
    places = columns[varied[0]]
    is_text = places.dtype.kind not in "iuf"
    if is_text:
        labels = list(dict.fromkeys(places.tolist()))
        places = np.array([labels.index(place) for place in places.tolist()])
        ax.set_xticks(range(len(labels)), [_label([label]) for label in labels], rotation=20)
    elif places.min() >= 0 and places.max() > 30 * (
        least := places[places > 0].min(initial=np.inf)
    ):
        ax.set_xscale("symlog", linthresh=least, linscale=0.4)  # doses, with a control at 0
    others = _groups(columns, varied[1:], ends)
    for k, (key, rows) in enumerate(others.items()):
        style = {"fmt": "o" if is_text else "o-", "color": PALETTE[k % len(PALETTE)], "capsize": 3}
        ax.errorbar(*_by(places[rows], columns[name][rows]), label=_label(key), **style)  # type: ignore[arg-type]
    if 1 < len(others) <= MOST_LABELS:
        ax.legend(title=literal(", ".join(varied[1:])), frameon=False, fontsize="small")


def sensitivity(table: Columns, most: int = 15) -> Figure:
    """For each measure, the parameters with the largest elasticities and their errors.

    Args:
        table: as `cbm.sensitivity` gives it, or as a data frame.
        most: how many parameters a panel shows. Default: 15.

    Returns:
        A matplotlib figure.
    """
    require_count("most", most)
    columns = {name: np.asarray(table[name]) for name in table}
    measures = list(dict.fromkeys(columns["measure"].tolist()))
    known = np.isfinite(columns["elasticity"])
    each = [np.flatnonzero((columns["measure"] == name) & known)[:most] for name in measures]
    width = min(len(measures), 2)
    height = -(-len(measures) // width)
    size = (6.5 * width, height * (1.3 + 0.27 * max(map(len, each))) + 0.5)
    figure = plt.figure(figsize=size, layout="constrained")
    shades = {"gradient": PALETTE[0], "secants": PALETTE[1]}
    for k, (name, rows) in enumerate(zip(measures, each, strict=True)):
        ax = figure.add_subplot(height, width, k + 1)
        places = -np.arange(len(rows))
        colors = [shades[method] for method in columns["method"][rows]]
        ax.barh(places, columns["elasticity"][rows], xerr=columns["error"][rows], color=colors)
        for end in ("low", "high"):
            ax.plot(columns[end][rows], places, "|", color="0.5")
        ax.axvline(0, color="0.3", linewidth=0.8)
        ax.set_yticks(places, map(literal, columns["parameter"][rows]))
        ax.set(title=literal(name), xlabel="% change, for 1% more of the parameter")
    entries = [Patch(color=shade, label=f"by {method}") for method, shade in shades.items()]
    extremes = plt.Line2D([], [], color="0.5", marker="|", ls="", label="lowest and highest run")
    figure.legend(handles=[*entries, extremes], loc="outside lower center", ncols=3, frameon=False)
    return figure


def search_and_schedules(
    objective: str,
    history: np.ndarray,
    levels: tuple[float, float],
    schedules: Mapping[str, Sequence[Steps]],
    span: tuple[float, float],
    units: Units,
) -> Figure:
    """`levels` and each entry of `schedules` hold the start, and then the result."""
    panels = 1 + len(schedules)
    figure, (axes,) = plt.subplots(
        1, panels, figsize=(5.5 * panels, 3.8), layout="constrained", squeeze=False
    )
    styles = ({"color": "0.5", "ls": "--"}, {"color": PALETTE[1], "ls": "-"})
    labels = ("start", "chosen")
    axes[0].plot(
        range(1, len(history) + 1), history, "o", color=PALETTE[0], label="each step's runs"
    )
    for level, label, style in zip(levels, labels, styles, strict=True):
        axes[0].axhline(level, label=f"{label}, on fresh seeds", **style)
    axes[0].set(xlabel="step", ylabel=literal(objective))
    axes[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    for ax, (name, both) in zip(axes[1:], schedules.items(), strict=True):
        for (times, values), label, style in zip(both, labels, styles, strict=True):
            edges = np.clip(np.hstack([span[0], times, span[1]]), *span)
            ax.stairs(np.append(0, values), edges, label=label, baseline=None, lw=1.8, **style)
        ax.set(xlabel=axis_label("time", units.time), ylabel=literal(name))
    for ax in axes:
        ax.legend(frameon=False)
    return figure
