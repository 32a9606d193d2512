"""The table [cells] of a scenario: a file, a lattice, or groups of those."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from .. import lattices
from .._core.arrays import on_device, replace
from .._core.checks import require, require_choice, require_count, require_vector
from .._core.population.cells import DEFAULT_RADIUS, Cells
from .._core.population.polarity import POLARITY, unit_polarities
from .._mechanics.potential import Potential
from .._storage.description import Description, call, require_plain_table, require_table
from .._tables.geometry import radii_by_type
from .._tables.readers import read_cells
from .agents import SETTING, agents_in, as_agents, cells_per_agent, fitting_size

EXTRAS = ("type", "type_names", "drag", "fixed")  # arguments of `Cells` that any source may have
LATTICE_KEYS = ("lattice", "file", "radius", "n", "counts", "spacing", "distance", "dimension")
BY_NUMBER = ("ball", "line", "random", "shell")  # the lattices that take n, and not counts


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


def cells_of(table: Description, potential: Potential, seed: int = 0) -> Cells:
    """The `potential` sets the drag of any agents, and the run's `seed` what is random."""
    size = None if cells_per_agent(table) == 1 else agent_size(table)
    groups = []
    for number, (group, place) in enumerate(_groups(table)):
        if group.get("lattice") == "random":
            require_plain_table({"seed": (own := group.get("seed", seed))}, ["seed"], place)
            group["seed"] = [own, number]  # so that two groups in one box do not coincide
        polarity = group.pop(POLARITY, None)
        cells = _group_of(group, size, potential, place)
        if polarity is not None:
            vectors = _polarities(polarity, cells, [seed, number], f"{place}.{POLARITY}")
            cells = replace(cells, state=cells.state | {POLARITY: on_device(vectors)})
        groups.append(cells)
    return _joined(groups) if "groups" in table else groups[0]


def agent_size(table: Description) -> float:
    """How many cells an agent stands for."""
    wanted = cells_per_agent(table)
    if wanted == 1:
        return 1
    counts = []
    for group, place in _groups(table):
        if "file" in group or group.get("lattice") not in ("ball", "shell"):
            raise ValueError(
                f"{place}: only the cells of a ball or a shell can be joined into agents. Set "
                f"cells.{SETTING} to 1"
            )
        require_count(f"{place}.n", group.get("n"), 0)
        counts.append(group["n"])
    return fitting_size(counts, wanted)


def dimension_of_agents(table: Description) -> int:
    """Without making the cells."""
    group, place = next(_groups(table))
    dimension = group.get("dimension", 3)
    require_count(f"{place}.dimension", dimension, 1, 3)
    return dimension


def is_ball(table: Description) -> bool:
    return table.get("lattice") == "ball" and not {"file", "groups"} & set(table)


def is_random(table: Description) -> bool:
    """Whether the cells depend on the run's seed."""
    return any(
        "random" in (group.get("lattice"), group.get(POLARITY)) for group, _ in _groups(table)
    )


def _groups(given: Description, place: str = "cells") -> Iterator[tuple[Description, str]]:
    """Each file or lattice, with the keys that it inherits, and its place in the scenario."""
    table = {key: value for key, value in given.items() if key not in (SETTING, "groups")}
    if "groups" not in given:
        yield table, place
    for k, group in enumerate(given.get("groups", ())):
        if SETTING in group:
            raise ValueError(f"{SETTING} is one setting for all cells, so it belongs under [cells]")
        yield from _groups(table | group, f"{place}.groups[{k}]")


def _group_of(table: Description, size: float | None, potential: Potential, place: str) -> Cells:
    extras = {key: table.pop(key) for key in EXTRAS if key in table}
    offset = table.pop("offset", None)
    if size is None:
        cells = (_from_file if "file" in table else _from_lattice)(table, extras, place)
    else:
        cells = _agents(table, extras, size, potential, place)
    if offset is None:
        return cells
    require_plain_table({"offset": offset}, ["offset"], place)
    require_vector(f"{place}.offset", offset, cells.dimension)
    return replace(cells, positions=cells.positions + np.array([offset], cells.positions.dtype))


def _polarities(given: object, cells: Cells, seed: list[int], place: str) -> np.ndarray:
    positions = np.asarray(cells.positions)
    if isinstance(given, str):
        require_choice(place, given, ("outward", "inward", "random"))
        if given == "random":
            # A further number, so that these do not follow the places of a random lattice.
            vectors = np.random.default_rng([*seed, 1]).standard_normal(positions.shape)
        else:
            centre = positions.sum(0) / max(len(positions), 1)
            vectors = (positions - centre) * (1 if given == "outward" else -1)
    else:
        require_plain_table({POLARITY: given}, [POLARITY], place)
        require_vector(place, given, cells.dimension)  # type: ignore[arg-type]
        vectors = np.broadcast_to(np.asarray(given), positions.shape)
    try:
        return unit_polarities(vectors.T, positions.T, cells.alive).T  # type: ignore[arg-type,return-value]
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from error


def _agents(
    table: Description, extras: Description, size: float, potential: Potential, place: str
) -> Cells:
    agents = agents_in(table["n"], size)
    own_size = table["n"] / agents if agents else size  # so that the cells add up to n
    table["n"] = agents
    if "distance" in table:  # a shell stays where it is
        require(f"{place}.distance", table["distance"], above=0)
        table["distance"] /= own_size ** (1 / dimension_of_agents(table))
    return as_agents(_from_lattice(table, extras, place), own_size, potential)


def _types(cells: Cells) -> np.ndarray:
    codes = np.asarray(cells.type)
    return np.array(cells.type_names, object)[codes] if cells.type_names else codes


def _from_file(table: Description, extras: Description, place: str) -> Cells:
    if isinstance(radii := table.get("radius"), dict):  # a file may hold the types' numbers
        names = enumerate(extras.get("type_names", ()))
        table["radius"] = {str(k): radii[name] for k, name in names if name in radii} | radii
    cells = call(read_cells, {"path": table.pop("file")} | table, place)
    known = {
        "positions": cells.positions,
        "radius": cells.radius,
        "type": _types(cells),
        "fixed": cells.fixed,
    }
    return replace(call(Cells, known | extras, place), state=cells.state)


def _from_lattice(table: Description, extras: Description, place: str) -> Cells:
    known = (*LATTICE_KEYS, "lower", "upper", "jitter", "seed", "offset", "groups", SETTING)
    seeded = {"seed": 0} if table.get("lattice") == "random" else {}  # `cells_of` has checked it
    require_plain_table(table | seeded, (*known, *EXTRAS, POLARITY), place)
    if "lattice" not in table:
        raise ValueError(
            "there are no cells: give --cells FILE, or a file or a lattice under [cells]"
        )
    kind = table.pop("lattice")
    radius = table.pop("radius", DEFAULT_RADIUS)
    require_choice("lattice", kind, lattices.__all__)
    if isinstance(radius, dict):
        radius = float(radii_by_type(radius, np.array([extras.get("type", 0)]))[0])
    require(f"{place}.radius", radius, above=0)
    size = {"shell": "distance", "random": "the corners lower and upper"}.get(kind, "spacing")
    if size == "spacing":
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
