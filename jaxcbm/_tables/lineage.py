"""Cuts a table's spots into tracks that end at a division, and finds each track's mother.

Files give a lineage in many ways. All are turned into one: for each spot, the spot that it comes
from. A track is then a chain of spots that does not branch.
"""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Int, Shaped

from .._core.checks import warn
from .._core.spacing import typical_spacing
from . import tools
from .branches import Rows, link_family
from .edges import Edges
from .geometry import Points
from .labels import is_given, keys_of, places_in
from .table import Column, Table
from .text_rows import TableError


class Spots(NamedTuple):
    table: Table
    frame: Rows  # counted from 0
    numbers: np.ndarray  # the file's own, for each frame
    points: Points  # NaN in a gap

    def select(self, rows: np.ndarray) -> "Spots":
        return Spots(self.table.select(rows), self.frame[rows], self.numbers, self.points[rows])


class Forest(NamedTuple):
    spots: Spots
    track: Rows  # of each spot
    ids: Shaped[np.ndarray, " tracks"]
    parents: Int[np.ndarray, " tracks"]
    basis: str  # what the tracks and their lineage were taken from


def forest_of(spots: Spots, edges: Edges | None) -> Forest:
    key = _track_key(spots)
    if key is not None:
        untracked = ~is_given(keys_of(spots.table, key))
        if untracked.any():
            warn(
                f"{spots.table.name}: {untracked.sum()} spots belong to no track, and are left out"
            )
            spots = spots.select(~untracked)
    links, basis = _spot_links(spots, key, edges)
    if key is None:
        if links is None:
            raise TableError(f"{spots.table.name}: {_why_no_tracks(spots.table)}")
        return _cut(spots, links, None, basis)
    if links is None or key == "name":
        kept = _distinct_spots(spots, key)
        links = None if links is None else _among(links, kept)
        spots = spots.select(kept)
    ids, own = np.unique(keys_of(spots.table, key), return_inverse=True)
    if links is not None and key != "name":
        return _cut(spots, _bridged(links, spots, own), ids[own], basis)
    before, branched = _along_tracks(spots, own, key)
    mothers, basis = _mothers(spots, ids, own, edges)
    before = _from_mothers(before, spots, own, mothers)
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
            once_a_frame = len(np.unique(own * len(spots.numbers) + spots.frame)) == len(own)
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


def _spot_links(spots: Spots, key: str | None, edges: Edges | None) -> tuple[Rows | None, str]:
    """For each spot the one before, if the file links spots; and what says so."""
    table = spots.table
    if "id" not in table.columns or key == "id":
        if edges is not None and key is None:
            raise TableError(f"{table.name}: its spots have no id that edges could name")
        return None, ""
    ids = keys_of(table, "id")
    unique = len(np.unique(ids)) == len(ids)
    if edges is not None and unique and not edges.of_tracks:
        return _of_edges(spots, ids, edges.table), "edges"
    if "parent" not in table.columns or table.is_missing("parent").all():
        return None, ""
    parents = keys_of(table, "parent")
    if unique and "parent_frame" not in table.columns and table.origin.tool.ids_follow:
        before = places_in(ids, _without_none(parents, ids))
    else:
        before = _in_earlier_frame(spots, ids, parents)
    before = np.where(spots.frame[before] < spots.frame, before, -1)
    if key == "track" and not _follows_tracks(before, spots):
        return None, ""
    return before, repr(table.header("parent"))


def _without_none(parents: Column, own: Column) -> Column:
    """A parent 0 means none, unless the file has another way to say that."""
    if parents.dtype == object:
        return parents
    is_own = parents == own if own.dtype == parents.dtype else np.zeros(len(parents), bool)
    none = -1 if ((parents == -1) | is_own & (own != 0)).any() else 0
    return np.where(is_own | (parents == none), -1, parents)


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
    previous = _previous(spots, own)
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


def _distinct_spots(spots: Spots, key: str) -> Rows:
    """Without gaps, and without the spots that files repeat where they overlap."""
    own = np.unique(keys_of(spots.table, key), return_inverse=True)[1]
    rows = np.flatnonzero(~np.isnan(spots.points[:, 0]))
    codes = own[rows] * len(spots.numbers) + spots.frame[rows]
    if len(np.unique(codes)) < len(rows):
        whole = np.column_stack([codes, spots.points[rows]])
        rows = rows[np.sort(np.unique(whole, axis=0, return_index=True)[1])]
    return rows


def _among(links: Rows, kept: Rows) -> Rows:
    place = np.full(len(links) + 1, -1)  # the last stands for no link
    place[kept] = np.arange(len(kept))
    return place[links[kept]]


def _previous(spots: Spots, own: Rows) -> Rows:
    order = np.argsort(own * len(spots.numbers) + spots.frame, kind="stable")
    previous = np.full(len(own), -1)
    previous[order[1:]] = np.where(np.diff(own[order]) == 0, order[:-1], -1)
    return previous


def _bridged(links: Rows, spots: Spots, own: Rows) -> Rows:
    """Where a link is missing within a track, the track itself says what came before."""
    previous = _previous(spots, own)
    is_last = np.bincount(links[links >= 0], minlength=len(links)) == 0
    loose = (links < 0) & (previous >= 0) & is_last[previous]
    return np.where(loose & (spots.frame[previous] < spots.frame), previous, links)


def _along_tracks(spots: Spots, own: Rows, key: str) -> tuple[Rows, bool]:
    """Also says whether any track branches."""
    before = _previous(spots, own)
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
        found = link_family(spots.points[rows], spots.frame[rows], spacing)
        before[rows] = np.where(found.before < 0, -1, rows[found.before])
        doubtful += found.doubtful
    if doubtful:
        warn(
            f"{spots.table.name}: its tracks branch, and {doubtful} of the links between nearest "
            "spots are doubtful. Give the tool's table of edges as edges= (--edges)"
        )
    return before, True


def _mothers(
    spots: Spots, ids: Column, own: Rows, edges: Edges | None
) -> tuple[Int[np.ndarray, " tracks"], str]:
    """For each of the file's tracks, by whatever names them."""
    table = spots.table
    mothers = np.full(len(ids), -1)
    if edges is not None:
        sources, targets = (keys_of(edges.table, end) for end in ("source", "target"))
        daughters = places_in(ids, targets)
        if len(daughters) and (daughters < 0).all():
            raise TableError(f"{table.name}: none of its tracks is named by {edges.table.name}")
        named = places_in(ids, _without_none(sources, targets) if edges.of_tracks else sources)
        mothers[daughters[daughters >= 0]] = named[daughters >= 0]
        return mothers, edges.table.name
    for key in ("parent_track", "parent"):
        if key in table.columns and table.origin.tool is not tools.STARRYNITE:
            named = places_in(ids, _without_none(keys_of(table, key), ids[own]))
            np.maximum.at(mothers, own, named)
            if (mothers >= 0).any():
                return mothers, repr(table.header(key))
    names = ids
    if ids.dtype != object and "name" in table.columns and table.holds_text("name"):
        names = table.columns["name"][np.unique(own, return_index=True)[1]]
    return _by_names(names, spots, own), "names"


def _by_names(names: Column, spots: Spots, own: Rows) -> Int[np.ndarray, " tracks"]:
    """A daughter's name is her mother's and one more letter, as in ABa, A1 or 3.2. Since that may
    be chance, the mother must also end just before the daughter begins."""
    if names.dtype != object:
        return np.full(len(names), -1)
    founders = {child: mother for mother, pair in tools.FOUNDERS.items() for child in pair}

    def mother_of(name: str) -> str:
        # The last digit of a number, as in cell12, is not a generation.
        found = re.fullmatch(r"(.+?)(?:[._-]\w|[^\W\d_]|(?<!\d)\d)", name)
        return founders.get(name) or (found[1] if found else "")

    mothers = places_in(names, np.array([mother_of(name) for name in names], object))
    first = np.full(len(names), len(spots.numbers))
    last = np.zeros(len(names), int)
    np.minimum.at(first, own, spots.frame)
    np.maximum.at(last, own, spots.frame)
    waited = first - last[mothers]
    return np.where((waited > 0) & (waited <= 3), mothers, -1)


def _from_mothers(
    before: Rows, spots: Spots, own: Rows, mothers: Int[np.ndarray, " tracks"]
) -> Rows:
    """Links each daughter's first spot to her mother's last one before it."""
    frames = len(spots.numbers)
    codes = own * frames + spots.frame
    order = np.argsort(codes, kind="stable")
    before = before.copy()
    firsts = np.flatnonzero(before < 0)
    ancestors = mothers[own[firsts]]
    # A mother that was born since the last frame herself has no spot yet, so hers stands in.
    for _ in range(8):
        firsts, ancestors = firsts[ancestors >= 0], ancestors[ancestors >= 0]
        place = np.searchsorted(codes[order], ancestors * frames + spots.frame[firsts]) - 1
        found = (place >= 0) & (own[order[place]] == ancestors)
        before[firsts[found]] = order[place[found]]
        ancestors = np.where(found, -1, mothers[ancestors])
    return before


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
