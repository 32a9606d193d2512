"""`sensitivity`: how each measure depends on each number of a scenario."""

import tomllib
from collections.abc import Mapping, Sequence

import numpy as np

from .._core.checks import require, require_count, require_flags
from .._core.files import PathLike
from .._fitting.squares import ASKED_FOR, BIAS
from .._measures.columns import RADII
from .._scenarios import places
from .._scenarios.scenario import Scenario, read_scenario
from .._trials.measurable import example_cells, measurable
from .._trials.wanted import own_value
from .._trials.workers import progress_bar
from .outcomes import Outcomes, for_outcomes
from .runs import Job, Runs
from .slopes import Jacobians, Results, Slopes

Table = dict[str, np.ndarray]
Ranges = Mapping[str, tuple[float, float]]

REACH = 0.1  # of a secant to each side, as a share of the value
OF_THE_CELLS = ("n", "radius", "spacing", "drag", "distance")  # the keys that count as parameters
WHOLE = ("n", "points", "max_bonds", "counts")
AT_ZERO = "it is 0, so it has no change in percent. Give it a range"


def sensitivity(
    scenario: Scenario | PathLike,
    measures: str | Sequence[str] | None = None,
    params: str | Sequence[str] | None = None,
    *,
    seeds: int = 4,
    within: float | Ranges | None = None,
    secants: bool = False,
    progress: bool = False,
) -> Table:
    """Ranks the numbers of a scenario by their effect on its measures at the end of the run.

    One gradient gives a measure's slopes in all numbers. Pairs of runs check them, and a number
    without a sound gradient gets secants.

    Args:
        scenario: a `Scenario`, the path of a scenario file, or the name of a built-in one.
        measures: names of columns of `cbm.measure.table`, or of the scenario's own measures. With
            "average_" or "peak_" in front, one is taken over the frames. By default the number of
            living cells and the outer radius, the counts by type, and its own measures.
        params: the numbers, by their place in the scenario. By default its `parameters`, and the
            number and sizes of the first cells.
        seeds: how many runs each slope is the mean of. Default: 4.
        within: ranges over which the slopes are taken, with each seed at other values. A dict gives
            (low, high) by name, in the scenario's units, and a number is a factor to each side of
            all values. By default the slopes are those at the scenario's own values.
        secants: whether all numbers get secants in place of gradients. Default: False.
        progress: whether to show how many runs are done. Default: False.

    Returns:
        A dict of columns, with a row for each "measure" and "parameter", the strongest first. The
        "elasticity" is the percent change of the measure for 1% more of the parameter. It has an
        "error", and ranges from "low" to "high" over the runs. "slope" is in the units of the two.
        "method" is "gradient", "secants" or "none", and "reason" says why it is no gradient.

    Raises:
        CalibrationError: if a run fails at the values themselves.
    """
    if not isinstance(scenario, Scenario):
        scenario = read_scenario(scenario)
    require_count("seeds", seeds, 2)
    require_flags(sensitivity, {"secants": secants})
    outcomes = Outcomes.of(scenario, _listed(measures) or _usual_measures(scenario))
    values = _values(scenario, _listed(params), within if isinstance(within, Mapping) else {})
    jobs = _jobs(values, _ranges(values, within), seeds, scenario.run.get("seed", 0))
    names = [name for name in values if all(job.values[name] for job in jobs)]
    with progress_bar(progress) as bar:
        runs = Runs(for_outcomes(scenario, outcomes), outcomes.columns, bar, "population")
        runs.size_buffers_for(jobs)
        problem = Slopes(runs, outcomes, names, lambda point: REACH * np.abs(point))
        document = tomllib.loads(scenario.text)
        for k, name in enumerate(names):
            if secants or places.find(document, name).keys[0] != "model":
                problem.by_secants[k] = ASKED_FOR if secants else "only the model has a gradient"
        problem.results(jobs[:1])  # which sizes the buffers
        bar.set_description_str("taking slopes")
        problem.find_refused(jobs[0])
        results, slopes = problem.at(jobs)
        bar.set_description_str("checking them")
        problem.check(jobs, results, slopes)
    return _table(problem, values, jobs, results, slopes)


def _listed(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else list(dict.fromkeys(names or ()))


def _usual_measures(scenario: Scenario) -> list[str]:
    cells = example_cells(scenario)
    known = measurable(scenario, cells, {}, ())
    of_types = [f"{name}_count" for name in cells.type_names] * (len(cells.type_names) > 1)
    living = "living_count" if "dead" in cells.state else "count"
    return [living, RADII[0], *(name for name in of_types if name in known), *scenario.measures]


def _values(scenario: Scenario, names: list[str], ranges: Ranges) -> dict[str, float]:
    document = tomllib.loads(scenario.text)

    def is_usual(place: places.Place) -> bool:
        of_the_cells = place.keys[0] == "cells" and not set(place.keys).isdisjoint(OF_THE_CELLS)
        return of_the_cells or places.is_parameter(place)

    found: dict[places.Keys, tuple[str, float]] = {}
    # A name with a range comes last, so that it takes the place of another for the same number.
    for name in [*(names or places.numbers_in(document, is_usual)), *ranges]:
        place = places.find(document, name)
        value = own_value(scenario, name, place)
        require(name, value)
        is_whole = isinstance(value, int) and not set(place.keys).isdisjoint(WHOLE)
        found[place.keys] = (name, value if is_whole else float(value))
    if not found:
        raise ValueError("the scenario has no number to change")
    return dict(found.values())


def _ranges(values: Mapping[str, float], within: float | Ranges | None) -> Ranges:
    if within is None or isinstance(within, Mapping):
        for name, ends in (within or {}).items():
            if np.shape(ends) != (2,) or not (np.isfinite(ends).all() and ends[0] < ends[1]):
                raise ValueError(f"the range of {name} must be (low, high), got {ends!r}")
        return within or {}
    require("within", within, above=1)
    return {name: (value / within, value * within) for name, value in values.items() if value}


def _jobs(values: Mapping[str, float], ranges: Ranges, seeds: int, first: int) -> list[Job]:
    """A Latin hypercube, in the logarithms where a range does not reach 0."""
    rng = np.random.default_rng(0)
    each = [dict(values) for _ in range(seeds)]
    for name, (low, high) in ranges.items():
        shares = (rng.permutation(seeds) + 0.5) / seeds
        drawn = low * (high / low) ** shares if low * high > 0 else low + (high - low) * shares
        for own, value in zip(each, drawn.tolist(), strict=True):
            own[name] = round(value) if isinstance(values[name], int) else value
    return [Job(own, (first + k) % 2**32) for k, own in enumerate(each)]


def _table(
    problem: Slopes,
    values: Mapping[str, float],
    jobs: Sequence[Job],
    results: Results,
    slopes: Jacobians,
) -> Table:
    points = np.array([[job.values[name] for name in problem.names] for job in jobs], float)
    # Where all runs have the same values, their mean is the better yardstick: one run may end at 0.
    sizes = results if np.ptp(points, axis=0).any() else results.mean(0, keepdims=True)
    with np.errstate(divide="ignore", invalid="ignore"):
        elasticities = slopes * points[:, None] / sizes[..., None]
    rows: list[tuple[object, ...]] = []
    for m, measure in enumerate(problem.outcomes.names):
        own = []
        for k, name in enumerate(problem.names):
            each = elasticities[:, m, k]
            # The seeds do not show that a population gradient is an approximation.
            bias = BIAS * each.mean() * problem.derived[k]
            error = np.hypot(each.std(ddof=1) / np.sqrt(len(each)), bias)
            numbers = (each.mean(), error, each.min(), each.max(), slopes[:, m, k].mean())
            method = "gradient" if problem.derived[k] else "secants"
            reason = problem.by_secants.get(k, "")
            if np.isnan(slopes[:, m, k]).any():
                method, reason = "none", "runs with other values failed, or had no such cells"
            strength = np.nan_to_num(np.sqrt((each**2).mean()), nan=-1)
            own.append((strength, (measure, name, values[name], *numbers, method, reason)))
        rows += [row for _, row in sorted(own, key=lambda entry: -entry[0])]
        zeros = (name for name in values if name not in problem.names)
        rows += [(measure, name, 0.0, *[np.nan] * 5, "none", AT_ZERO) for name in zeros]
    headers = [
        "measure",
        "parameter",
        "value",
        "elasticity",
        "error",
        "low",
        "high",
        "slope",
        "method",
        "reason",
    ]
    columns = zip(headers, zip(*rows, strict=True), strict=True)
    return {
        name: np.array(own, object if isinstance(own[0], str) else float) for name, own in columns
    }
