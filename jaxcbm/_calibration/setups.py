"""From a job to what the engine runs: its group's scenario with the parameters, and first cells."""

import threading
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.population.cells import Cells
from .._core.population.tissue import Tissue
from .._core.typing import Number
from .._engine.prepare.options import Options
from .._engine.prepare.setup import prepare, with_defaults
from .._engine.problem import Problem
from .._events.interface.times import Times
from .._measures.counts import count
from .._scenarios.first_cells import cells_of, is_ball, is_random
from .._scenarios.scenario import Scenario
from .arms import Arm
from .coarse import coarser
from .parameters import Parameters, Point
from .series import DataGroup, Series
from .starts import cells_of_counts, cells_of_size


class Job(NamedTuple):
    point: Point
    group: DataGroup
    seed: int  # counted from the scenario's own
    whole: bool = False  # whether it must reach the end, however large it grows
    stretch: float = 1.0  # a factor on the first size
    coarse: bool = False  # whether the quicker stand-in is run


class Setups:
    """With `population`, all runs are set up for such a gradient, so that they share their code."""

    def __init__(
        self,
        scenario: Scenario,
        arms: Mapping[str, Arm],
        parameters: Parameters,
        series: Series,
        population: bool,
    ) -> None:
        self.arms = arms
        self.acting = {
            name: parameters.acting_in(scenario, name, arm) for name, arm in arms.items()
        }
        self._parameters = parameters
        self._series = series
        self._gradient = "population" if population else "path"
        self._firsts: dict[tuple[str, float, bool, int], Cells] = {}
        self._coarse: dict[str, Scenario] = {}
        self._lock = threading.Lock()

    def coarsen(self, factor: float) -> bool:
        """Prepares coarse jobs, and says whether all groups can have them."""
        found = {name: coarser(arm.scenario, factor) for name, arm in self.arms.items()}
        self._coarse = {name: scenario for name, scenario in found.items() if scenario}
        return len(self._coarse) == len(found)

    def _of(self, job: Job) -> Scenario:
        return self._coarse[job.group.name] if job.coarse else self.arms[job.group.name].scenario

    def values(self, job: Job) -> dict[str, float]:
        """Of the parameters that act in its group, by their places."""
        values = list(self._parameters.values(job.point).values())
        return {place: values[k] for k, place in self.acting[job.group.name].items()}

    def seed(self, job: Job) -> int:
        return (self.arms[job.group.name].scenario.run.get("seed", 0) + job.seed) % 2**32

    def first_cells(self, job: Job) -> Cells:
        group = job.group
        scenario = self._of(job)
        seed = self.seed(job) if is_random(scenario.cells) else 0
        # Groups that start as written share their cells, unless a condition changes those.
        owner = group.name if group.size else repr((scenario.cells, scenario.model.potential))
        key = (owner, job.stretch, job.coarse, seed)
        with self._lock:
            if key not in self._firsts:
                self._firsts[key] = self._made(scenario, job, seed)
            return self._firsts[key]

    def _made(self, scenario: Scenario, job: Job, seed: int) -> Cells:
        if not job.group.size:
            return cells_of(scenario.cells, scenario.model.potential, seed)
        columns = [self._series.columns[k] for k in job.group.size]
        sizes = job.stretch * self._series.mean[job.group.span.start, job.group.size]
        if is_ball(scenario.cells):
            return cells_of_size(scenario, columns[0], sizes[0])
        return cells_of_counts(scenario, columns, sizes, seed)

    def scenario(self, job: Job, traced: Mapping[str, Number] = {}) -> Scenario:
        scenario = self._of(job)
        values: dict[str, Number] = {**self.values(job), **traced}
        if job.group.size and is_ball(scenario.cells):
            # The size of an agent follows from the number of cells, and the model is scaled to it.
            values["cells.n"] = round(float(count(self.first_cells(job))))
        return scenario.with_values(values)

    def prepared(
        self, scenario: Scenario, job: Job, frames: Float[np.ndarray, " frames"]
    ) -> tuple[Problem, Tissue, Times]:
        """For a run with frames at these times, which ends with the last."""
        cells = self.first_cells(job)
        options = Options(
            t_end=frames[-1],
            solver=scenario.solver,
            save_at=frames,
            seed=self.seed(job),
            t_start=self._series.time[job.group.span.start],
            window=scenario.run.get("window"),
            gradient=self._gradient,
            max_amplification=None,  # pairs of runs check the derivatives
        )
        model, options = with_defaults(scenario.model, cells, options)
        return prepare(model, cells, options)
