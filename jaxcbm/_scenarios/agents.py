"""One agent for several cells, such that the model's numbers keep their meaning.

An agent has the volume of its n cells, and their drag. The force between two agents grows only with
the face between them, as n^((d − 1)/d), while a potential's grows with their diameter. So the drag
that we give it is n^(2/d), and a tissue then yields and swells at the same speed as one of single
cells. Rates, uptake per volume, pressure and velocities need no change.
"""

import math

import jax

from .._core.arrays import replace
from .._core.cells import Cells
from .._core.checks import require, require_count
from .._engine.model import Model
from .._events.growth import DivideAtSize, Growth
from .._measures.sample import CELLS_PER_AGENT
from .._storage.description import Description

SETTING = "per_agent"


def cells_per_agent(table: Description) -> float:
    number = table.get(SETTING, 1)
    require(f"cells.{SETTING}", number, at_least=1)
    return number


def agents_for(until_cells: int, per_agent: float) -> int:
    require_count("until_cells", until_cells)
    return math.ceil(until_cells / per_agent)


def as_agents(cells: Cells, number: float) -> Cells:
    """`cells` has one cell for each agent, at the spacing of single cells."""
    stretch = number ** (1 / cells.dimension)
    return Cells(
        stretch * jax.device_get(cells.positions),
        stretch * jax.device_get(cells.radius),
        cells.type,
        cells.fixed,
        drag=stretch**2 * jax.device_get(cells.drag),
        type_names=cells.type_names,
        state={CELLS_PER_AGENT: float(number)},
    )


def model_of_agents(model: Model, number: float, dimension: int) -> Model:
    """With the sizes of a cell, which are its only lengths that change, scaled to an agent's."""

    def stretched(radius: object) -> object:
        return jax.tree.map(lambda r: r * number ** (1 / dimension), radius)

    events = list(model.events)
    for k, event in enumerate(events):
        if isinstance(event, Growth):
            events[k] = replace(event, max_radius=stretched(event.max_radius))
        if isinstance(event, DivideAtSize):
            events[k] = replace(event, radius=stretched(event.radius))
    return replace(model, events=tuple(events))
