"""Cells from a user's table."""

import math
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._core.cells import DEFAULT_RADIUS, Cells
from .._core.checks import require, warn
from .._core.spacing import disagreement, typical_spacing
from .table import MISSING, Table, read_table
from .text_rows import TableError, is_number

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def read_cells(
    path: Any,
    *,
    radius: float | str | None = None,
    frame: float | None = None,
    dimension: int | None = None,
    scale: float | Sequence[float] = 1.0,
    columns: str | Sequence[str] | Mapping[str, str] | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Cells:
    """Reads positions, and any sizes, types and ids, from a table file, array or data frame.

    The file's ids are kept as `state["file_id"]` and `state["track"]`, if they are whole numbers.

    Args:
        radius: a number, or "auto" for half the typical spacing. It replaces the file's sizes, or
            fills the gaps if only some rows have one.
        frame: which frame to read, if there are several.
        dimension: 2 drops a constant z, and 3 keeps a z that PhysiCell or TrackMate left at 0.
        scale: a factor on the coordinates, or one for each of x, y and z, such as the voxel size.
        columns: what each column is, as "x,y,z,ignore,radius", or header names, as {"x": "cx"}.
        delimiter, decimal, encoding, sheet: for files where these cannot be told.
    """
    table = read_table(path, columns, delimiter, decimal, encoding, sheet)
    frames = frames_of(table)
    found = np.unique(frames) if frames is not None else np.zeros(0)
    if frame is None and len(found) > 1 or frame is not None and frame not in found:
        held = (
            f"{len(found)} frames, from {found[0]:g} to {found[-1]:g}"
            if len(found)
            else "no frame column"
        )
        missing = "" if frame is None else f"frame {frame:g} is not there: "
        raise TableError(
            f"{table.name}: {missing}it has {held}. Choose one with frame= (--frame), or use "
            "read_tracks"
        )
    if frame is not None:
        table = table.select(np.asarray(frames == frame))
    positions = positions_of(table, dimension, scale)
    state = {
        name: whole_numbers(table, column)
        for name, column in (("file_id", "id"), ("track", "track"))
    }
    return Cells(
        positions,
        radii_of(table, positions, radius, scale),
        types_of(table),
        fixed_of(table),
        state={name: values for name, values in state.items() if values is not None},
    )


def _complete(table: Table, name: str) -> np.ndarray:
    for row in np.flatnonzero(~np.isfinite(table.columns[name]))[:1]:
        raise table.fail(row, f"has no finite value for {name}. Mend or remove the line")
    return table.columns[name]


def frames_of(table: Table) -> np.ndarray | None:
    return next(
        (_complete(table, name) for name in ("frame", "time") if name in table.columns), None
    )


def positions_of(table: Table, dimension: int | None, scale: Any) -> np.ndarray:
    if not len(table.lines):
        raise TableError(f"{table.name}: it has a header but no cells")
    positions = np.stack([_complete(table, axis) for axis in "xyz" if axis in table.columns], 1)
    scale = np.atleast_1d(np.array(scale, float))
    if len(scale) not in (1, positions.shape[1]) or not (scale > 0).all():
        raise ValueError(f"scale must be one positive number or {positions.shape[1]}, got {scale}")
    positions = positions * scale
    if dimension is None:
        return positions[:, :2] if table.pads_z and not positions[:, 2:].any() else positions
    if dimension not in (1, 2, 3):
        raise ValueError(f"dimension must be 1, 2 or 3, got {dimension}")
    if np.ptp(positions[:, dimension:], axis=0).any():
        raise TableError(
            f"{table.name}: the cells vary in more than dimension={dimension} coordinates"
        )
    return np.pad(positions[:, :dimension], ((0, 0), (0, max(dimension - positions.shape[1], 0))))


def radii_of(table: Table, positions: np.ndarray, given: Any, scale: Any) -> Any:
    own = _file_radii(table, positions.shape[1])
    if own is not None and np.any(np.array(scale) != 1):
        if given is None and np.ptp(scale):
            raise TableError(
                f"{table.name}: its sizes have no clear unit under an uneven scale. Give radius="
            )
        own = own * np.mean(scale)
    spacing = typical_spacing(positions)
    if isinstance(given, str):
        if given != "auto" or not spacing:
            raise ValueError(
                f'radius must be a number, or "auto" for two or more separate cells, got {given!r}'
            )
        given = spacing / 2
    elif given is not None:
        require("radius", given, above=0)
    if own is not None and np.isnan(own).any():
        if given is None:
            raise table.fail(
                np.argmax(np.isnan(own)),
                "has no size, unlike other rows. Give radius= (--radius) for such rows",
            )
        radius: Any = np.where(np.isnan(own), given, own)
    else:
        radius = given if given is not None else own if own is not None else DEFAULT_RADIUS
    assumed = given is None and own is None
    if spacing and (message := disagreement(spacing, float(np.median(radius)), assumed)):
        warn(f'{table.name}: {message}, or "auto" for {spacing / 2:.3g}')
    # An array, so that `simulate` does not take it for the default and warn again.
    return np.asarray(radius)


def _file_radii(table: Table, d: int) -> np.ndarray | None:
    def of_ball(volume: np.ndarray) -> np.ndarray:
        return np.cbrt(volume * 3 / (4 * math.pi))

    conversions: dict[str, Any] = {
        "radius": lambda r: r,
        "diameter": lambda r: r / 2,
        "volume": of_ball,
    }
    # scikit-image calls a volume an area too.
    conversions["area"] = of_ball if d == 3 else lambda area: np.sqrt(area / math.pi)
    for name, to_radius in conversions.items():
        sizes = table.columns.get(name)
        if sizes is not None and not np.isnan(sizes).all():
            for row in np.flatnonzero((sizes <= 0) | np.isinf(sizes))[:1]:
                raise table.fail(row, f"has the {name} {sizes[row]:g}, which must be positive")
            return to_radius(sizes)
    return None


def whole_numbers(table: Table, name: str, limit: int = 2**31) -> np.ndarray | None:
    """With -1 where a value is missing; None if any other is not a whole number."""
    if name not in table.columns:
        return None
    try:
        values = table.columns[name].astype(float)
    except ValueError:
        try:
            values = np.array(
                [
                    -1 if v.lower() in MISSING else float(v.replace(",", "."))
                    for v in table.columns[name]
                ]
            )
        except ValueError:
            return None
    return (
        values.astype(np.int64)
        if ((values == np.round(values)) & (abs(values) < limit)).all()
        else None
    )


def types_of(table: Table) -> Any:
    names = table.columns.get("type")
    if names is None or not any(names):
        return 0
    for row in np.flatnonzero(names == "")[:1]:
        raise table.fail(row, "has no type, unlike other rows")
    distinct = dict.fromkeys(names)
    if all(map(is_number, distinct)):
        numbers = whole_numbers(table, "type")
        if numbers is not None and (numbers >= 0).all():
            return numbers
    for name in distinct:
        if any("\udc80" <= letter <= "\udcff" for letter in name):
            shown = name.encode(errors="surrogateescape")
            raise table.fail(
                np.argmax(names == name),
                f"has the type {shown!r}, which is not UTF-8. Give encoding=, for instance "
                "'cp1252'",
            )
    _point_out_lookalikes(table, distinct)
    # An apostrophe is how a table keeps a spreadsheet from running a name as a formula.
    plain = {
        n: n[1:] if n[0] == "'" and (n[1:].startswith(FORMULA_STARTS) or is_number(n[1:])) else n
        for n in distinct
    }
    return np.array([plain[name] for name in names], object)


def _point_out_lookalikes(table: Table, names: Iterable[str]) -> None:
    seen: dict[str, str] = {}
    for name in names:
        look = " ".join(unicodedata.normalize("NFKC", name).casefold().split()).rstrip(".")
        if seen.setdefault(look, name) != name:
            warn(
                f"{table.name}: {seen[look]!a} and {name!a} look alike, but are read as two types. "
                "If they are one, spell them the same"
            )
            return


def fixed_of(table: Table) -> Any:
    words = (
        {"": False}
        | dict.fromkeys(("0", "0.0", "false", "no"), False)
        | dict.fromkeys(("1", "1.0", "true", "yes"), True)
    )
    flags = [words.get(word.lower()) for word in table.columns.get("fixed", ())]
    if None in flags:
        raise table.fail(flags.index(None), "must say true or false, or 1 or 0, for fixed")
    return np.array(flags) if flags else False
