"""Charts of a run or a fit. Each returns its axes."""

import numpy as np
from jaxtyping import Float, Shaped
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.ticker import MaxNLocator

from .._engine.solution import Solution, require_one_run
from .._export.timeline import runs_of
from .._fitting.fit import Fit
from .._measures.columns import RADII
from .._measures.measuring import table
from .._measures.sample import largest_agent
from .._solvers.solver import Bound
from .coloring import LAYERS, PALETTE
from .populations import axes_or_new
from .text import axis_label


def steps(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """The size of each step, marked by what set it.

    Args:
        solution: a run.
        ax: the matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    require_one_run(solution)
    ax = axes_or_new(ax)
    record = solution.steps
    t, dt, bound = (np.asarray(a) for a in (record.t, record.dt, record.bound))
    ax.plot(t, dt, color="0.85", linewidth=0.8)
    for code in np.unique(bound[bound >= 0]):
        chosen = bound == code
        ax.plot(t[chosen], dt[chosen], ".", color=PALETTE[code], label=Bound(code).name.lower())
    ax.set(
        xlabel=axis_label("time", solution.units.time),
        ylabel=axis_label("step size", solution.units.time),
        yscale="log",
    )
    if (shown := np.isfinite(t).sum()) < solution.stats.steps:
        ax.set_title(f"the first {shown:,} of {int(solution.stats.steps):,} steps")
    if len(t):
        ax.legend(title="set by", loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return ax


def growth(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """The number of living cells over time.

    Args:
        solution: a run, or an ensemble for a line per member.
        ax: the matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    curves = [_living_cells(run) for run in runs_of(solution)]
    for times, counts in curves:
        ax.step(times, counts, where="post", color=PALETTE[0], alpha=_opacity(len(curves)))
    ax.set(xlabel=axis_label("time", solution.units.time), ylabel="living cells")
    counts = np.concatenate([counts for _, counts in curves])
    if counts.min() > 0 and counts.max() > 20 * counts.min():
        ax.set_yscale("log")
    elif (
        ax.get_yscale() == "linear"
    ):  # an earlier curve on these axes may have made them logarithmic
        ax.yaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def layers(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """A spheroid's outer, inhibited and necrotic radius over time.

    Args:
        solution: a run with frames, or an ensemble for lines per member.
        ax: the axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    tables = [table(run, RADII) for run in runs_of(solution)]
    for name, shade in zip(RADII, LAYERS, strict=True):
        for radii in tables:
            (line,) = ax.plot(
                radii["time"], radii[name], ".-", color=shade, alpha=_opacity(len(tables))
            )
        line.set_label(name.removesuffix("_radius"))
    units = solution.units
    ax.set(xlabel=axis_label("time", units.time), ylabel=axis_label("radius", units.length))
    ax.legend(frameon=False)
    return ax


def lineage(solution: Solution, *, max_cells: int = 500, ax: Axes | None = None) -> Axes:
    """Family trees. A cross marks a death.

    Args:
        solution: a run.
        max_cells: the most lines to draw. Default: 500.
        ax: the matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    require_one_run(solution)
    ax = axes_or_new(ax, (6, 5))
    end = float(solution.t)
    ids, parent, birth, death = _history(solution)
    family = ids.copy()
    for cell in ids[parent >= 0]:
        family[cell] = family[parent[cell]]
    # Families are taken whole until the lines run out; of the last, only the oldest members. They
    # are taken in random order, because cells with the first ids often lie close together.
    lot = np.random.default_rng(0).permutation(len(ids))
    chosen = np.sort(np.argsort(lot[family], kind="stable")[:max_cells])
    daughters: dict[int, list[int]] = {}
    for cell in chosen:
        daughters.setdefault(parent[cell], []).append(cell)
    # Rows are numbered depth first, so that the lines of a family do not cross.
    row: dict[int, int] = {}
    waiting = daughters.get(-1, [])[::-1]
    while waiting:
        cell = waiting.pop()
        row[cell] = len(row)
        waiting += daughters.get(cell, [])
    lines = [
        [(birth[c], row.get(parent[c], row[c])), (birth[c], row[c]), (min(death[c], end), row[c])]
        for c in chosen
    ]
    shades = [PALETTE[family[cell] % len(PALETTE)] for cell in chosen]
    ax.add_collection(
        LineCollection(lines, colors=shades, linewidths=min(1.5, 150 / (len(chosen) + 1) + 0.2))
    )
    dead = chosen[np.isfinite(death[chosen])]
    ax.plot(death[dead], [row[cell] for cell in dead], "x", color="black", markersize=4)
    ax.autoscale()
    ax.set(
        xlabel=axis_label("time", solution.units.time),
        yticks=[],
        title=f"{len(chosen):,} of {len(ids):,} cells",
    )
    return ax


def fit(result: Fit, *, ax: Axes | None = None) -> Axes:
    """The loss after each step.

    Args:
        result: of `cbm.fit`.
        ax: the matplotlib axes to draw on. By default those of a new figure.

    Returns:
        The axes.
    """
    ax = axes_or_new(ax)
    ax.plot(result.history, ".-", color=PALETTE[0])
    ax.set(
        xlabel="step",
        ylabel="loss",
        title=result.status,
        yscale="log" if result.history.min() > 0 else "linear",
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def _opacity(lines: int) -> float:
    return max(lines**-0.5, 0.2)


def _living_cells(run: Solution) -> tuple[Float[np.ndarray, " times"], Float[np.ndarray, " times"]]:
    """The times at which their number changes, and the number from then on."""
    _, _, birth, death = _history(run)
    death = death[np.isfinite(death)]
    times, which = np.unique(np.concatenate([birth, death, [float(run.t)]]), return_inverse=True)
    changes = np.concatenate([np.ones(len(birth)), -np.ones(len(death)), [0]])
    return times, np.cumsum(np.bincount(which, changes)) * largest_agent(run.final)


def _history(solution: Solution) -> list[Shaped[np.ndarray, " cells"]]:
    """The id, parent, time of birth and time of death of every cell that ever lived."""
    record = solution.lineage
    return [
        np.asarray(a)[np.asarray(record.id) >= 0]
        for a in (record.id, record.parent, record.birth, record.death)
    ]
