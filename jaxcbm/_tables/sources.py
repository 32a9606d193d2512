"""Tells what kind of source a table comes from, and hands it to the reader of that kind."""

import contextlib
import itertools
import os
import re
import textwrap
from collections.abc import Collection, Hashable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from . import tools
from .array_columns import ArrayColumns, rows_of, table_from_arrays
from .formats import chaste, geff, kinds, label_images
from .formats.arrow import columns_of_arrow
from .formats.compressed import unpacked
from .formats.physicell import columns_of_matrix
from .formats.ply import columns_of_ply
from .formats.tiff import columns_of_tiff
from .formats.xml_files import columns_of_xml
from .table import Column, Table
from .table_layout import ColumnChoice, FindLayout
from .text_columns import table_from_rows
from .text_rows import (
    HEAD,
    SAMPLE,
    Row,
    Rows,
    TableError,
    open_rows,
    require_few_bytes,
    require_few_rows,
)

WIDEST = 32  # columns of an array of whole numbers; a wider one is a label image


class DataFrame(Protocol):
    """What is needed of a data frame, so that pandas need not be imported."""

    @property
    def columns(self) -> Iterable[Hashable]: ...

    def __getitem__(self, name: Hashable, /) -> Collection[object]: ...


Source: TypeAlias = str | os.PathLike[str] | DataFrame | Mapping[str, ArrayLike] | ArrayLike


class TableOptions(TypedDict, total=False):
    """The keyword arguments that say how a table is to be read."""

    columns: ColumnChoice
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


def read_laid_out(
    source: Source,
    layout: FindLayout,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    dimension: int | None = None,
) -> Table:
    with _opened(source, delimiter, encoding, sheet, dimension) as (name, content):
        if isinstance(content, ArrayColumns):
            return table_from_arrays(name, content, layout, decimal)
        return table_from_rows(name, content.rows, layout, content.delimiter, decimal, content.tool)


@contextlib.contextmanager
def read_rows(
    source: Source, most: int, delimiter: str | None, encoding: str | None, sheet: str | None
) -> Iterator[tuple[str, list[Row], str]]:
    """The source's name, all its rows as text, and any delimiter. Errors within get that name."""
    with _opened(source, delimiter, encoding, sheet, None) as (name, content):
        if isinstance(content, ArrayColumns):
            content = _Text(rows_of(content), "", None)
        rows = list(itertools.islice(content.rows, most + SAMPLE))
        if len(rows) == most + SAMPLE:
            raise TableError(f"it has more than the limit of {most:,} rows")
        yield name, rows, content.delimiter


class _Text(NamedTuple):
    rows: Rows
    delimiter: str
    tool: tools.Tool | None


@contextlib.contextmanager
def _opened(
    source: Source,
    delimiter: str | None,
    encoding: str | None,
    sheet: str | None,
    dimension: int | None,
) -> Iterator[tuple[str, ArrayColumns | _Text]]:
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    name = "the table" if path is None else str(path)
    try:
        if path is None:
            yield name, _columns_in_memory(source)
        elif path.is_dir() and geff.is_zarr(path):
            yield name, geff.columns_of_geff(path)
        else:
            with unpacked(path) as file:
                require_few_bytes(file.stat().st_size)
                with open(file, "rb") as stream:
                    head = stream.read(HEAD)
                tool = tools.CHASTE_NODES if file.suffix.lower() == ".node" else None
                columns = _columns_of_format(file, head, dimension)
                yield (
                    name,
                    columns or _Text(*open_rows(file, head, encoding, delimiter, sheet), tool),
                )
    except TableError as error:
        raise TableError(f"{name}: {error}") from None


def _columns_of_format(path: Path, head: bytes, dimension: int | None) -> ArrayColumns | None:
    """None for text and workbooks, which are read row by row."""
    kinds.refuse_other_kinds(head)
    if head.startswith(b"PK\x03\x04"):
        kinds.refuse_other_archives(path)
    if head.startswith(b"\x93NUMPY"):
        return _columns_of_npy(path)
    if head.startswith((b"PAR1\x15", b"ARROW1")):
        return columns_of_arrow(path, head.startswith(b"PAR1"))
    if head.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")):
        return columns_of_tiff(path)
    if head.startswith(b"\x89PNG"):
        return label_images.columns_of_png(path)
    if head.startswith(b"MATLAB 5") or path.suffix.lower() == ".mat" and b"\0" in head:
        return columns_of_matrix(path)
    if re.match(rb"ply\s+format ", head):
        return columns_of_ply(path)
    # Without its zeros and marks, UTF-16 begins as UTF-8 does.
    start = head.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")
    if re.match(rb"<(\?xml|!|[A-Za-z][\w:]*(\s+[\w:]+=|>\s*<))", start):
        return columns_of_xml(path)
    if fields := chaste.fields_of(path):
        return chaste.columns_of_chaste(path, fields, dimension)
    return None


def _columns_in_memory(source: Source) -> ArrayColumns:
    if isinstance(source, list) and source and all(isinstance(row, Mapping) for row in source):
        rows = cast(list[Mapping[str, object]], source)
        names = dict.fromkeys(name for row in rows for name in row)
        source = {name: np.fromiter((row.get(name) for row in rows), object) for name in names}
    if isinstance(source, Mapping):
        arrays = [_as_column(cast(Collection[object], values)) for values in source.values()]
        return ArrayColumns([str(name) for name in source], arrays, has_blanks=True)
    if hasattr(source, "columns"):
        return _columns_of_frame(cast(DataFrame, source))
    return _columns_of_array(np.asarray(source))


def _columns_of_npy(path: Path) -> ArrayColumns:
    try:
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    except Exception as error:  # the header is parsed as Python, which raises many kinds
        cause = textwrap.shorten(str(error) or "its header is broken", 100)
        raise TableError(
            f"it is not a plain array of numbers ({cause}). Of Cellpose's _seg.npy, give the masks"
        ) from error
    return _columns_of_array(array)


def _columns_of_array(array: np.ndarray) -> ArrayColumns:
    names = array.dtype.names
    if array.dtype.kind in "iu" and (array.ndim > 2 or array.ndim == 2 and array.shape[1] > WIDEST):
        # A wide table of whole numbers does not pass for an image.
        with contextlib.suppress(*([TableError] if array.ndim == 2 else [])):
            return label_images.columns_of_image(np.asarray(array))
    if array.ndim != (1 if names else 2):
        raise TableError(f"an array of cells must have shape (N, columns), got {array.shape}")
    require_few_rows(len(array))
    array = np.asarray(array)  # a plain view of a memory map
    arrays = [_as_column(array[name]) for name in names] if names else list(array.T)
    return ArrayColumns(names, arrays, has_blanks=False)


def _columns_of_frame(frame: DataFrame) -> ArrayColumns:
    # Where pandas has two columns of one name, only `items` gives them one by one.
    items = frame.items() if hasattr(frame, "items") else ((n, frame[n]) for n in frame.columns)
    arrays = [_as_column(values) for _, values in items]
    # pandas numbers the columns of a frame without names. As a header, that would read as a cell.
    unnamed = list(frame.columns) == list(range(len(arrays)))
    names = None if unnamed else [str(name) for name in frame.columns]
    # An index with a name may be all that tells frames or specimens apart.
    index = getattr(frame, "index", None)
    for level in getattr(index, "names", ()):
        if index is not None and names is not None and level and str(level) not in names:
            names.append(str(level))
            arrays.append(_as_column(index.get_level_values(level)))
    return ArrayColumns(names, arrays, has_blanks=True)


def _as_column(values: Collection[object]) -> Column:
    if isinstance(values, Mapping):  # as a data frame's `to_dict` gives a column
        values = list(values.values())
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and np.asarray(values).ndim == 1:
        return np.asarray(values)
    if isinstance(values, np.ndarray) and values.ndim == 1:
        # Dates and durations in nanoseconds would otherwise turn into bare numbers.
        return values.astype(f"{values.dtype.kind}8[s]") if values.dtype.kind in "mM" else values
    # NumPy's own conversion would round large whole numbers that have gaps between them.
    return np.fromiter(values, object, len(values))
