"""A substance's first values from a table with a row for each voxel."""

import itertools
from pathlib import Path

import numpy as np
from jaxtyping import Float

from .._core.checks import require_choice, require_count
from .._storage.description import call
from .._tables.table_layout import trimmed
from .._tables.text_rows import HEAD, TableError, as_table_error, is_number, open_rows

AXES = 3  # columns before the values, in 2D too
Matrix = Float[np.ndarray, "voxels columns"]


def with_first_field(event: object, folder: Path) -> object:
    """The table of an event, with an array in place of `initial = { file = …, column = … }`."""
    if not isinstance(event, dict) or not isinstance(event.get("initial"), dict):
        return event
    place = f"the initial values of {event.get('name')!r}"
    if "box" not in event or "spacing" not in event:
        raise ValueError(f"{place} come from a file, so the substance needs a box and a spacing")

    def read(file: str, column: str | int) -> np.ndarray:
        path = folder / str(file)
        try:
            names, matrix = table_of_voxels(path)
            if isinstance(column, str):
                require_choice("column", column, names[AXES:])
                column = names.index(column, AXES) + 1
            require_count("column", column, AXES + 1, matrix.shape[1])
            return _on_grid(matrix, column - 1, event["box"], event["spacing"])
        except ValueError as error:
            raise ValueError(f"{path}: {error}") from error

    return event | {"initial": call(read, event["initial"], place)}


def table_of_voxels(path: Path) -> tuple[list[str], Matrix]:
    """The names in its header, if it has one, and its numbers."""
    if path.suffix.lower() == ".mat":
        from scipy.io import loadmat

        with as_table_error("it is not a readable MATLAB file", Exception):
            (matrix,) = (value for name, value in loadmat(path).items() if name[:2] != "__")
            return [], np.asarray(matrix, float)
    with open(path, "rb") as file:
        rows, delimiter = open_rows(path, file.read(HEAD), None, None, None)
    filled = ((line, [f.strip() for f in trimmed(row)]) for line, row in rows if trimmed(row))
    first = next(filled, None)
    if first is None:
        raise TableError("it is empty")
    has_header = not all(map(is_number, first[1]))
    numbers = []
    for line, row in filled if has_header else itertools.chain([first], filled):
        with as_table_error(f"line {line} must have {len(first[1])} numbers", ValueError):
            pairs = zip(row, first[1], strict=True)
            numbers.append(
                [float(f if delimiter == "," else f.replace(",", ".")) for f, _ in pairs]
            )
    if not numbers:
        raise TableError("it has no rows below its header")
    return first[1] if has_header else [], np.reshape(numbers, (-1, len(first[1])))


def _on_grid(matrix: Matrix, column: int, box: object, spacing: object) -> np.ndarray:
    low, high = (np.asarray(corner, float) for corner in box)  # type: ignore[attr-defined]
    # A box with one number for each corner leaves the dimension to the table.
    dimension = (
        max(low.size, high.size) if low.ndim or high.ndim else 2 + np.ptp(matrix[:, 2]).any()
    )
    shape = np.round((high - low) / np.asarray(spacing, float) * np.ones(dimension)).astype(int)
    if len(matrix) != shape.prod():
        raise TableError(f"it has {len(matrix):,} rows, and the grid {shape.prod():,} voxels")
    places = (matrix[:, :dimension] - low) / (high - low) * shape
    if not ((places >= 0) & (places <= shape)).all():
        raise TableError("some of its points lie outside the box")
    voxels = np.ravel_multi_index(tuple(places.astype(int).T), tuple(shape), mode="clip")
    if len(np.unique(voxels)) < len(voxels):
        raise TableError("some of its rows fall into the same voxel, so others have no value")
    return matrix[np.argsort(voxels), column].reshape(shape)
