"""Says in words how a table was read."""

import numpy as np

from .._core.units import amount
from .geometry import TO_RADIUS, size_column, units_of
from .headers import plain
from .selection import frame_key, frames_of
from .table import FILE, PART, VOXEL, Table, detail_of, meaning_of
from .tracks import Tracks

MOST_SHOWN = 12  # of the columns that were not read
ROLES = {
    "size": "size in pixels",
    "parent_track": "mother's track",
    "parent_frame": "parent's frame",
    PART: "image or specimen",
}


def is_tracked(table: Table, has_edges: bool) -> bool:
    """Whether it has several frames, and something that may follow cells through them."""
    frames = frames_of(table)
    follows = {"track", "parent", "name"} | ({"id"} if table.origin.tool.ids_follow else set())
    linked = has_edges or table.origin.edges is not None or bool(follows & set(table.columns))
    return frames is not None and len(np.unique(frames)) > 1 and linked


def describe_columns(table: Table) -> str:
    origin = table.origin
    spare_sizes = set(TO_RADIUS) - {size_column(table)}
    used = [key for key in table.columns if meaning_of(key) not in (FILE, VOXEL, *spare_sizes)]
    taken = []
    for key in used:
        role = "frame" if key == frame_key(table) != "time" else meaning_of(key)
        if role == PART and plain(detail_of(key)) in origin.tool.not_cells:
            role = "kind of object"
        source = repr(origin.headers[key]) if key in origin.headers else "the files' order"
        taken.append(f"{ROLES.get(role, role)} = {source}")
    lines = [f"read as      {origin.tool.name or 'a table'}, {len(table.lines):,} rows"]
    lines.append(f"columns      {', '.join(taken)}")
    voxel = [
        sizes[0] for key, sizes in table.columns.items() if meaning_of(key) == VOXEL and len(sizes)
    ]
    if np.isfinite(voxel).any():
        sizes = " × ".join(f"{size:g}" for size in voxel)
        lines.append(f"voxel        {amount(sizes, units_of(table).length)}")
    read = {origin.headers.get(key) for key in used}
    if others := [repr(name) for name in origin.all_headers if name and name not in read]:
        more = f" and {len(others) - MOST_SHOWN} more" * (len(others) > MOST_SHOWN)
        lines.append(f"not used     {', '.join(others[:MOST_SHOWN])}{more}")
    return "\n".join(lines)


def describe_tracks(tracks: Tracks, basis: str) -> str:
    """`basis` is what the lineage was taken from."""
    seen = ~np.isnan(tracks.positions[..., 0])
    counts = seen.sum(1)
    has_daughters = np.isin(np.arange(len(tracks.ids)), tracks.parents)
    appear = (~seen[0] & (tracks.parents < 0)).sum()
    vanish = (~seen[-1] & ~has_daughters).sum()
    step = amount(f"{np.median(np.diff(tracks.ts)):g}", tracks.units.time)
    lineage = f"{tracks.divisions:,} division{'s' * (tracks.divisions != 1)}, from {basis}"
    return (
        f"tracks       {repr(tracks).removeprefix('Tracks(').removesuffix(')')}\n"
        f"frames       {step} apart; {counts[0]:,} cells in the first, {counts[-1]:,} in the last\n"
        f"lineage      {lineage if basis else 'none given'}; {appear:,} tracks begin later without "
        f"a mother, and {vanish:,} end early without daughters"
    )
