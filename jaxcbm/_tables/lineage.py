"""Cuts a table's spots into tracks that end at a division, and finds each track's mother.

Files give a lineage in many ways. All are turned into one: for each spot, the spot that it comes
from. A track is then a chain of spots that does not branch.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from .._core.checks import warn
from .._core.population.spacing import typical_spacing
from . import tools
from .branches import Rows, link_family
from .labels import all_differ, is_given, keys_of, places_in
from .mothers import linked_to_mothers, mothers_of
from .spot_links import spot_links
from .spots import Spots, previous_in_track
from .table import Column, Table
from .text_rows import TableError


class Forest(NamedTuple):
    spots: Spots
    track: Rows  # of each spot
    ids: Shaped[np.ndarray, " tracks"]
    parents: Int[np.ndarray, " tracks"]
    basis: str  # what the tracks and their lineage were taken from


def forest_of(spots: Spots, edges: Table | None) -> Forest:
    key = _track_key(spots)
    if key is not None:
        untracked = ~is_given(keys_of(spots.table, key))
        if untracked.any():
            warn(
                f"{spots.table.name}: {untracked.sum()} spots belong to no track, and are left out"
            )
            spots = spots.select(~untracked)
    links, basis = spot_links(spots, key, edges)
    if key is None:
        if links is None:
            raise TableError(f"{spots.table.name}: {_why_no_tracks(spots.table)}")
        return _cut(spots, links, None, basis)
    if links is None or key == "name":
        kept = _distinct_spots(spots, key)
        links = None if links is None else places_in(kept, links[kept])
        spots = spots.select(kept)
    ids, own = np.unique(keys_of(spots.table, key), return_inverse=True)
    if links is not None and key != "name":
        return _cut(spots, _bridged(links, spots, own), ids[own], basis)
    before, branched = _along_tracks(spots, own, key)
    mothers, basis = mothers_of(spots, ids, own, edges)
    before = linked_to_mothers(before, spots, own, mothers)
    if links is not None:
        # A link may name a mother that the names do not, as long as her track ends there.
        is_last = np.bincount(before[before >= 0], minlength=len(before)) == 0
        before = np.where((before < 0) & (links >= 0) & is_last[links], links, before)
    if branched:
        basis = "tracks that branch, linked by the nearest spots"
    return _cut(spots, before, ids[own], basis)


def _track_key(spots: Spots) -> str | None:
    """The column whose value stays with a cell."""
    table = spots.table
    if "track" in table.columns and not table.is_missing("track").all():
        return "track"
    for key in ("id", "name"):
        if key in table.columns and (key == "name" or table.origin.tool.ids_follow):
            keys = keys_of(table, key)
            distinct, own = np.unique(keys, return_inverse=True)
            once_a_frame = all_differ(own * len(spots.numbers) + spots.frame)
            is_sound = key == "id" or once_a_frame and is_given(keys).all()
            if is_sound and is_given(distinct).sum() < is_given(keys).sum():
                return key
    # In two frames, each cell may have divided.
    return "name" if table.origin.tool is tools.STARRYNITE and _all_named(table) else None


def _all_named(table: Table) -> bool:
    names = keys_of(table, "name")
    return bool(is_given(names).all()) and len(set(names)) == len(names)


def _why_no_tracks(table: Table) -> str:
    if "id" not in table.columns:
        return "it has no track or id column. Name one with columns="
    return (
        f"its {table.header('id')!r} does not follow a cell from frame to frame, and it has no "
        "track column. Name one with columns=, or give the table of its links as edges= (--edges)"
    )


def _distinct_spots(spots: Spots, key: str) -> Rows:
    """Without gaps, and without the spots that files repeat where they overlap."""
    own = np.unique(keys_of(spots.table, key), return_inverse=True)[1]
    rows = np.flatnonzero(~np.isnan(spots.points[:, 0]))
    codes = own[rows] * len(spots.numbers) + spots.frame[rows]
    if not all_differ(codes):
        whole = np.column_stack([codes, spots.points[rows]])
        rows = rows[np.sort(np.unique(whole, axis=0, return_index=True)[1])]
    return rows


def _bridged(links: Rows, spots: Spots, own: Rows) -> Rows:
    """Where a link is missing within a track, the track itself says what came before."""
    previous = previous_in_track(spots, own)
    is_last = np.bincount(links[links >= 0], minlength=len(links)) == 0
    loose = (links < 0) & (previous >= 0) & is_last[previous]
    return np.where(loose & (spots.frame[previous] < spots.frame), previous, links)


def _along_tracks(spots: Spots, own: Rows, key: str) -> tuple[Rows, bool]:
    """Also says whether any track branches."""
    before = previous_in_track(spots, own)
    twice = (before >= 0) & (spots.frame[before] == spots.frame)
    if not twice.any():
        return before, False
    # A family comes from one cell. Two at the start are more likely those of pooled movies.
    suspect = twice & (
        (before[before] < 0) & (not spots.table.origin.tool.branches) | (key != "track")
    )
    for row in np.flatnonzero(suspect)[:1]:
        raise spots.table.fail(
            row,
            f"has track {keys_of(spots.table, key)[row]} in two places in one frame. If the table "
            "pools several movies, choose one with select=. Else give each cell its own id",
        )
    fullest = spots.frame == np.bincount(spots.frame).argmax()
    spacing = typical_spacing(spots.points[fullest]) or 0.0
    order = np.argsort(own * len(spots.numbers) + spots.frame, kind="stable")
    starts = np.searchsorted(own[order], np.arange(own.max() + 2))
    doubtful = 0
    for family in np.unique(own[twice]):
        rows = order[starts[family] : starts[family + 1]]
        earlier, doubts = link_family(spots.points[rows], spots.frame[rows], spacing)
        before[rows] = np.where(earlier < 0, -1, rows[earlier])
        doubtful += doubts
    if doubtful:
        warn(
            f"{spots.table.name}: its tracks branch, and {doubtful} of the links between nearest "
            "spots are doubtful. Give the tool's table of edges as edges= (--edges)"
        )
    return before, True


def _cut(spots: Spots, before: Rows, named: Column | None, basis: str) -> Forest:
    """`named` is the file's own track of each spot. A cut also falls where that changes."""
    begins = (before < 0) | (np.bincount(before[before >= 0], minlength=len(before))[before] > 1)
    if named is not None:
        begins |= named != named[before]
    # Each pass doubles how far a spot looks back along its track.
    first = np.where(begins, np.arange(len(before)), before)
    while not begins[first].all():
        first = first[first]
    firsts = np.flatnonzero(begins)
    firsts = firsts[np.argsort(spots.frame[firsts], kind="stable")]
    ids = np.arange(len(firsts)) if named is None else _made_distinct(named[firsts])
    order = np.argsort(ids, kind="stable")
    firsts = firsts[order]
    place = np.zeros(len(before), int)
    place[firsts] = np.arange(len(firsts))
    track = place[first]
    parents = np.where(before[firsts] < 0, -1, track[before[firsts]])
    return Forest(spots, track, ids[order], parents, basis if (parents >= 0).any() else "")


def _made_distinct(ids: Column) -> Column:
    """The first track of a family keeps its id. The others get further numbers, or a suffix."""
    again = np.ones(len(ids), bool)
    again[np.unique(ids, return_index=True)[1]] = False
    ids = ids.copy()
    if ids.dtype != object:
        ids[again] = ids.max() + 1 + np.arange(again.sum())
        return ids
    taken = set(ids)
    for k in np.flatnonzero(again):
        ids[k] = next(n for j in range(1, len(ids) + 1) if (n := f"{ids[k]}.{j}") not in taken)
        taken.add(ids[k])
    return ids
