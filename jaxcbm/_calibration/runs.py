"""Makes a calibration's runs: several at a time, each only once, and all with the same code."""

import functools
import json
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from .._api.ensemble import run_batch
from .._api.simulate import run_problem
from .._core.errors import CalibrationError, SimulationError
from .._engine.devices import single_domain
from .._engine.prepare.capacity import rounded_size
from .._fitting.objective import Chosen
from .._measures.counts import count
from .._measures.measuring import measured
from .._scenarios.scenario import Scenario
from .._trials.buffers import Buffers
from .._trials.inputs import digest_of_arm
from .._trials.watch import COUNT, NO_LIMIT, Limit, Watch
from .._trials.workers import BATCH, Workers, threads_for
from . import derivatives
from .coarse import coarsening
from .journal import Journal
from .parameters import Parameters
from .series import DataGroup, Series, Values
from .setups import Job, Setups

ROOM = 2.5  # slots per agent of the largest measured tissue: shrunken dead cells take slots too
SPARE = 1.2  # slots per agent, where a coarse run has shown how many there will be
UNKNOWN_GROWTH = 4.0  # the factor that is expected where the data give no later size
MOST_GROWTH = 1000  # that is made room for, since data in a wrong unit might ask for all memory
TOO_LARGE = 1.15  # a trial whose radius passes the data's largest by this factor is given up
UNSIZED = 64  # or, if the data hold no size, one that has grown by this factor in number
WATCHED = 6  # a trial has a frame at one in so many of the times of a curve
DERIVATIVE = "derivative "  # starts the key of one in the journal


class Runner:
    def __init__(
        self, setups: Setups, parameters: Parameters, series: Series, journal: Journal, bar: tqdm
    ) -> None:
        self.setups = setups
        self.parameters = parameters
        self.series = series
        self.bar = bar
        self.used: set[str] = set()  # the keys of all runs and derivatives so far
        self.inputs = {group.name: self._digest(group) for group in series.groups}
        self._journal = journal
        firsts = [len(setups.first_cells(Job(parameters.start, g, 0))) for g in series.groups]
        largest = max(map(self.most_agents, series.groups))
        factor = coarsening(min(firsts), largest) if parameters.each else 1
        self.has_coarse = factor > 1 and setups.coarsen(factor)
        # Each size of the buffers compiles anew, so all runs of one kind get that of the largest.
        self._buffers = {
            coarse: Buffers(rounded_size(ROOM * largest / (factor if coarse else 1)))
            for coarse in (False, True)
        }
        self._factor = factor
        self._peaks: dict[str, int] = {}  # the most agents in each run, by its key
        self._workers = Workers()

    def __call__(self, jobs: Sequence[Job]) -> list[Values | str]:
        """For each job the measures at its group's times, or why it failed. All jobs are coarse, or
        none is."""
        keys = [self.key(job) for job in jobs]
        new = self._new(dict(zip(keys, jobs, strict=True)))
        if single_domain().batches and len(new) > 1:
            self._make_in_batches(new)
        waiting = ((key, job) for key, job in new.items() if key not in self._journal)
        tasks = [functools.partial(self._make, *pair) for pair in waiting]
        self._in_threads("run", any(job.coarse for job in jobs), tasks)
        return [self._journal[key] for key in keys]

    def derivatives(
        self, jobs: Sequence[Job], wanted: Chosen
    ) -> list[Float[np.ndarray, "times measures parameters"]]:
        """In the coordinates of a point, and 0 in the parameters that are not `wanted`."""
        acting = [self._acting(job, wanted) for job in jobs]
        keys = [
            f"{DERIVATIVE}{list(own)} {self.key(job)}"
            for job, own in zip(jobs, acting, strict=True)
        ]
        new = self._new({key: job for key, job, own in zip(keys, jobs, acting, strict=True) if own})
        tasks = [functools.partial(self._derive, key, job, wanted) for key, job in new.items()]
        self._in_threads(f"derivative {wanted}", any(job.coarse for job in jobs), tasks)
        found = []
        for key, job, own in zip(keys, jobs, acting, strict=True):
            slopes = np.zeros((*self.series.mean[job.group.span].shape, len(wanted)))
            if own:
                values = np.array(list(self.parameters.values(job.point).values()))
                scales = np.array([parameter.scale for parameter in self.parameters.each])
                slopes[..., list(own)] = self._journal[key]
                slopes *= np.where(scales > 0, scales, values)
            found.append(slopes)
        return found

    def require_derivative(self, job: Job, wanted: Chosen) -> None:
        if places := list(self._acting(job, wanted).values()):
            derivatives.require_derivative(self.setups, self.series, job, places)

    def is_cut_short(self, job: Job) -> bool:
        """Whether its run, which has been made, was given up for growing too large."""
        (values,) = self([job])
        column, limit = self._limit(job)
        if isinstance(values, str) or column not in self.series.columns:
            return isinstance(values, str)
        return bool((values[1:, self.series.columns.index(column)] > limit).any())

    def size_buffers_by(self, jobs: Sequence[Job]) -> None:
        """For the full runs, by these coarse ones. Spare slots take nearly as long as cells."""
        if all(peaks := [self._peaks.get(self.key(job), 0) for job in jobs]):
            self._buffers[False] = Buffers(rounded_size(SPARE * self._factor * max(peaks)))

    def key(self, job: Job) -> str:
        values = list(self.setups.values(job).values())
        coarse = ["coarse"] * job.coarse
        return json.dumps([values, job.group.name, job.seed, job.whole, job.stretch, *coarse])

    def _acting(self, job: Job, wanted: Chosen) -> dict[int, str]:
        return {k: place for k, place in self.setups.acting[job.group.name].items() if wanted[k]}

    def _new(self, jobs: Mapping[str, Job]) -> dict[str, Job]:
        new = {key: job for key, job in jobs.items() if key not in self._journal}
        self.bar.update(len(jobs.keys() - self.used - new.keys()))
        self.used.update(jobs)
        return new

    def _in_threads(self, kind: str, coarse: bool, tasks: Sequence[Callable[[], None]]) -> None:
        self._workers.do((kind, coarse), tasks, threads_for(self._buffers[coarse].capacity.cells))

    def most_agents(self, group: DataGroup) -> float:
        """By the largest size in the data."""
        cells = self.setups.first_cells(Job(self.parameters.start, group, 0))
        growth = UNKNOWN_GROWTH
        if found := self.series.later_sizes(group):
            columns, sizes = found
            first = measured(cells, columns, None).sum()
            power = cells.dimension / columns[0].size_power
            growth = max(sizes.max() / first, 1) ** power if first > 0 else growth
        return min(growth, MOST_GROWTH) * len(cells)

    def _make(self, key: str, job: Job) -> None:
        outcome: Values | str
        try:
            outcome = self._measures(self.setups.scenario(job), job)
        except (ValueError, SimulationError) as error:  # the search backs away from such values
            if self._workers.cancelled.is_set():
                return
            outcome = str(error)
        self._keep(key, job, outcome)

    def _derive(self, key: str, job: Job, wanted: Chosen) -> None:
        self._keep(key, job, self._derivative(job, list(self._acting(job, wanted).values())))

    def _derivative(self, job: Job, places: Sequence[str]) -> Float[np.ndarray, "times measures n"]:
        return derivatives.derivative(
            self.setups, self.series, job, places, self._buffers[job.coarse]
        )

    def _keep(self, key: str, job: Job, outcome: np.ndarray | str) -> None:
        # Each run builds its model anew, and so reads any file of rules again.
        if self.inputs[job.group.name] not in (None, self._digest(job.group)):
            raise CalibrationError(
                "a file that the scenario reads has changed during the calibration. Start it again"
            )
        self._journal[key] = outcome
        self.bar.update()

    def _digest(self, group: DataGroup) -> str | None:
        cells = (
            None if group.size else self.setups.first_cells(Job(self.parameters.start, group, 0))
        )
        return digest_of_arm(self.setups.arms[group.name].scenario, cells)

    def _watch(self, scenario: Scenario, job: Job) -> Watch:
        limit = NO_LIMIT if job.whole else self._limit(job)
        names = self.setups.first_cells(job).type_names
        return Watch(
            self.series.columns, limit, names, scenario.model.periodic, self._workers.cancelled
        )

    def _measures(self, scenario: Scenario, job: Job) -> Values:
        times = self.series.time[job.group.span]
        # A frame may cost a small run more than its steps, so a trial skips some. But a ball that
        # starts small must be given up before it outgrows its buffers.
        is_needed = self.series.asked[job.group.span].any(1) | (
            np.arange(len(times)) % WATCHED == 0
        )
        frames = times if job.whole or len(job.group.size) == 1 else times[is_needed]
        watch = self._watch(scenario, job)
        prepared = self.setups.prepared(scenario, job, frames)
        buffers = self._buffers[job.coarse]
        capacity = buffers.for_run(*prepared[:2])
        try:
            solution = run_problem(*prepared, self.setups.first_cells(job), capacity, watch)
        except SimulationError:
            if not watch.given_up:
                raise
        else:
            # Spare slots cost time, so one stray trial must not enlarge the buffers for all.
            if job.whole or solution.capacity.cells == buffers.capacity.cells:
                buffers.keep(solution.capacity)
            self._peaks[self.key(job)] = int(solution.steps.cells.max(initial=0))
        return np.apply_along_axis(
            functools.partial(np.interp, times, frames), 0, watch.values(frames)
        )

    def _make_in_batches(self, jobs: Mapping[str, Job]) -> None:
        """A run that fails here, or outgrows its buffers, is left to be made alone."""
        frames = max(group.span.stop - group.span.start for group in self.series.groups)
        members = {}
        for key, job in jobs.items():
            times = self.series.time[job.group.span]
            try:
                scenario = self.setups.scenario(job)
                padded = np.pad(times, (0, frames - len(times)), "edge")
                members[key] = (scenario, self.setups.prepared(scenario, job, padded))
            except ValueError:
                continue
        capacity = self._buffers[any(job.coarse for job in jobs.values())].capacity
        names = [self.setups.first_cells(jobs[key]).type_names for key in members]
        runs = run_batch([prepared for _, prepared in members.values()], names, capacity, BATCH)
        for number, solution in runs:
            key = list(members)[number]
            job = jobs[key]
            times = self.series.time[job.group.span]
            watch = self._watch(members[key][0], job)
            for cells in solution.frames[: len(times)]:
                watch.add(cells)
            self._keep(key, job, watch.values(times))

    def _limit(self, job: Job) -> Limit:
        """When to give up a run. Only a size that was measured at the last time is a safe limit."""
        span = job.group.span
        first = self.setups.first_cells(job)
        fitted = self.series.fitted[span]
        for last in fitted[fitted.any(1)][-1:]:
            for k, column in enumerate(self.series.columns):
                if column.size_power and not column.window and last[k]:
                    # A tissue that shrinks under a drug may have been larger before its endpoint.
                    largest = max(np.nanmax(self.series.mean[:, k][self.series.used[:, k]]), 0)
                    own = np.nanmax(self.series.mean[span, k]) if job.group.size else largest
                    own = max(own, measured(first, [column], None)[0])
                    return Limit(column, TOO_LARGE**column.size_power * own)
        return Limit(COUNT, UNSIZED * max(float(count(first)), 1))
