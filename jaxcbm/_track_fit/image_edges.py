"""Finds where the edge of the image cuts through a tissue, so that cells beyond it push unseen."""

import numpy as np
from jaxtyping import Float, Int

RIM = 0.15  # diameters from the outermost spots
FEWEST = 3  # cells that must have come or gone there
DENSE = 0.5  # the least density of spots there, as a share of that within a diameter of the edge


def cut_edges(
    positions: Float[np.ndarray, "frames tracks d"],
    parents: Int[np.ndarray, " tracks"],
    diameter: float,
) -> Float[np.ndarray, "2 d"]:
    """The low and high edge along each axis, which is infinitely far where it cuts nothing.

    Spots lie as densely at such an edge as further in, where a free surface thins out. And cells
    cross it, so tracks break off and begin there more often than elsewhere.
    """
    seen = ~np.isnan(positions[..., 0])
    earlier = np.cumsum(seen, 0) > 1
    later = np.cumsum(seen[::-1], 0)[::-1] > 1
    is_mother = np.isin(np.arange(len(parents)), parents)
    breaks = np.zeros_like(seen)
    breaks[1:] |= ~seen[:-1] & (earlier[1:] | (parents < 0))
    breaks[:-1] |= ~seen[1:] & (later[:-1] | ~is_mother)
    breaks = breaks[seen]
    spots = positions[seen]
    edges = np.array([spots.min(0), spots.max(0)])
    depths = np.abs(spots - edges[:, None]) / diameter
    in_rim = depths < RIM
    density = in_rim.sum(1) / (RIM * (depths < 1).sum(1))
    crossings = (in_rim & breaks[:, None]).sum(1)
    is_cut = (density > DENSE) & (crossings >= FEWEST + breaks.mean() * in_rim.sum(1))
    # The outermost cell of a free surface may be missed a few times, but it is only one.
    track = np.nonzero(seen)[1]
    is_cut &= [[len(set(track[rim])) >= 2 * FEWEST for rim in side.T] for side in in_rim]
    # Where the image cuts the tissue at one edge, little more is needed to believe it of another.
    is_cut |= is_cut.any() & (density > DENSE / 2)
    return np.where(is_cut, edges, [[-np.inf], [np.inf]])
