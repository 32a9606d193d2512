"""Colours for a per-cell value, consistent over the frames of a run."""

from collections.abc import Callable, Iterable
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Shaped
from matplotlib import colormaps, colors
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.patches import Patch
from numpy.typing import ArrayLike

from .._core.population.cells import Cells
from .._core.units import Units, labelled
from .text import literal

ColorBy: TypeAlias = str | ArrayLike | Callable[[Cells], ArrayLike]

DEAD = (0.25, 0.22, 0.22)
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
LAYERS = (PALETTE[2], PALETTE[1], "#403838")  # of the outer, inhibited and necrotic radius


def values_of(cells: Cells, color: ColorBy) -> Shaped[np.ndarray, " cells"]:
    """`color` is a per-cell value's name, "distance" from the centre, a function or an array."""
    if callable(color):
        values = color(cells)
    elif not isinstance(color, str):
        values = color
    elif color == "distance" and color not in cells.state:
        positions = np.asarray(cells.positions)
        values = positions - positions.sum(0) / max(len(positions), 1)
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
    return next(
        (name for name in ("activity", "nutrient", "pressure") if name in cells.state), "distance"
    )


class Coloring:
    def __init__(
        self, frames: Iterable[Cells], last: Cells, color: ColorBy | None, cmap: str
    ) -> None:
        self.color: ColorBy = default_color(last) if color is None else color
        self.label = self.color if isinstance(self.color, str) else ""
        self.categories: dict[int, str] = {}
        self.any_dead = False
        low = np.inf
        high = -np.inf
        for cells in frames:
            values = values_of(cells, self.color)
            if self.label == "type" or values.dtype == bool:
                names = (
                    cells.type_names
                    if self.label == "type"
                    else (f"not {self.label}", self.label or "true")
                )
                self.categories |= {
                    int(v): names[int(v)] if names else f"type {v}" for v in np.unique(values)
                }
            finite = values[np.isfinite(values)].astype(float)
            low = finite.min(initial=low)
            high = finite.max(initial=high)
            self.any_dead |= bool(self.dead(cells).any())
        if low < high:
            norm = colors.Normalize(low, high)
        elif low == high:
            norm = colors.Normalize(low - 0.5, low + 0.5)
        else:  # no cell has a finite value
            norm = colors.Normalize(0, 1)
        self.scale = ScalarMappable(norm, colormaps[cmap])

    def dead(self, cells: Cells) -> Bool[np.ndarray, " cells"]:
        marked = "dead" in cells.state and self.label != "dead"
        return np.asarray(cells.state["dead"]) if marked else np.zeros(len(cells), bool)

    def rgb(self, cells: Cells) -> Float[np.ndarray, "cells 3"]:
        values = values_of(cells, self.color)
        if self.categories:
            rgb = colors.to_rgba_array(PALETTE)[values.astype(int) % len(PALETTE), :3]
        else:
            rgb = self.scale.to_rgba(values.astype(float))[:, :3]
        return np.where(self.dead(cells)[:, None], DEAD, rgb)

    def caption(self, units: Units) -> str:
        name = "distance from the centre" if self.label == "distance" else self.label
        is_length = self.label in ("distance", "radius", "x", "y", "z")
        return labelled(name, units.length if is_length else "")

    def explain(self, ax: Axes, units: Units) -> None:
        """Adds a legend or a colour bar."""
        entries = [
            (PALETTE[code % len(PALETTE)], name) for code, name in sorted(self.categories.items())
        ]
        handles = [Patch(color=color) for color, _ in entries + [(DEAD, "")] * self.any_dead]
        labels = [literal(name) for _, name in entries] + ["dead"] * self.any_dead
        if self.categories:
            ax.legend(handles, labels, loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
            return
        ax.figure.colorbar(self.scale, ax=ax, shrink=0.7, label=literal(self.caption(units)))
        if handles:
            ax.legend(handles, labels, loc="upper right", frameon=False)
