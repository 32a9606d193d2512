"""Optimisers for a loss that changes with the seed. They stop at its noise floor.

They search on one seed, since runs on the same seed share much of their noise. But a tissue is
chaotic, so even then the loss is rough, and a search could go on finding lucky points for ever. So
when progress slows they repeat the run on other seeds, and stop if no more is to be gained than the
seeds differ by. They yield and return as those in `optimizers` do.
"""

from collections.abc import Generator
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float

from . import optimizers
from .linearised import Linearised
from .objective import FEW, Jacobian, Objective, Point, Residuals, Vector, tried
from .optimizers import HALVINGS, LONGEST, ROUGH, Iterates

if TYPE_CHECKING:
    import optax

Trial = tuple[Vector, Residuals]

NEAR = 0.1  # a step this long, in units of each parameter's size, is taken on the Jacobian's word
HOLDS = 0.25  # within this distance a Jacobian is good enough to judge the noise and the errors
SIGNIFICANT = 4  # a gain of this many times the noise's variance is two standard deviations
TRIALS = 3  # ever shorter steps, before the noise is suspected


def levenberg_marquardt(objective: Objective, tol: float) -> Iterates:
    """A Jacobian costs many runs, so one is kept, with Broyden's update, while it works."""
    u = objective.start
    residuals = objective.residuals(u)
    optimizers.require_finite_start(residuals)
    floor = 0.0  # the gain that noise alone would promise
    yield u, np.mean(residuals**2)
    stuck = True  # whether the last Jacobian failed to show the way
    while True:
        taken_at = u if stuck else linearised_near(objective, u)
        jacobian = objective.jacobian(taken_at)
        if not np.isfinite(jacobian).all():
            return "stalled"
        if not jacobian.any():
            return "flat" if residuals.any() else "converged"
        linear = Linearised.of(jacobian, objective.dtype)
        found = None
        if _is_far(linear, residuals, floor):
            found = _search(objective, linear, u, residuals, TRIALS)
        if found is None:
            replicas = objective.replicas(u)
            if not np.ptp(replicas, axis=0).any():
                return (yield from optimizers.levenberg_marquardt(objective, tol, u))
            if objective.secant_share:
                # The secants of one seed may be too noisy to tell whether the search has ended.
                jacobian = objective.denoised_jacobian(taken_at)
                if not np.isfinite(jacobian).all():
                    return "stalled"
                linear = Linearised.of(jacobian, objective.dtype)
            residuals = replicas.mean(0)
            floor = sum(map(linear.gain, replicas - residuals)) / (len(replicas) - 1)
            at_floor = not _is_significant(linear, residuals, floor)
            if not at_floor:
                found = _search(objective, linear, u, residuals, 2 * TRIALS)
            if not at_floor and found is None and objective.secant_share:
                found = _step_on_all_seeds(objective, linear, u, residuals)
                # A few seeds may understate the floor, and then promise a gain that is not there.
                is_slight = linear.gain(residuals) < SIGNIFICANT * np.mean(residuals**2)
                at_floor = found is None and bool(is_slight)
            if at_floor and (found := _along_valley(objective, linear, u, replicas)) is None:
                # The mean over the seeds has less noise than the search, and so gets the last word.
                last = u + linear.step_within(residuals, NEAR)
                if (final := tried(objective.residuals, last)) is not None:
                    yield last, np.mean(final**2)
                return "converged"
        stuck = found is None
        if found is not None:
            u, residuals = yield from _broyden(objective, jacobian, (u, residuals), found, floor)
        elif taken_at is u:
            return "stalled"


def _broyden(
    objective: Objective, jacobian: Jacobian, now: Trial, found: Trial, floor: float
) -> Generator[tuple[Vector, float], None, Trial]:
    """Goes on from `found` without a new Jacobian. A step that fails corrects the old one too."""
    failures = 0
    accepted = True
    while True:
        step = found[0] - now[0]
        jacobian = jacobian + np.outer(found[1] - now[1] - jacobian @ step, step) / (step @ step)
        failures = 0 if accepted else failures + 1
        if accepted:
            now = found
            yield now[0], np.mean(now[1] ** 2)
        u, residuals = now
        linear = Linearised.of(jacobian, objective.dtype)
        if failures == TRIALS or not _is_far(linear, residuals, floor):
            return now
        step = linear.step_within(residuals, LONGEST if accepted else np.abs(step).max() / 2)
        trial = tried(objective.residuals, u + step)
        if trial is None:
            return now
        found = (u + step, trial)
        accepted = _has_gained(linear, residuals, step, trial, 0.3)


def _along_valley(
    objective: Objective, linear: Linearised, u: Vector, replicas: Float[np.ndarray, "seeds n"]
) -> Trial | None:
    """A clearly lower point far along a direction that the data determine poorly, if there is one.

    A tissue that is limited by its nutrient hardly depends on its cycle. The loss then has a long,
    bent and almost level valley, in which the Jacobian shows no way down.
    """
    variance = np.mean(replicas.mean(0) ** 2)
    lowest = (replicas**2).sum(1).min() - variance
    for k in np.flatnonzero(NEAR / 2 * linear.singular < np.sqrt(variance)):
        direction = linear.right[k] / np.abs(linear.right[k]).max()
        steeper = linear._replace(left=linear.left * (np.arange(len(linear.singular)) < k))
        for far in (u + LONGEST * direction, u - LONGEST * direction):
            trial = tried(objective.residuals, far)
            if trial is not None and trial @ trial - steeper.gain(trial) < lowest <= trial @ trial:
                far = far + steeper.step_within(trial, LONGEST)  # back down the valley's side
                trial = tried(objective.residuals, far)
            if trial is not None and trial @ trial < lowest:
                return far, trial
    return None


def replicated_near(objective: Objective, u: Vector) -> Vector:
    """`u`, or a point near it at which the runs on all seeds have been made already."""
    return _if_within(1.01 * NEAR, objective.replicated_at, u)


def linearised_near(objective: Objective, u: Vector) -> Vector:
    """`u`, or a point near it at which the Jacobian has been taken already."""
    return _if_within(HOLDS, objective.linearised_at, u)


def _if_within(distance: float, known: Vector | None, u: Vector) -> Vector:
    return known if known is not None and np.abs(known - u).max() <= distance else u


def _is_significant(linear: Linearised, residuals: Residuals, floor: float) -> bool:
    """Whether the next step's gain stands out from the runs' noise, and from the data's."""
    gain = linear.gain(residuals)
    return gain > SIGNIFICANT * floor and gain > np.mean(residuals**2)


def _is_far(linear: Linearised, residuals: Residuals, floor: float) -> bool:
    wanted = np.abs(linear.step(residuals, 0)).max()
    return wanted > NEAR / 2 and _is_significant(linear, residuals, floor)


def _search(
    objective: Objective, linear: Linearised, u: Vector, residuals: Residuals, trials: int
) -> Trial | None:
    longest = LONGEST
    for _ in range(trials):
        step = linear.step_within(residuals, longest)
        longest = np.abs(step).max() / 3
        trial = tried(objective.residuals, u + step)
        if trial is not None and _has_gained(linear, residuals, step, trial, 0.1):
            return u + step, trial
    return None


def _step_on_all_seeds(
    objective: Objective, linear: Linearised, u: Vector, residuals: Residuals
) -> Trial | None:
    """One seed's noise adds to the sum of squares, and may hide a gain over the seeds' mean."""
    step = linear.step_within(residuals, LONGEST)
    trial = tried(lambda point: objective.replicas(point).mean(0), u + step)
    if trial is None:
        return None
    # A short step gains so little that even the mean only shows it in the part that can be removed.
    is_nearer = np.abs(step).max() <= HOLDS and linear.gain(trial) < linear.gain(residuals) / 2
    return (
        (u + step, trial) if is_nearer or _has_gained(linear, residuals, step, trial, 0.1) else None
    )


def _has_gained(
    linear: Linearised, residuals: Residuals, step: Vector, trial: Residuals, least_share: float
) -> bool:
    """Whether `step` gave at least `least_share` of the gain that was expected of it."""
    expected = linear.gain(residuals) - linear.gain(residuals + linear.change(step))
    gained = residuals @ residuals - trial @ trial
    # Where the model misses the data by much, noise moves the loss by more than a step does.
    # It moves the part of the loss that the parameters can remove far less.
    removed = linear.gain(residuals) - linear.gain(trial)
    return gained > least_share * expected or (removed > expected / 2 and gained > -expected)


def lbfgs(objective: Objective, tol: float) -> Iterates:
    search = _LineSearch()
    status = yield from optimizers.lbfgs(objective, tol, search)
    if status != "stalled" or search.floor_at is None:
        return status
    # A gradient that points the wrong way would end the search too.
    u = search.floor_at
    lowest = objective.loss(u) - 3 * search.noise
    moves = NEAR * np.vstack([np.eye(len(u)), -np.eye(len(u))]) if len(u) <= FEW else ()
    around = (tried(objective.loss, u + move) for move in moves)
    return "stalled" if any(v is not None and v < lowest for v in around) else "converged"


class _LineSearch:
    """Shortens a step only for as long as it promises more than the noise."""

    noise = np.inf  # the standard deviation of the loss between seeds, where it was last measured
    floor_at: Vector | None = None  # where the last search ended for that reason

    def __call__(self, objective: Objective, now: Point, step: Vector) -> tuple[Point | None, bool]:
        self.floor_at = None
        for _ in range(HALVINGS):
            if self.noise == 0:
                return optimizers.line_search(objective, now, step)
            promised = -now.gradient @ step
            trial = tried(objective.point, now.u + step)
            if trial is not None and trial.loss < now.loss - 0.1 * promised:
                return trial, False
            step = step / 3
            if promised / 3 < self.noise:
                self.noise = objective.noise(now.u)
            if promised / 3 < self.noise:
                self.floor_at = now.u
                break
        return None, False


def with_optax(
    objective: Objective, tol: float, optimizer: "optax.GradientTransformation"
) -> Iterates:
    """The steps take the seeds in turn. It stops once the loss and the parameters only waver."""
    span = 2 * objective.seeds
    path = []
    losses = []
    iterates = optimizers.with_optax(objective, tol, optimizer)
    while True:
        try:
            u, loss = next(iterates)
        except StopIteration as stop:
            return stop.value
        yield u, loss
        path.append(u)
        losses.append(loss)
        objective.replica = len(losses) % objective.seeds
        if len(losses) < 2 * span:
            continue
        falls = np.subtract(losses[-2 * span : -span], losses[-span:])
        level = abs(falls.mean()) < falls.std(ddof=1) / np.sqrt(span)
        # A level loss alone may only mean a small learning rate.
        length = np.linalg.norm(np.diff(path[-span - 1 :], axis=0), axis=1).sum()
        net = np.linalg.norm(u - path[-span - 1])
        if level and net < length / 3 and np.abs(u - path[-span - 1]).max() < ROUGH:
            return "converged"
