"""Measures by the names that they have as columns, in exported tables and in data."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Literal

import numpy as np

from .._core.checks import require_choice
from .._core.functions.formula import Formula
from .._core.population.cells import Cells
from .._core.population.polarity import has_directions
from .._core.population.states import DEAD_BY, IN_PHASE, PHASE, TIME_DEAD, phases_of, ways_of
from .._core.typing import Number
from .._core.units import Units
from .counts import STATES
from .sample import CELLS_PER_AGENT
from .windows import AXES, Window

RADII = ("outer_radius", "inhibited_radius", "necrotic_radius")
DERIVED = ("diameter", "section_area", "volume")  # of the outer radius
WOUND = ("wound_area", "wound_width", "front")
SHEET = ("sheet_area", "lumen_volume", "curvature", "thickness")  # as in `Sheet`
ORDER = ("polar_order", "nematic_order", "local_order")
CORRELATION = "_correlation"
# A user's own measure: a formula of other measures, or a function of the cells.
OwnMeasure = str | Callable[[Cells], Number]


@dataclasses.dataclass(frozen=True)
class Column:
    """What a measure is.

    Attributes:
        power: of the unit of length in its own unit.
        size_power: it grows as this power of the outer radius, or 0 if it is no measure of size.
        window: the strip or shell in which it is taken, if it is one point of a profile.
        own, parts: a user's formula or function, and the measures that the formula reads.
    """

    name: str
    family: Literal["length", "extent", "count", "share", "mean"]
    power: int = 0
    size_power: int = 0
    window: Window | None = None
    own: Formula | Callable[[Cells], Number] | None = None
    parts: tuple["Column", ...] = ()

    @property
    def is_local(self) -> bool:
        """Whether a part of a tissue has it too, so that it has a profile."""
        if self.name in (*SHEET, *ORDER) and self.own is None:
            return False
        return self.family in ("count", "share", "mean") and all(p.is_local for p in self.parts)

    @property
    def grows(self) -> bool:
        """Whether its scatter between specimens grows in step with it."""
        return self.family in ("count", "extent") and not self.window and self.name not in WOUND

    @property
    def is_signed(self) -> bool:
        return self.family == "mean" or self.name == "front"

    def within(self, window: Window | None) -> "Column":
        if window is not None and not self.is_local:
            raise ValueError(f"{self.name} is a measure of the whole tissue, and has no profile")
        if self.name.endswith(CORRELATION) and not self.own and (not window or window.axis != "r"):
            raise ValueError(f"{self.name} needs the distances between the cells, as r")
        parts = tuple(part.within(window) for part in self.parts)
        return dataclasses.replace(self, window=window, parts=parts)

    def unit(self, units: Units) -> str:
        if self.family == "count":
            return "cells"
        if not self.power or not units.length:
            return ""
        return units.length + {-1: "⁻¹", 1: "", 2: "²", 3: "³"}[self.power]


def _of_any_tissue(d: int) -> list[Column]:
    """Of the sizes, the best comes first."""
    return [
        Column(RADII[0], "length", 1, 1),
        Column("diameter", "length", 1, 1),
        Column("section_area", "extent", min(d, 2), min(d, 2)),
        Column("volume", "extent", d, d),
        *(Column(name, "length", 1) for name in RADII[1:]),
        Column("radius_of_gyration", "length", 1, 1),
        Column("count", "count", 0, d),
        Column("living_count", "count", 0, d),
        *(Column(f"{state}_count", "count") for state in STATES[1:]),
    ]


def _of_a_sheet() -> list[Column]:
    return [Column(WOUND[0], "extent", 2), *(Column(name, "length", 1) for name in WOUND[1:])]


def _of_polar_cells(d: int) -> list[Column]:
    return [
        Column(SHEET[0], "extent", d - 1),
        Column(SHEET[1], "extent", d),
        Column(SHEET[2], "mean", -1),
        Column(SHEET[3], "length", 1),
        *(Column(name, "share") for name in ORDER[:2]),
        Column(ORDER[2], "mean"),
    ]


def general_columns(names: Collection[str]) -> dict[str, Column]:
    """Where no model is known: the usual measures, and those `names` that have a measure's form."""
    columns = [*_of_any_tissue(3), *_of_a_sheet(), Column("unlike_boundary", "extent")]
    columns += _of_polar_cells(3)
    usual = {column.name: column for column in columns}
    for name in names:
        if name.endswith("_count"):
            columns.append(Column(name, "count"))
        elif name.endswith(("_share", CORRELATION)):
            columns.append(Column(name, "share"))
        elif name.startswith("mean_"):
            columns.append(Column(name, "mean"))
    return {column.name: column for column in columns} | usual


def columns_for(cells: Cells, other_frames: Sequence[Cells] = ()) -> dict[str, Column]:
    """What can be measured on cells like these, apart from correlations.

    `other_frames` help to put the phases in order.
    """
    d = cells.dimension
    phases = [IN_PHASE + name for name in phases_of(cells, other_frames)]
    ways = [DEAD_BY + name for name in ways_of(cells)]
    columns = [
        *_of_any_tissue(d),
        *(_of_a_sheet() if d == 2 else ()),
        *(_of_polar_cells(d) if has_directions(cells) else ()),
        *(Column(f"{way}_count", "count") for way in ways),
        *(Column(f"{phase}_count", "count") for phase in phases),
        *(Column(f"{phase}_share", "share") for phase in phases),
        *(Column(name, "count") for name in _type_counts(cells)),
    ]
    if len(_type_counts(cells)) > 1:
        columns.append(Column("unlike_boundary", "extent", d - 1))
    without_mean = {"dead", CELLS_PER_AGENT, *phases, *ways}
    if phases:
        without_mean.add(PHASE)
    if phases or ways:
        without_mean.add(TIME_DEAD)
    for name, values in cells.state.items():
        if values.ndim == 1 and name not in without_mean:
            columns.append(Column(f"mean_{name}", "mean"))
    return {column.name: column for column in columns}


def states_of(cells: Cells) -> list[str]:
    """By the names that their columns start with."""
    phases = (IN_PHASE + name for name in phases_of(cells))
    return [*STATES, *phases, *(DEAD_BY + name for name in ways_of(cells))]


def _type_counts(cells: Cells) -> dict[str, int]:
    """The types' numbers by the names of their columns."""
    if cells.type_names:
        states = states_of(cells)
        names = (f"type_{n}" if n in states else n for n in cells.type_names)
        return {f"{name}_count": k for k, name in enumerate(names)}
    codes = np.unique(np.asarray(cells.type)).tolist()
    return {f"type_{k}_count": k for k in codes} if codes != [0] else {}


def correlated_types(cells: Cells, name: str) -> tuple[str, str] | None:
    """The two types in a name such as "tumor_stroma_correlation"."""
    both = name.removesuffix(CORRELATION)
    splits = [(both[:k], both[k + 1 :]) for k, sign in enumerate(both) if sign == "_"]
    return next(
        (pair for pair in splits if both != name and set(pair) <= set(cells.type_names)), None
    )


def correlations_among(cells: Cells, names: Collection[str]) -> dict[str, Column]:
    return {name: Column(name, "share") for name in names if correlated_types(cells, name)}


def with_own(known: Mapping[str, Column], own: Mapping[str, OwnMeasure]) -> dict[str, Column]:
    """A formula may read the `known` measures, and the own ones before it."""
    columns = dict(known)
    for name, given in own.items():
        if name in columns or name in ("time", "group", "replicate", "member", *AXES):
            raise ValueError(f"{name!r} has a meaning already. Give your own measure another name")
        if not (isinstance(given, str) or callable(given)):
            raise TypeError(f"the measure {name!r} must be a formula or a function, got {given!r}")
        formula = Formula(given) if isinstance(given, str) else None
        for part in formula.names if formula else ():
            require_choice(f"measure (in {name!r})", part, columns)
        parts = tuple(columns[part] for part in formula.names) if formula else ()
        columns[name] = Column(name, "mean", own=formula or given, parts=parts)  # type: ignore[arg-type]
    return columns
