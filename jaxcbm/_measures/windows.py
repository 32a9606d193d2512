"""Strips and shells, in which a measure is taken for a profile."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike

from .._core.arrays import namespace
from .._core.checks import require_choice, require_finite
from .._core.numerics.smooth import smooth_step
from .._core.population.cells import Cells
from .._core.typing import Number, PerCell
from .radial import distances, layers
from .sample import sample_of

AXES = ("x", "y", "z", "r", "depth")
MOST_PLACES = 200
BLUR = 0.5  # a window's edge reaches this share of a cell's radius to each side
Periods = Sequence[Number | None] | None


class Window(NamedTuple):
    axis: str
    place: float  # of its middle
    width: float

    @property
    def ends(self) -> tuple[float, float]:
        return self.place - self.width / 2, self.place + self.width / 2


def windows_at(axis: str, places: ArrayLike) -> list[Window]:
    """Each is as wide as its distance from the nearest other, so even places leave no gaps."""
    require_choice("axis", axis, AXES)
    places = np.asarray(places, float)
    require_finite(axis, places)
    if places.ndim != 1 or not 2 <= len(np.unique(places)) == len(places) <= MOST_PLACES:
        raise ValueError(
            f"a profile needs 2 to {MOST_PLACES} different values of {axis}, which are the middles "
            f"of its strips or shells. Got {len(np.unique(places))}"
        )
    if axis == "r" and (places < 0).any():
        raise ValueError(f"r is a distance, so it cannot be {places.min():g}")
    apart = np.abs(places[:, None] - places)
    widths = np.where(apart > 0, apart, np.inf).min(1)
    return [Window(axis, *pair) for pair in zip(places.tolist(), widths.tolist(), strict=True)]


def coordinate(cells: Cells, axis: str) -> PerCell:
    """Each cell's place along the axis. The depth counts inwards from the outer radius."""
    sample = sample_of(cells)
    if axis in AXES[:3]:
        if AXES.index(axis) >= cells.dimension:
            raise ValueError(f"cells in {cells.dimension}D have no {axis}")
        return sample.positions[:, AXES.index(axis)]
    distance = distances(sample)
    if axis == "r":
        return distance
    return namespace(distance).asarray(layers(cells).outer) - distance


def share_within(window: Window, places: PerCell, radius: PerCell, periodic: Periods) -> PerCell:
    """From 0 to 1. The edges are smooth, and the shares of adjacent windows add up to 1."""
    xp = namespace(places, radius)
    offset = places - window.place
    k = AXES.index(window.axis)
    if periodic is not None and k < len(periodic) and (period := periodic[k]) is not None:
        offset = offset - period * xp.round(offset / period)
    blur = xp.minimum(BLUR * radius, window.width / 2)
    below_end = smooth_step(offset - window.width / 2, blur, -blur)
    # The innermost shell holds the centre, and the outermost layer any cells that stick out.
    if k >= 3 and window.ends[0] <= 0 < window.ends[1]:
        return below_end
    return below_end * smooth_step(offset + window.width / 2, -blur, blur)
