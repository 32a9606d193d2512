"""One table from a file, a folder or a list of files, with the rows that were asked for."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, Unpack, cast

import numpy as np

from .._core.checks import warn
from . import tools
from .edges import read_edges
from .formats.geff import is_zarr
from .geometry import units_of
from .labels import with_numeric_ids
from .selection import Selection, frame_key, frames_of, selected, wishes_of
from .sources import Source, TableOptions, read_laid_out
from .table import PART, Table, concatenate, meaning_of
from .table_layout import TableLayout, find_layout
from .text_rows import Row, TableError

Sources: TypeAlias = Source | Sequence[str | os.PathLike[str]]
NO_POSITIONS = (
    "A table of links holds no positions: give it to read_tracks with the spots or images"
)
SNAPSHOTS = (tools.PHYSICELL_OUTPUT, tools.LABEL_IMAGE)
TABLES = r".*\.(csv|tsv|txt|dat|xlsx|parquet|feather|npy|ply|xml|geff)(\.(gz|bz2|xz))?"


class LinkedTable(NamedTuple):
    table: Table
    edges: Table | None  # if one of the files held links and no cells


def read_series(
    given: Sources, select: Selection, dimension: int | None, **options: Unpack[TableOptions]
) -> LinkedTable:
    wishes = wishes_of(select)
    several = isinstance(given, list | tuple) and all(map(_is_path, given))
    listed = cast(Sequence[Source], given if several else [given])
    sources = [file for source in listed for file in _files_of(source)]
    if not sources:
        raise TableError("read_tracks needs at least one file")
    columns = options.pop("columns", None)
    reading: dict[str, Any] = {**options, "dimension": dimension}

    def layout(head: list[Row], tool: tools.Tool | None) -> TableLayout:
        return find_layout(head, columns, [*wishes], tool)

    tables: list[Table] = []
    edges = None
    done: set[Path] = set()
    for source in sources:
        if done and Path(str(source)) in done:
            continue
        try:
            if _is_path(source) and re.fullmatch(tools.CTC_LINEAGE, Path(str(source)).name):
                raise TableError(f"{source} is a lineage file of the Cell Tracking Challenge")
            tables.append(read_laid_out(source, layout, **reading))
            done |= tables[-1].origin.spans
        except TableError as error:
            if edges is not None:
                raise
            try:
                edges = read_edges(source, named=True)
            except TableError:
                raise error from None
            if len(sources) == 1:
                raise TableError(f"{error}. {NO_POSITIONS}") from None
    # With one file for each frame, planes must be slices. A single stack is ambiguous.
    if len(tables) == 1 and tables[0].origin.bare_stack:
        warn(
            f"{tables[0].name} does not say whether its planes are slices or frames, and they are "
            "taken for slices. Give a file for each frame, or save the axes with the image"
        )
    table = with_numeric_ids(_joined(tables, len(sources) > len(listed)))
    return LinkedTable(selected(table, wishes), edges)


def _is_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike)


def _files_of(source: Source) -> Sequence[Source]:
    """A folder's files of one kind, in the order of the numbers in their names."""
    folder = Path(cast(str, source)) if _is_path(source) else None
    if folder is None or not folder.is_dir() or is_zarr(folder):
        return [source]
    inner = folder / "nuclei"  # as AceTree's archives unpack
    files = sorted((inner if inner.is_dir() else folder).iterdir(), key=_by_numbers)
    # A frame without cells may be an empty file.
    files = [f for f in files if not f.name.startswith((".", "~$")) and f.stat().st_size > 2]
    patterns = [pattern for tool in tools.BY_FILE_NAME for pattern in tool.files]
    kinds = [[f for f in files if re.fullmatch(p, f.name)] for p in (*patterns, TABLES)]
    lineage = [file for file in files if re.fullmatch(tools.CTC_LINEAGE, file.name)]
    images = kinds[patterns.index(tools.LABEL_IMAGE.files[0])]
    for found in filter(None, kinds):
        if found is images and set(kinds[-1]) - set(lineage):
            raise TableError(f"{folder} holds both images and tables. Name the files to read")
        return found + lineage * (found is images)
    raise TableError(f"{folder} is a folder without tables, label images or a simulator's output")


def _by_numbers(path: Path) -> list[int | str]:
    return [int(part) if part.isdecimal() else part for part in re.split(r"(\d+)", path.name)]


def _joined(tables: list[Table], from_folder: bool) -> Table:
    """Concatenates the files. Without frame numbers of their own, each file is one frame."""
    if len(tables) == 1:
        return tables[0]
    filled = [table for table in tables if len(table.lines)]
    frames = [frames_of(table) for table in filled]
    own = {value for f in frames if f is not None for value in np.unique(f)}
    numbers = _numbers_in_names(tables, from_folder)
    for number, table in zip(numbers, tables, strict=True):
        counts_itself = frame_key(table) is not None and len(own) > 1
        # A snapshot may have its time, but its frame is still the number in its name.
        is_snapshot = table.origin.tool in SNAPSHOTS and "frame" not in table.columns
        if not counts_itself or is_snapshot:
            table.columns["frame"] = np.full(len(table.lines), float(number))
    _require_alike(filled, overlapping=len(own) > 1)
    return concatenate(filled or tables[:1])


def _require_alike(tables: list[Table], overlapping: bool) -> None:
    for table in tables:
        if table.columns.keys() != tables[0].columns.keys():
            raise TableError(f"{table.name} has other columns than {tables[0].name}")
    # An image's own columns are in pixels, whatever its calibration.
    units = [units_of(table, scale=(1, 1, 1)) for table in tables]
    for named in ({unit.length for unit in units} - {""}, {unit.time for unit in units} - {""}):
        if len(named) > 1:
            raise TableError(
                f"{tables[0].name} to {tables[-1].name} differ in their units, which are "
                f"{' and '.join(sorted(named))}. Convert them to one"
            )
    # Files may continue each other, and repeat a frame where they meet. Those that cover the same
    # frames with other cells are separate movies.
    if overlapping and not any(meaning_of(key) == PART for key in tables[0].columns):
        for before, table in zip(tables, tables[1:], strict=False):
            frames = [np.asarray(frames_of(t)) for t in (before, table)]
            shared = np.intersect1d(frames[0], frames[1])
            key = next((k for k in ("track", "id") if k in table.columns), None)
            if len(shared) and key is not None:
                rows = [
                    t.select(f == shared[0]) for t, f in zip((before, table), frames, strict=True)
                ]
                same_ids = set(rows[0].text(key)) & set(rows[1].text(key))
                if same_ids and not set(rows[0].columns["x"]) & set(rows[1].columns["x"]):
                    raise TableError(
                        f"{before.name} and {table.name} have the same tracks in other places in "
                        f"frame {shared[0]:g}, so they are separate movies. Read one at a time"
                    )


def _numbers_in_names(tables: list[Table], from_folder: bool) -> Sequence[int]:
    """The last number in each name if that counts frames, so that a missing file is a gap."""
    found = [re.findall(r"\d+", Path(table.name).name.partition(".")[0]) for table in tables]
    numbers = [int(parts[-1]) for parts in found if parts]
    is_known = tables[0].origin.tool in tools.BY_FILE_NAME
    distinct = len(set(numbers)) == len(tables)
    counts = distinct and (is_known or from_folder and np.median(np.diff(numbers)) == 1)
    return numbers if counts else range(len(tables))
