"""A calibration from start to end: the search, the last steps on several seeds, and the errors."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.errors import CalibrationError, GradientError
from .._fitting.objective import Jacobian
from .._fitting.search import descend, finished, polished, searched
from .._fitting.squares import Slopes, Trial
from .intervals import Errors, Fitted, errors_of
from .misfit import Misfit
from .parameters import Point
from .profiles import Profile, profile_of
from .runs import Runner
from .slopes import changes_along
from .smoothing import best_weight

SHOWN = 6  # parameters in the progress bar


class Outcome(NamedTuple):
    point: Point
    converged: bool
    replicas: Float[np.ndarray, "seeds times measures"]
    errors: Errors
    profiles: dict[str, Profile]
    obstacle: str = ""  # why runs fail where the search would go next, if they do
    by_secants: dict[int, str] = {}


def predicted(runs: Runner, seeds: int) -> Outcome:
    runs.bar.set_description_str("predicting")
    series = runs.series
    point = runs.parameters.start
    everything = Misfit(runs, series.groups, True)
    replicas = everything.whole_runs(point, seeds)
    by_first_size = np.zeros(series.mean.shape)
    if any((series.replicates[group.span.start, group.size] > 1).any() for group in series.groups):
        by_first_size = everything.by_first_size(point)
    nothing = Fitted(np.zeros((*series.mean.shape, 0)), np.eye(0), 0.0, np.eye(0))
    return Outcome(point, True, replicas, errors_of(series, replicas, nothing, by_first_size), {})


def fitted(
    runs: Runner, start: Point, seeds: int, profiled: Sequence[str], secants: bool
) -> Outcome:
    series = runs.series
    problem = Misfit(runs, [group for group in series.groups if group.fitted], secants)
    report = functools.partial(_report, runs)

    runs.bar.set_description_str("searching")
    coarse = Misfit(runs, problem.groups, secants, coarse=True)
    if runs.has_coarse and (first := coarse.trials([start])[0]):
        near = finished(searched(coarse, first), report)[0].point
        runs.bar.set_description_str("searching at full size")
        now = _first_trial(problem, [start, near])
        now, jacobian = finished(descend(problem, now, np.ones(len(start), bool)), report)
    else:
        now, jacobian = finished(searched(problem, _first_trial(problem, [start])), report)
    if len(problem.bends):
        now, jacobian = _smoothed(problem, now, jacobian)

    runs.bar.set_description_str("refining on all seeds")
    point, converged, obstacle = finished(polished(problem, now.point, jacobian, seeds), report)

    runs.bar.set_description_str("predicting")
    everything = Misfit(runs, series.groups, True)
    replicas = everything.whole_runs(point, seeds)
    linear = problem.linearisation
    slopes = problem.measures_in(linear.slopes + _of_other_groups(problem, point))
    fit = Fitted(slopes, linear.axes, linear.noise, problem.penalty)
    errors = errors_of(series, replicas, fit, everything.by_first_size(point))

    profiles = {}
    by_secants = dict(problem.by_secants)
    problem.seeds = (0, 1)
    for name in profiled:
        runs.bar.set_description_str(f"profiling {name}")
        k = runs.parameters.names.index(name)
        best = problem.trial(point, problem.replicas(point, 2).mean(0))
        profiles[name] = profile_of(
            problem, best, errors, k, np.sign(runs.parameters.each[k].start)
        )
    return Outcome(point, converged, replicas, errors, profiles, obstacle, by_secants)


def _first_trial(problem: Misfit, points: Sequence[Point]) -> Trial:
    """The best of them."""
    trials = [trial for trial in problem.trials(points) if trial is not None]
    if not trials:
        (failure,) = problem.outputs(points[:1], problem.seeds)
        raise CalibrationError(f"the run with the first parameters failed: {failure}")
    _report(problem.runs, best := min(trials, key=lambda trial: trial.squares))
    return best


def _report(runs: Runner, now: Trial) -> None:
    values = list(runs.parameters.values(now.point).items())
    shown = ", ".join(f"{n}={v:.3g}" for n, v in values[:SHOWN]) + ", …" * (len(values) > SHOWN)
    runs.bar.set_postfix_str(f"misfit {np.sqrt(now.variance):.3g} at {shown}", refresh=False)


def _smoothed(problem: Misfit, now: Trial, jacobian: Jacobian) -> tuple[Trial, Jacobian]:
    """Chooses how smooth the free curves are, and goes on to the optimum for that."""
    rows = len(now.residuals) - len(problem.bends)
    problem.smoothing = best_weight(jacobian[:rows], now.residuals[:rows], problem.bends, now.point)
    now = problem.trial(now.point, now.outputs)
    return finished(descend(problem, now, np.ones(len(now.point), bool)))


def _of_other_groups(problem: Misfit, point: Point) -> Slopes:
    """The slopes in the groups that are only predicted, for their bands. One seed will do."""
    linear = problem.linearisation
    groups = [group for group in problem.runs.series.groups if not group.fitted]
    if not groups:
        return np.zeros_like(linear.slopes)
    others = Misfit(problem.runs, groups, False, problem.runs.has_coarse)
    others.latest = problem.latest
    measured, derived = linear.measured, linear.derived
    slopes = np.zeros_like(linear.slopes)
    wanted = problem.has_derivative
    try:
        if len(derived):
            slopes[:, wanted] = others.derivative(point, wanted, whole=True)
    except GradientError:  # another condition may have other events
        measured, derived = np.concatenate([derived, measured]), derived[:0]
    changes = np.hstack([slopes @ derived.T, changes_along(others, point, measured, (0,))[0]])
    return changes @ np.linalg.inv(np.concatenate([derived, measured])).T
