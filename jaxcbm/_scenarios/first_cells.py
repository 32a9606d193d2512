"""The table [cells] of a scenario: a file, a lattice, or groups of those."""

from pathlib import Path

import numpy as np

from .. import lattices
from .._core.arrays import replace
from .._core.cells import DEFAULT_RADIUS, Cells
from .._core.checks import require, require_choice, require_vector
from .._storage.description import Description, call, require_keys, require_table
from .._tables.readers import read_cells

EXTRAS = ("type", "type_names", "drag", "fixed")  # arguments of `Cells` that any source may have
LATTICE_KEYS = ("lattice", "file", "radius", "n", "counts", "spacing", "distance", "dimension")
BY_NUMBER = ("ball", "line", "shell")  # the lattices that take n, and not counts


def located(table: Description, folder: Path) -> Description:
    """With each file's name taken from the scenario's `folder`."""
    table = dict(table)
    if "file" in table:
        table["file"] = folder / str(table["file"])
    if "groups" in table:
        if not isinstance(table["groups"], list) or not table["groups"]:
            raise ValueError("cells.groups must be a list of tables: write [[cells.groups]]")
        groups = (require_table(group, "cells.groups") for group in table["groups"])
        table["groups"] = [located(group, folder) for group in groups]
    return table


def cells_of(given: Description, place: str = "cells") -> Cells:
    table = dict(given)
    if "groups" in table:
        groups = enumerate(table.pop("groups"))
        return _joined([cells_of(table | group, f"cells.groups[{k}]") for k, group in groups])
    extras = {key: table.pop(key) for key in EXTRAS if key in table}
    offset = table.pop("offset", None)
    cells = (_from_file if "file" in table else _from_lattice)(table, extras, place)
    if offset is None:
        return cells
    require_vector(f"{place}.offset", offset, cells.dimension)
    return replace(cells, positions=cells.positions + np.array([offset], cells.positions.dtype))


def _types(cells: Cells) -> np.ndarray:
    codes = np.asarray(cells.type)
    return np.array(cells.type_names, object)[codes] if cells.type_names else codes


def _from_file(table: Description, extras: Description, place: str) -> Cells:
    cells = call(read_cells, {"path": table.pop("file")} | table, place)
    known = {
        "positions": cells.positions,
        "radius": cells.radius,
        "type": _types(cells),
        "fixed": cells.fixed,
    }
    return replace(call(Cells, known | extras, place), state=cells.state)


def _from_lattice(table: Description, extras: Description, place: str) -> Cells:
    require_keys(table, (*LATTICE_KEYS, "jitter", "seed", "offset", "groups", *EXTRAS), place)
    if "lattice" not in table:
        raise ValueError(
            "there are no cells: give --cells FILE, or a file or a lattice under [cells]"
        )
    kind = table.pop("lattice")
    radius = table.pop("radius", DEFAULT_RADIUS)
    require_choice("lattice", kind, lattices.__all__)
    require(f"{place}.radius", radius, above=0)
    size = "distance" if kind == "shell" else "spacing"
    if kind != "shell":
        table.setdefault("spacing", 2 * radius)
    counts = table.pop("counts", []) if kind != "ball" else []
    try:
        positions = getattr(lattices, kind)(*counts, **table)
    except TypeError as error:
        wanted = "n" if kind in BY_NUMBER else "counts = [...]"
        raise ValueError(
            f"{place}: the {kind} lattice takes {wanted} and {size} ({error})"
        ) from error
    return call(Cells, {"positions": positions, "radius": radius} | extras, place)


def _joined(groups: list[Cells]) -> Cells:
    if (
        len({(cells.dimension, bool(cells.type_names), *sorted(cells.state)) for cells in groups})
        > 1
    ):
        raise ValueError(
            "the groups of cells must have the same dimension and per-cell values, and all or none "
            "must name their types"
        )

    def joined(name: str) -> np.ndarray:
        return np.concatenate([cells[name] for cells in groups])

    return Cells(
        joined("positions"),
        joined("radius"),
        np.concatenate([_types(cells) for cells in groups]),
        joined("fixed"),
        drag=joined("drag"),
        type_names=list(dict.fromkeys(name for cells in groups for name in cells.type_names)),
        state={name: joined(name) for name in groups[0].state},
    )
