"""Tells what kind of source a table comes from, and hands it to the reader of that kind."""

import os
from collections.abc import Collection, Hashable, Iterable, Mapping
from pathlib import Path
from typing import Protocol, TypeAlias, TypedDict, cast

import numpy as np
from numpy.typing import ArrayLike

from .array_columns import ArrayColumns, table_from_arrays
from .table import Column, Table
from .table_layout import ColumnChoice, FindLayout, find_layout
from .text_columns import table_from_rows
from .text_rows import MAX_BYTES, MAX_ROWS, TableError, open_rows


class DataFrame(Protocol):
    """What is needed of a data frame, so that pandas need not be imported."""

    @property
    def columns(self) -> Iterable[Hashable]: ...

    def __getitem__(self, name: Hashable, /) -> Collection[object]: ...


Source: TypeAlias = str | os.PathLike[str] | DataFrame | Mapping[str, ArrayLike] | ArrayLike


class TableOptions(TypedDict, total=False):
    """The keyword arguments of `read_table`."""

    columns: ColumnChoice
    delimiter: str | None
    decimal: str | None
    encoding: str | None
    sheet: str | None


def read_table(
    source: Source,
    columns: ColumnChoice = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Table:
    """A table of positions."""
    return read_laid_out(
        source,
        lambda head, is_node: find_layout(head, columns, is_node),
        delimiter,
        decimal,
        encoding,
        sheet,
    )


def read_laid_out(
    source: Source,
    layout: FindLayout,
    delimiter: str | None,
    decimal: str | None,
    encoding: str | None,
    sheet: str | None,
) -> Table:
    path = Path(source) if isinstance(source, str | os.PathLike) else None
    name = "the table" if path is None else str(path)
    try:
        if path is None:
            return table_from_arrays(name, _columns_in_memory(source), layout, decimal)
        head = _first_bytes(path)
        if head.startswith(b"\x93NUMPY"):
            return table_from_arrays(name, _columns_of_npy(path), layout, decimal)
        rows, delimiter = open_rows(path, head, encoding, delimiter, sheet)
        is_node = path.suffix.lower() == ".node"
        return table_from_rows(name, rows, layout, delimiter, decimal, is_node)
    except TableError as error:
        raise TableError(f"{name}: {error}") from None


def _first_bytes(path: Path) -> bytes:
    if path.stat().st_size > MAX_BYTES:
        raise TableError(
            f"the file is above the limit of {MAX_BYTES // 10**9} GB or {MAX_ROWS:,} rows"
        )
    with open(path, "rb") as file:
        return file.read(4096)


def _columns_in_memory(source: Source) -> ArrayColumns:
    if isinstance(source, Mapping):
        arrays = [_as_column(cast(Collection[object], values)) for values in source.values()]
        return ArrayColumns([str(name) for name in source], arrays, has_blanks=True)
    if hasattr(source, "columns"):
        return _columns_of_frame(cast(DataFrame, source))
    return _columns_of_array(np.asarray(source))


def _columns_of_npy(path: Path) -> ArrayColumns:
    try:
        return _columns_of_array(np.load(path, mmap_mode="r", allow_pickle=False))
    except (ValueError, EOFError) as error:
        raise TableError(f"it is not a readable array of numbers: {error}") from error


def _columns_of_array(array: np.ndarray) -> ArrayColumns:
    names = array.dtype.names
    if array.ndim != (1 if names else 2):
        raise TableError(f"an array of cells must have shape (N, columns), got {array.shape}")
    if len(array) > MAX_ROWS:
        raise TableError(f"it has {len(array):,} rows, above the limit of {MAX_ROWS:,}")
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
    return ArrayColumns(names, arrays, has_blanks=True)


def _as_column(values: Collection[object]) -> Column:
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and np.asarray(values).ndim == 1:
        return np.asarray(values)
    if isinstance(values, np.ndarray) and values.ndim == 1:
        return values
    # NumPy's own conversion would round large whole numbers that have gaps between them.
    return np.fromiter(values, object, len(values))
