"""GEFF: a graph of spots in a Zarr folder (liveimagetrackingtools.org/geff)."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from ..._core.checks import warn
from .. import tools
from ..array_columns import ArrayColumns, edge_table
from ..geometry import TO_RADIUS
from ..headers import matches, plain
from ..table import Column
from ..text_rows import TableError, library, require_few_rows
from ..units import MICROMETRES, SECONDS, length_in

Axis: TypeAlias = Mapping[str, Any]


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
    ids = group["nodes/ids"][:]
    properties = {
        name: _values(entry)
        for name, entry in group["nodes/props"].groups()
        if entry["values"].ndim == 1 and "data" not in entry
    }
    axes = about.get("axes") or []
    stored = [properties.pop(axis["name"]) for axis in axes]
    matrix = _transformation(axes, about.get("affine"))
    physical = matrix[:-1] @ np.array([*stored, np.ones(len(ids))], float)
    roles = _roles(axes, folder)
    columns: dict[str, Column] = {"id": ids} | {role: physical[k] for role, k in roles.items()}
    units = {role: _unit(axes[k], matrix[k, k]) for role, k in roles.items()}
    if "time" in roles and _counts_frames(stored[roles["time"]], axes[roles["time"]]):
        columns["frame"] = stored[roles["time"]]
    properties |= {a["name"]: physical[k] for k, a in enumerate(axes) if k not in roles.values()}
    if sphere := about.get("sphere"):
        columns["radius"] = properties.pop(sphere)
    if tracklet := (about.get("track_node_props") or {}).get("tracklet"):
        columns["track_id"] = properties.pop(tracklet)
    # The declared properties stand for their meaning, so others of a like name are left out.
    taken = [p for name in columns for p in tools.COMMON.get(name.removesuffix("_id"), ())]
    columns |= {name: v for name, v in properties.items() if not matches(taken, plain(name))}
    space = [k for role, k in roles.items() if role != "time"]
    _scale_sizes(columns, matrix[np.ix_(space, space)], [units.get(a, "") for a in "xyz"], folder)
    edges = edge_table(*group["edges/ids"][:].reshape(-1, 2).T)
    return ArrayColumns(list(columns), list(columns.values()), True, tools.GEFF, units, edges)


def _values(entry: Any) -> Column:
    values = np.asarray(entry["values"][:])
    if values.dtype.kind not in "biuf":
        values = values.astype(object)
    if "missing" in entry and (missing := entry["missing"][:]).any():
        return np.where(missing, np.nan, values)
    return values


def _transformation(axes: Sequence[Axis], affine: Any) -> Float[np.ndarray, "n n"]:
    """The homogeneous matrix from stored to physical coordinates, in the order of the axes."""
    matrix = np.diag([float(axis.get("scale") or 1) for axis in axes] + [1])
    matrix[:-1, -1] = [float(axis.get("offset") or 0) for axis in axes]
    if affine is None:
        return matrix
    # Before version 1, a graph had an affine in place of the axes' scales and offsets.
    given = np.array(affine["matrix"] if isinstance(affine, Mapping) else affine, float)
    if given.shape != matrix.shape:
        raise TableError(f"its affine has the shape {given.shape}, but it has {len(axes)} axes")
    return given @ matrix


def _roles(axes: Sequence[Axis], folder: Path) -> dict[str, int]:
    """Which of the axes is "x", "y", "z" and "time"."""
    types = [axis.get("type") or _implied_type(axis) for axis in axes]
    if "time" in types:
        types = [kind or "space" for kind in types]
    elif unknown := [axis["name"] for axis, kind in zip(axes, types, strict=True) if not kind]:
        warn(f"{folder}: the axes {unknown} may be space or time. Name them with columns=")
    space = [k for k, kind in enumerate(types) if kind == "space"]
    if len(space) > 3 or types.count("time") > 1:
        names = [axis["name"] for axis in axes]
        raise TableError(f"its axes {names} are more than time, z, y and x. Give each its type")
    # Where names do not tell, the order is an image's, which ends in x.
    roles = "xyz"[: len(space)]
    named = {a: k for a in roles for k in space if matches(tools.COMMON[a], plain(axes[k]["name"]))}
    others = (k for k in reversed(space) if k not in named.values())
    found = {role: named[role] if role in named else next(others) for role in roles}
    return found | ({"time": types.index("time")} if "time" in types else {})


def _implied_type(axis: Axis) -> str | None:
    """An axis's type is optional. Its unit or its name mostly tells."""
    unit = str(axis.get("scaled_unit") or axis.get("unit") or "")
    name = plain(axis["name"])
    if unit in (*SECONDS, "frame") or matches(tools.COMMON["time"] + tools.COMMON["frame"], name):
        return "time"
    if length_in(unit) or any(matches(tools.COMMON[a], name) for a in "xyz"):
        return "space"
    return "channel" if name in ("c", "ch", "channel") else None


def _unit(axis: Axis, factor: float) -> str:
    """That of the physical coordinate, which is `factor` times the stored one."""
    if axis.get("scale") and (axis.get("scaled_unit") or factor != 1):
        return axis.get("scaled_unit") or ""
    unit = axis.get("unit") or ""
    return "" if unit in ("pixel", "frame") and factor != 1 else unit


def _counts_frames(stored: Column, axis: Axis) -> bool:
    """Whole numbers such as 0, 30, 60 are times."""
    steps = np.diff(np.unique(stored))
    return (
        axis.get("unit") == "frame" or stored.dtype.kind in "iu" and (1 in steps or not len(steps))
    )


def _scale_sizes(
    columns: dict[str, Column], linear: Float[np.ndarray, "d d"], units: list[str], folder: Path
) -> None:
    """A sphere's radius is in the stored coordinates. The unit of any other size is not known."""
    stretches = np.linalg.svdvals(linear)
    is_one_unit = len({MICROMETRES.get(unit, unit) for unit in units if unit}) < 2
    if is_one_unit and np.allclose(stretches, 1):
        return
    is_even = is_one_unit and np.allclose(stretches / stretches[0], 1)
    sizes = [pattern for name in TO_RADIUS for pattern in tools.COMMON[name]]
    for name in [name for name in columns if matches(sizes, plain(name))]:
        if name == "radius" and is_even:
            columns[name] = columns[name] * stretches[0]
        else:
            del columns[name]
            warn(
                f"{folder}: its axes are scaled or differ in unit, so {name!r} has no clear unit "
                "and is left out"
            )
