"""What can be measured in a scenario's runs, as known before any is made."""

from collections.abc import Mapping, Sequence

from .._core.arrays import replace
from .._core.population.cells import Cells
from .._engine.prepare.events import with_event_values
from .._engine.prepare.setup import prepare_cells
from .._measures.columns import Column, OwnMeasure, columns_for, correlations_among, with_own
from .._scenarios.scenario import Scenario


def example_cells(scenario: Scenario) -> Cells:
    """The first cells, with the per-cell values that the scenario's events add."""
    cells = scenario.make_cells()
    tissue = with_event_values(scenario.model, prepare_cells(scenario.model, cells)[0])
    return replace(cells, state={name: values.T for name, values in tissue.shown_values().items()})


def measurable(
    scenario: Scenario, cells: Cells, own: Mapping[str, OwnMeasure], names: Sequence[str]
) -> dict[str, Column]:
    """The measures that the scenario offers, with any correlations among these `names`."""
    return with_own(
        columns_for(cells) | correlations_among(cells, names), {**scenario.measures, **own}
    )
