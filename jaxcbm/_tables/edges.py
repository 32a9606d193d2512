"""Tables of links: between spots, or between mothers' and daughters' tracks."""

from . import tools
from .headerless import is_lineage
from .headers import Columns, Wishes, first_found, from_header, matches, plain
from .sources import Source, read_laid_out
from .table import Origin, Table
from .table_layout import TableLayout, is_data, possible_headers, rough_values, trimmed
from .text_rows import Row, TableError, is_number


def read_edges(source: Source, named: bool = False) -> Table:
    """With the columns "source" and "target". Unless the table must be `named` as one of links, two
    bare columns will do."""
    return read_laid_out(source, lambda head, _: _layout(head, named))


def joins_tracks(edges: Table) -> bool:
    """Whether the ends are known to be tracks, and not spots."""
    return matches(tools.TRACK_EDGE_NAMES["target"], plain(edges.header("target")))


def _layout(head: list[Row], named: bool) -> TableLayout:
    for header in possible_headers(head):
        names = dict(enumerate(map(plain, header.names)))
        # Spots may have parents too, and a broken table of those must not pass for one of links.
        if named and from_header(header.names, Wishes()) is not None:
            raise TableError("it has positions")
        for ends in (tools.EDGE_NAMES, tools.TRACK_EDGE_NAMES):
            found = {end: first_found(patterns, names) for end, patterns in ends.items()}
            if all(len(places) == 1 for places in found.values()):
                place = {end: places[0] for end, places in found.items()}
                origin = Origin(headers={end: header.names[k] for end, k in place.items()})
                return TableLayout(Columns(place, origin), header.data, len(header.names))
    rows = [row for row in head if is_data(row[1])]
    if rows and is_number(rows[0][1][0]):
        width = len(trimmed(rows[0][1]))
        if is_lineage(rough_values(rows, width)):
            origin = Origin(headers={"target": "track"})
            return TableLayout(Columns({"target": 0, "source": 3}, origin), rows, width)
        if width == 2 and not named:
            return TableLayout(Columns({"source": 0, "target": 1}), rows, width)
    raise TableError(
        "it is no table of edges, with the columns source and target, or track_id and parent_id"
    )
