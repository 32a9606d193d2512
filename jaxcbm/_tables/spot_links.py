"""The links that a file draws from spot to spot, by parents' ids or by edges."""

import numpy as np

from .._core.checks import warn
from .branches import Rows
from .edges import joins_tracks
from .labels import all_differ, keys_of, places_in
from .spots import Spots, previous_in_track, without_none
from .table import Column, Table
from .text_rows import TableError


def spot_links(spots: Spots, key: str | None, edges: Table | None) -> tuple[Rows | None, str]:
    """For each spot the one before, if the file links spots; and what says so."""
    table = spots.table
    if "id" not in table.columns or key == "id":
        if edges is not None and key is None:
            raise TableError(f"{table.name}: its spots have no id that edges could name")
        return None, ""
    ids = keys_of(table, "id")
    unique = all_differ(ids)
    if edges is not None and unique and not joins_tracks(edges):
        return _of_edges(spots, ids, edges), "edges"
    if "parent" not in table.columns or table.is_missing("parent").all():
        return None, ""
    parents = keys_of(table, "parent")
    if unique and "parent_frame" not in table.columns and table.origin.tool.ids_follow:
        before = places_in(ids, without_none(parents, ids))
    else:
        before = _in_earlier_frame(spots, ids, parents)
    before = np.where(spots.frame[before] < spots.frame, before, -1)
    if key == "track" and not _follows_tracks(before, spots):
        return None, ""
    return before, repr(table.header("parent"))


def _in_earlier_frame(spots: Spots, ids: Column, parents: Column) -> Rows:
    """Where ids start again in each frame."""
    numbers = spots.numbers[spots.frame]
    wanted = spots.table.columns.get("parent_frame", numbers - 1)
    if spots.table.origin.tool.ids_follow and "parent_frame" not in spots.table.columns:
        wanted = spots.numbers[spots.frame - 1]
    distinct, own = np.unique(ids, return_inverse=True)
    parent = places_in(distinct, parents)
    frame = places_in(spots.numbers, wanted)
    codes = np.where((parent < 0) | (frame < 0), -1, frame * len(distinct) + parent)
    return places_in(spots.frame * len(distinct) + own, codes)


def _follows_tracks(before: Rows, spots: Spots) -> bool:
    """Whether the parents are spots. Else they are the mothers' tracks, with like numbers."""
    own = np.unique(keys_of(spots.table, "track"), return_inverse=True)[1]
    previous = previous_in_track(spots, own)
    later = previous >= 0
    same_frame = spots.frame[before] == spots.frame[previous]
    agree = (before >= 0) & (own[before] == own) & same_frame
    return bool(agree[later].sum() >= later.sum() / 2)


def _of_edges(spots: Spots, ids: Column, edges: Table) -> Rows:
    ends = np.stack([places_in(ids, keys_of(edges, end)) for end in ("source", "target")])
    ends = ends[:, (ends >= 0).all(0)]
    if len(edges.lines) and not ends.size:
        raise TableError(f"{spots.table.name}: none of its spots is named by {edges.name}")
    # A link may have been drawn backwards in time.
    source, target = np.where(np.diff(spots.frame[ends], axis=0) < 0, ends[::-1], ends)
    for row in target[spots.frame[source] == spots.frame[target]][:1]:
        raise spots.table.fail(row, "is linked to a spot in its own frame")
    lengths = np.linalg.norm(spots.points[target] - spots.points[source], axis=1)
    order = np.argsort(lengths)
    targets, nearest = np.unique(target[order], return_index=True)
    before = np.full(len(ids), -1)
    before[targets] = source[order][nearest]
    if merges := (before[target] != source).sum():
        warn(
            f"{spots.table.name}: tracks merge {merges} times. The nearer one goes on, and the "
            "other ends"
        )
    return before
