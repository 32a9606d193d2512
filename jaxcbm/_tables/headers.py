"""Works out from a table's header which column is which."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

from .._core.checks import suggestion
from . import tools
from .table import PART, Origin, key_for
from .text_rows import TableError
from .tools import COMMON, Flat, Tool
from .units import is_unit

MEANINGS = (*COMMON, "specimen", "ignore")
_UNIT = r"(um|.m|microns?|micromet(er|re)s?|nm|mm|px|pixels?|sec|s|min|h)(\^?[23²³])?"
HELP = "Name the columns with columns= (--columns), for instance columns='x,y,z,radius'"


class Wishes(NamedTuple):
    """What the user says of the header."""

    renamed: Mapping[str, str] = {}  # a header by its meaning
    selected: Sequence[str] = ()  # the headers by which rows are chosen
    tool: Tool | None = None  # if the file's format tells


class Columns(NamedTuple):
    place: dict[str, int]
    origin: Origin = Origin()
    # A headerless table of tracks may close with a row of zeros, which is not a cell.
    ends_in_zeros: bool = False
    help: str = HELP  # on how to name the columns


@functools.lru_cache(maxsize=4096)
def plain(name: str) -> str:
    """Without case, punctuation or unit."""
    name = re.sub(r"[(\[{].*", "", unicodedata.normalize("NFKC", name).casefold().strip())
    name = re.sub(rf"(?<=\w)[\s_/,]+(in )?{_UNIT}$", "", name)
    return re.sub(r"[\W_μ]", "", name.replace("%", "percent"))


def matches(patterns: Iterable[str], name: str) -> bool:
    return any(re.fullmatch(pattern, name) for pattern in patterns)


def first_found(patterns: Iterable[str], names: Mapping[int, str]) -> list[int]:
    """The columns of the first pattern that fits any."""
    for pattern in patterns:
        if found := [k for k, name in names.items() if re.fullmatch(pattern, name)]:
            return found
    return []


def place_of(name: str, row: Sequence[str]) -> int | None:
    """Of a column that the user names."""
    exact = [k for k, field in enumerate(row) if field.strip() == name]
    alike = [k for k, field in enumerate(row) if plain(field) == plain(name) != ""]
    if not exact and len(alike) > 1:
        raise TableError(f"the columns {[row[k] for k in alike]} could each be {name!r}")
    return next(iter(exact or alike), None)


def from_header(row: Sequence[str], wishes: Wishes) -> Columns | None:
    """None unless the row names the coordinates.

    Where several columns could have one meaning, all are read. They are refused later, unless they
    hold the same values.
    """
    names = {k: plain(field) for k, field in enumerate(_as_first_written(row))}
    tool = wishes.tool or _tool_of(names.values())
    place: dict[str, int] = {}
    for meaning, name in wishes.renamed.items():
        require_meaning(meaning)
        if (k := place_of(name, row)) is None:
            return None
        place[key_for(PART, row[k].strip()) if meaning == "specimen" else meaning] = k
    free = {k: name for k, name in names.items() if k not in place.values()}
    place.pop("ignore", None)
    axes = _array_axes(tool, free) if "x" not in place else {}
    for meaning in COMMON:
        if meaning not in place:
            found = [axes[meaning]] if meaning in axes else _columns_for(meaning, tool, free)
            found += _rivals(meaning, tool, free, found)
            keys = [meaning, *(key_for(meaning, str(k)) for k in found[1:])]
            place.update(zip(keys, found, strict=False))
            free = {k: name for k, name in free.items() if k not in found}
    if "x" not in place:
        return None
    if tool.refusal:
        raise TableError(f"it holds {tool.name}'s {tool.refusal}, which are no cells")
    if "y" not in place and "z" in place:
        raise TableError(f"the header {list(row)} names x and z but no y. {HELP}")
    place |= _parts(row, names, free, tool, wishes.selected)
    flat = max(tool.flat, Flat.IF_ZERO if "type" in place else Flat.NEVER)
    headers = {key: row[k].strip() for key, k in place.items()}
    return Columns(place, Origin(tool, flat, headers, tuple(field.strip() for field in row)))


def _as_first_written(row: Sequence[str]) -> list[str]:
    """pandas renames a second "x" to "x.1", and an empty name to "Unnamed: 3"."""
    stems = (re.sub(r"\.\d+$", "", field) for field in row)
    return [
        "" if field.startswith("Unnamed: ") else stem if stem in row else field
        for field, stem in zip(row, stems, strict=True)
    ]


def _tool_of(names: Iterable[str]) -> Tool:
    names = list(names)
    fitting = (
        tool
        for tool in tools.BY_HEADER
        if all(any(re.fullmatch(mark, name) for name in names) for mark in tool.marks)
    )
    return next(fitting, tools.PLAIN)


def _columns_for(meaning: str, tool: Tool, free: Mapping[int, str]) -> list[int]:
    if tool.names.get(meaning) == ():
        return []
    return first_found((*tool.names.get(meaning, ()), *COMMON[meaning]), free)


def _rivals(meaning: str, tool: Tool, free: Mapping[int, str], found: list[int]) -> list[int]:
    """Other columns that could be this coordinate, and of which the tool says nothing."""
    if meaning not in ("x", "y", "z") or tool is tools.OWN:
        return []
    return [
        k
        for k in first_found(COMMON[meaning], free)
        if k not in found and not matches(tool.names.get(meaning, ()), free[k])
    ]


def _array_axes(tool: Tool, free: Mapping[int, str]) -> dict[str, int]:
    for stem in tool.array_axes:
        columns = [k for n in range(6) for k in first_found([f"{stem}{n}"], free)[:1]]
        if len(columns) > 4:
            raise TableError(f"it has {len(columns)} axes, more than time, z, y and x. {HELP}")
        if columns:
            return dict(zip(("x", "y", "z", "frame"), reversed(columns), strict=False))
    return {}


def _parts(
    row: Sequence[str],
    names: Mapping[int, str],
    free: Mapping[int, str],
    tool: Tool,
    selected: Sequence[str],
) -> dict[str, int]:
    """The columns that tell images apart, and those by which the user chooses rows."""
    patterns = () if tool is tools.OWN else (*tools.PARTS, *tools.MAYBE_PARTS, *tool.parts)
    found = [k for k, name in free.items() if matches(patterns, name)]
    found += [k for k, name in names.items() if name == tool.image_in or name in tool.not_cells]
    if tool is tools.OWN and free.get(0) == "member":  # the first column of an ensemble's table
        found.append(0)
    found += [k for name in selected if (k := place_of(name, row)) is not None]
    return {key_for(PART, row[k].strip()): k for k in found}


def joined_names(above: Sequence[str], row: Sequence[str]) -> list[str]:
    """One name for each column of a header of two rows, such as "Position" above "X"."""
    above = _as_first_written(above)
    names = []
    group = ""
    for top, own in zip(above, map(str.strip, row), strict=True):
        if not own or is_unit(own):
            names.append(f"{top} {own}".strip())
            group = ""
            continue
        group = top.strip() or group  # a spreadsheet's merged cell has its text in the first field
        both = f"{group} {own}".strip()
        stands_alone = sum(field.strip() == own for field in row) == 1
        names.append(own if stands_alone and not _is_known(both) else both)
    return names


def _is_known(name: str) -> bool:
    tables = (COMMON, tools.EDGE_NAMES, *(tool.names for tool in tools.BY_HEADER))
    return any(matches(patterns, plain(name)) for table in tables for patterns in table.values())


def from_list(meanings: Sequence[str], origin: Origin | None = None) -> Columns:
    for meaning in meanings:
        require_meaning(meaning)
    keys = [key_for(PART, meaning) if meaning == "specimen" else meaning for meaning in meanings]
    place = {key: k for k, key in enumerate(keys) if key != "ignore"}
    if "x" not in place or len(place) != sum(meaning != "ignore" for meaning in meanings):
        raise TableError(f"columns must name x, and nothing twice, got {list(meanings)}")
    headers = {key: f"column {k + 1}" for key, k in place.items()}
    return Columns(place, (origin or Origin())._replace(headers=headers))


def require_meaning(meaning: str) -> None:
    if meaning not in MEANINGS:
        raise TableError(
            f"columns has the unknown meaning {meaning!r}. {suggestion(meaning, MEANINGS)}"
        )
