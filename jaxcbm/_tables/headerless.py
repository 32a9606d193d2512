"""Works out from its values which column of a table without a header is which."""

from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from . import tools
from .headers import HELP, Columns, from_list
from .table import Origin
from .text_rows import TableError

Sample: TypeAlias = Float[np.ndarray, "rows columns"]  # the first rows, in which text is NaN


def from_values(values: Sample, line: int) -> Columns:
    if _is_starrynite(values):
        origin = Origin(tools.STARRYNITE, tools.STARRYNITE.flat)
        return from_list(tools.STARRYNITE_COLUMNS.split(), origin)
    if doubt := _other_reading(values):
        raise TableError(f"the table from line {line} has no header, and {doubt}")
    options = [_known_layout(values, 0)]
    counts = len(values) > 2 and values[0, 0] in (0, 1) and (np.diff(values[:, 0]) == 1).all()
    # Cells in a row along x count up too, but their other coordinates stay the same.
    if counts and values.shape[1] > 1 and (np.ptp(values[:, 1:3], axis=0) != 0).any():
        options.append(_known_layout(values[:, 1:], 1))
    found = [option for option in options if option is not None]
    if len(found) == 1:
        return found[0]
    cause = (
        "its first column may be x or a row number"
        if found
        else f"its {values.shape[1]} columns fit no known layout"
    )
    raise TableError(f"the table from line {line} has no header, and {cause}. {HELP}")


def _whole(values: np.ndarray, least: int = 0) -> np.ndarray:
    return (values == np.round(values)) & (values >= least)


def _all_differ(rows: np.ndarray) -> bool:
    return len(np.unique(rows, axis=0)) == len(rows)


def _is_starrynite(values: Sample) -> bool:
    """A rising index, a flag, three links, a position, a diameter, and a name."""
    return bool(
        values.shape[1] >= 10
        and _whole(values[:, :5], -1).all()
        and (np.diff(values[:, 0]) > 0).all()
        and np.isin(values[:, 1], (0, 1)).all()
        and np.isfinite(values[:, 5:9]).all()
        and np.isnan(values[:, 9]).all()
    )


def is_lineage(values: Sample) -> bool:
    """The Cell Tracking Challenge's: a label, its first and last frame, and its parent or 0."""
    if values.shape[1] != 4 or not _whole(values).all():
        return False
    label, begin, end, parent = values.T
    ends = dict(zip(label, end, strict=True))
    in_order = all(ends.get(p, 0) <= first for p, first in zip(parent, begin, strict=True))
    return bool(label.all() and _all_differ(label) and (begin <= end).all() and in_order)


def _other_reading(values: Sample) -> str | None:
    """What else than positions the columns may be, with the remedy."""
    rows, width = values.shape
    has_history = (
        width == 4 and values[:, 2].any() and (values[:, 3].any() or not values[:, 1].all())
    )
    if has_history and is_lineage(values):
        return (
            "looks like a lineage file (label, first frame, last frame, parent), which holds no "
            "positions. Give read_tracks the folder that holds it and the label images. If these "
            "are positions, give columns='x,y,z,type'"
        )
    if width in (4, 5) and rows > 1 and _whole(values[:, :2]).all() and np.ptp(values[:, 2]):
        # A track comes back in the next frame. So does an x with the next y in a lattice, but a
        # solid one has each such pair many times.
        spots = set(map(tuple, values[:, :2]))
        followed = sum((track, frame + 1) in spots for track, frame in spots)
        if len(spots) == rows and followed >= rows / 4:
            meanings = "track,frame," + ("y,x" if width == 4 else "z,y,x")
            return (
                "its first two columns may be a track and a frame, as in napari's tracks. If so, "
                f"give columns='{meanings}'. Else name the columns likewise"
            )
    if width in (3, 4) and rows > 3 and _whole(values[:, 0]).all():
        steps = np.diff(values[:, 0])
        counts_frames = np.isin(steps, (0, 1)).all() and (steps == 0).any() and values[0, 0] <= 1
        is_lattice = min(len(np.unique(column)) for column in values[:, 1:3].T) <= rows / 2
        if counts_frames and steps.any() and not is_lattice:
            meanings = "frame," + ("y,x" if width == 3 else "z,y,x")
            return (
                "its first column may be x, a frame or a slice. For napari's points in time, give "
                f"columns='{meanings}'. Else name the columns likewise"
            )
    return None


def _known_layout(values: Sample, first: int) -> Columns | None:
    width = values.shape[1]
    whole = _whole(values)
    origin = Origin()
    if width <= 3:
        meanings = ["x", "y", "z"][:width]
    elif width == 4 and (whole[:, 3] | np.isnan(values[:, 3])).all():
        meanings = ["x", "y", "z", "type"]
        origin = Origin(tools.PHYSICELL, tools.PHYSICELL.flat)
    elif width == 5 and whole[:, 3:].all() and _all_differ(values[:, 3:]):
        meanings = ["x", "y", "z", "frame", "track"]
    else:
        return None
    return from_list(["ignore"] * first + meanings, origin)._replace(ends_in_zeros=width == 5)
