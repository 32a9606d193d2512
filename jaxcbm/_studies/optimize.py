"""`optimize`: the values that minimise a formula of the measures, by projected gradient steps.

Every step has new seeds, and new draws of any posterior, so the search fits no single run's chance.
"""

import itertools
import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from .._core.checks import require_count, require_flags, warn
from .._core.errors import CalibrationError
from .._core.files import PathLike
from .._fitting.objective import Vector
from .._fitting.squares import ASKED_FOR
from .._scenarios import places
from .._scenarios.scenario import Scenario, read_scenario
from .._tables.sources import Source
from .._trials.wanted import Wanted
from .._trials.workers import progress_bar
from .choices import Choices, Limits, Totals
from .draws import read_draws
from .goals import Goals
from .optimum import Optimum, Search, optimum_of, require_free, write_optimum
from .outcomes import Outcomes, for_outcomes
from .runs import Job, Runs
from .slopes import Slopes

# Lengths are in units of each value's size.
FIRST_STEP = 0.3
REACH = 0.2  # of a secant, to each side
SETTLED = 0.03  # the search ends once no value has moved further over the last few steps
LAST_STEPS = 4
CHECK_SEEDS = 4
MEMORY = 0.7  # the weight of earlier steps in the estimate of how far a limit is


def optimize(
    scenario: Scenario | PathLike,
    minimize: str,
    params: Wanted,
    *,
    total: Totals = None,
    limits: str | Sequence[str] = (),
    posterior: Source | None = None,
    steps: int = 30,
    seeds: int = 2,
    confirm: int = 16,
    secants: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> Optimum:
    """Chooses values of a scenario, such as a schedule's doses and times, to minimise a formula.

    The search is local, and follows population gradients. It then compares its result with its
    start on fresh seeds, and warns if a limit does not hold there.

    Args:
        scenario: a `Scenario`, the path of a scenario file, or the name of a built-in one.
        minimize: a formula of measures at the run's end, such as "living_count". With "average_" or
            "peak_" in front, a measure is taken over the frames. It may read the chosen values too.
        params: what to choose, by its place in the scenario: numbers, lists or whole schedules. Or
            a dict that gives each a start or (start, low, high), in its own unit.
        total: the name of a schedule whose integral over the run stays as it is, or of a list whose
            sum does. A dict gives other totals, in concentration times time or the list's unit.
            Default: None.
        limits: comparisons that must hold on average, such as "peak_count <= 5000". Default: ().
        posterior: draws of other values to average over: a calibration's folder, a table, or a dict
            of columns. By default the scenario's own values are taken as certain.
        steps: the most steps of the search. Default: 30.
        seeds: runs with a gradient in each step. Default: 2.
        confirm: the fresh seeds on which start and result are compared. Default: 16.
        secants: whether all values get secants in place of gradients. Default: False.
        out: a folder for the results. By default nothing is written.
        overwrite: whether `out` may hold something already. Default: False.
        progress: whether to show the runs and the objective as it goes. Default: False.

    Returns:
        An `Optimum`. Print it for the report.

    Raises:
        ValueError: if a total cannot be met within the bounds.
        CalibrationError: if a run fails at the first or the last values.
    """
    if not isinstance(scenario, Scenario):
        scenario = read_scenario(scenario)
    for name, count, least in (("steps", steps, 1), ("seeds", seeds, 1), ("confirm", confirm, 2)):
        require_count(name, count, least)
    require_flags(optimize, {"secants": secants, "overwrite": overwrite})
    if "until_cells" in scenario.run:
        raise ValueError("an optimisation needs runs that end at a time. Remove run.until_cells")
    if out is not None:
        require_free(Path(out), overwrite)
    choices = Choices(scenario, params, total)
    goals = Goals(minimize, [limits] if isinstance(limits, str) else limits, choices.names)
    outcomes = Outcomes.of(scenario, goals.measures)
    draws = [{}] if posterior is None else read_draws(posterior, scenario)
    _require_apart(scenario, choices, draws[0])
    start = choices.start()
    chances = _chances(draws, scenario.run.get("seed", 0))

    with progress_bar(progress) as bar:
        runs = Runs(for_outcomes(scenario, outcomes), outcomes.columns, bar, "population")
        problem = Slopes(runs, outcomes, choices.names, lambda point: REACH * choices.sizes(point))
        if secants:
            problem.by_secants = dict.fromkeys(range(len(start)), ASKED_FOR)
        search = _searched(problem, choices, goals, chances, steps, seeds)
        bar.set_description_str("confirming")
        fresh = list(itertools.islice(chances, confirm))
        before, after = (
            goals.values(problem.results(_jobs(choices, point, fresh)), point)
            for point in (start, search.points[-1])
        )
    result = optimum_of(scenario, minimize, choices, goals, problem, search, before, after)
    if out is not None:
        write_optimum(result, Path(out))
    for limit in result.unmet:
        warn(f"the limit {limit!r} does not hold at the best values that were found")
    return result


def _require_apart(scenario: Scenario, choices: Choices, draw: dict[str, float]) -> None:
    document = tomllib.loads(scenario.text)
    for name in draw:
        if places.change(document, name, 0)[0] in (choice.keys for choice in choices.each):
            raise ValueError(f"{name} is both chosen and drawn from the posterior")


def _chances(draws: list[dict[str, float]], first_seed: int) -> Iterator[Job]:
    """No seed comes twice, and no draw before all have."""
    order = itertools.cycle(np.random.default_rng(0).permutation(len(draws)).tolist())
    return (Job(draws[k], (first_seed + n) % 2**32) for n, k in enumerate(order))


def _jobs(choices: Choices, point: Vector, chances: Sequence[Job]) -> list[Job]:
    return [Job({**job.values, **choices.values(point)}, job.seed) for job in chances]


def _searched(
    problem: Slopes, choices: Choices, goals: Goals, chances: Iterator[Job], steps: int, seeds: int
) -> Search:
    bar = problem.runs.bar
    points = [choices.start()]
    objectives: list[float] = []
    rate = np.nan  # the length of a step for each unit of slope
    limits: Limits | None = None
    settled = False
    while len(objectives) < steps and not settled:
        point = points[-1]
        count = seeds if objectives else max(seeds, CHECK_SEEDS)
        jobs = _jobs(choices, point, list(itertools.islice(chances, count)))
        values, slopes = _goals_at(problem, goals, jobs, point, is_first=not objectives)
        objectives.append(values[0])
        bar.set_description_str(f"step {len(objectives)}")
        bar.set_postfix_str(f"objective {values[0]:.4g}", refresh=False)

        excess = values[1:]
        if limits is not None:  # a few runs are a noisy estimate, so the last one is carried over
            foreseen = limits.values + limits.slopes @ (point - points[-2])
            excess = MEMORY * foreseen + (1 - MEMORY) * excess
        limits = Limits(excess, slopes[1:])
        sizes = choices.sizes(point)
        downhill = -slopes[0] * sizes**2
        if np.isnan(rate):
            rate = _first_rate(choices, point, downhill)
        else:
            # If the next step would go on as the last one did, they are too short. If it would turn
            # back, by overshooting or by noise, they are too long (Barzilai and Borwein, 1988).
            last = (point - points[-2]) / sizes
            move = (choices.stepped(point, point + rate * downhill, limits) - point) / sizes
            onward = move @ last / max(last @ last, 1e-300)
            rate /= np.clip(1 - onward, 0.6, 2)
        points.append(choices.stepped(point, point + rate * downhill, limits))
        drift = (points[-1] - points[max(len(points) - 1 - LAST_STEPS, 0)]) / sizes
        settled = len(points) > LAST_STEPS and np.abs(drift).max() < SETTLED
    assert limits is not None
    steepness = np.linalg.norm(limits.slopes * choices.sizes(points[-1]), axis=1)
    return Search(points, objectives, bool(settled), steepness)


def _first_rate(choices: Choices, point: Vector, downhill: Vector) -> float:
    """A total may take up most of the slope, so a short trial step shows how much is left."""
    sizes = choices.sizes(point)
    rate = 0.01 / max(np.abs(downhill / sizes).max(), 1e-300)
    unlimited = Limits(np.zeros(0), np.zeros((0, len(point))))
    move = (choices.stepped(point, point + rate * downhill, unlimited) - point) / sizes
    return rate * FIRST_STEP / max(np.abs(move).max(), 0.001)


def _goals_at(
    problem: Slopes, goals: Goals, jobs: Sequence[Job], point: Vector, is_first: bool
) -> tuple[Vector, np.ndarray]:
    """Their means over the jobs, and the slopes of those."""
    if is_first:
        problem.runs.size_buffers_for(jobs[:1])
        problem.results(jobs[:1])  # which grows the buffers
        problem.find_refused(jobs[0])
    results, slopes = problem.at(jobs)
    if is_first:
        problem.check(jobs, results, slopes)
    values = goals.values(results, point).mean(0)
    # A value that can move to neither side has no slope, and stays where it is.
    slopes = goals.slopes(results, np.nan_to_num(slopes), point).mean(0)
    if not (np.isfinite(values).all() and np.isfinite(slopes).all()):
        seen = dict(zip(goals.measures, results.min(0).tolist(), strict=True))
        raise CalibrationError(f"the objective or a limit is not finite where the runs give {seen}")
    return values, slopes
