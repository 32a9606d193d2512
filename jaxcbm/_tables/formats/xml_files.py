"""The XML files of TrackMate and MaMuT, and of PhysiCell's output."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from .. import tools
from ..array_columns import ArrayColumns, edge_table
from ..table import Column
from ..text_rows import TableError, as_table_error
from .physicell import XML_ERRORS, columns_of_snapshot


def columns_of_xml(path: Path) -> ArrayColumns:
    with as_table_error("it is broken XML, or a web page", *XML_ERRORS):
        root = ElementTree.parse(path).getroot()
    tag = root.tag.rpartition("}")[2]
    if tag == "TrackMate":
        return _session(root)
    if tag == "Tracks" and root.find("particle") is not None:
        return _simple_tracks(root)
    if tag == "MultiCellDS":
        return columns_of_snapshot(root, path.parent)
    remedy = {
        "VTKFile": "Of Chaste's output, give results.viznodes or loggedcell.dat",
        "PhysiCell_settings": "Run it as a scenario, or give its file of first cells or an output",
    }.get(tag, "Export its cells as CSV")
    raise TableError(
        f"it is XML of the kind <{tag}>, not TrackMate's or PhysiCell's output. {remedy}"
    )


def _session(root: ElementTree.Element) -> ArrayColumns:
    """The file keeps the spots and tracks that the user filtered out. They are no cells."""
    model = root.find("Model")
    if model is None:
        raise TableError("it is a TrackMate file without a model, so it holds no spots")
    # This lists the tracks that have passed the filters.
    kept = model.find("FilteredTracks")
    shown = None if kept is None else {entry.get("TRACK_ID") for entry in kept}
    track_of = {}
    edges = []
    hidden: set[str] = set()
    for track in model.iterfind("AllTracks/Track"):
        for edge in track.iterfind("Edge"):
            ends = (edge.get("SPOT_SOURCE_ID", ""), edge.get("SPOT_TARGET_ID", ""))
            if shown is None or track.get("TRACK_ID") in shown:
                edges.append(ends)
                track_of.update(dict.fromkeys(ends, track.get("TRACK_ID", "")))
            else:
                hidden.update(ends)
    spots = [
        {"FRAME": frame.get("frame", "")}
        | spot.attrib
        | {"TRACK_ID": track_of.get(spot.get("ID", ""), "")}
        for frame in model.iterfind("AllSpots/SpotsInFrame")
        for spot in frame.iterfind("Spot")
        if spot.get("VISIBILITY") not in ("0", "0.0") and spot.get("ID") not in hidden
    ]
    if not spots and model.find("AllSpots/SpotsInFrame/Spot") is not None:
        raise TableError("all its spots or tracks were filtered out in TrackMate")
    units = {"x": model.get("spatialunits", ""), "time": model.get("timeunits", "")}
    ends_of_edges = np.array(edges, object).reshape(-1, 2)
    return _of_records(spots)._replace(units=units, edges=edge_table(*ends_of_edges.T))


def _simple_tracks(root: ElementTree.Element) -> ArrayColumns:
    """What "Export tracks to XML file" writes. Its t counts frames."""
    spots = [
        {"track": str(k), "frame": spot.get("t", "")} | {a: spot.get(a, "0") for a in "xyz"}
        for k, particle in enumerate(root.iterfind("particle"))
        for spot in particle.iterfind("detection")
    ]
    if interval := root.get("frameInterval"):
        for spot in spots:
            spot["time"] = str(float(spot["frame"]) * float(interval))
    units = {"x": root.get("spaceUnits", ""), "time": root.get("timeUnits", "")}
    return _of_records(spots)._replace(units=units)


def _of_records(records: list[dict[str, str]]) -> ArrayColumns:
    if not records:
        raise TableError("it holds no spots")
    names = list(dict.fromkeys(name for record in records for name in record))
    arrays = [_column(records, name) for name in names]
    return ArrayColumns(names, arrays, has_blanks=True, tool=tools.TRACKMATE)


def _column(records: Iterable[Mapping[str, str]], name: str) -> Column:
    words = [record.get(name, "") for record in records]
    try:
        return np.array([float(word or "nan") for word in words])
    except ValueError:
        return np.array(words, object)
