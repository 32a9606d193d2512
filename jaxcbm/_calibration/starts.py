"""The first cells of a group: as the data's first measurement has them, or else as written."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._core.arrays import on_device, replace
from .._core.checks import require_vector
from .._core.population.cells import Cells
from .._measures.columns import Column
from .._measures.measuring import measured
from .._measures.windows import AXES, Window
from .._scenarios.agents import cells_per_agent
from .._scenarios.first_cells import cells_of, is_ball
from .._scenarios.scenario import Scenario

PROBE = 500  # agents, from whose size the first guess is scaled
FEWEST = 4
MOST = 20_000_000


def possible_starts(
    scenario: Scenario, columns: Sequence[Column], known: Mapping[str, Column]
) -> list[list[int]]:
    """The sets of columns from which the first cells could be made, the best first."""
    table = scenario.cells
    if is_ball(table):
        sizes = (name for name, column in known.items() if column.size_power)
        return [[k] for n in sizes for k, c in enumerate(columns) if c.name == n and not c.window]
    if table.get("lattice") != "random" or {"file", "groups"} & set(table):
        return []
    by_type = [f"{name}_count" for name in table.get("type_names", ())]
    strips = {k: c.name for k, c in enumerate(columns) if c.window and c.window.axis != "depth"}
    starts = [
        [k for k, name in strips.items() if name in names]
        for names in (by_type, ["living_count"], ["count"])
    ]
    whole = [
        [k] for k, c in enumerate(columns) if c.name in ("living_count", "count") and not c.window
    ]
    return [*filter(None, starts), *whole]


def cells_of_size(scenario: Scenario, column: Column, size: float) -> Cells:
    """The scenario's ball, with the number of agents that comes nearest to `size`."""
    per_agent = cells_per_agent(scenario.cells)

    def ball(agents: int) -> Cells:
        table = scenario.cells | {"n": round(agents * per_agent)}
        return cells_of(table, scenario.model.potential)

    misses: dict[int, float] = {}
    agents = PROBE
    while agents not in misses and len(misses) < 8:
        cells = ball(agents)
        factor = size / measured(cells, [column], None)[0]
        misses[agents] = abs(np.log(factor))
        wanted = agents * factor ** (cells.dimension / column.size_power)
        if not FEWEST <= wanted + 0.5 <= MOST:
            raise ValueError(
                f"a first {column.name} of {size:g} takes {wanted:.2g} of the scenario's agents. "
                "Check that the data are in the scenario's unit of length, and cells.per_agent"
            )
        agents = round(wanted)
    return ball(min(misses, key=misses.__getitem__))


def cells_of_counts(
    scenario: Scenario, columns: Sequence[Column], counts: np.ndarray, seed: int
) -> Cells:
    """The scenario's cells at random places, with these mean `counts` in the strips or shells."""
    counts = _without_gaps(columns, counts)
    if counts.sum() > MOST:
        raise ValueError(f"the first counts add up to {counts.sum():.2g}, over {MOST:,} cells")
    # Rounding the running total keeps the sum, where each count alone might round down.
    numbers = np.diff(np.round(np.cumsum([0, *counts]))).astype(int)
    table = scenario.cells | {"n": int(numbers.sum())}
    names = [column.name.removesuffix("_count") for column in columns]
    if set(names) <= set(scenario.cells.get("type_names", ())):
        table["type"] = np.repeat(names, numbers).tolist()
    cells = cells_of(table, scenario.model.potential, seed)
    windows = [column.window for column in columns if column.window]
    if not windows:
        return cells
    offset = table.get("offset", [0.0] * cells.dimension)
    require_vector("cells.offset", offset, cells.dimension)
    box = np.array([table["lower"], table["upper"]], float) + offset
    positions = _placed(
        np.array(cells.positions), windows, numbers, box, np.random.default_rng(seed)
    )
    return replace(cells, positions=on_device(positions))


def _without_gaps(columns: Sequence[Column], counts: np.ndarray) -> np.ndarray:
    """A strip that was not counted is filled like its neighbours."""
    counts = counts.copy()
    places = np.array([column.window.place if column.window else 0 for column in columns])
    for name in {column.name for column in columns}:
        own = np.array([column.name == name for column in columns])
        seen = own & np.isfinite(counts)
        counts[own] = np.interp(places[own], places[seen], counts[seen]) if seen.any() else 0
    return counts


def _placed(
    positions: np.ndarray,
    windows: Sequence[Window],
    numbers: np.ndarray,
    box: np.ndarray,
    chance: np.random.Generator,
) -> np.ndarray:
    """Moves cells that fill the `box` evenly, so that each window has its number of them."""
    n, d = positions.shape
    axis = windows[0].axis
    low, high = np.repeat([window.ends for window in windows], numbers, axis=0).T
    if axis == "r":
        directions = chance.normal(size=(n, d))
        radii = chance.uniform(np.maximum(low, 0) ** d, high**d) ** (1 / d)
        offsets = directions * (radii / np.linalg.norm(directions, axis=1))[:, None]
        return (box.mean(0) + offsets).astype(positions.dtype)
    k = AXES.index(axis)
    low, high = np.maximum(low, box[0, k]), np.minimum(high, box[1, k])
    if (low >= high).any():
        raise ValueError(
            f"the first profile has cells outside the scenario's box, which runs from {axis} = "
            f"{box[0, k]:g} to {box[1, k]:g}. Change cells.lower and cells.upper, and any walls"
        )
    positions[:, k] = chance.uniform(low, high)
    return positions
