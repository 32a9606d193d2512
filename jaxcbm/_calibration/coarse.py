"""A quicker stand-in for a large ball of cells: fewer, larger agents, on coarser grids.

Its measures differ from the scenario's by a few percent, but they move with the parameters in the
same way. So it finds the way to the optimum, and gives the slopes. A pair of the scenario's own
runs checks those, and the last steps and all curves come from such runs too.
"""

import math

from .._events.fields.nutrient import Nutrient
from .._events.fields.spaces import MARGIN
from .._events.fields.substance import Substance
from .._scenarios.agents import SETTING, cells_per_agent
from .._scenarios.first_cells import dimension_of_agents, is_ball
from .._scenarios.scenario import Scenario

LARGEST = 600  # agents in the largest tissue of the data. With fewer, a run is hardly quicker
SMALLEST = 50  # agents in the smallest first ball
WORTHWHILE = 5  # a smaller factor would not repay the time that it takes to compile
FEWEST_POINTS = 12  # along an axis of a grid


def coarsening(smallest: float, largest: float) -> float:
    """How many agents are joined into one, for tissues with these numbers of them. 1 if none."""
    factor = min(smallest / SMALLEST, largest / LARGEST)
    return math.floor(factor) if factor >= WORTHWHILE else 1


def coarser(scenario: Scenario, factor: float) -> Scenario | None:
    """None if agents cannot stand for its cells."""
    if not is_ball(scenario.cells):
        return None
    values: dict[str, float] = {f"cells.{SETTING}": factor * cells_per_agent(scenario.cells)}
    stretch = factor ** (1 / dimension_of_agents(scenario.cells))
    for k, event in enumerate(scenario.model.events):
        if isinstance(event, Substance | Nutrient) and (points := event.points):
            # The margin round the tissue stays.
            fewer = round(2 * MARGIN + (points - 2 * MARGIN) / stretch)
            values[f"model.events[{k}].points"] = min(max(fewer, FEWEST_POINTS), points)
    try:
        return scenario.with_values(values)
    except ValueError:
        return None
