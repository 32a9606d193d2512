"""Notices positions and radii that are in different units."""

import numpy as np
from jaxtyping import Float

from ..checks import concrete, warn
from .cells import Cells, has_default_radius

MISMATCH = 3  # between spacing and diameter, from which they plainly disagree
FEWEST = 10  # with fewer cells, a run is a test of chosen distances and not a tissue
SCREENED = 9  # cells whose neighbours are found by brute force, to spare most runs the tree


def typical_spacing(positions: Float[np.ndarray, "cells d"]) -> float | None:
    """The median distance to the nearest other cell."""
    from scipy.spatial import KDTree

    if len(positions) < 2:
        return None
    sample = positions[:: max(1, len(positions) // 2000)]
    tree = KDTree(positions, leafsize=64, balanced_tree=False, compact_nodes=False)
    return float(np.median(tree.query(sample, 2)[0][:, 1]))


def disagreement(spacing: float | None, radius: float, assumed: bool) -> str | None:
    """What is wrong, if anything. Cells of a radius that was given may be any distance apart."""
    if not spacing:
        return None
    crowded = 2 * radius > MISMATCH * spacing * (1 if assumed else 2)
    if not crowded and not (assumed and spacing > MISMATCH * 2 * radius):
        return None
    return (
        f"cells are typically {spacing:.3g} apart, but their {'default ' * assumed}radius is "
        f"{radius:.3g}. Give radius= (--radius) in the unit of the positions"
    )


def check_spacing(cells: Cells) -> None:
    """Warns if the cells' spacing does not fit their radius. Traced cells are not checked."""
    positions, radii, alive = (concrete(a) for a in (cells.positions, cells.radius, cells.alive))
    if positions is None or radii is None or alive is None or alive.sum() < FEWEST:
        return
    if not alive.all():
        positions = positions[alive]
        radii = radii[alive]
    radius = float(np.median(radii))
    assumed = has_default_radius(cells)
    sample = np.linspace(0, len(positions) - 1, SCREENED).astype(int)
    nearest = np.array([_nearest_distance(positions, k) for k in sample])
    if not any(disagreement(distance, radius, assumed) for distance in nearest):
        return
    # A regular lattice with cells a few diameters apart was made so on purpose. Positions in
    # micrometres beside the default radius would be further apart than that.
    if np.allclose(nearest, nearest[0]) and 1 < nearest[0] / (2 * radius) <= 2 * MISMATCH:
        return
    spacing = typical_spacing(positions)
    if spacing and (message := disagreement(spacing, radius, assumed)):
        default = f", or {radius:.3g} if that is what you mean" if assumed else ""
        warn(f"{message}, such as {spacing / 2:.3g}{default}")


def _nearest_distance(positions: Float[np.ndarray, "cells d"], k: int) -> float:
    squared = sum((column - column[k]) ** 2 for column in positions.T)
    return float(np.sqrt(np.partition(squared, 1)[1]))
