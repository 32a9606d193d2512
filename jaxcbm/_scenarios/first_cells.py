"""The table [cells] of a scenario: a file, a lattice, or groups of those."""

from pathlib import Path

import numpy as np

from .. import lattices
from .._core.arrays import replace
from .._core.cells import DEFAULT_RADIUS, Cells
from .._core.checks import require, require_choice, require_count, require_vector
from .._storage.description import Description, call, require_plain_table, require_table
from .._tables.readers import read_cells
from .agents import SETTING, as_agents, cells_per_agent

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


def cells_of(given: Description) -> Cells:
    table = {key: value for key, value in given.items() if key != SETTING}
    return _cells_of(table, cells_per_agent(given), "cells")


def dimension_of(table: Description) -> int:
    """Without making the cells, if they are a ball."""
    return table.get("dimension", 3) if is_ball(table) else cells_of(table).dimension


def is_ball(table: Description) -> bool:
    return table.get("lattice") == "ball" and not {"file", "groups"} & set(table)


def _cells_of(given: Description, per_agent: float, place: str) -> Cells:
    table = dict(given)
    if SETTING in table:
        raise ValueError(f"{SETTING} is one setting for all cells, so it belongs under [cells]")
    if "groups" in table:
        groups = enumerate(table.pop("groups"))
        return _joined([_cells_of(table | g, per_agent, f"cells.groups[{k}]") for k, g in groups])
    extras = {key: table.pop(key) for key in EXTRAS if key in table}
    offset = table.pop("offset", None)
    if per_agent != 1:
        cells = _agents(table, extras, per_agent, place)
    else:
        cells = (_from_file if "file" in table else _from_lattice)(table, extras, place)
    if offset is None:
        return cells
    require_plain_table({"offset": offset}, ["offset"], place)
    require_vector(f"{place}.offset", offset, cells.dimension)
    return replace(cells, positions=cells.positions + np.array([offset], cells.positions.dtype))


def _agents(table: Description, extras: Description, per_agent: float, place: str) -> Cells:
    if "file" in table or table.get("lattice") not in ("ball", "shell"):
        raise ValueError(
            f"{place}: only the cells of a ball or a shell can be joined into agents. Set "
            f"cells.{SETTING} to 1"
        )
    require_count(f"{place}.n", table.get("n"), 0)
    table["n"] = max(round(table["n"] / per_agent), min(table["n"], 1))
    if "distance" in table:  # a shell stays where it is
        require(f"{place}.distance", table["distance"], above=0)
        table["distance"] /= per_agent ** (1 / table.get("dimension", 3))
    return as_agents(_from_lattice(table, extras, place), per_agent)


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
    known = (*LATTICE_KEYS, "jitter", "seed", "offset", "groups", SETTING, *EXTRAS)
    require_plain_table(table, known, place)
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
