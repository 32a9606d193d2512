"""Links the spots of tracks that branch, where the file has one id for a whole family."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Int

from .geometry import Points

Rows: TypeAlias = Int[np.ndarray, " rows"]

MEMORY = 3  # frames for which a branch that is not seen may still return
CLOSE = 0.5  # a link is doubtful unless its length is below this share of the next shortest


def link_family(points: Points, frames: Rows, spacing: float) -> tuple[Rows, int]:
    """Frame by frame, by the least sum of squared moves. The spots are in the order of `frames`.

    Each spot may go on as one or two. Ending a track costs as much as a move of one `spacing`, so
    a cell is only taken to be lost, and its neighbour to divide, where that fits clearly better.
    Returns each spot's predecessor or -1, and how many links could well be other ones.
    """
    from scipy.optimize import linear_sum_assignment
    from scipy.spatial.distance import cdist

    before = np.full(len(points), -1)
    doubtful = 0
    ends, *later = np.split(np.arange(len(points)), np.flatnonzero(np.diff(frames)) + 1)
    for spots in later:
        if len(spots) == len(ends) == 1:
            before[spots] = ends
            ends = spots
            continue
        squares = cdist(points[spots], points[ends], "sqeuclidean")
        present = frames[ends] == frames[ends].max()
        costs = np.hstack([squares - spacing**2 * present, squares[:, present]])
        rows, places = linear_sum_assignment(costs)
        sources = np.concatenate([np.arange(len(ends)), np.flatnonzero(present)])[places]
        before[spots[rows]] = ends[sources]
        lengths = squares[rows, sources]
        squares[rows, sources] = np.inf
        doubtful += int((CLOSE**2 * squares[rows].min(1) < lengths).sum())
        waiting = np.delete(ends, sources)
        ends = np.concatenate([spots, waiting[frames[spots[0]] - frames[waiting] < MEMORY]])
    return before, doubtful
