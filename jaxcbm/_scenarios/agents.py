"""One agent for several cells, such that the model's numbers keep their meaning.

An agent has the volume of its n cells, so in d dimensions it is s = n^(1/d) times as wide. A tissue
yields and swells at the speed of one of single cells if, at the same strain, two agents move apart
s times more slowly than two cells.

Most forces grow with the width, so an agent gets s² times a cell's drag. PhysiCell's does not, and
gets s times the drag. Any other force in the model is scaled to grow as the potential's does, which
also keeps the pressure. Rates, uptake per volume, velocities and noise need no change.
"""

import itertools
import math
from collections.abc import Sequence
from typing import TypeVar

import jax

from .._core.arrays import replace
from .._core.checks import refuse_unless_stored, require, require_count
from .._core.functions.by_state import ByState
from .._core.population.cells import Cells
from .._core.typing import Parameter
from .._engine.model import Model
from .._events.contacts.attack import Attack
from .._events.contacts.bonds import Bonds
from .._events.contacts.engulfment import Engulfment
from .._events.cycle.division import Division
from .._events.cycle.growth import DivideAtSize, Growth
from .._events.cycle.target_volume import TargetVolume
from .._events.fields.substance import Substance
from .._events.interface.event import Event
from .._events.polar.polarity import Polar
from .._events.responses.response import Response
from .._events.rules.selections import Pin, Release
from .._measures.sample import CELLS_PER_AGENT
from .._mechanics.laws import PhysiCell
from .._mechanics.potential import Potential
from .._mechanics.summed import Sum
from .._storage.description import Description, describe

Part = TypeVar("Part")

SETTING = "per_agent"
SIZE_SIGNALS = ("radius", "volume")
ALIKE = 0.01  # the share by which the agents of two groups may differ in their number of cells


def cells_per_agent(table: Description) -> float:
    """As it was asked for."""
    number = table.get(SETTING, 1)
    require(f"cells.{SETTING}", number, at_least=1)
    return number


def fitting_size(groups: Sequence[int], wanted: float) -> float:
    """The cells per agent, near to `wanted` or less, into which each group of cells divides.

    A model has one size of agent, since its own lengths are scaled to that.
    """
    filled = [cells for cells in groups if cells]
    if not filled:
        return wanted
    smallest = min(filled)
    sizes = (smallest / agents for agents in itertools.count(agents_in(smallest, wanted)))
    return next(
        size
        for size in sizes
        if all(abs(cells / agents_in(cells, size) - size) <= ALIKE * size for cells in filled)
    )


def agents_in(cells: int, size: float) -> int:
    return max(round(cells / size), min(cells, 1))


def agents_for(until_cells: int, size: float) -> int:
    require_count("until_cells", until_cells)
    # A size need not be whole, and its rounding error must not ask for one agent more.
    return max(math.ceil(round(until_cells / size, 3)), 1)


def as_agents(cells: Cells, size: float, potential: Potential) -> Cells:
    """`cells` has one cell for each agent, at the spacing of single cells."""
    stretch = size ** (1 / cells.dimension)
    return Cells(
        stretch * jax.device_get(cells.positions),
        stretch * jax.device_get(cells.radius),
        cells.type,
        cells.fixed,
        drag=stretch**potential.size_power * jax.device_get(cells.drag),
        type_names=cells.type_names,
        state={CELLS_PER_AGENT: float(size)},
    )


def model_of_agents(model: Model, size: float, dimension: int) -> Model:
    if model.thickness is not None:
        raise ValueError(f"agents cannot stand for a layer of balls. Set cells.{SETTING} to 1")
    stretch = size ** (1 / dimension)
    events = [_with_agent_sizes(event, stretch, size) for event in model.events]
    model = replace(model, events=tuple(events))
    if isinstance(model.potential, PhysiCell):
        return _with_softer_springs(model, stretch)
    if isinstance(model.potential, Sum):
        parts = [_growing_with_width(part, stretch) for part in model.potential.parts]
        return replace(model, potential=Sum(parts))
    return model


def _with_agent_sizes(event: Event, stretch: float, size: float) -> Event:
    """With any size of a cell scaled to an agent's."""
    if _is_about_single_cells(event):
        refuse_unless_stored(
            f"{type(event).__name__} picks out single cells, which agents cannot stand for. Set "
            f"cells.{SETTING} to 1"
        )
    if isinstance(event, Growth):
        return _scaled(event, stretch, "max_radius")
    if isinstance(event, DivideAtSize):
        return _scaled(event, stretch, "radius")
    if isinstance(event, Response) and event.signal in SIZE_SIGNALS:
        return _scaled(event, stretch if event.signal == "radius" else size, "half_max", "knots")
    return event


def _is_about_single_cells(event: Event) -> bool:
    if isinstance(event, Pin | Release):
        return event.cells is not None
    return (
        isinstance(event, Division | Attack | Engulfment | TargetVolume | Polar)
        or isinstance(event, Substance)
        and event.export is not None
        or isinstance(event, Bonds)
        and bool(event.pairs)
    )


def _with_softer_springs(model: Model, stretch: float) -> Model:
    """Bonds and walls whose force, like PhysiCell's, is the same for agents as for cells."""
    events = (
        _scaled(event, 1 / stretch, "stiffness") if isinstance(event, Bonds) else event
        for event in model.events
    )
    walls = (_scaled(wall, 1 / stretch, "stiffness") for wall in model.external)
    return replace(model, events=tuple(events), external=tuple(walls))


def _growing_with_width(law: Potential, stretch: float) -> Potential:
    return _scaled(law, stretch, "c_a", "c_r") if isinstance(law, PhysiCell) else law


def _scaled(part: Part, factor: float, *names: str) -> Part:
    return replace(part, **{name: _times(getattr(part, name), factor) for name in names})


def _times(parameter: Parameter, factor: float) -> Parameter:
    if isinstance(parameter, ByState):
        # It stays a formula, so that the run can be stored. A comment ends at the line break.
        return ByState(f"{factor!r} * ({describe(parameter.function)}\n)", parameter.params)
    return jax.tree.map(lambda number: number * factor, parameter)
