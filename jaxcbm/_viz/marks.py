"""Polarities and bonds, as they are drawn on the cells."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection

from .._core.population.cells import Cells
from .._core.population.polarity import POLARITY, has_polarity
from .._export.timeline import bonded_rows

INK = "#202020"
LUMINANCE = np.array([0.3, 0.59, 0.11])  # of red, green and blue
BOND = "#b03030"
SHRUNK = 0.6  # the share of their radius with which spheres are drawn, so that their bonds show
ROD = 0.2  # the radius of a bond, in radii of its cells
BEADS = 12  # of which a bond is drawn
ACROSS = 10  # in radii: a bond that is longer, and spans half the tissue, is taken to be folded

Points = Float[np.ndarray, "cells 3"]


def directions(cells: Cells) -> Points | None:
    """Unit vectors in 3D, or 0 where a polarity has no length. None if the cells have none."""
    if not has_polarity(cells):
        return None
    vectors = np.pad(np.asarray(cells[POLARITY], float), ((0, 0), (0, 3 - cells.dimension)))
    size = np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.divide(vectors, size, out=np.zeros_like(vectors), where=size > 0)


def drawn_bonds(cells: Cells, shown: np.ndarray) -> Int[np.ndarray, "bonds 2"]:
    """The rows of the bonded pairs among the `shown` cells, except across a periodic border."""
    pairs = bonded_rows(cells)
    pairs = pairs[shown[pairs].all(1)]
    if not len(pairs):
        return pairs
    positions = np.asarray(cells.positions)
    longest = np.maximum(np.ptp(positions, axis=0) / 2, ACROSS * np.max(cells.radius))
    return pairs[(np.abs(positions[pairs[:, 0]] - positions[pairs[:, 1]]) <= longest).all(1)]


def draw_flat(
    ax: Axes, cells: Cells, points: Points, pointing: Points | None, rgb: Points
) -> list[Artist]:
    """A line for each bond, and an arrow across each cell. Cells of radius 0 are left out."""
    radius = np.asarray(cells.radius, float)
    shown = radius > 0
    artists: list[Artist] = []
    if len(pairs := drawn_bonds(cells, shown)):
        width = min(2.0, 40 / len(cells) ** 0.5)
        lines = LineCollection(list(points[pairs, :2]), colors=BOND, linewidths=width)
        artists.append(ax.add_collection(lines, autolim=False))
    if pointing is not None and shown.any():
        arrows = 1.5 * (radius[:, None] * pointing[:, :2])[shown]
        style: dict[str, Any] = {
            "angles": "xy",
            "scale_units": "xy",
            "scale": 1,
            "units": "xy",
            "pivot": "middle",
        }
        ink = np.where(rgb[shown] @ LUMINANCE < 0.4, "white", INK)
        width = 0.15 * np.median(radius[shown])
        artists.append(ax.quiver(*points[shown, :2].T, *arrows.T, width=width, color=ink, **style))
    return artists


def beads(points: Points, radius: np.ndarray, pairs: np.ndarray) -> tuple[Points, np.ndarray]:
    """The centres and radii of small spheres that line up to a rod for each pair."""
    shares = np.linspace(0, 1, BEADS + 2)[1:-1, None, None]
    centres = (1 - shares) * points[pairs[:, 0]] + shares * points[pairs[:, 1]]
    return centres.reshape(-1, 3), np.tile(ROD * radius[pairs].mean(1), BEADS)
