"""The files of a run that hold cells: the first ones, and the frames."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._core.arrays import cast
from .._core.population.cells import Cells
from .._core.population.field import Field, Fields
from .._core.population.tissue import Column, Tissue, with_shown_values
from .._engine.host.results import as_cells
from .formats import get_arrays, get_tables, new_hdf5, open_hdf5, put_arrays, put_tables
from .names import PRIVATE

if TYPE_CHECKING:
    import h5py

INITIAL = "initial.h5"
FRAMES = "frames"
STORED_FIELDS = ("position", "radius", "type", "fixed", "drag", "ids")


def frame_path(directory: Path, index: int) -> Path:
    return directory / FRAMES / f"{index:06d}.h5"


def write_cells(path: Path, tissue: Tissue, fields: Fields, t: float) -> None:
    with new_hdf5(path) as file:
        file.attrs["t"] = t
        put_cells(file, tissue, {})
        put_fields(file, fields)


def read_cells_file(path: Path, names: tuple[str, ...], keep_on_host: bool = False) -> Cells:
    with open_hdf5(path) as file:
        return stored_cells(get_cells(file)[0], get_fields(file), names, keep_on_host)


class StoredFrames(Sequence[Cells]):
    """Each frame is read when it is asked for."""

    def __init__(self, directory: Path, count: int, names: tuple[str, ...]) -> None:
        self._directory = directory.resolve()
        self._count = count
        self._names = names

    def __len__(self) -> int:
        return self._count

    def __getitem__(self, index: int | slice) -> Cells | list[Cells]:  # type: ignore[override]
        if isinstance(index, slice):
            return [self._read(k) for k in range(self._count)[index]]
        return self._read(range(self._count)[index])

    def _read(self, index: int) -> Cells:
        return read_cells_file(frame_path(self._directory, index), self._names)

    def __repr__(self) -> str:
        return f"<{self._count} frames in {self._directory}>"


def stored_cells(
    tissue: Tissue, fields: Fields, names: tuple[str, ...], keep_on_host: bool = False
) -> Cells:
    # JAX would round float64 down without x64.
    dtype = tissue.position.dtype
    keep_on_host |= jax.dtypes.canonicalize_dtype(dtype) != dtype
    return as_cells(tissue, fields, names, keep_on_host)


def put_fields(group: "h5py.Group", fields: Fields) -> None:
    put_tables(group, "fields", {name: vars(field) for name, field in fields.items()})


def get_fields(group: "h5py.Group") -> Fields:
    return {name: Field(**arrays) for name, arrays in get_tables(group, "fields").items()}


def put_cells(group: "h5py.Group", tissue: Tissue, private: dict[str, Column]) -> None:
    """With a row per cell, as other tools expect."""
    put_arrays(group, {name: np.asarray(getattr(tissue, name)).T for name in STORED_FIELDS})
    values = tissue.shown_values() | private
    put_arrays(group.create_group("state"), {name: np.asarray(v).T for name, v in values.items()})


def get_cells(group: "h5py.Group") -> tuple[Tissue, dict[str, Column]]:
    """The cells as the user sees them, and their private values by stored name."""
    fields = {name: group[name][()].T for name in STORED_FIELDS}
    tissue = Tissue(**fields, alive=cast(np.ones(len(fields["ids"])), bool), columns={})
    values = {name: rows.T for name, rows in get_arrays(group["state"]).items()}
    private = {name: values.pop(name) for name in list(values) if name.startswith(PRIVATE)}
    return with_shown_values(tissue, values), private
