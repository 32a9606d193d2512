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
from .series import Values
from .slopes import changes_along
from .smoothing import best_weight

SHOWN = 6  # parameters in the progress bar


class Outcome(NamedTuple):
    point: Point
    converged: bool
    replicas: Float[np.ndarray, "seeds times measures"]
    errors: Errors
    by_first_size: Values
    penalty: Float[np.ndarray, "bends parameters"]
    profiles: dict[str, Profile] = {}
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
    errors = errors_of(series, replicas, nothing, by_first_size)
    return Outcome(point, True, replicas, errors, by_first_size, nothing.penalty)


def fitted(
    runs: Runner, start: Point, seeds: int, profiled: Sequence[str], secants: bool
) -> Outcome:
    series = runs.series
    problem = Misfit(runs, [group for group in series.groups if group.fitted], secants)
    report = functools.partial(_report, runs)

    runs.bar.set_description_str("searching")
    found = None
    if runs.has_coarse:
        start, found = _by_stand_in(problem, Misfit(runs, problem.groups, secants, True), start)
    now, jacobian = found or _searched(problem, start)
    guide = problem.stand_in or problem  # which gives the slopes

    runs.bar.set_description_str("refining on all seeds")
    point, converged, obstacle = finished(polished(problem, now.point, jacobian, seeds), report)

    runs.bar.set_description_str("predicting")
    replicas = Misfit(runs, series.groups, True).whole_runs(point, seeds)
    by_first_size = Misfit(runs, series.groups, True, guide.coarse).by_first_size(point)
    linear = problem.linearisation
    slopes = problem.measures_in(linear.slopes + _of_other_groups(guide, point))
    fit = Fitted(slopes, linear.axes, linear.noise, problem.penalty)
    errors = errors_of(series, replicas, fit, by_first_size)

    profiles = {}
    by_secants = dict(guide.by_secants)
    problem.seeds = (0, 1)
    problem.by_secants = guide.by_secants
    for name in profiled:
        runs.bar.set_description_str(f"profiling {name}")
        k = runs.parameters.names.index(name)
        best = problem.trial(point, problem.replicas(point, 2).mean(0))
        profiles[name] = profile_of(
            problem, best, errors, k, np.sign(runs.parameters.each[k].start)
        )
    return Outcome(
        point,
        converged,
        replicas,
        errors,
        by_first_size,
        fit.penalty,
        profiles,
        obstacle,
        by_secants,
    )


def _searched(problem: Misfit, start: Point) -> tuple[Trial, Jacobian]:
    report = functools.partial(_report, problem.runs)
    (outputs,) = problem.outputs([start], problem.seeds)
    if isinstance(outputs, str):
        raise CalibrationError(f"the run with the first parameters failed: {outputs}")
    report(now := problem.trial(start, outputs[0]))
    now, jacobian = finished(searched(problem, now), report)
    if not len(problem.bends):
        return now, jacobian
    # Only now do the residuals show how smooth the free curves should be.
    rows = len(now.residuals) - len(problem.bends)
    problem.smoothing = best_weight(jacobian[:rows], now.residuals[:rows], problem.bends, now.point)
    now = problem.trial(now.point, now.outputs)
    return finished(descend(problem, now, np.ones(len(start), bool)), report)


def _by_stand_in(
    problem: Misfit, coarse: Misfit, start: Point
) -> tuple[Point, tuple[Trial, Jacobian] | None]:
    """Searches with coarse runs. If full runs bear out their slopes, it returns what it has found,
    and else only a point to start from."""
    runs = problem.runs
    if coarse.trials([start])[0] is None:
        return start, None
    near, jacobian = _searched(coarse, start)
    runs.bar.set_description_str("comparing with full runs")
    runs.size_buffers_by(coarse.jobs_at(near.point))
    problem.smoothing = coarse.smoothing
    (outputs,) = problem.outputs([near.point], (0, 1))
    if isinstance(outputs, str):
        return start, None
    assert coarse.latest is not None
    full = problem.trial(near.point, outputs[0])
    if not problem.agrees(full, coarse.latest[1], problem.even_direction(full, jacobian)):
        return near.point, None
    problem.stand_in = coarse
    coarse.offset = outputs.mean(0) - near.outputs
    now = coarse.trial(near.point, outputs.mean(0))
    report = functools.partial(_report, runs)
    return start, finished(descend(coarse, now, np.ones(len(start), bool)), report)


def _report(runs: Runner, now: Trial) -> None:
    values = list(runs.parameters.values(now.point).items())
    shown = ", ".join(f"{n}={v:.3g}" for n, v in values[:SHOWN]) + ", …" * (len(values) > SHOWN)
    runs.bar.set_postfix_str(f"misfit {np.sqrt(now.variance):.3g} at {shown}", refresh=False)


def _of_other_groups(problem: Misfit, point: Point) -> Slopes:
    """The slopes in the groups that are only predicted, for their bands. One seed will do."""
    linear = problem.linearisation
    groups = [group for group in problem.runs.series.groups if not group.fitted]
    if not groups:
        return np.zeros_like(linear.slopes)
    others = Misfit(problem.runs, groups, False, problem.coarse)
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
