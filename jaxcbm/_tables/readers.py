"""Cells from a user's table."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.cells import DEFAULT_RADIUS, Cells
from .._core.checks import require, warn
from .._core.spacing import disagreement, typical_spacing
from .sources import Source, read_table
from .table import MISSING, Column, Table
from .table_layout import ColumnChoice
from .text_rows import TableError, is_number

FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "'")


def read_cells(
    path: Source,
    *,
    radius: float | str | None = None,
    frame: float | None = None,
    dimension: int | None = None,
    scale: float | Sequence[float] = 1.0,
    columns: ColumnChoice = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Cells:
    """Reads positions, and any sizes, types and ids, from a table file, array or data frame.

    The file's ids are kept as `state["file_id"]` and `state["track"]`, if they are whole numbers.

    Args:
        path: a text, .xlsx or .npy file, an array with a row per cell, or a data frame.
        radius: a length, in the unit of the scaled positions, or "auto" for half the typical
            spacing. It replaces the file's sizes, or fills the gaps if only some rows have one.
        frame: which frame to read, if there are several: its number, or its time in the table's
            unit if the table has no frame column.
        dimension: 2 drops a constant z, and 3 keeps a z that PhysiCell or TrackMate left at 0.
        scale: units of length per unit of the table, such as the voxel size: one factor, or one
            for each of x, y and z.
        columns: what each column is, as "x,y,z,ignore,radius", or header names, as {"x": "cx"}.
        delimiter: the character between fields. By default it is told from the file.
        decimal: "." or ",", the decimal mark of numbers that are text. By default it is told too.
        encoding: of a text file that is neither UTF-8 nor UTF-16, such as "cp1252".
        sheet: the name of a workbook's sheet, if several hold data.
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


def _complete(table: Table, name: str) -> Float[np.ndarray, " rows"]:
    for row in np.flatnonzero(~np.isfinite(table.columns[name]))[:1]:
        raise table.fail(row, f"has no finite value for {name}. Mend or remove the line")
    return table.columns[name]


def frames_of(table: Table) -> Float[np.ndarray, " rows"] | None:
    return next(
        (_complete(table, name) for name in ("frame", "time") if name in table.columns), None
    )


def positions_of(
    table: Table, dimension: int | None, scale: float | Sequence[float]
) -> Float[np.ndarray, "rows d"]:
    if not len(table.lines):
        raise TableError(f"{table.name}: it has a header but no cells")
    positions = np.stack([_complete(table, axis) for axis in "xyz" if axis in table.columns], 1)
    factors = np.atleast_1d(np.array(scale, float))
    if len(factors) not in (1, positions.shape[1]) or not (factors > 0).all():
        raise ValueError(
            f"scale must be one positive number or {positions.shape[1]}, got {factors}"
        )
    positions = positions * factors
    if dimension is None:
        return positions[:, :2] if table.pads_z and not positions[:, 2:].any() else positions
    if dimension not in (1, 2, 3):
        raise ValueError(f"dimension must be 1, 2 or 3, got {dimension}")
    if np.ptp(positions[:, dimension:], axis=0).any():
        raise TableError(
            f"{table.name}: the cells vary in more than dimension={dimension} coordinates"
        )
    return np.pad(positions[:, :dimension], ((0, 0), (0, max(dimension - positions.shape[1], 0))))


def radii_of(
    table: Table,
    positions: Float[np.ndarray, "rows d"],
    given: float | str | None,
    scale: float | Sequence[float],
) -> Float[np.ndarray, "*rows"]:
    """One radius for all cells, or one for each."""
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


def _file_radii(table: Table, d: int) -> Float[np.ndarray, " rows"] | None:
    def of_ball(volume: Column) -> Column:
        return np.cbrt(volume * 3 / (4 * math.pi))

    conversions: dict[str, Callable[[Column], Column]] = {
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


def whole_numbers(table: Table, name: str, limit: int = 2**31) -> Int[np.ndarray, " rows"] | None:
    """With -1 where a value is missing; None if any other is not a whole number."""
    if name not in table.columns:
        return None
    column = table.columns[name]
    if table.holds_text(name):
        values = _parsed_labels(column)
    else:
        values = np.where(np.isnan(column), -1, column.astype(float))
    if values is None or not ((values == np.round(values)) & (abs(values) < limit)).all():
        return None
    return values.astype(np.int64)


def _parsed_labels(words: Column) -> Float[np.ndarray, " rows"] | None:
    try:
        return words.astype(float)
    except ValueError:
        pass
    try:
        return np.array([-1 if w.lower() in MISSING else float(w.replace(",", ".")) for w in words])
    except ValueError:
        return None


def types_of(table: Table) -> Column | int:
    """Whole numbers or names, as `Cells` takes them."""
    if "type" not in table.columns:
        return 0
    if not table.holds_text("type"):
        numbers = whole_numbers(table, "type")
        if numbers is not None and (numbers >= 0).all():
            return numbers
    names = table.text("type")
    if not any(names):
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
    table.point_out_lookalikes(distinct, "types")
    # An apostrophe is how a table keeps a spreadsheet from running a name as a formula.
    plain = {
        n: n[1:] if n[0] == "'" and (n[1:].startswith(FORMULA_STARTS) or is_number(n[1:])) else n
        for n in distinct
    }
    return np.array([plain[name] for name in names], object)


def fixed_of(table: Table) -> Bool[np.ndarray, " rows"] | bool:
    if "fixed" not in table.columns:
        return False
    column = table.columns["fixed"]
    if not table.holds_text("fixed") and (np.isin(column, (0, 1)) | np.isnan(column)).all():
        return column == 1
    words = (
        {"": False}
        | dict.fromkeys(("0", "0.0", "false", "no"), False)
        | dict.fromkeys(("1", "1.0", "true", "yes"), True)
    )
    flags = [words.get(word.lower()) for word in table.text("fixed")]
    if None in flags:
        raise table.fail(flags.index(None), "must say true or false, or 1 or 0, for fixed")
    return np.array(flags) if flags else False
