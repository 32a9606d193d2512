"""Each track's mother, where a file names her track, or the tracks' names tell."""

import re

import numpy as np
from jaxtyping import Int

from . import tools
from .branches import Rows
from .edges import joins_tracks
from .labels import keys_of, places_in
from .spots import Spots, without_none
from .table import Column, Table
from .text_rows import TableError


def mothers_of(
    spots: Spots, ids: Column, own: Rows, edges: Table | None
) -> tuple[Int[np.ndarray, " tracks"], str]:
    """For each of the file's tracks, by whatever names them."""
    table = spots.table
    mothers = np.full(len(ids), -1)
    if edges is not None:
        sources, targets = (keys_of(edges, end) for end in ("source", "target"))
        daughters = places_in(ids, targets)
        if len(daughters) and (daughters < 0).all():
            raise TableError(f"{table.name}: none of its tracks is named by {edges.name}")
        named = places_in(ids, without_none(sources, targets) if joins_tracks(edges) else sources)
        mothers[daughters[daughters >= 0]] = named[daughters >= 0]
        return mothers, edges.name
    for key in ("parent_track", "parent"):
        if key in table.columns and table.origin.tool is not tools.STARRYNITE:
            named = places_in(ids, without_none(keys_of(table, key), ids[own]))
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


def linked_to_mothers(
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
