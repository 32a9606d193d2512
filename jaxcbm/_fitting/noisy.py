"""Optimisers for a loss that changes with the seed. They stop at its noise floor.

They search on one seed, since runs on the same seed share much of their noise. But a tissue is
chaotic, so even then the loss is rough, and a search could chase noise for ever. So when progress
slows they evaluate the loss on several seeds (replicas), and stop once the predicted gain is within
the scatter between those. A "gain" is a fall in the sum of squares, or in a scalar loss.
Like those in `optimizers`, they yield (u, loss) and return why they stopped.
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

# Lengths are in units of each parameter's size. The last step may be this long without a check that
# it lowers the loss, since noise would hide the gain.
NEAR = 0.1
HOLDS = 0.25  # a Jacobian taken within this distance is reused for the noise floor and the errors
SIGNIFICANT = 4  # a gain of this many times the noise's variance is two standard deviations
TRIALS = 3  # how many ever shorter steps may fail before the noise is measured


def levenberg_marquardt(objective: Objective, tol: float) -> Iterates:
    """A Jacobian costs many runs, so Broyden's update keeps it in use while steps succeed."""
    u = objective.start
    residuals = objective.residuals(u)
    optimizers.require_finite_start(residuals)
    floor = 0.0  # the gain that the linear model would predict from noise alone
    yield u, np.mean(residuals**2)
    stuck = True  # whether the last Jacobian gave no step that lowered the loss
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
                # Few seeds may underestimate the floor, so a small predicted gain may be noise.
                is_slight = linear.gain(residuals) < SIGNIFICANT * np.mean(residuals**2)
                at_floor = found is None and bool(is_slight)
            if at_floor and (found := _along_valley(objective, linear, u, replicas)) is None:
                # The last step uses the mean residuals over all seeds, which are less noisy.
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
    """Steps on from `found`. Each trial, even a failed one, gives a Broyden update."""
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

    The growth of a nutrient-limited tissue, say, hardly depends on its cycle length. The loss then
    has a long, curved, almost flat valley, along which the Jacobian gives no descent direction.
    """
    variance = np.mean(replicas.mean(0) ** 2)
    lowest = (replicas**2).sum(1).min() - variance
    for k in np.flatnonzero(NEAR / 2 * linear.singular < np.sqrt(variance)):
        direction = linear.right[k] / np.abs(linear.right[k]).max()
        steeper = linear._replace(left=linear.left * (np.arange(len(linear.singular)) < k))
        for far in (u + LONGEST * direction, u - LONGEST * direction):
            trial = tried(objective.residuals, far)
            if trial is not None and trial @ trial - steeper.gain(trial) < lowest <= trial @ trial:
                far = far + steeper.step_within(trial, LONGEST)  # back to the valley's floor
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
    """Whether the predicted gain exceeds both the noise floor and the variance of a residual."""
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
    """Judges a step by the mean over all seeds, since one seed's noise may hide its gain."""
    step = linear.step_within(residuals, LONGEST)
    trial = tried(lambda point: objective.replicas(point).mean(0), u + step)
    if trial is None:
        return None
    # A short step's gain only shows in the residuals' projection onto the Jacobian's range.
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
    # With large residuals, noise changes the sum of squares by more than a step does. Their
    # projection onto the Jacobian's range, which is the part that a fit can remove, is less noisy.
    removed = linear.gain(residuals) - linear.gain(trial)
    return gained > least_share * expected or (removed > expected / 2 and gained > -expected)


def lbfgs(objective: Objective, tol: float) -> Iterates:
    search = _LineSearch()
    status = yield from optimizers.lbfgs(objective, tol, search)
    if status != "stalled" or search.floor_at is None:
        return status
    # The search also ends here if the gradient is wrong, so look for a lower point along each axis.
    u = search.floor_at
    lowest = objective.loss(u) - 3 * search.noise
    moves = NEAR * np.vstack([np.eye(len(u)), -np.eye(len(u))]) if len(u) <= FEW else ()
    around = (tried(objective.loss, u + move) for move in moves)
    return "stalled" if any(v is not None and v < lowest for v in around) else "converged"


class _LineSearch:
    """Backtracks only while the step's predicted gain exceeds the noise of the loss."""

    noise = np.inf  # the standard deviation of the loss between seeds, where it was last measured
    floor_at: Vector | None = None  # where the last search ended, if the noise ended it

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
    """Each step uses the next seed. It stops when neither loss nor parameters show a trend."""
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
        # A flat loss may only mean a small learning rate, so the path must also double back.
        length = np.linalg.norm(np.diff(path[-span - 1 :], axis=0), axis=1).sum()
        net = np.linalg.norm(u - path[-span - 1])
        if level and net < length / 3 and np.abs(u - path[-span - 1]).max() < ROUGH:
            return "converged"
