"""Tracked cells from a user's tables."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Unpack, cast

import numpy as np
from jaxtyping import Float, Int, Shaped

from .._core.checks import require, warn
from .._core.population.cells import Cells
from .._core.population.spacing import typical_spacing
from .._core.units import NO_UNITS, Units
from .edges import read_edges
from .geometry import Scale, file_radii, positions_of, radii_of, units_of
from .labels import deaths_of, flags_of, places_in, types_of
from .lineage import Forest, forest_of
from .selection import Selection, cells_only, frame_key, frames_of, is_gap, require_one_tissue
from .series import LinkedTable, read_series
from .sources import Source, TableOptions
from .spots import Spots
from .table import Table
from .text_rows import TableError

MOST_PLACES = 5 * 10**8  # frames times tracks
JITTER = 0.25  # how much of the interval a frame may be early or late
NOT_GIVEN = cast(np.ndarray, None)


@dataclasses.dataclass(frozen=True, repr=False)
class Tracks:
    """Tracked cells. A track ends where its cell divides, and two begin.

    Attributes:
        positions: shape (frames, tracks, d), with NaN in the gaps.
        ts: the time of each frame, from 0.
        ids: the file's name of each track. Those in the first frame come first. Where one name
            covers a family, its first track keeps it, and the others get new ones.
        cells: the cells of the first frame, in the order of the tracks.
        parents: for each track the index of its mother's, or −1.
        radii: shape (frames, tracks), as lengths, or None if only those of `cells` are known.
        types: each track's type, as a name or a number, or None likewise.
        units: the names of the units of `positions` and `ts`, where the file gives them.
    """

    positions: Float[np.ndarray, "frames tracks d"]
    ts: Float[np.ndarray, " frames"]
    ids: Shaped[np.ndarray, " tracks"]
    cells: Cells
    parents: Int[np.ndarray, " tracks"] = NOT_GIVEN
    radii: Float[np.ndarray, "frames tracks"] | None = None
    types: Shaped[np.ndarray, " tracks"] | None = None
    units: Units = NO_UNITS

    def __post_init__(self) -> None:
        if self.parents is None:
            object.__setattr__(self, "parents", np.full(np.shape(self.positions)[1], -1))

    @property
    def divisions(self) -> int:
        """How many tracks have two or more daughters."""
        parents = np.asarray(self.parents)
        return int((np.bincount(parents[parents >= 0]) > 1).sum())

    def __repr__(self) -> str:
        frames, tracks, d = self.positions.shape
        seen = ~np.isnan(self.positions[..., 0])
        lasting = np.maximum.accumulate(seen) & np.maximum.accumulate(seen[::-1])[::-1]
        gaps = 1 - seen.sum() / max(lasting.sum(), 1)
        return (
            f"Tracks({tracks:,} in {d}D, {frames} frames to t = {self.ts[-1]:g}, {gaps:.0%} gaps, "
            f"{self.divisions:,} division{'s' * (self.divisions != 1)})"
        )


class TrackOptions(TableOptions, total=False):
    edges: Source | None
    select: Selection


def read_tracks(
    path: Source | Sequence[str | os.PathLike[str]],
    *,
    interval: float | None = None,
    radius: float | str | None = None,
    dimension: int | None = None,
    scale: float | Sequence[float] = 1.0,
    **options: Unpack[TrackOptions],
) -> Tracks:
    """Reads tracks and their lineage from one table, or from a folder or list of files.

    Args:
        path: what `read_cells` takes, or a list of files. Files with no frame column are a frame
            each. One of them may be the table of edges.
        interval: the time per frame, in the model's unit of time. It replaces the file's
            times, which are used by default. A file without any has 1.
        radius: a length, in the unit of the scaled positions, or "auto" for half the typical
            spacing in each frame. By default the file's sizes.
        dimension: 2 drops a constant z, and 3 keeps one that a tool wrote for 2D data. By default
            it is told from the file.
        scale: units of length per unit of the table, such as a pixel: one factor, or one for each
            of x, y and z. With the default, 1, a calibrated image is read in µm. One factor is that
            of x and keeps a voxel's shape, and one for each replaces the calibration.
        options: `edges` is a table of links between spots (source, target), or of tracks and their
            parents. `select`, `columns`, `delimiter`, `decimal`, `encoding` and `sheet` are as for
            `read_cells`; select={"frame": "40:80"} takes those frames.

    Returns:
        `Tracks`.

    Example:
        >>> spots = dict(track=[1, 2, 1, 2], frame=[0, 0, 1, 1], x=[0, 9, 1, 9], y=[0, 0, 0, 1])
        >>> cbm.read_tracks(spots, interval=0.25, radius=5.0).positions.shape
        (2, 2, 2)
    """
    edges = options.pop("edges", None)
    select = options.pop("select", None)
    series = read_series(path, select, dimension, **cast(TableOptions, options))
    return tracks_of(series, interval, radius, edges, dimension, scale)[0]


def tracks_of(
    series: LinkedTable,
    interval: float | None,
    radius: float | str | None,
    edges: Source | None,
    dimension: int | None,
    scale: Scale,
) -> tuple[Tracks, str]:
    """Also says what the lineage was taken from."""
    if interval is not None:
        require("interval", interval, above=0)
    links = read_edges(edges) if edges is not None else series.edges or series.table.origin.edges
    forest = forest_of(_spots(cells_only(series.table, keep_places=True), dimension, scale), links)
    forest = _seen_only(forest)
    spots = forest.spots
    table = spots.table
    if len(spots.numbers) * len(forest.ids) > MOST_PLACES:
        raise TableError(
            f"{table.name}: {len(forest.ids):,} tracks in {len(spots.numbers):,} frames are too "
            "many to hold. Read some of the frames, with select={'frame': 'FIRST:LAST'}"
        )
    positions = np.full((len(spots.numbers), len(forest.ids), spots.points.shape[1]), np.nan)
    positions[spots.frame, forest.track] = spots.points
    _point_out_jumps(table, positions)

    rows = np.flatnonzero(spots.frame == 0)
    rows = rows[np.argsort(forest.track[rows])]
    start = table.select(rows)
    points = spots.points[rows]
    first_radii = radii_of(start, points, radius, scale)
    cells = Cells(
        points, first_radii, types_of(start), flags_of(start, "fixed"), state=deaths_of(start)
    )
    times, timed = _times(spots, interval)
    units = units_of(table, scale)
    tracks = Tracks(
        positions,
        times,
        forest.ids,
        cells,
        forest.parents,
        _radii(forest, positions, radius, scale),
        _types(forest),
        Units(units.length, timed and units.time or ""),
    )
    return tracks, forest.basis


def _spots(table: Table, dimension: int | None, scale: Scale) -> Spots:
    frames = frames_of(table)
    numbers, frame = np.unique(np.zeros(1) if frames is None else frames, return_inverse=True)
    if len(numbers) < 2:
        raise TableError(f"{table.name}: tracks need two or more frames, and it has {len(numbers)}")
    require_one_tissue(table, frame)
    seen = ~is_gap(table)
    known = positions_of(table if seen.all() else table.select(seen), dimension, scale)
    points = np.full((len(seen), known.shape[1]), np.nan)
    points[seen] = known
    return Spots(table, frame, numbers, points)


def _seen_only(forest: Forest) -> Forest:
    """Without the rows, tracks and first frames that have no position. The tracks that are in the
    first frame come first, so that track k is the cell with id k."""
    seen = ~np.isnan(forest.spots.points[:, 0])
    spots = forest.spots if seen.all() else forest.spots.select(seen)
    first = spots.frame.min()
    spots = spots._replace(frame=spots.frame - first, numbers=spots.numbers[first:])
    if len(spots.numbers) < 2:
        raise TableError(f"{spots.table.name}: tracks need two or more frames, and it has 1")
    track = forest.track[seen]
    kept = np.unique(track)
    order = kept[np.argsort(~np.isin(kept, track[spots.frame == 0]), kind="stable")]
    parents = places_in(order, forest.parents[order])
    return Forest(spots, places_in(order, track), forest.ids[order], parents, forest.basis)


def _point_out_jumps(table: Table, positions: Float[np.ndarray, "frames tracks d"]) -> None:
    """A segmentation numbers its objects anew in each frame, and those are no tracks."""
    if "track" in table.columns or "parent" in table.columns or table.origin.edges is not None:
        return
    from scipy.spatial import KDTree

    followed = []
    for k in np.unique(np.linspace(0, len(positions) - 2, 5).astype(int)):
        before, after = positions[k : k + 2, ~np.isnan(positions[k : k + 2, :, 0]).any(0)]
        if len(before) > 4:
            nearest = KDTree(before).query(after - np.median(after - before, 0))[1]
            followed.append(np.mean(nearest == np.arange(len(after))))
    if followed and np.mean(followed) < 0.5:
        warn(
            f"{table.name}: most cells with one {table.header('id')!r} jump past others between "
            "frames, so these may be labels of single images and no tracks"
        )


def _times(spots: Spots, interval: float | None) -> tuple[Float[np.ndarray, " frames"], bool]:
    """Also says whether they are the file's own."""
    if interval is not None:
        return _frames_since_first(spots) * interval, False
    table = spots.table
    own = table.columns.get("time", np.array(np.nan))
    if np.isfinite(own).all():
        held, rows = np.unique(spots.frame, return_index=True)
        if (np.diff(own[rows]) > 0).all():
            times = np.interp(spots.numbers, spots.numbers[held], own[rows])
            # A last frame with nothing but gaps has no time of its own.
            later = spots.numbers > spots.numbers[held[-1]]
            pace = np.ptp(own[rows]) / max(np.ptp(spots.numbers[held]), 1e-300)
            times[later] += pace * (spots.numbers[later] - spots.numbers[held[-1]])
            return times - times[0], True
        # An image without a calibration gives every frame the time 0.
        if table.origin.interval is None:
            warn(
                f"{table.name}: its {table.header('time')!r} does not rise with the frames, so "
                "they are taken to be 1 apart. Give interval= (--interval)"
            )
    frames = spots.numbers - spots.numbers[0]
    return frames * (table.origin.interval or 1), table.origin.interval is not None


def _frames_since_first(spots: Spots) -> Float[np.ndarray, " frames"]:
    """Without frame numbers, the shortest step in time is a frame and a longer one skips some."""
    if frame_key(spots.table) == "frame":
        return spots.numbers - spots.numbers[0]
    steps = np.diff(spots.numbers)
    frames = steps / np.median(steps[steps < (1 + 2 * JITTER) * steps.min()])
    if (abs(frames - frames.round()) > JITTER).any():
        raise TableError(
            f"{spots.table.name}: it has no frame numbers, and its times are uneven, from "
            f"{steps.min():g} to {steps.max():g} apart. Leave out interval= (--interval) to use "
            "them as they are, or name a column of frames with columns="
        )
    return np.append(0, np.cumsum(frames.round()))


def _radii(
    forest: Forest,
    positions: Float[np.ndarray, "frames tracks d"],
    given: float | str | None,
    scale: Scale,
) -> Float[np.ndarray, "frames tracks"] | None:
    spots = forest.spots
    shape = positions.shape[:2]
    own = file_radii(spots.table, positions.shape[2], scale, needed=False)
    if given is None and own is None:
        return None
    if isinstance(given, str):
        default = np.broadcast_to(half_spacings(positions)[:, None], shape)
    else:
        default = np.broadcast_to(np.nan if given is None else float(given), shape)
    if own is None or given is not None and not np.isnan(own).any():
        return default
    known = np.isfinite(own)
    radii = np.full(shape, np.median(own[known])) if given is None else default.copy()
    radii[spots.frame[known], forest.track[known]] = own[known]
    return radii


def half_spacings(positions: Float[np.ndarray, "frames tracks d"]) -> Float[np.ndarray, " frames"]:
    """Half of each frame's typical spacing, median-filtered in time, since few cells are noisy."""
    from scipy.ndimage import median_filter

    each = np.array([typical_spacing(x[~np.isnan(x[:, 0])]) or np.nan for x in positions])
    known = np.flatnonzero(each > 0)
    if not len(known):
        raise ValueError('radius="auto" needs a frame with two or more separate cells')
    return np.asarray(
        median_filter(np.interp(range(len(each)), known, each[known]), 5, mode="nearest") / 2
    )


def _types(forest: Forest) -> Shaped[np.ndarray, " tracks"] | None:
    """A classifier may waver, so each track has the type that most of its spots have."""
    types = types_of(forest.spots.table, lenient=True)
    if isinstance(types, int):
        return None
    names, kind = np.unique(types, return_inverse=True)
    pairs, votes = np.unique(forest.track * len(names) + kind, return_counts=True)
    pairs = pairs[np.argsort(-votes, kind="stable")]
    return names[pairs[np.unique(pairs // len(names), return_index=True)[1]] % len(names)]
