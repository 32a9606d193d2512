"""Parquet and Feather files."""

from pathlib import Path

from ..array_columns import ArrayColumns
from ..text_rows import TableError, require_few_rows
from .kinds import library


def columns_of_arrow(path: Path, is_parquet: bool) -> ArrayColumns:
    datasets = library("pyarrow.dataset", "Parquet and Feather")
    try:
        stored = datasets.dataset(path, format="parquet" if is_parquet else "feather")
        require_few_rows(stored.count_rows())
        table = stored.to_table()
    except TableError:
        raise
    except (OSError, ValueError) as error:
        raise TableError(f"it cannot be read as a table of Arrow: {error}") from error
    return ArrayColumns(table.column_names, [c.to_numpy() for c in table.columns], has_blanks=True)
