"""The least-squares search of `fit` and `calibrate`: Gauss–Newton steps down to the noise floor.

It descends on one seed, and takes its last steps on the mean over all seeds. A "gain" is a fall in
the sum of squares. Each part is a generator, which yields the points that it moves to.
"""

from collections.abc import Callable, Generator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from .linearised import Linearised
from .objective import Chosen, Jacobian, Vector
from .squares import Box, NoisySquares, Trial

T = TypeVar("T")
Search = Generator[Trial, None, T]

# Lengths are in units of each parameter's size.
LONGEST = 0.8  # the longest Gauss–Newton step
RESUMED = 0.3  # the least to which that limit is raised again after a step that succeeds
SHORTEST = 0.03  # if a step this short fails, noise is the cause, and no shorter one is tried
HOLDS = 0.25  # the distance within which a Jacobian still holds
UNSEEN = 2.0  # the damping suppresses a direction in which a move this long is lost in the noise
VALLEY = 0.1  # a direction with a larger standard error may be the floor of a long valley
ROUNDS = 30  # of one descent, each with a new Jacobian
STEPS_PER_ROUND = 4
DESCENTS = 3  # a new one starts if a long jump escapes a plateau or a valley
POLISHES = 4  # rounds of steps on the mean over all seeds
SETTLED = 2.0  # a step that gains less than so many times a residual's variance is the last
NOISY_PROMISE = 3 * SETTLED  # the gain that a noisy Jacobian may predict even at the optimum


class Ending(NamedTuple):
    point: Vector
    converged: bool
    obstacle: str = ""  # why runs fail where the search would go next, if they do


def finished(search: Search[T], report: Callable[[Trial], None] = lambda _: None) -> T:
    while True:
        try:
            report(next(search))
        except StopIteration as stop:
            return stop.value


def _noise(now: Trial, jacobian: Jacobian) -> float:
    """A residual's variance. Far from the optimum, what a fit can remove does not count as such."""
    if not jacobian.any():
        return now.variance
    left = now.squares - Linearised.of(jacobian, float).gain(now.residuals)
    return min(now.variance, 2 * max(left, 0) / len(now.residuals))


def step_from(now: Trial, jacobian: Jacobian, box: Box, longest: float) -> Vector:
    """The Gauss–Newton step that stays in the box, and moves nothing by more than `longest`."""
    damping = np.sqrt(_noise(now, jacobian)) / UNSEEN * np.eye(len(now.point))
    residuals = np.concatenate([now.residuals, np.zeros(len(damping))])
    free = np.ones(len(damping), bool)
    while True:
        linear = Linearised.of(np.vstack([jacobian * free, damping]), float)
        step = linear.step_within(residuals, longest) * free
        held = (now.point <= box[0]) & (step < 0) | (now.point >= box[1]) & (step > 0)
        if not held.any():
            return np.clip(now.point + step, *box) - now.point
        free &= ~held


def promised(now: Trial, jacobian: Jacobian, step: Vector) -> float:
    """The gain that the Jacobian predicts."""
    return now.squares - float(((now.residuals + jacobian @ step) ** 2).sum())


def searched(problem: NoisySquares, now: Trial) -> Search[tuple[Trial, Jacobian]]:
    """The lowest point that can be told from the noise of one seed, and the last Jacobian."""
    free = np.ones(len(now.point), bool)
    for number in range(DESCENTS):
        now, jacobian = yield from descend(problem, now, free)
        beyond = None if number == DESCENTS - 1 else _far_off(problem, now, jacobian)
        if beyond is None:
            break
        yield (now := beyond)
    return now, jacobian


def descend(problem: NoisySquares, now: Trial, free: Chosen) -> Search[tuple[Trial, Jacobian]]:
    """Takes steps while their gain exceeds the noise. Also returns the last Jacobian."""
    longest = LONGEST
    far = True  # whether the optimum is still so far that one-sided secants will do
    for _ in range(ROUNDS):
        first = now
        jacobian = problem.jacobian(now, free, far)
        step = step_from(now, jacobian, problem.box, longest)
        if promised(now, jacobian, step) > _noise(now, jacobian):
            jacobian = problem.checked(now, step)
        now, longest = yield from _steps(problem, now, jacobian, longest)
        was_rough = far and (free & ~problem.is_derived).any()
        if not was_rough and first.squares - now.squares <= 3 * _noise(first, jacobian):
            doubted = len(problem.by_secants)
            jacobian = problem.checked(first, problem.even_direction(first, jacobian))
            if len(problem.by_secants) == doubted:
                break
        far &= now.squares < 0.6 * first.squares
    return now, jacobian


def _steps(
    problem: NoisySquares, now: Trial, jacobian: Jacobian, longest: float
) -> Search[tuple[Trial, float]]:
    """From one Jacobian, which Broyden's update lets serve for a few. Also returns the limit on the
    next step's length."""
    first = now
    for _ in range(STEPS_PER_ROUND):
        step = step_from(now, jacobian, problem.box, longest)
        length = np.abs(step).max()
        if promised(now, jacobian, step) <= _noise(now, jacobian) or length < 1e-4:
            break
        # Two lengths at once, which costs no more time on two cores.
        shorter = step_from(now, jacobian, problem.box, length / 2.5)
        best = _best_of(problem, [now.point + step, now.point + shorter]) or now
        if best.squares >= now.squares:
            if now is not first or length < SHORTEST:
                break
            longest = length / 6
            continue
        step = best.point - now.point
        surprise = best.residuals - now.residuals - jacobian @ step
        jacobian = jacobian + np.outer(surprise, step) / (step @ step)
        longest = float(np.clip(2.5 * np.abs(step).max(), RESUMED, LONGEST))
        yield (now := best)
    return now, longest


def _far_off(problem: NoisySquares, now: Trial, jacobian: Jacobian) -> Trial | None:
    """A clearly lower point in a direction in which the Jacobian shows no way, if there is one.

    A rate that is a hundred times too small lies on a plateau, where all slopes are 0. And the
    growth of a nutrient-limited tissue hardly depends on its cycle length, so the sum of squares
    has a long, curved, almost level valley.
    """
    flat = np.eye(len(now.point))[(jacobian**2).sum(0) < now.variance]
    moves = [length * axis for axis in flat for length in problem.leaps]
    linear = Linearised.of(jacobian, float)
    if VALLEY * linear.singular[-1] < np.sqrt(now.variance):
        weakest = linear.right[-1] / np.abs(linear.right[-1]).max()
        moves += [LONGEST * weakest, -LONGEST * weakest]
    points = [np.clip(now.point + move, *problem.box) for move in moves]
    trials = [trial for trial in problem.trials(points) if trial is not None]
    lowest = 0.8 * now.squares
    steeper = linear._replace(left=linear.left * (linear.singular > linear.singular[-1]))
    floors = [  # back to the valley's floor, where that promises enough
        np.clip(trial.point + steeper.step_within(trial.residuals, LONGEST), *problem.box)
        for trial in trials
        if trial.squares - steeper.gain(trial.residuals) < lowest <= trial.squares
    ]
    best = min([*trials, _best_of(problem, floors) or now], key=lambda trial: trial.squares)
    return best if best.squares < lowest else None


def _best_of(problem: NoisySquares, points: Sequence[Vector]) -> Trial | None:
    """None if the runs fail at all of the points."""
    trials = (trial for trial in problem.trials(points) if trial is not None)
    return min(trials, key=lambda trial: trial.squares, default=None)


class _Mean(NamedTuple):
    """The fit at one point, over all seeds."""

    trial: Trial
    variance: float  # of a residual, from the misfit and from the runs' own noise
    resolution: float  # the standard error of a gain from here, in units of that variance


def polished(
    problem: NoisySquares, point: Vector, jacobian: Jacobian, seeds: int
) -> Search[Ending]:
    """One seed's optimum is partly noise, so the last steps use the mean over all seeds."""
    now = _on_all_seeds(problem, point, seeds)
    for _ in range(POLISHES):
        jacobian = problem.refined(now.trial, jacobian, now.variance)
        after, ending = _stepped(problem, now, jacobian, seeds)
        if after is not now:
            yield after.trial
        if ending is not None:
            return ending
        now = after
    return Ending(now.trial.point, False)


def _on_all_seeds(problem: NoisySquares, point: Vector, seeds: int) -> _Mean:
    replicas = problem.replicas(point, seeds)
    each = np.array([problem.residuals(outputs) for outputs in replicas])
    trial = Trial(point, each.mean(0), replicas.mean(0))
    variance = trial.variance + each.var(0, ddof=1).mean()
    # A gain is the difference of two sums of squares, each of which the seeds leave uncertain.
    error = (2 * each @ trial.residuals).std(ddof=1) * np.sqrt(2 / len(each))
    return _Mean(trial, variance, error / variance if variance else 0.0)


def _stepped(
    problem: NoisySquares, now: _Mean, jacobian: Jacobian, seeds: int
) -> tuple[_Mean, Ending | None]:
    """One Gauss–Newton step, or a shorter one where the valley bends. None asks for another."""
    here = now.trial.point
    step = step_from(now.trial, jacobian, problem.box, LONGEST)
    gain = promised(now.trial, jacobian, step) / now.variance if now.variance else 0.0
    if gain <= 0.1 or np.abs(step).max() < 1e-4:
        return now, Ending(here, True)
    for longest in np.abs(step).max() / np.array([1, 3]):
        point = here + step_from(now.trial, jacobian, problem.box, longest)
        (failure,) = problem.outputs([point], range(seeds), whole=True)
        if isinstance(failure, str):
            # A slight gain from a long step is noise, along a direction that the data leave open.
            is_open = gain <= NOISY_PROMISE and longest > HOLDS
            return now, Ending(here, is_open, "" if is_open else failure)
        after = _on_all_seeds(problem, point, seeds)
        gained = (now.trial.squares - after.trial.squares) / now.variance
        # A step with a small predicted gain is kept even if noise makes it look slightly worse.
        if gained > 0 or gain <= SETTLED and gained >= -SETTLED:
            is_last = _is_settled(now, after, gain, gained, jacobian, problem.box)
            return after, Ending(point, True) if is_last else None
    # Where the model misses many means, the runs' noise can hide a larger gain than that.
    return now, Ending(here, gain <= NOISY_PROMISE + 2 * now.resolution)


def _is_settled(
    now: _Mean, after: _Mean, gain: float, gained: float, jacobian: Jacobian, box: Box
) -> bool:
    """`gain` is the predicted and `gained` the actual fall, in units of a residual's variance."""
    if gain <= SETTLED or gain <= NOISY_PROMISE and gained <= SETTLED:
        return True
    # After a short step the old Jacobian still predicts whether a further step would gain much.
    further = promised(after.trial, jacobian, step_from(after.trial, jacobian, box, LONGEST))
    is_short = np.abs(after.trial.point - now.trial.point).max() <= HOLDS
    return bool(is_short and further <= SETTLED * after.variance)
