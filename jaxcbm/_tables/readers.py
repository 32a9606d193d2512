"""Cells from a user's table."""

from collections.abc import Mapping, Sequence

import numpy as np

from .._core.population.cells import Cells
from .geometry import Scale, polarities_of, positions_of, radii_by_type, radii_of, stands_up
from .labels import deaths_of, flags_of, types_of, whole_numbers
from .selection import (
    Selection,
    cells_only,
    is_gap,
    one_frame,
    point_out_repeated_ids,
    require_one_tissue,
    without,
)
from .series import read_series
from .sources import Source
from .table import Table
from .table_layout import ColumnChoice


def read_cells(
    path: Source,
    *,
    radius: float | str | Mapping[str, float] | None = None,
    frame: float | None = None,
    select: Selection = None,
    dimension: int | None = None,
    scale: float | Sequence[float] = 1.0,
    columns: ColumnChoice = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Cells:
    """Reads positions, and any sizes, types and ids, from a file, array or data frame.

    The file's ids are kept as `state["file_id"]` and `state["track"]`, if they are whole numbers.
    The dead cells of a simulator's output are marked in `state["dead"]`. The columns polarity_x,
    polarity_y and polarity_z become `state["polarity"]`, which no `scale` changes.

    Args:
        path: a table, a label image, or the output of a tracker or simulator; a folder of those
            with a file for each frame; or an array, data frame or dict of columns.
        radius: a length, in the unit of the scaled positions, or "auto" for half the typical
            spacing. It replaces the file's sizes, or fills the gaps if only some rows have one. A
            length for each type, as {"tumor": 8.4}, only fills gaps. By default the file's sizes,
            or else 0.5.
        frame: which frame, image or slice to read: its number, or its time in the table's unit if
            the table has no frame column. By default there must be only one.
        select: which rows to read, by any columns, as {"EmbryoID": 2}. A column may also have a
            list of values, a range such as "40:80" with both ends, or "all". By default all rows.
        dimension: 2 drops a constant z, and 3 keeps one that a tool wrote for 2D data. By default
            it is told from the file.
        scale: units of length per unit of the table, such as a pixel: one factor, or one for each
            of x, y and z. With the default, 1, a calibrated image is read in µm. One factor is that
            of x and keeps a voxel's shape, and one for each replaces the calibration.
        columns: what each column is, as "x,y,z,ignore,radius", or header names, as {"x": "cx"}. By
            default they go by their names.
        delimiter: the character between fields. By default it is told from the file.
        decimal: "." or ",", the decimal mark of numbers that are text. By default it is told too.
        encoding: of a text file, such as "cp1252". By default UTF-8 or UTF-16.
        sheet: the name of a workbook's sheet. By default the only one that holds data.

    Returns:
        `Cells`.

    Example:
        >>> cells = cbm.read_cells({"X (µm)": [0, 15, 31], "Y (µm)": [0, 2, 1]}, radius=8.0)
        >>> cells.positions.shape
        (3, 2)
    """
    series = read_series(
        path,
        select,
        dimension,
        columns=columns,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        sheet=sheet,
    )
    return cells_of(series.table, radius, frame, dimension, scale)


def cells_of(
    table: Table,
    radius: float | str | Mapping[str, float] | None,
    frame: float | None,
    dimension: int | None,
    scale: Scale,
) -> Cells:
    table = one_frame(cells_only(table), frame)
    require_one_tissue(table)
    point_out_repeated_ids(table)
    if "track" in table.columns or table.origin.tool.images:
        table = without(table, is_gap(table), "have no position")
    positions = positions_of(table, dimension or (3 if stands_up(table) else None), scale)
    state = {
        name: whole_numbers(table, column)
        for name, column in (("file_id", "id"), ("track", "track"))
    }
    types = types_of(table)
    given = (
        radii_by_type(radius, np.broadcast_to(types, len(positions)))
        if isinstance(radius, Mapping)
        else radius
    )
    return Cells(
        positions,
        radii_of(table, positions, given, scale),
        types,
        flags_of(table, "fixed"),
        state={name: values for name, values in state.items() if values is not None}
        | deaths_of(table)
        | polarities_of(table, positions.shape[1]),
    )
