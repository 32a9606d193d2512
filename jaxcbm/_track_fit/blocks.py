"""Groups moves into blocks of time and space, whose sums are nearly independent of each other.

The moves of neighbours, and of one cell in successive frames, are correlated. The variance between
blocks includes those correlations, whether or not the model describes them.
"""

import numpy as np
from jaxtyping import Float

from .sweep import Sums

HALVINGS = 5  # at most, which makes 32 blocks
FEWEST = 4  # moves in a block
FRAMES = 2.0  # so many frames count as one diameter of distance when blocks are cut


def block_sums(sums: Sums, diameter: float) -> Float[np.ndarray, "blocks equations"]:
    """The blocks are cut so that each holds about the same information on the parameters."""
    if len(sums.terms) < 2 * FEWEST:
        return sums.terms
    weights = sums.weights @ (1 / np.maximum(sums.weights.sum(0), 1e-300))
    weights += 0.1 * weights.mean() + 1e-300  # the variances need the moves without a force too
    places = sums.places / np.array([FRAMES] + [diameter] * (sums.places.shape[1] - 1))
    blocks = [np.arange(len(weights))]
    for _ in range(HALVINGS):
        blocks = [
            half for block in blocks for half in _halves(block, places[block], weights[block])
        ]
    return np.array([sums.terms[block].sum(0) for block in blocks])


def _halves(block: np.ndarray, places: np.ndarray, weights: np.ndarray) -> list[np.ndarray]:
    if len(block) < 2 * FEWEST:
        return [block]
    centred = places - np.average(places, 0, weights)
    axis = np.argmax(weights @ centred**2)
    # Within one frame, the cut runs across x.
    order = np.lexsort([places[:, 1], places[:, axis]])
    middle = np.searchsorted(np.cumsum(weights[order]), weights.sum() / 2)
    return np.split(block[order], [np.clip(middle, FEWEST, len(block) - FEWEST)])
