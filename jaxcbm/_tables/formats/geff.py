"""GEFF: a graph of spots in a Zarr folder (liveimagetrackingtools.org/geff)."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from ..._core.checks import warn
from .. import tools
from ..array_columns import ArrayColumns, edge_table
from ..headers import matches, plain
from ..table import Column
from ..text_rows import TableError, require_few_rows
from .kinds import library


def is_zarr(folder: Path) -> bool:
    return any((folder / name).is_file() for name in (".zgroup", ".zarray", "zarr.json"))


def columns_of_geff(folder: Path) -> ArrayColumns:
    zarr = library("zarr", "GEFF")
    try:
        group = zarr.open(folder, mode="r")
        if "geff" in group.attrs:
            return _graph(group, folder)
    except TableError:
        raise
    except (KeyError, ValueError, TypeError, AttributeError, RuntimeError) as error:
        raise TableError(f"it is not a readable GEFF graph: {error!r}") from error
    inner = [path.name for path in sorted(folder.glob("*.geff"))]
    remedy = f"Give {inner[0]} within it" if inner else "Give the graph's folder, or a table"
    raise TableError(f"it is a Zarr folder, but no GEFF graph. {remedy}")


def _graph(group: Any, folder: Path) -> ArrayColumns:
    about = group.attrs["geff"]
    for part in ("nodes", "edges"):
        require_few_rows(group[f"{part}/ids"].shape[0])
    properties = {
        name: _values(entry)
        for name, entry in group["nodes/props"].groups()
        if entry["values"].ndim == 1 and "data" not in entry
    }
    axes = about.get("axes") or []
    space = _spatial([axis for axis in axes if axis.get("type") == "space"])
    columns: dict[str, Column] = {"id": group["nodes/ids"][:]}
    units = {}
    for name, axis in space.items():
        columns[name] = _scaled(properties.pop(axis["name"]), axis)
        units[name] = _unit(axis)
    for axis in (axis for axis in axes if axis.get("type") == "time"):
        raw = properties.pop(axis["name"])
        columns["time"] = _scaled(raw, axis)
        units["time"] = _unit(axis)
        if axis.get("unit") == "frame" or raw.dtype.kind in "iu":
            columns["frame"] = raw
    if sphere := about.get("sphere"):
        columns["radius"] = properties.pop(sphere)
    if tracklet := (about.get("track_node_props") or {}).get("tracklet"):
        columns["track_id"] = properties.pop(tracklet)
    # The declared properties stand for their meaning, so others of a like name are left out.
    taken = [p for name in columns for p in tools.COMMON.get(name.removesuffix("_id"), ())]
    columns |= {name: v for name, v in properties.items() if not matches(taken, plain(name))}
    _scale_sizes(columns, {axis.get("scale") or 1 for axis in space.values()}, folder)
    edges = edge_table(*group["edges/ids"][:].reshape(-1, 2).T)
    return ArrayColumns(list(columns), list(columns.values()), True, tools.GEFF, units, edges)


def _values(entry: Any) -> Column:
    values = np.asarray(entry["values"][:])
    if values.dtype.kind not in "biuf":
        values = values.astype(object)
    if "missing" in entry and (missing := entry["missing"][:]).any():
        return np.where(missing, np.nan, values)
    return values


def _spatial(axes: list[Mapping[str, Any]]) -> dict[str, Mapping[str, Any]]:
    """By their names if those tell, and else in an image's order, which ends in x."""
    named = {a: x for a in "xyz" for x in axes if matches(tools.COMMON[a], plain(x["name"]))}
    return named if len(named) == len(axes) else dict(zip("xyz", reversed(axes), strict=False))


def _scaled(values: Column, axis: Mapping[str, Any]) -> Column:
    return values * float(axis.get("scale") or 1) + float(axis.get("offset") or 0)


def _unit(axis: Mapping[str, Any]) -> str:
    return axis.get("scaled_unit" if axis.get("scale") else "unit") or ""


def _scale_sizes(columns: dict[str, Column], scales: set[float], folder: Path) -> None:
    """A sphere's radius is in the stored coordinates. The unit of any other size is not known."""
    if scales <= {1}:
        return
    sizes = [p for name in ("radius", "diameter", "area", "volume") for p in tools.COMMON[name]]
    for name in [name for name in columns if matches(sizes, plain(name))]:
        if name == "radius" and len(scales) == 1:
            columns[name] = columns[name] * float(*scales)
        else:
            del columns[name]
            warn(f"{folder}: its axes are scaled, so {name!r} has no clear unit and is left out")
