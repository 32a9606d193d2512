"""A calibration from start to end: the search, the last steps on several seeds, and the errors."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.errors import CalibrationError
from .._fitting.noisy import HOLDS
from .intervals import Errors, errors_of
from .parameters import Point
from .profiles import Profile, profile_of
from .runs import Runs
from .search import LONGEST, Evaluate, Residuals, Trial, descend, leap, promised, step_from
from .series import Group
from .slopes import (
    Slopes,
    axes_for,
    clear_slopes,
    replicas_at,
    residuals_of,
    slope_by_first_size,
    slopes_along,
    values_at,
    weighted,
)

SEARCHES = 3  # each from beyond a plateau on which the last one ended
POLISHES = 4  # rounds of steps on the mean over all seeds
SETTLED = 2.0  # a step that gains less than so many times a residual's variance is the last


class Outcome(NamedTuple):
    point: Point
    converged: bool
    replicas: Float[np.ndarray, "seeds times measures"]
    errors: Errors
    profiles: dict[str, Profile]
    obstacle: str = ""  # why runs fail where the search would go next, if they do


class _Polished(NamedTuple):
    point: Point
    converged: bool
    axes: Float[np.ndarray, "axes parameters"]
    slopes: Slopes
    obstacle: str = ""


def predicted(runs: Runs, seeds: int) -> Outcome:
    runs.bar.set_description_str("predicting")
    point = runs.parameters.start
    replicas = replicas_at(runs, point, range(seeds), runs.series.groups)
    none = np.zeros((*runs.series.mean.shape, 0))
    by_first_size = np.zeros(none.shape[:2])
    if any(
        g.size is not None and runs.series.replicates[g.span.start, g.size] > 1
        for g in runs.series.groups
    ):
        by_first_size = slope_by_first_size(runs, point)
    errors = errors_of(runs.series, replicas, Slopes(none, none), np.eye(0), by_first_size)
    return Outcome(point, True, replicas, errors, {})


def fitted(runs: Runs, seeds: int, profiled: Sequence[str]) -> Outcome:
    series = runs.series
    parameters = runs.parameters
    groups = [group for group in series.groups if group.fitted]
    others = [group for group in series.groups if not group.fitted]

    runs.bar.set_description_str("searching")
    now, jacobian = _searched(runs, groups)
    runs.bar.set_description_str("refining on all seeds")
    point, converged, axes, slopes, obstacle = _polished(runs, groups, now.point, jacobian, seeds)

    runs.bar.set_description_str("predicting")
    replicas = replicas_at(runs, point, range(seeds), series.groups)
    if others:
        more = slopes_along(runs, point, axes, others, (0,))
        slopes = Slopes(slopes.first + more.first, slopes.second + more.second)
    errors = errors_of(series, replicas, slopes, axes, slope_by_first_size(runs, point))

    profiles = {}
    evaluate = _evaluator(runs, groups, (0, 1))
    for name in profiled:
        runs.bar.set_description_str(f"profiling {name}")
        k = parameters.names.index(name)
        best = Trial(point, residuals_of(series, replicas[:2].mean(0)))
        sign = np.sign(parameters.each[k].start)
        profiles[name] = profile_of(evaluate, best, parameters.box, errors, k, sign)
    return Outcome(point, converged, replicas, errors, profiles, obstacle)


def _evaluator(runs: Runs, groups: Sequence[Group], seeds: Sequence[int]) -> Evaluate:
    def evaluate(points: Sequence[Point]) -> list[Residuals | None]:
        found = values_at(runs, points, seeds, groups)
        return [None if isinstance(v, str) else residuals_of(runs.series, v.mean(0)) for v in found]

    return evaluate


def _report(runs: Runs, now: Trial) -> None:
    values = ", ".join(f"{value:.3g}" for value in runs.parameters.values(now.point).values())
    runs.bar.set_postfix_str(f"misfit {np.sqrt(now.variance):.3g} at {values}", refresh=False)


def _searched(runs: Runs, groups: Sequence[Group]) -> tuple[Trial, np.ndarray]:
    """On one seed, since runs on the same seed share much of their noise."""
    start = runs.parameters.start
    (values,) = values_at(runs, [start], (0,), groups)
    if isinstance(values, str):
        raise CalibrationError(f"the run with the first parameters failed: {values}")
    now = Trial(start, residuals_of(runs.series, values[0]))
    _report(runs, now)
    free = np.ones(len(start), bool)
    evaluate = _evaluator(runs, groups, (0,))
    box = runs.parameters.box
    report = functools.partial(_report, runs)
    for _ in range(SEARCHES):
        now, jacobian = descend(evaluate, now, box, free, report)
        beyond = leap(evaluate, now, jacobian, box)
        if beyond is None:
            break
        now = beyond
    return now, jacobian


def _polished(
    runs: Runs, groups: Sequence[Group], point: Point, jacobian: np.ndarray, seeds: int
) -> _Polished:
    """The best point of one seed is partly luck, so the mean over all seeds gets the last word."""
    series = runs.series
    box = runs.parameters.box

    def on_all_seeds(point: Point) -> tuple[Trial, float]:
        """With the variance of a residual, from the misfit and from the runs' own noise."""
        replicas = replicas_at(runs, point, range(seeds), groups)
        each = np.array([residuals_of(series, values) for values in replicas])
        trial = Trial(point, each.mean(0))
        _report(runs, trial)
        return trial, trial.variance + each.var(0, ddof=1).mean()

    now, variance = on_all_seeds(point)
    for _ in range(POLISHES):
        axes, slopes = clear_slopes(runs, now.point, axes_for(jacobian, variance), groups)
        jacobian = weighted(series, slopes.mean)
        step = step_from(now, jacobian, box, LONGEST)
        gain = promised(now, jacobian, step)
        if gain <= 0.1 * variance or np.abs(step).max() < 1e-4:
            return _Polished(now.point, True, axes, slopes)
        # A shorter step is tried where the valley bends.
        for longest in np.abs(step).max() / np.array([1, 3]):
            point = now.point + step_from(now, jacobian, box, longest)
            (failure,) = values_at(runs, [point], range(seeds), groups, True)
            if isinstance(failure, str):
                return _Polished(now.point, False, axes, slopes, failure)
            trial, spread = on_all_seeds(point)
            if gain <= SETTLED * variance and trial.squares <= now.squares + SETTLED * variance:
                return _Polished(point, True, axes, slopes)
            if trial.squares < now.squares:
                break
        # The secants' noise promises a little even at the best point, and then nothing comes of it.
        settled = gain <= 3 * SETTLED * variance
        if trial.squares >= now.squares:
            return _Polished(now.point, settled, axes, slopes)
        if settled and now.squares - trial.squares <= SETTLED * variance:
            return _Polished(point, True, axes, slopes)
        # After a short step the same slopes can tell whether another one is worth new secants.
        further = promised(trial, jacobian, step_from(trial, jacobian, box, LONGEST))
        if np.abs(point - now.point).max() <= HOLDS and further <= SETTLED * spread:
            return _Polished(point, True, axes, slopes)
        now, variance = trial, spread
    return _Polished(now.point, False, axes, slopes)
