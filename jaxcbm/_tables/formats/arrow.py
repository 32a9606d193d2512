"""Parquet and Feather files."""

from pathlib import Path

from ..array_columns import ArrayColumns
from ..text_rows import as_table_error, library, require_few_rows


def columns_of_arrow(path: Path, is_parquet: bool) -> ArrayColumns:
    datasets = library("pyarrow.dataset", "Parquet and Feather")
    with as_table_error("it cannot be read as a table of Arrow", OSError, ValueError):
        stored = datasets.dataset(path, format="parquet" if is_parquet else "feather")
        require_few_rows(stored.count_rows())
        table = stored.to_table()
    return ArrayColumns(table.column_names, [c.to_numpy() for c in table.columns], has_blanks=True)
