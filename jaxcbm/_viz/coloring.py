"""Colours for a per-cell value, consistent over the frames of a run."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from .._core.population.cells import Cells
from .._core.population.polarity import has_polarity
from .._core.population.states import DEAD_BY, IN_PHASE, PHASE, TIME_DEAD, phases_of, ways_of
from .._core.units import Units, labelled
from .._measures.sheets import sheet
from .state_colors import NO_PHASE, phase_shades, way_shades
from .text import literal

ColorBy: TypeAlias = str | ArrayLike | Callable[[Cells], ArrayLike]

OF_A_SHEET = ("curvature", "thickness")
DEAD = "#403838"
PALETTE = [
    "#4c9fd5",
    "#f08a3c",
    "#5bb561",
    "#d9534f",
    "#9b7ac7",
    "#a5786a",
    "#e58fc6",
    "#c3c445",
    "#45c3cf",
    "#999999",
]
LAYERS = (PALETTE[2], PALETTE[1], DEAD)  # of the outer, inhibited and necrotic radius


def values_of(cells: Cells, color: ColorBy) -> Shaped[np.ndarray, " cells"]:
    """`color` is a per-cell value's name, "distance" from the centre, a function or an array."""
    if callable(color):
        values = color(cells)
    elif not isinstance(color, str):
        values = color
    elif color == "distance" and color not in cells.state:
        positions = np.asarray(cells.positions)
        values = positions - positions.sum(0) / max(len(positions), 1)
    elif color in OF_A_SHEET and color not in cells.state and has_polarity(cells):
        values = getattr(sheet(cells), f"local_{color}")
    else:
        values = cells["ids" if color == "id" else color]
    values = np.asarray(values)
    if values.shape[:1] != (len(cells),):
        raise ValueError(
            f"color needs a value for each of {len(cells)} cells, got shape {values.shape}"
        )
    return np.linalg.norm(values, axis=1) if values.ndim == 2 else values


def default_color(cells: Cells) -> str:
    if len(cells.type_names) > 1 or len(np.unique(cells.type)) > 1:
        return "type"
    if phases_of(cells):
        return PHASE
    return next(
        (name for name in ("activity", "nutrient", "pressure") if name in cells.state), "distance"
    )


class Group(NamedTuple):
    """The cells of one entry in a legend. Without a shade, they are coloured by their values."""

    name: str | None
    member: Bool[np.ndarray, " cells"]
    shade: str | None


class Coloring:
    """The living are coloured by `categories` if there are any, and else by `scale`.

    `categories` and `deaths` hold a name and a shade for each code that the legend shows.
    """

    def __init__(
        self, frames: Sequence[Cells], last: Cells, color: ColorBy | None, cmap: str
    ) -> None:
        self.color: ColorBy = default_color(last) if color is None else color
        self.label = self.color if isinstance(self.color, str) else ""
        self.phases = phases_of(last, frames) if self.label == PHASE else []
        self.ways = ways_of(last)
        self.categories = dict(enumerate(zip(self.phases, phase_shades(self.phases), strict=True)))
        ways_seen: set[int] = set()
        low = np.inf
        high = -np.inf
        for cells in frames:
            values = self.values(cells)
            dead = self._dead(cells)
            if self.phases and (values[~dead] == len(self.phases)).any():
                self.categories[len(self.phases)] = ("no phase", NO_PHASE)
            elif self.label == "type" or values.dtype == bool:
                names = (
                    cells.type_names
                    if self.label == "type"
                    else (f"not {self.label}", self.label or "true")
                )
                for v in np.unique(values).astype(int).tolist():
                    name = names[v] if names else f"type {v}"
                    self.categories[v] = (name, PALETTE[v % len(PALETTE)])
            finite = values[np.isfinite(values)].astype(float)
            low = finite.min(initial=low)
            high = finite.max(initial=high)
            ways_seen.update(np.unique(_first_true(cells, DEAD_BY, self.ways)[dead]).tolist())
        labels = [f"dead: {way}" for way in self.ways]
        labels.append("dead: other" if len(ways_seen) > 1 else "dead")
        shades = [*way_shades(len(self.ways)), DEAD]
        self.deaths = {code: (labels[code], shades[code]) for code in sorted(ways_seen)}
        if low < high:
            norm = colors.Normalize(low, high)
        elif low == high:
            norm = colors.Normalize(low - 0.5, low + 0.5)
        else:  # no cell has a finite value
            norm = colors.Normalize(0, 1)
        self.scale = ScalarMappable(norm, colormaps[cmap])

    def values(self, cells: Cells) -> Shaped[np.ndarray, " cells"]:
        if self.phases:
            return _first_true(cells, IN_PHASE, self.phases)
        return values_of(cells, self.color)

    def _dead(self, cells: Cells) -> Bool[np.ndarray, " cells"]:
        """The cells that are drawn as dead. None are if that would hide what the colour shows."""
        is_about_death = self.label == "dead" or (self.label == TIME_DEAD and bool(self.ways))
        marked = "dead" in cells.state and not is_about_death
        return np.asarray(cells.state["dead"], bool) if marked else np.zeros(len(cells), bool)

    def groups(self, cells: Cells) -> list[Group]:
        """Each cell is in one. All frames have the same groups, of which some may be empty."""
        values = self.values(cells)
        dead = self._dead(cells)
        way = _first_true(cells, DEAD_BY, self.ways)
        living = [
            Group(name, ~dead & (values == code), shade)
            for code, (name, shade) in sorted(self.categories.items())
        ]
        return (living or [Group(None, ~dead, None)]) + [
            Group(name, dead & (way == code), shade) for code, (name, shade) in self.deaths.items()
        ]

    def rgb(self, cells: Cells) -> Float[np.ndarray, "cells 3"]:
        rgb = self.scale.to_rgba(self.values(cells).astype(float))[:, :3]
        for _, member, shade in self.groups(cells):
            if shade is not None:
                rgb[member] = colors.to_rgb(shade)
        return rgb

    def caption(self, units: Units) -> str:
        name = "distance from the centre" if self.label == "distance" else self.label
        if self.label == "curvature" and units.length:
            return labelled(name, f"1/{units.length}")
        is_length = self.label in ("distance", "radius", "thickness", "x", "y", "z")
        return labelled(name, units.length if is_length else "")

    def explain(self, ax: Axes, units: Units) -> None:
        """Adds a legend or a colour bar."""
        entries = [entry for _, entry in sorted(self.categories.items())]
        entries += self.deaths.values()
        handles = [Patch(color=shade) for _, shade in entries]
        labels = [literal(name) for name, _ in entries]
        if self.categories:
            ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
            return
        ax.figure.colorbar(self.scale, ax=ax, shrink=0.7, label=literal(self.caption(units)))
        if self.ways and handles:  # these entries are too long for a corner
            below = (0.5, -0.1 if ax.axison else 0)
            ax.legend(
                handles, labels, loc="upper center", bbox_to_anchor=below, ncols=3, frameon=False
            )
        elif handles:
            ax.legend(handles, labels, loc="upper right", frameon=False)


def _first_true(cells: Cells, prefix: str, names: Sequence[str]) -> Int[np.ndarray, " cells"]:
    """Each cell's phase or way to die as an index into `names`, or their number if it has none."""
    flags = [np.asarray(cells.state[prefix + name]) for name in names]
    return np.argmax([*flags, np.ones(len(cells), bool)], axis=0)
