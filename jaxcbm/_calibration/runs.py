"""Makes a calibration's runs: several at a time, each only once, and all with the same code."""

import contextvars
import dataclasses
import functools
import json
import math
import threading
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from .._api.simulate import run_problem
from .._core.capacity import Capacity
from .._core.errors import CalibrationError, SimulationError
from .._core.population.cells import Cells
from .._engine.compiling import with_present_settings
from .._engine.devices import single_domain, usable_cores
from .._engine.prepare.capacity import rounded_size
from .._engine.prepare.options import Options
from .._engine.prepare.setup import prepare, with_defaults
from .._measures.counts import count
from .._scenarios.scenario import Scenario
from .inputs import digest_of
from .journal import Journal
from .parameters import Parameters, Point
from .series import DataGroup, Series, Values
from .starts import cells_of_size
from .watch import Limit, Watch

ROOM = 2.5  # slots per agent of the largest measured tissue: shrunken dead cells take slots too
UNKNOWN_GROWTH = 4.0  # the factor that is expected where the data give no later size
TOO_LARGE = 1.15  # a trial whose radius passes the data's largest by this factor is given up
UNSIZED = 64  # or, if the data hold no size, one that has grown by this factor in number
SHARED_UP_TO = 65536  # the most slots for parallel runs. A larger run uses all cores by itself


class Job(NamedTuple):
    point: Point
    group: DataGroup
    seed: int  # counted from the scenario's own
    whole: bool = False  # whether it must reach the end, however large it grows
    stretch: float = 1.0  # a factor on the first size


class Runner:
    def __init__(
        self,
        scenario: Scenario,
        parameters: Parameters,
        series: Series,
        journal: Journal,
        bar: tqdm,
    ) -> None:
        self.parameters = parameters
        self.series = series
        self.bar = bar
        self.used: set[str] = set()
        self._scenario = scenario
        self._journal = journal
        starts_as_written = any(group.size is None for group in series.groups)
        self._own_cells = scenario.make_cells() if starts_as_written else None
        self.inputs = digest_of(scenario, self._own_cells)
        self._firsts: dict[tuple[str, float], Cells] = {}
        self._lock = threading.Lock()
        self._capacity = Capacity(cells=self._first_slots())
        self._compiled = False
        self._cancelled = threading.Event()

    def __call__(self, jobs: Sequence[Job]) -> list[Values | str]:
        """For each job the measures at its group's times, or why it failed."""
        keys = [self._key(job) for job in jobs]
        new = {key: job for key, job in zip(keys, jobs, strict=True) if key not in self._journal}
        self.bar.update(len(set(keys) - self.used) - len(new))
        self.used.update(keys)
        waiting = list(new.items())
        for job in new.values():
            self.first_cells(job.group, job.stretch)
        if waiting and not self._compiled:  # two threads would each compile the same code
            self._make(*waiting.pop(0))
        make = with_present_settings(self._make)
        pool = ThreadPoolExecutor(self._threads())
        try:
            # The context tells a thread whether a stored calibration is being continued.
            tasks = [functools.partial(make, key, job) for key, job in waiting]
            for future in [pool.submit(contextvars.copy_context().run, task) for task in tasks]:
                future.result()
        except BaseException:  # such as Ctrl-C, which only the main thread sees
            self._cancelled.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)
        return [self._journal[key] for key in keys]

    def _key(self, job: Job) -> str:
        values = list(self.parameters.values(job.point).values())
        return json.dumps([values, job.group.name, job.seed, job.whole, job.stretch])

    def _threads(self) -> int:
        if not single_domain().kernels.on_host or self._capacity.cells > SHARED_UP_TO:
            return 1
        return usable_cores()

    def first_cells(self, group: DataGroup, stretch: float = 1.0) -> Cells:
        if group.size is None:
            assert self._own_cells is not None
            return self._own_cells
        if (group.name, stretch) not in self._firsts:
            size = stretch * self.series.mean[group.span.start, group.size]
            cells = cells_of_size(self._scenario, self.series.columns[group.size], size)
            self._firsts[group.name, stretch] = cells
        return self._firsts[group.name, stretch]

    def _first_slots(self) -> int:
        """From the largest size in the data, since each size of the buffers compiles anew."""
        agents = 0.0
        for group in self.series.groups:
            cells = self.first_cells(group)
            growth = UNKNOWN_GROWTH
            if group.size is not None:
                sizes = self.series.mean[group.span, group.size]
                power = cells.dimension / self.series.columns[group.size].size_power
                if np.isfinite(sizes[1:]).any():
                    growth = (np.nanmax(sizes) / sizes[0]) ** power
            agents = max(agents, growth * len(cells))
        return rounded_size(ROOM * agents)

    def _make(self, key: str, job: Job) -> None:
        outcome: Values | str
        try:
            outcome = self._measures(self._scenario_for(job), job)
        except (ValueError, SimulationError) as error:  # the search backs away from such values
            if self._cancelled.is_set():
                return
            outcome = str(error)
        self._require_same_inputs()
        self._journal[key] = outcome
        self._compiled = True
        self.bar.update()

    def _scenario_for(self, job: Job) -> Scenario:
        values = self.parameters.values(job.point)
        if job.group.size is not None:
            # The size of an agent follows from the number of cells, and the model is scaled to it.
            values["cells.n"] = round(float(count(self.first_cells(job.group, job.stretch))))
        return self._scenario.with_values(values)

    def _require_same_inputs(self) -> None:
        """Each run builds its model anew, and so reads any file of rules again."""
        if self.inputs and self.inputs != digest_of(
            self._scenario.with_values({}), self._own_cells
        ):
            raise CalibrationError(
                "a file that the scenario reads has changed during the calibration. Start it again"
            )

    def _measures(self, scenario: Scenario, job: Job) -> Values:
        times = self.series.time[job.group.span]
        cells = self.first_cells(job.group, job.stretch)
        options = Options(
            t_end=times[-1],
            solver=scenario.solver,
            save_at=times,
            seed=(scenario.run.get("seed", 0) + job.seed) % 2**32,
            t_start=times[0],
            window=scenario.run.get("window"),
        )
        model, options = with_defaults(scenario.model, cells, options)
        limit = Limit("count", math.inf) if job.whole else self._limit(job.group, cells)
        measures = self.series.data.measures
        watch = Watch(measures, limit, cells.type_names, model.periodic, self._cancelled)
        try:
            solution = run_problem(*prepare(model, cells, options), cells, self._capacity, watch)
        except SimulationError:
            if not watch.given_up:
                raise
        else:
            self._keep_buffers(solution.capacity, job.whole)
        return watch.values(times)

    def _keep_buffers(self, needed: Capacity, is_typical: bool) -> None:
        """Buffers that a run had to grow are kept for the next. But spare slots cost time, so one
        stray trial must not enlarge them for all."""
        with self._lock:
            if needed.cells == self._capacity.cells or is_typical:
                own = dataclasses.asdict(self._capacity)
                self._capacity = Capacity(**{n: max(own[n], getattr(needed, n)) for n in own})

    def _limit(self, group: DataGroup, first: Cells) -> Limit:
        """When to give up a run. Only a size that was measured at the last time is a safe limit."""
        fitted = self.series.fitted[group.span]
        for last in fitted[fitted.any(1)][-1:]:
            for k, column in enumerate(self.series.columns):
                if column.size_power and last[k]:
                    largest = np.nanmax(self.series.mean[group.span, k])
                    return Limit(column.name, TOO_LARGE**column.size_power * largest)
        return Limit("count", UNSIZED * float(count(first)))
