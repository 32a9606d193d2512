"""The slopes of a run's outcomes in some of its values: gradients, or else secants.

A population gradient is an approximation, and can be far off without a sign. So pairs of runs check
it, for groups of values at a time, and just those values at fault get secants.
"""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

from .._core.errors import CalibrationError, GradientError, SimulationError
from .._fitting.objective import Chosen, Vector
from .._fitting.squares import ALLOWED, gist, halves, refused_among
from .._trials import derivatives
from .._trials.workers import threads_for
from .outcomes import Outcomes
from .runs import Job, Runs

Results: TypeAlias = Float[np.ndarray, "jobs outcomes"]
Jacobians: TypeAlias = Float[np.ndarray, "jobs outcomes values"]

GROUP_ENDS = (2, 6, 14)  # in the ranking of the values' effects. Further groups have 16
SIGNIFICANT = 3  # standard errors, by which runs must contradict a gradient
NEGLIGIBLE = 0.001  # of an outcome: a miss that does not count
SHORTER = (1, 1 / 4)  # the shares of its reach with which a secant is tried


class Slopes:
    """Each job holds a number for each of the `names`. Those that are `int` stay whole.

    Attributes:
        reach: how far a secant goes to each side, for a job's values.
        by_secants: for the values that get secants, by their number, why they do.
        gradients: how many runs with a gradient it has made.
    """

    def __init__(
        self,
        runs: Runs,
        outcomes: Outcomes,
        names: Sequence[str],
        reach: Callable[[Vector], Vector],
    ) -> None:
        self.runs = runs
        self.outcomes = outcomes
        self.names = list(names)
        self.reach = reach
        self.by_secants: dict[int, str] = {}
        self.gradients = 0

    @property
    def derived(self) -> Chosen:
        return ~np.isin(np.arange(len(self.names)), list(self.by_secants))

    def results(self, jobs: Sequence[Job]) -> Results:
        """Raises if a run fails."""
        found = self._attempted(jobs)
        for reason in (own for own in found if isinstance(own, str)):
            raise CalibrationError(f"a run failed: {reason}")
        return np.array(found)

    def find_refused(self, job: Job) -> None:
        """Gives secants to the values whose gradient the model itself refuses or warns of."""

        def require(among: Chosen) -> None:
            derivatives.require_derivative(self._prepare(job), self._values(job, among))

        if self.derived.any():
            self.by_secants |= refused_among(require, self.derived)

    def at(self, jobs: Sequence[Job]) -> tuple[Results, Jacobians]:
        results = np.zeros((len(jobs), len(self.outcomes.names)))
        slopes = np.zeros((*results.shape, len(self.names)))
        wanted = self.derived

        def derive(k: int) -> None:
            results[k], slopes[k][:, wanted] = self._derivative(jobs[k], wanted)

        try:
            tasks = [functools.partial(derive, k) for k in range(len(jobs) * wanted.any())]
            threads = threads_for(self.runs.buffers.capacity.cells)
            self.runs.workers.do(wanted.tobytes(), tasks, threads)
        except GradientError as error:  # what only shows in the sweep itself is held against all
            self.by_secants |= dict.fromkeys(np.flatnonzero(wanted).tolist(), gist(error))
        except (ValueError, SimulationError) as error:
            raise CalibrationError(f"a run failed: {error}") from error
        if not self.derived.any():
            results = self.results(jobs)
        for k in self.by_secants:
            slopes[..., k] = self._secant(jobs, results, k)
        return results, slopes

    def check(self, jobs: Sequence[Job], results: Results, slopes: Jacobians) -> None:
        """Puts secants in place of those of the `slopes` that runs contradict."""
        reaches = np.array([self.reach(self._point(job)) for job in jobs])
        sizes = np.abs(results).mean(0) + 1e-300
        effects = np.abs((slopes * reaches[:, None]).mean(0)) / sizes[:, None]
        ranked = [k for k in np.argsort(-np.nan_to_num(effects).max(0)) if self.derived[k]]
        # Values of like effect are checked together, so that no large one hides another's error.
        # The signs keep two errors from cancelling each other for a reason.
        signs = np.random.default_rng(0).choice([-1, 1], len(self.names))
        ends = [*GROUP_ENDS, *range(GROUP_ENDS[-1] + 16, len(ranked), 16)]
        groups = [np.isin(range(len(self.names)), part) for part in np.split(ranked, ends)]
        while groups:
            if not (among := groups.pop()).any():
                continue
            moves = reaches * signs * among
            seen = self._change(jobs, results, moves, among.sum() == 1)
            if seen is not None and _agree(seen, slopes * moves[:, None], sizes):
                continue
            if among.sum() > 1:
                groups += halves(among)
                continue
            k = int(among.argmax())
            self.by_secants[k] = "pairs of runs did not bear out its gradient"
            slopes[..., k] = np.nan if seen is None else seen / moves[:, k, None]

    def _secant(self, jobs: Sequence[Job], results: Results, k: int) -> Results:
        """NaN if runs fail to both sides."""
        moves = np.zeros((len(jobs), len(self.names)))
        moves[:, k] = [self.reach(self._point(job))[k] for job in jobs]
        if isinstance(jobs[0].values[self.names[k]], int):
            moves[:, k] = np.maximum(np.round(moves[:, k]), 1)
        change = self._change(jobs, results, moves, persist=True)
        return np.nan * results if change is None else change / moves[:, k, None]

    def _change(
        self, jobs: Sequence[Job], results: Results, moves: np.ndarray, persist: bool
    ) -> Results | None:
        """Over these moves, by central differences. Where values are invalid or runs fail it can
        `persist`, with shorter moves and at last with one side alone."""
        sides: list[Results] = []
        for share in SHORTER[: 1 + persist]:
            found = []
            for way in (share, -share):
                moved = [
                    self._moved(job, way * move) for job, move in zip(jobs, moves, strict=True)
                ]
                ends = self._attempted(moved)
                if not any(isinstance(end, str) for end in ends):
                    found.append((np.array(ends) - results) / way)
            if len(found) == 2:
                return (found[0] + found[1]) / 2
            sides += found
        return sides[0] if sides and persist else None

    def _moved(self, job: Job, move: Vector) -> Job:
        values = dict(job.values)
        for name, step in zip(self.names, move.tolist(), strict=True):
            is_whole = isinstance(values[name], int) and step.is_integer()
            values[name] += int(step) if is_whole else step
        return job._replace(values=values)

    def _attempted(self, jobs: Sequence[Job]) -> list[np.ndarray | str]:
        return [
            rows
            if isinstance(rows, str)
            else np.asarray(self.outcomes.taken(rows[:, 0], rows[:, 1:]))
            for rows in self.runs(jobs)
        ]

    def _point(self, job: Job) -> Vector:
        return np.array([job.values[name] for name in self.names], float)

    def _values(self, job: Job, among: Chosen) -> dict[str, float]:
        return {self.names[k]: job.values[self.names[k]] for k in np.flatnonzero(among)}

    def _prepare(self, job: Job) -> derivatives.Prepare:
        return lambda traced: self.runs.setup(job, traced)[:3]

    def _derivative(self, job: Job, wanted: Chosen) -> tuple[np.ndarray, np.ndarray]:
        problem, _, frames, cells, scenario = self.runs.setup(job)
        times = np.minimum(np.asarray(frames), np.asarray(problem.t_end))
        measuring = derivatives.Measuring(
            self.runs.columns,
            cells.type_names,
            scenario.model.periodic,
            functools.partial(self.outcomes.taken, times),
            len(self.outcomes.names),
        )
        values = self._values(job, wanted)
        found = derivatives.derivative(self._prepare(job), values, measuring, self.runs.buffers)
        self.gradients += 1
        self.runs.bar.update()
        return found


def _agree(seen: Results, terms: Jacobians, sizes: Vector) -> bool:
    """`terms` are the changes that the gradient predicts from each value's move."""
    misses = seen - terms.sum(-1)
    error = misses.std(0, ddof=1) / np.sqrt(len(misses))
    # The values' effects may cancel, while their errors do not.
    allowed = ALLOWED * np.linalg.norm(terms.mean(0), axis=-1)
    return not (np.abs(misses.mean(0)) > allowed + SIGNIFICANT * error + NEGLIGIBLE * sizes).any()
