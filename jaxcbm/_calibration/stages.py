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
from .runs import Runner
from .search import LONGEST, Box, Evaluate, Residuals, Trial, descend, leap, promised, step_from
from .series import DataGroup
from .slopes import (
    SlopePair,
    axes_for,
    clear_slopes,
    replicas_at,
    residuals_of,
    slope_by_first_size,
    slopes_along,
    values_at,
    weighted,
)

SEARCHES = 3  # the most descents; a new one starts if a long jump escapes a plateau
POLISHES = 4  # rounds of steps on the mean over all seeds
SETTLED = 2.0  # a step that gains less than so many times a residual's variance is the last
NOISY_PROMISE = 3 * SETTLED  # the gain that noisy secants may predict even at the optimum


class Outcome(NamedTuple):
    point: Point
    converged: bool
    replicas: Float[np.ndarray, "seeds times measures"]
    errors: Errors
    profiles: dict[str, Profile]
    obstacle: str = ""  # why runs fail where the search would go next, if they do


def predicted(runs: Runner, seeds: int) -> Outcome:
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
    errors = errors_of(runs.series, replicas, SlopePair(none, none), np.eye(0), by_first_size)
    return Outcome(point, True, replicas, errors, {})


def fitted(runs: Runner, seeds: int, profiled: Sequence[str]) -> Outcome:
    series = runs.series
    parameters = runs.parameters
    groups = [group for group in series.groups if group.fitted]
    others = [group for group in series.groups if not group.fitted]

    runs.bar.set_description_str("searching")
    found, jacobian = _searched(runs, groups)

    # One seed's optimum is partly noise, so the last steps use the mean over all seeds.
    runs.bar.set_description_str("refining on all seeds")
    now = _on_all_seeds(runs, groups, found.point, seeds)
    for _ in range(POLISHES):
        axes, slopes = clear_slopes(runs, now.trial.point, axes_for(jacobian, now.variance), groups)
        jacobian = weighted(series, slopes.mean)
        now, converged, obstacle = _stepped(runs, groups, now, jacobian, seeds)
        if converged is not None:
            break
    point = now.trial.point

    runs.bar.set_description_str("predicting")
    replicas = replicas_at(runs, point, range(seeds), series.groups)
    if others:
        more = slopes_along(runs, point, axes, others)
        slopes = SlopePair(slopes.first + more.first, slopes.second + more.second)
    errors = errors_of(series, replicas, slopes, axes, slope_by_first_size(runs, point))

    profiles = {}
    evaluate = _evaluator(runs, groups, (0, 1))
    for name in profiled:
        runs.bar.set_description_str(f"profiling {name}")
        k = parameters.names.index(name)
        best = Trial(point, residuals_of(series, replicas[:2].mean(0)))
        sign = np.sign(parameters.each[k].start)
        profiles[name] = profile_of(evaluate, best, parameters.box, errors, k, sign)
    return Outcome(point, bool(converged), replicas, errors, profiles, obstacle)


def _evaluator(runs: Runner, groups: Sequence[DataGroup], seeds: Sequence[int]) -> Evaluate:
    def evaluate(points: Sequence[Point]) -> list[Residuals | None]:
        found = values_at(runs, points, seeds, groups)
        return [None if isinstance(v, str) else residuals_of(runs.series, v.mean(0)) for v in found]

    return evaluate


def _report(runs: Runner, now: Trial) -> None:
    values = ", ".join(f"{n}={v:.3g}" for n, v in runs.parameters.values(now.point).items())
    runs.bar.set_postfix_str(f"misfit {np.sqrt(now.variance):.3g} at {values}", refresh=False)


def _searched(runs: Runner, groups: Sequence[DataGroup]) -> tuple[Trial, np.ndarray]:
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


class _Mean(NamedTuple):
    """The fit at one point, over all seeds."""

    trial: Trial
    variance: float  # of a residual, from the misfit and from the runs' own noise


class _StepResult(NamedTuple):
    """Where one round of steps ends. `converged` is None if another round is needed."""

    end: _Mean
    converged: bool | None
    obstacle: str = ""


def _on_all_seeds(runs: Runner, groups: Sequence[DataGroup], point: Point, seeds: int) -> _Mean:
    replicas = replicas_at(runs, point, range(seeds), groups)
    each = np.array([residuals_of(runs.series, values) for values in replicas])
    trial = Trial(point, each.mean(0))
    _report(runs, trial)
    return _Mean(trial, trial.variance + each.var(0, ddof=1).mean())


def _stepped(
    runs: Runner, groups: Sequence[DataGroup], now: _Mean, jacobian: np.ndarray, seeds: int
) -> _StepResult:
    """One Gauss–Newton step, or a shorter one where the valley bends."""
    box = runs.parameters.box
    step = step_from(now.trial, jacobian, box, LONGEST)
    gain = promised(now.trial, jacobian, step) / now.variance if now.variance else 0.0
    if gain <= 0.1 or np.abs(step).max() < 1e-4:
        return _StepResult(now, True)
    for longest in np.abs(step).max() / np.array([1, 3]):
        point = now.trial.point + step_from(now.trial, jacobian, box, longest)
        (failure,) = values_at(runs, [point], range(seeds), groups, True)
        if isinstance(failure, str):
            return _StepResult(now, False, failure)
        after = _on_all_seeds(runs, groups, point, seeds)
        gained = (now.trial.squares - after.trial.squares) / now.variance
        # A step with a small predicted gain is kept even if noise makes it look slightly worse.
        if gained > 0 or gain <= SETTLED and gained >= -SETTLED:
            return _StepResult(after, _is_settled(now, after, gain, gained, jacobian, box) or None)
    return _StepResult(now, gain <= NOISY_PROMISE)


def _is_settled(
    now: _Mean, after: _Mean, gain: float, gained: float, jacobian: np.ndarray, box: Box
) -> bool:
    """`gain` is the predicted and `gained` the actual fall, in units of a residual's variance."""
    if gain <= SETTLED or gain <= NOISY_PROMISE and gained <= SETTLED:
        return True
    # After a short step the old Jacobian still predicts whether a further step would gain much.
    further = promised(after.trial, jacobian, step_from(after.trial, jacobian, box, LONGEST))
    is_short = np.abs(after.trial.point - now.trial.point).max() <= HOLDS
    return bool(is_short and further <= SETTLED * after.variance)
