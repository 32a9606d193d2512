"""Chaste's output: a line for each time, which then lists all cells."""

from pathlib import Path

import numpy as np

from ..._core.checks import warn
from .. import tools
from ..array_columns import ArrayColumns
from ..text_rows import TableError


def fields_of(path: Path) -> tuple[str, ...] | None:
    """What the file lists of each cell, if its name is one of Chaste's."""
    return next((f for end, f in tools.CHASTE_FIELDS.items() if path.name.endswith(end)), None)


def columns_of_chaste(path: Path, fields: tuple[str, ...], dimension: int | None) -> ArrayColumns:
    if dimension not in (1, 2, 3):
        raise TableError(
            "it is Chaste's output, which does not say how many coordinates a cell has. Give "
            "dimension= (--dimension)"
        )
    size = "volume" if dimension == 3 else "area" if dimension == 2 else "diameter"
    spelt = {"position": list("xyz"[:dimension]), "size": [size]}
    names = [name for field in fields for name in spelt.get(field, [field])]
    times, lines = _lines(path)
    for time, numbers in zip(times, lines, strict=True):
        if len(numbers) % len(names):
            raise TableError(
                f"at time {time:g} it has {len(numbers)} numbers, but a cell in {dimension}D has "
                f"{len(names)}. Check dimension= (--dimension)"
            )
    counts = [len(numbers) // len(names) for numbers in lines]
    columns = dict(zip(names, np.concatenate(lines).reshape(-1, len(names)).T, strict=True))
    columns["time"] = np.repeat(times, counts)
    types = path.with_suffix(".vizcelltypes")
    if path.suffix == ".viznodes" and types.is_file():
        _, kinds = _lines(types)
        if list(map(len, kinds)) == counts:
            columns["type"] = np.concatenate(kinds)
        else:
            warn(
                f"{path} has other numbers of nodes than {types.name} has cells, so no types are "
                "read. Either dimension= is wrong, or some nodes are ghosts and no cells"
            )
    return ArrayColumns(list(columns), list(columns.values()), True, tools.CHASTE_OUTPUT)


def _lines(path: Path) -> tuple[list[float], list[np.ndarray]]:
    times = []
    lines = []
    with open(path, encoding="utf-8-sig", errors="replace") as file:
        for number, line in enumerate(file, 1):
            try:
                values = np.array(line.split(), float)
            except ValueError as error:
                raise TableError(
                    f"line {number} of {path.name} is not all numbers: {error}"
                ) from None
            if len(values):
                times.append(values[0])
                lines.append(values[1:])
    if not lines:
        raise TableError("it is empty")
    return times, lines
