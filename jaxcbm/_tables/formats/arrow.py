"""Parquet and Feather files."""

from pathlib import Path

from ..array_columns import ArrayColumns
from ..text_rows import MAX_ROWS, TableError
from .kinds import library


def columns_of_arrow(path: Path, is_parquet: bool) -> ArrayColumns:
    reader = library(f"pyarrow.{'parquet' if is_parquet else 'feather'}", "Parquet and Feather")
    try:
        if is_parquet and (rows := reader.read_metadata(path).num_rows) > MAX_ROWS:
            raise TableError(f"it has {rows:,} rows, above the limit of {MAX_ROWS:,}")
        table = reader.read_table(path)
    except (OSError, ValueError) as error:
        raise TableError(f"it cannot be read as a table of Arrow: {error}") from error
    return ArrayColumns(table.column_names, [c.to_numpy() for c in table.columns], has_blanks=True)
