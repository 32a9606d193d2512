"""Tracked cells from a user's tables."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Unpack, cast

import numpy as np
from jaxtyping import Float, Shaped

from .._core.cells import Cells
from .._core.checks import require, warn
from .readers import fixed_of, frames_of, positions_of, radii_of, types_of, whole_numbers
from .sources import Source, TableOptions, read_table
from .table import Table, concatenate
from .text_rows import TableError


@dataclasses.dataclass(frozen=True, repr=False)
class Tracks:
    """Tracked cells.

    Attributes:
        positions: shape (frames, tracks, d), with NaN in the gaps.
        ts: the time of each frame, from 0.
        ids: the file's name of each track. Those in the first frame come first.
        cells: the cells of the first frame, in the order of the tracks.
    """

    positions: Float[np.ndarray, "frames tracks d"]
    ts: Float[np.ndarray, " frames"]
    ids: Shaped[np.ndarray, " tracks"]
    cells: Cells

    def __repr__(self) -> str:
        frames, tracks, d = self.positions.shape
        gaps = np.isnan(self.positions[..., 0]).mean()
        return (
            f"Tracks({tracks:,} in {d}D, {frames} frames to t = {self.ts[-1]:g}, {gaps:.0%} gaps)"
        )


def read_tracks(
    path: Source | Sequence[str | os.PathLike[str]],
    *,
    interval: float | None = None,
    radius: float | str | None = None,
    dimension: int | None = None,
    scale: float | Sequence[float] = 1.0,
    **options: Unpack[TableOptions],
) -> Tracks:
    """Reads tracks from one table, or from a list of files.

    Args:
        path: what `read_cells` takes, or a list of files. Files with no frame column are a frame
            each.
        interval: the time per frame, in the model's unit of time. By default the file's times are
            used, or else 1.
        radius: a length, in the unit of the scaled positions, or "auto" for half the typical
            spacing in the first frame.
        dimension: 2 drops a constant z, and 3 keeps a z that PhysiCell or TrackMate left at 0.
        scale: units of length per unit of the table: one factor, or one for each of x, y and z.
        options: `columns`, `delimiter`, `decimal`, `encoding` and `sheet`, as for `read_cells`.
    """
    several = isinstance(path, list | tuple) and all(isinstance(p, str | os.PathLike) for p in path)
    sources = cast(Sequence[Source], path if several else [path])
    table = _joined([read_table(source, **options) for source in sources])
    key = "track" if "track" in table.columns else "id"
    if key not in table.columns:
        raise TableError(f"{table.name}: it has no track or id column. Name one with columns=")
    untracked = table.is_missing(key)
    if untracked.any():
        warn(f"{table.name}: {untracked.sum()} spots belong to no track, and are left out")
        table = table.select(~untracked)
    numbers, row_frame = np.unique(np.asarray(frames_of(table)), return_inverse=True)
    if len(numbers) < 2:
        raise TableError(f"{table.name}: tracks need two or more frames, and it has {len(numbers)}")
    whole = whole_numbers(table, key, limit=2**53)
    ids, row_track = np.unique(table.text(key) if whole is None else whole, return_inverse=True)
    points = positions_of(table, dimension, scale)
    positions = np.full((len(numbers), len(ids), points.shape[1]), np.nan)
    positions[row_frame, row_track] = points
    # Files may overlap, so the same spot twice is no conflict.
    for row in np.flatnonzero((positions[row_frame, row_track] != points).any(1))[:1]:
        raise table.fail(
            row,
            f"has track {ids[row_track[row]]} in two places in one frame. Give each branch of a "
            "dividing track its own id",
        )
    # The tracks that are in the first frame come first, so that track k is the cell with id k.
    order = np.argsort(np.isnan(positions[0, :, 0]), kind="stable")
    rows = np.flatnonzero(row_frame == 0)
    rows = rows[np.unique(row_track[rows], return_index=True)[1]]
    start = table.select(rows)
    cells = Cells(
        points[rows], radii_of(start, points[rows], radius, scale), types_of(start), fixed_of(start)
    )
    if interval is not None:
        require("interval", interval, above=0)
    times = numbers * (interval or 1)
    if interval is None and np.isfinite(table.columns.get("time", np.nan)).all():
        times[row_frame] = table.columns["time"]
    return Tracks(positions[:, order], times - times[0], ids[order], cells)


def _joined(tables: list[Table]) -> Table:
    if not tables:
        raise TableError("read_tracks needs at least one file")
    for k, table in enumerate(tables):
        if frames_of(table) is None:
            table.columns["frame"] = np.full(len(table.lines), float(k))
        if table.columns.keys() != tables[0].columns.keys():
            raise TableError(f"{table.name} has other columns than {tables[0].name}")
    return concatenate(tables)
