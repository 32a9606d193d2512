"""Works out which column of a position table is which."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.checks import suggestion
from .text_rows import TableError

# Each meaning's names, the preferred first, as `plain` spells them.
NAMES = {
    **{
        axis: [
            p.format(axis)
            for p in (
                "{}",
                "position{}",
                "pos{}",
                "{}position",
                "{}pos",
                "centroid{}",
                "{}centroid",
                "center{}",
                "centre{}",
                "locationcenter{}",
                "{}coordinate",
                "{}coord",
                "{}m",
            )
        ]
        for axis in "xyz"
    },
    "radius": ["radius", "r", "cellradius"],
    "diameter": ["diameter", "equivalentdiameterarea", "equivalentdiameter"],
    "volume": ["volume", "totalvolume", "vol"],
    "area": ["area"],
    "type": ["type", "celltype", "typeid", "typename", "class"],
    "fixed": ["fixed"],
    "id": ["id", "cellid", "spotid", "label"],
    "track": ["trackid", "track", "particle"],
    "frame": ["frame", "frameid", "timepoint"],
    "time": ["positiont", "time", "t"],
}
MEANINGS = (*NAMES, "ignore")
_UNIT = r"(um|.m|microns?|micromet(er|re)s?|nm|mm|px|pixels?|sec|s|min|h)[23²³]?"
HELP = "Name the columns with columns= (--columns), for instance columns='x,y,z,radius'"


class Columns(NamedTuple):
    place: dict[str, int]
    # PhysiCell, TrackMate and Imaris write z = 0 for 2D data.
    pads_z: bool = False
    # A headerless table of tracks may close with a row of zeros, which is not a cell.
    ends_in_zeros: bool = False
    help: str = HELP  # on how to name the columns


def plain(name: str) -> str:
    """Without case, punctuation or unit."""
    name = re.sub(r"[(\[{].*", "", name.casefold().strip())
    name = re.sub(rf"(?<=\w)[\s_/,]+(in )?{_UNIT}$", "", name)
    return re.sub(r"[^a-z0-9]", "", name)


def from_header(row: Sequence[str], renamed: Mapping[str, str]) -> Columns | None:
    """None unless the row names the coordinates."""
    names = [plain(field) for field in row]
    index: dict[str, int] = {}
    for meaning, name in renamed.items():
        require_meaning(meaning)
        found = [k for k, field in enumerate(row) if field.strip() == name]
        found = found or [k for k, field in enumerate(names) if field == plain(name)]
        if not found:
            return None
        index[meaning] = found[0]
    for meaning, spellings in NAMES.items():
        for spelling in spellings:
            found = [
                k for k, name in enumerate(names) if name == spelling and k not in index.values()
            ]
            # A row without an x is no header, so a repeated word in it does no harm.
            is_header = meaning == "x" or "x" in index
            if len(found) > 1 and meaning not in index and is_header:
                raise TableError(
                    f"the columns {[row[k] for k in found]} could each be {meaning}. Choose with "
                    f"columns={{'{meaning}': ...}}, or name all columns in order"
                )
            if found:
                index.setdefault(meaning, found[0])
    if "x" not in index:
        index |= _array_axes(names)
    if "x" not in index:
        return None
    if "y" not in index and "z" in index:
        raise TableError(f"the header {list(row)} names x and z but no y. {HELP}")
    return Columns(index, "type" in index or names[index["x"]] == "positionx")


def _array_axes(names: list[str]) -> dict[str, int]:
    """napari and scikit-image number the axes of the image, which run (time,) z, y, x."""
    for stem in ("axis", "centroid", "weightedcentroid", "centroidweighted"):
        columns = [names.index(f"{stem}{k}") for k in range(4) if f"{stem}{k}" in names]
        if columns:
            return dict(zip(("x", "y", "z", "frame"), reversed(columns), strict=False))
    return {}


def from_list(meanings: Sequence[str]) -> Columns:
    for meaning in meanings:
        require_meaning(meaning)
    index = {meaning: k for k, meaning in enumerate(meanings) if meaning != "ignore"}
    if "x" not in index or len(index) != sum(meaning != "ignore" for meaning in meanings):
        raise TableError(f"columns must name x, and nothing twice, got {list(meanings)}")
    return Columns(index)


def require_meaning(meaning: str) -> None:
    if meaning not in MEANINGS:
        raise TableError(
            f"columns has the unknown meaning {meaning!r}. {suggestion(meaning, MEANINGS)}"
        )


def from_values(values: Float[np.ndarray, "rows columns"], line: int) -> Columns:
    """For a table with no header, from its first rows, in which text is NaN."""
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


def _known_layout(values: Float[np.ndarray, "rows columns"], first: int) -> Columns | None:
    width = values.shape[1]
    whole = (values == np.round(values)) & (values >= 0)
    if width <= 3:
        meanings = ["x", "y", "z"][:width]
    elif width == 4 and (whole[:, 3] | np.isnan(values[:, 3])).all():
        meanings = ["x", "y", "z", "type"]  # PhysiCell
    elif width == 5 and whole[:, 3:].all() and len(np.unique(values[:, 3:], axis=0)) == len(values):
        meanings = ["x", "y", "z", "frame", "track"]
    else:
        return None
    place = {meaning: first + k for k, meaning in enumerate(meanings)}
    return Columns(place, pads_z=width == 4, ends_in_zeros=width == 5)
