"""Tracks as the fit needs them: checked, centred, and with a size and a type for every spot."""

from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float, Int

from .._core.checks import require
from .._core.population.cells import DEFAULT_RADIUS
from .._core.population.spacing import disagreement
from .._tables.tracks import Tracks, half_spacings
from .image_edges import cut_edges

Points: TypeAlias = Float[np.ndarray, "cells d"]
Indices: TypeAlias = Int[np.ndarray, " cells"]
Mask: TypeAlias = Bool[np.ndarray, " cells"]
PerTrack: TypeAlias = Int[np.ndarray, " tracks"]

FLICKER = 0.01  # radii are smoothed if their relative second difference in time is above this
STEADIED = 21  # frames over which a radius that flickers is averaged
TOUCHING = 1.1  # diameters
FEW_TOUCH = 0.02  # where a smaller share of cells touch another, their sizes are those of nuclei


class Movie(NamedTuple):
    """The data of a fit.

    Attributes:
        positions: with NaN in the gaps, and without axes along which nothing varies.
        axes: which of the tracks' axes those are.
        kind: each track's place in `type_names`.
        sister: the track that begins with each from one mother, or -1.
        first, last: the frames in which each track is first and last seen.
        spacing: in each frame, the typical distance to the nearest cell.
        diameter: the typical one, as a length.
        cuts: for each axis the low and the high edge of the image, where that cuts through the
            tissue. Else they are infinitely far.
    """

    positions: Float[np.ndarray, "frames tracks d"]
    axes: Int[np.ndarray, " d"]
    ts: Float[np.ndarray, " frames"]
    radii: Float[np.ndarray, "frames tracks"]
    kind: PerTrack
    type_names: tuple[str, ...]
    fixed: Bool[np.ndarray, " tracks"]
    parents: PerTrack
    sister: PerTrack
    first: PerTrack
    last: PerTrack
    spacing: Float[np.ndarray, " frames"]
    diameter: float
    cuts: Float[np.ndarray, "2 d"]

    @property
    def interval(self) -> float:
        """The typical time between frames."""
        return float(np.median(np.diff(self.ts)))

    def seen(self, frame: int) -> Bool[np.ndarray, " tracks"]:
        return ~np.isnan(self.positions[frame, :, 0])

    def litter(self, frame: int, tracks: Indices) -> Indices:
        """A number that only two sisters share, and only in their first frame."""
        is_newborn = (self.first[tracks] == frame) & (self.sister[tracks] >= 0)
        return np.where(is_newborn, np.minimum(tracks, self.sister[tracks]), tracks)


def movie_of(tracks: Tracks, radius: float | str | None) -> tuple[Movie, list[str]]:
    """Also returns notes for the user on how the tracks were interpreted."""
    if not isinstance(tracks, Tracks):
        raise TypeError(f"expected Tracks, as from cbm.read_tracks, got {type(tracks).__name__}")
    positions = np.array(tracks.positions, float)
    ts = np.asarray(tracks.ts, float)
    if (
        positions.ndim != 3
        or len(ts) != len(positions)
        or len(ts) < 2
        or not (np.diff(ts) > 0).all()
    ):
        raise ValueError("tracks need two or more frames at rising times, and positions for each")
    seen = np.isfinite(positions).all(2)
    positions[~seen] = np.nan
    if (seen[1:] & seen[:-1]).sum(1).max() < 2:
        raise ValueError("no two cells are seen in two frames in a row, so no force shows")
    axes = np.flatnonzero(np.ptp(positions[seen], axis=0) > 0)
    positions = (positions - positions[seen].mean(0))[..., axes]
    spacing = 2 * half_spacings(positions)
    radii, notes = _radii(tracks, positions, spacing, radius)
    names, kind = np.unique(_types(tracks), return_inverse=True)
    fixed = np.zeros(seen.shape[1], bool)
    fixed[: len(tracks.cells)] = np.asarray(tracks.cells.fixed)
    if (np.asarray(tracks.cells.drag) != 1).any():
        raise ValueError("a fit to tracks takes the drag of every cell to be 1")
    parents = np.asarray(tracks.parents)
    if parents.shape != fixed.shape or not np.isin(parents, np.arange(-1, len(fixed))).all():
        raise ValueError("parents must hold the index of a track, or -1, for each track")
    diameter = 2 * float(np.median(radii[seen]))
    cuts = cut_edges(positions, parents, max(diameter, float(np.median(spacing))))
    if np.isfinite(cuts).any():
        notes.append("The image cuts through the tissue, so the moves near its edge do not count")

    # An only daughter gets a sister that is never seen.
    copied = np.append(np.arange(len(parents)), _only_daughters(parents, seen))
    if len(copied) > len(parents):
        positions = positions[:, copied]
        positions[:, len(parents) :] = np.nan
        radii = radii[:, copied]
    first, last = _spans(~np.isnan(positions[..., 0]))
    movie = Movie(
        positions,
        axes,
        ts,
        radii,
        kind[copied],
        tuple(map(str, names)),
        fixed[copied],
        parents[copied],
        _sisters(parents[copied], first),
        first,
        last,
        spacing,
        diameter,
        cuts,
    )
    return movie, notes


def _spans(seen: Bool[np.ndarray, "frames tracks"]) -> tuple[PerTrack, PerTrack]:
    """A track that is never seen begins after the last frame, and ends before the first."""
    frames = len(seen)
    ever = seen.any(0)
    return np.where(ever, seen.argmax(0), frames), np.where(
        ever, frames - 1 - seen[::-1].argmax(0), -1
    )


def _only_daughters(parents: PerTrack, seen: Bool[np.ndarray, "frames tracks"]) -> Indices:
    """Sole daughters that begin right after their mother ends. After a gap, it is the same cell."""
    first, last = _spans(seen)
    litters = np.bincount(parents[parents >= 0], minlength=len(parents))
    return np.flatnonzero((parents >= 0) & (litters[parents] == 1) & (first == last[parents] + 1))


def _sisters(parents: PerTrack, first: PerTrack) -> PerTrack:
    order = np.lexsort([first, parents])
    one, other = order[:-1], order[1:]
    twins = (parents[one] >= 0) & (parents[one] == parents[other]) & (first[one] == first[other])
    sister = np.full(len(parents), -1)
    sister[one[twins]] = other[twins]
    sister[other[twins]] = one[twins]
    return sister


def _types(tracks: Tracks) -> np.ndarray:
    if tracks.types is not None:
        return np.asarray(tracks.types)
    cells = tracks.cells
    types = np.zeros(tracks.positions.shape[1], int)
    types[: len(cells)] = np.asarray(cells.type)
    for track, mother in enumerate(tracks.parents):
        if mother >= 0:
            types[track] = types[mother]
    return np.array(cells.type_names, object)[types] if cells.type_names else types


def _radii(
    tracks: Tracks, positions: np.ndarray, spacing: np.ndarray, given: float | str | None
) -> tuple[Float[np.ndarray, "frames tracks"], list[str]]:
    shape = positions.shape[:2]
    by_spacing = np.broadcast_to(spacing[:, None] / 2, shape)
    if isinstance(given, str):
        if given != "auto":
            raise ValueError(f'radius must be a number or "auto", got {given!r}')
        return by_spacing, []
    if given is not None:
        require("radius", given, above=0)
        return np.full(shape, float(given)), []
    if tracks.radii is not None:
        radii = np.asarray(tracks.radii, float)
    else:
        own = np.asarray(tracks.cells.radius, float)
        radii = np.broadcast_to(np.append(own, np.full(shape[1] - len(own), np.median(own))), shape)
    typical = float(np.median(radii[~np.isnan(positions[..., 0])]))
    remedy = "so a cell's diameter is taken to be the spacing in each frame. Else give radius="
    is_default = tracks.radii is None and typical == DEFAULT_RADIUS
    if is_default and disagreement(float(np.median(spacing)), typical, True):
        return by_spacing, [f"The tracks have no sizes, {remedy}"]
    if not is_default and _share_touching(positions, radii) < FEW_TOUCH:
        return by_spacing, [
            f"At the tracks' own sizes cells hardly touch, as with nuclei, {remedy}"
        ]
    return _steadied(radii, ~np.isnan(positions[..., 0])), []


def _steadied(radii: np.ndarray, seen: np.ndarray) -> Float[np.ndarray, "frames tracks"]:
    """A segmentation's sizes flicker. Overlaps that are not real would make the force too weak."""
    from scipy.ndimage import uniform_filter1d

    flicker = np.abs(np.diff(radii, 2, axis=0) / radii[1:-1])[seen[:-2] & seen[1:-1] & seen[2:]]
    if not len(flicker) or np.median(flicker) < FLICKER:
        return radii
    total, count = (
        uniform_filter1d(values, STEADIED, 0, mode="constant")
        for values in (np.where(seen, radii, 0.0), seen.astype(float))
    )
    return np.where(count > 0.5 / STEADIED, total / np.maximum(count, 1e-9), radii)


def _share_touching(positions: np.ndarray, radii: np.ndarray) -> float:
    touching = [distances < TOUCHING for distances in nearest_distances(positions, radii)]
    return float(np.concatenate(touching).mean())


def nearest_distances(positions: np.ndarray, radii: np.ndarray) -> list[np.ndarray]:
    """In each frame with several cells, from each to the nearest, in that pair's diameters."""
    from scipy.spatial import KDTree

    found = []
    for x, radius in zip(positions, radii, strict=True):
        seen = ~np.isnan(x[:, 0])
        if seen.sum() > 1:
            distances, nearest = KDTree(x[seen]).query(x[seen], 2)
            found.append(distances[:, 1] / radius[seen][nearest].sum(1))
    return found
