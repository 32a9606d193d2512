"""A table's rows as spots: cells that are each seen in one frame."""

from typing import NamedTuple

import numpy as np

from .branches import Rows
from .geometry import Points
from .table import Column, Table


class Spots(NamedTuple):
    table: Table
    frame: Rows  # counted from 0
    numbers: np.ndarray  # the file's own, for each frame
    points: Points  # NaN in a gap

    def select(self, rows: np.ndarray) -> "Spots":
        return Spots(self.table.select(rows), self.frame[rows], self.numbers, self.points[rows])


def without_none(parents: Column, own: Column) -> Column:
    """A parent 0 means none, unless the file has another way to say that."""
    if parents.dtype == object:
        return parents
    is_own = parents == own if own.dtype == parents.dtype else np.zeros(len(parents), bool)
    none = -1 if ((parents == -1) | is_own & (own != 0)).any() else 0
    return np.where(is_own | (parents == none), -1, parents)


def previous_in_track(spots: Spots, own: Rows) -> Rows:
    order = np.argsort(own * len(spots.numbers) + spots.frame, kind="stable")
    previous = np.full(len(own), -1)
    previous[order[1:]] = np.where(np.diff(own[order]) == 0, order[:-1], -1)
    return previous
