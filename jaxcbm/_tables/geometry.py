"""Positions, polarities and radii from a table's columns."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from .._core.checks import require, suggestion, warn
from .._core.population.cells import DEFAULT_RADIUS
from .._core.population.polarity import POLARITY
from .._core.population.spacing import disagreement, typical_spacing
from .._core.units import Units
from . import tools
from .table import VOXEL, Column, Table, key_for
from .text_rows import TableError
from .tools import Flat
from .units import LENGTHS, MICROMETRES, TIMES, length_in, unit_in

Points: TypeAlias = Float[np.ndarray, "rows d"]
Scale: TypeAlias = float | Sequence[float]
POLARITY_COLUMNS = [f"{POLARITY}_{axis}" for axis in "xyz"]


def complete(table: Table, name: str) -> Float[np.ndarray, " rows"]:
    for row in np.flatnonzero(~np.isfinite(table.columns[name]))[:1]:
        raise table.fail(row, f"has no finite value for {name}. Mend or remove the line")
    return table.columns[name]


def axes_of(table: Table) -> list[str]:
    return [axis for axis in "xyz" if axis in table.columns]


def positions_of(table: Table, dimension: int | None, scale: Scale) -> Points:
    if not len(table.lines):
        raise TableError(f"{table.name}: it has a header but no cells")
    positions = np.stack([complete(table, axis) for axis in axes_of(table)], 1)
    if dimension not in (None, 1, 2, 3):
        raise ValueError(f"dimension must be 1, 2 or 3, got {dimension}")
    d = dimension or (2 if _is_padded(table, positions) else positions.shape[1])
    if np.ptp(positions[:, d:], axis=0).any():
        raise TableError(f"{table.name}: the cells vary in more than dimension={d} coordinates")
    factors = np.atleast_1d(np.array(scale, float))
    if (
        len(factors) not in (1, min(d, positions.shape[1]), positions.shape[1])
        or not (factors > 0).all()
    ):
        raise ValueError(
            f"scale must be one positive number or {positions.shape[1]}, got {factors}"
        )
    _point_out_planes(table, positions)
    stored = min(d, positions.shape[1])
    positions = positions[:, :stored] * _factors(table, stored, scale)
    return np.pad(positions, ((0, 0), (0, d - stored)))


def _factors(table: Table, d: int, scale: Scale) -> Float[np.ndarray, "*rows d"]:
    """The length of a unit of each of the first `d` coordinates.

    A `scale` for each axis replaces what the file says. A single one is that of x, and the other
    axes keep the file's proportions.
    """
    given = np.array(scale, float).ravel()
    if len(given) > 1:
        return given[:d]
    voxel = _voxel(table, d)
    if voxel is None:
        return given * _in_unit_of_x(table, axes_of(table)[:d])
    for row, k in np.argwhere(np.isnan(voxel))[:1]:
        raise TableError(
            f"{table.file_of(row)}: it lacks the size of a voxel along {'xyz'[k]}, while others "
            "are given. Give scale= (--scale) with a size for each axis"
        )
    return voxel if given[0] == 1 else given * voxel / voxel[:, :1]


def _voxel(table: Table, d: int) -> Points | None:
    """None unless the table is that of a calibrated image."""
    unknown = np.full(len(table.lines), np.nan)
    sizes = [table.columns.get(key_for(VOXEL, axis), unknown) for axis in axes_of(table)[:d]]
    return None if np.isnan(sizes).all() else np.stack(sizes, 1)


def _in_unit_of_x(table: Table, axes: list[str]) -> Float[np.ndarray, " d"]:
    """An axis that names no unit is taken to have that of the others."""
    units = {axis: length_in(table.origin.units.get(axis) or table.header(axis)) for axis in axes}
    named = {axis: unit for axis, unit in units.items() if unit}
    if len(set(named.values())) < 2:
        return np.ones(len(axes))
    if "pixels" in named.values():
        listed = ", ".join(f"{axis} in {unit}" for axis, unit in named.items())
        raise TableError(
            f"{table.name}: it has {listed}. Give scale= (--scale) with a factor for each axis"
        )
    first = next(iter(named.values()))
    return np.array([MICROMETRES[named.get(axis, first)] / MICROMETRES[first] for axis in axes])


def _is_padded(table: Table, positions: Points) -> bool:
    if positions.shape[1] < 3 or table.origin.flat == Flat.NEVER:
        return False
    z = positions[:, 2]
    return not (z.any() if table.origin.flat == Flat.IF_ZERO else np.ptp(z))


def _point_out_planes(table: Table, positions: Points) -> None:
    """A movie's points have the same header as a stack's, whose first axis may be whole too."""
    if table.origin.tool.array_axes and positions.shape[1] == 3 and "frame" not in table.columns:
        z = positions[:, 2]
        is_clicked = table.origin.tool is tools.NAPARI
        if (is_clicked or len(z) > 3 and (positions % 1).any()) and np.ptp(z) and not (z % 1).any():
            name = table.header("z")
            warn(
                f"{table.name}: {name!r} is taken for z. If it counts the frames of a movie, give "
                f"columns={{'frame': {name!r}}} (--columns frame={name})"
            )


def stands_up(table: Table) -> bool:
    """Whether a polarity leaves the plane, so that even a flat sheet of cells is in 3D."""
    if not all(name in table.columns for name in POLARITY_COLUMNS):
        return False
    vectors = _polarities(table)
    return bool(np.isfinite(vectors).all() and vectors[:, 2].any())


def _polarities(table: Table) -> Points:
    zeros = np.zeros(len(table.lines))
    return np.stack([table.columns.get(name, zeros) for name in POLARITY_COLUMNS], 1)


def polarities_of(table: Table, d: int) -> dict[str, Points]:
    """As they are in the file. Most models need none, so ones that are incomplete only warn."""
    if not any(name in table.columns for name in POLARITY_COLUMNS):
        return {}
    needed = POLARITY_COLUMNS[: max(min(d, len(axes_of(table))), 2)]
    vectors = _polarities(table)
    if missing := [name for name in needed if name not in table.columns]:
        cause = f"it has no column for {missing[0]}. Name all with columns="
    elif not np.isfinite(vectors[:, :d]).all():
        cause = f"{np.count_nonzero(~np.isfinite(vectors[:, :d]).all(1))} of its rows lack a value"
    elif np.nan_to_num(vectors[:, d:]).any():
        cause = f"they have more than dimension={d} components"
    else:
        return {POLARITY: vectors[:, :d]}
    warn(f"{table.name}: its polarities are left out, since {cause}")
    return {}


def radii_of(
    table: Table, positions: Points, given: float | str | Column | None, scale: Scale
) -> Float[np.ndarray, "*rows"]:
    """One radius for all cells, or one for each. A `given` column never replaces the file's."""
    own = file_radii(table, positions.shape[1], scale, given is None)
    spacing = typical_spacing(positions)
    if isinstance(given, str):
        if given != "auto" or not spacing:
            raise ValueError(
                f'radius must be a number, or "auto" for two or more separate cells, got {given!r}'
            )
        given = spacing / 2
    elif given is not None and not np.ndim(given):
        require("radius", given, above=0)
    if own is not None and (np.isnan(own).any() or isinstance(given, np.ndarray) and given.ndim):
        if given is None:
            raise table.fail(
                np.argmax(np.isnan(own)),
                "has no size, unlike other rows. Give radius= (--radius) for such rows",
            )
        radius = np.where(np.isnan(own), given, own)
    elif given is not None:
        radius = np.asarray(given)
    else:
        radius = np.asarray(DEFAULT_RADIUS) if own is None else own
    assumed = given is None and own is None
    if spacing and (message := disagreement(spacing, float(np.median(radius)), assumed)):
        warn(f'{table.name}: {message}, or "auto" for {spacing / 2:.3g}')
    # An array, so that `simulate` does not take it for the default and warn again.
    return radius


def radii_by_type(radii: Mapping[str, float], types: Column) -> Column:
    """For each of these names or numbers of types. The key "*" stands for all others."""
    known = {str(name): radius for name, radius in radii.items()}
    kinds, rows = np.unique(types.astype(str), return_inverse=True)
    own = [known.get(kind, known.get("*")) for kind in kinds.tolist()]
    for kind, radius in zip(kinds.tolist(), own, strict=True):
        if radius is None:
            raise ValueError(
                f"radius has no value for the type {kind!r}. {suggestion(kind, known)}"
            )
        require("radius", radius, above=0)
    return np.array(own, float)[rows]


def _of_ball(volume: Column) -> Column:
    return np.cbrt(volume * 3 / (4 * math.pi))


def _of_disc(area: Column) -> Column:
    return np.sqrt(area / math.pi)


# The first that a table has gives the radii.
TO_RADIUS: dict[str, Callable[[Column], Column]] = {
    "radius": lambda radius: radius,
    "diameter": lambda diameter: diameter / 2,
    "volume": _of_ball,
    "size": _of_ball,  # in 2D, a disc's
    "area": _of_disc,
    "surface": lambda surface: _of_disc(surface / 4),
}


def size_column(table: Table) -> str | None:
    """Points that were clicked have the size 0, which is none."""
    held = (name for name in TO_RADIUS if name in table.columns)
    return next((name for name in held if np.nan_to_num(table.columns[name]).any()), None)


def file_radii(
    table: Table, d: int, scale: Scale, needed: bool
) -> Float[np.ndarray, " rows"] | None:
    """With NaN where a row has no size. Doubts are only raised if the radii are `needed`."""
    if (name := size_column(table)) is None:
        return None
    sizes = table.columns[name]
    for row in np.flatnonzero((sizes <= 0) | np.isinf(sizes))[:1] if needed else ():
        raise table.fail(row, f"has the {name} {sizes[row]:g}, which must be positive")
    sizes = np.where((sizes <= 0) | np.isinf(sizes), np.inf, sizes)
    stored = min(d, len(axes_of(table)))
    if name == "size":  # a count of pixels, whose own size is that of the coordinates' units
        if needed and _unit(table, "x", LENGTHS) not in ("", "pixels"):
            raise TableError(
                f"{table.name}: {table.header(name)!r} counts pixels, but its positions are in "
                f"{_unit(table, 'x', LENGTHS)}. Give radius=, or choose other columns with columns="
            )
        solid = d == 3 and "z" in table.columns and table.origin.flat != Flat.IF_CONSTANT
        measure = sizes * _factors(table, stored if solid else min(stored, 2), scale).prod(-1)
        return _of_ball(measure) if solid else _of_disc(measure)
    factors = np.resize(np.array(scale, float), stored)
    if needed:
        _require_clear_size(table, name, d, factors)
    return TO_RADIUS[name](sizes) * factors.mean()


def _require_clear_size(table: Table, name: str, d: int, factors: np.ndarray) -> None:
    header = table.header(name)
    if np.ptp(factors):
        raise TableError(
            f"{table.name}: its sizes have no clear unit under an uneven scale. Give radius="
        )
    theirs, ours = (_unit(table, key, LENGTHS) for key in (name, "x"))
    if theirs and ours and theirs != ours:
        raise TableError(
            f"{table.name}: its positions are in {ours}, but {header!r} is in {theirs}. Give "
            "radius=, or choose other columns with columns="
        )
    is_solid = d == 3 and "z" in table.columns and np.ptp(table.columns["z"])
    if name == "area" and is_solid and not table.origin.tool.section_area:
        warn(
            f"{table.name}: {header!r} is taken for the area of a cell's cross-section. If it is "
            f"a volume or a surface, say so, as with columns={{'volume': {header!r}}}"
        )


def _unit(table: Table, key: str, among: dict[str, tuple[str, ...]]) -> str:
    text = table.origin.units.get(key) or table.header(key)
    unit = unit_in(f"in {text}")
    return unit if unit in among else ""


def units_of(table: Table, scale: Scale = 1.0) -> Units:
    """Those that the file names. Under a `scale`, the unit of length is not known."""
    is_calibrated = np.size(scale) == 1 and _voxel(table, 3) is not None
    length = _unit(table, VOXEL if is_calibrated else "x", LENGTHS)
    return Units(length if np.all(np.equal(scale, 1)) else "", _unit(table, "time", TIMES))
