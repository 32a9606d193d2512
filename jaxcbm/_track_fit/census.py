"""Which cells are there from one frame to the next, seen or not.

A cell that is not seen still pushes its neighbours, so it is carried along by the model. That
holds in a gap, and also after its track has ended, since a lost cell cannot be told from a dead
one. A place where a cell may or may not be is a "doubt", and the moves near it are not fitted.
"""

from typing import NamedTuple

import numpy as np

from .flow import POOL, Bodies
from .movie import Indices, Mask, Movie, Points

NEWBORN = 0.3  # diameters between two daughters, as in the simulator
SAME = 0.8  # a new track that begins within so many diameters of a cell comes from that cell
LONG_GAP = 3  # frames unseen, after which a cell's predicted position is no longer trusted
MISSED = 3  # frames for which a cell may have been there before it is first seen
SQUEEZED = 0.7  # in spacings: a lost cell is dropped once a seen cell comes this close to it
STRIKES = 2  # frames in a row for which that must be so
YOUNG = 4  # frames for which a newborn cell is close to its sister anyway
ALONE = 2.0  # in spacings: a lost cell with no seen cell within this distance is dropped too


class Passage(NamedTuple):
    """From one frame to the next. The `bodies` are the cells of the first, and then any daughters.

    Attributes:
        before, after: each body's track in the two frames.
        changes: the places at which a cell divides or appears.
        doubts: the places of cells that may or may not be there.
        strays: those of cells that have long been unseen, and may have divided or died since.
    """

    bodies: Bodies
    before: Indices
    after: Indices
    changes: Points
    doubts: Points
    strays: Points


class Census:
    def __init__(self, movie: Movie) -> None:
        self._movie = movie
        first = movie.first
        mothers = movie.parents
        # Where a mother's track has ended, both daughters are there once either is seen.
        self._succeeds = (mothers >= 0) & (movie.last[mothers] < first)
        self._divides = np.full(len(first), np.iinfo(int).max)
        np.minimum.at(self._divides, mothers[self._succeeds], first[self._succeeds])
        self._joins = np.where(self._succeeds, self._divides[mothers], first)
        seen = (~np.isnan(movie.positions[..., 0])).sum(0)
        self._missed = MISSED if (seen < movie.last - first + 1).any() else 1
        self._unseen_for = np.zeros(len(first), int)
        self._strikes = np.zeros(len(first), int)
        self.present = np.flatnonzero(first == 0)

    def _is_lost(self, tracks: Indices, frame: int) -> Mask:
        """Whether each has ended before this frame, and has no daughters."""
        return (self._movie.last[tracks] < frame) & (self._divides[tracks] > len(self._movie.ts))

    def passage(self, frame: int, x: Points) -> Passage:
        """`x` is where the cells that are `present` are thought to be."""
        movie = self._movie
        present = self.present
        y = movie.positions[frame + 1]
        moves = (y - movie.positions[frame])[present]
        known = ~np.isnan(moves[:, 0])
        drift = np.median(moves[known], 0) if known.any() else np.zeros(y.shape[1])
        arrivals = np.flatnonzero(self._joins == frame + 1)
        sources = self._sources(frame, arrivals, x + drift)

        after: list[int] = present.tolist()
        source = list(range(len(present)))
        offset = np.zeros((len(present) + len(arrivals), y.shape[1]))
        for body in np.unique(sources[sources >= 0]):
            own = int(present[body])
            heirs = [own] * bool(movie.last[own] > frame) + arrivals[sources == body].tolist()
            places = [body, *range(len(after), len(after) + len(heirs) - 1)]
            after[body] = heirs[0]
            after += heirs[1:]
            source += [body] * (len(heirs) - 1)
            if len(heirs) > 1:
                ways = _ways_apart(y[heirs], x[body] + drift)
                offset[places] = NEWBORN * movie.radii[frame, own] * ways
        before = present[source]
        late = np.arange(len(source)) >= len(present)
        stays = before == np.array(after, int)
        radius = np.where(late, movie.radii[frame + 1, after], movie.radii[frame, before])
        grown = np.where(stays & ~np.isnan(y[before, 0]), movie.radii[frame + 1, before], radius)
        bodies = Bodies(
            (radius + grown) / 2,
            movie.kind[before],
            movie.litter(frame, before),
            ~movie.fixed[before],
            (before + 104_729 * frame) % POOL,
            late,
            np.array(source, int),
            offset[: len(source)],
        )
        changes = np.concatenate([x[sources[sources >= 0]], y[arrivals[sources < 0]] - drift])
        changes = changes[~np.isnan(changes[:, 0])]
        strays = x[self._unseen_for[present] >= LONG_GAP]
        doubts = np.concatenate([strays, self._doubts(frame, x)])
        return Passage(bodies, before, np.array(after, int), changes, doubts, strays)

    def _sources(self, frame: int, arrivals: Indices, x: Points) -> Indices:
        """The place among the present cells of each arrival's mother, or -1.

        Without a lineage, it is a lost cell that is found again, or else the nearest cell.
        """
        from scipy.spatial import KDTree

        movie = self._movie
        place = np.full(len(movie.first) + 1, -1)  # the last stands for no mother
        place[self.present] = np.arange(len(self.present))
        sources = place[movie.parents[arrivals]]
        y = movie.positions[frame + 1, arrivals]
        reach = SAME * 2 * movie.radii[frame + 1, arrivals]

        for among in (self._is_lost(self.present, frame + 1), np.ones(len(x), bool)):
            open_ = np.flatnonzero((sources < 0) & ~np.isnan(y[:, 0]))
            if len(open_) and among.any():
                distances, nearest = KDTree(x[among]).query(y[open_])
                found = np.flatnonzero(among)[nearest]
                sources[open_] = np.where(distances < reach[open_], found, -1)
        return sources

    def _doubts(self, frame: int, x: Points) -> Points:
        movie = self._movie
        present = self.present
        unsure = (movie.last[present] <= frame) | (movie.first[present] > frame)
        # Only the end of its mother's track says that a cell was not there a little earlier.
        is_soon = (movie.first > frame + 1) & (movie.first <= frame + self._missed)
        soon = np.flatnonzero(is_soon & ~self._succeeds & (movie.first < len(movie.ts)))
        return np.concatenate([x[unsure], movie.positions[movie.first[soon], soon]])

    def advance(self, frame: int, passage: Passage, x: Points) -> None:
        """On to the next `frame`, in which the passage's bodies are thought to be at `x`."""
        from scipy.spatial import KDTree

        movie = self._movie
        seen = movie.seen(frame)
        tracks = passage.after
        self._unseen_for = np.where(seen, 0, self._unseen_for + 1)
        lost = np.flatnonzero(self._is_lost(tracks, frame))
        if len(lost) and seen.any():
            distances = KDTree(movie.positions[frame, seen]).query(x[lost])[0]
            distances /= movie.spacing[frame]
            joined = self._joins[tracks[lost]]
            squeezed = (distances < SQUEEZED) & ((joined == 0) | (frame - joined > YOUNG))
            strikes = np.where(squeezed, self._strikes[tracks[lost]] + 1, 0)
            self._strikes[tracks[lost]] = strikes
            tracks = np.delete(tracks, lost[(strikes >= STRIKES) | (distances > ALONE)])
        self.present = np.union1d(tracks, np.flatnonzero(seen))


def _ways_apart(heirs: Points, mother: np.ndarray) -> Points:
    """A unit vector for each daughter. An unseen one goes opposite to those that are seen."""
    unseen = np.isnan(heirs[:, 0])
    ways = heirs - (mother if unseen.any() else heirs.mean(0))
    ways[unseen] = -ways[~unseen].sum(0)
    return ways / np.maximum(np.linalg.norm(ways, axis=1, keepdims=True), 1e-300)
