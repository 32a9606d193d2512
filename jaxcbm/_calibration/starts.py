"""A ball of cells with the size that was measured."""

import numpy as np

from .._core.population.cells import Cells
from .._measures.columns import Column, measured
from .._scenarios.agents import cells_per_agent
from .._scenarios.first_cells import cells_of
from .._scenarios.scenario import Scenario

PROBE = 500  # agents, from whose size the first guess is scaled
FEWEST = 4
MOST = 20_000_000


def cells_of_size(scenario: Scenario, column: Column, size: float) -> Cells:
    """The scenario's ball, with the number of agents that comes nearest to `size`."""
    per_agent = cells_per_agent(scenario.cells)

    def ball(agents: int) -> Cells:
        table = scenario.cells | {"n": round(agents * per_agent)}
        return cells_of(table, scenario.model.potential)

    misses: dict[int, float] = {}
    agents = PROBE
    while agents not in misses and len(misses) < 8:
        cells = ball(agents)
        factor = size / measured(cells, [column.name], None)[0]
        misses[agents] = abs(np.log(factor))
        wanted = agents * factor ** (cells.dimension / column.size_power)
        if not FEWEST <= wanted + 0.5 <= MOST:
            raise ValueError(
                f"a first {column.name} of {size:g} takes {wanted:.2g} of the scenario's agents. "
                "Check that the data are in the scenario's unit of length, and cells.per_agent"
            )
        agents = round(wanted)
    return ball(min(misses, key=misses.__getitem__))
