"""Finds the best parameters, by Gauss–Newton steps on secants.

A tissue is chaotic, so its measures are rough in the parameters even on one seed. Secants that
reach well beyond that roughness give the slopes of the mean, for any parameter. With a handful of
parameters they also cost less than a population gradient.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from .._fitting.linearised import Linearised
from .parameters import Point

Residuals: TypeAlias = Float[np.ndarray, " means"]
Jacobian: TypeAlias = Float[np.ndarray, "means parameters"]
Box: TypeAlias = Float[np.ndarray, "2 parameters"]
# The weighted residuals at several points, all on the same seeds. None stands for a failed run.
Evaluate: TypeAlias = Callable[[Sequence[Point]], list[Residuals | None]]

# Lengths are differences of logarithms.
REACH = 0.15  # a secant's step to each side
ONE_SIDED = 1.5  # the factor on that step for a one-sided secant
LONGEST = 0.8  # the longest Gauss–Newton step
SHORTEST = 0.03  # if a step this short fails, noise is the cause, and no shorter one is tried
UNSEEN = 2.0  # the damping suppresses a direction in which a move this long is lost in the noise
LEAPS = (-4.0, -2.0, 2.0, 4.0)
ROUNDS = 30
STEPS_PER_ROUND = 4


class Trial(NamedTuple):
    point: Point
    residuals: Residuals

    @property
    def squares(self) -> float:
        return float(self.residuals @ self.residuals)

    @property
    def variance(self) -> float:
        return self.squares / len(self.residuals)


def step_from(now: Trial, jacobian: Jacobian, box: Box, longest: float) -> Point:
    """The Gauss–Newton step that stays in the box, and moves nothing by more than `longest`."""
    damping = np.sqrt(now.variance) / UNSEEN * np.eye(len(now.point))
    residuals = np.concatenate([now.residuals, np.zeros(len(damping))])
    free = np.ones(len(damping), bool)
    while True:
        linear = Linearised.of(np.vstack([jacobian * free, damping]), float)
        step = linear.step_within(residuals, longest) * free
        held = (now.point <= box[0]) & (step < 0) | (now.point >= box[1]) & (step > 0)
        if not held.any():
            return np.clip(now.point + step, *box) - now.point
        free &= ~held


def promised(now: Trial, jacobian: Jacobian, step: Point) -> float:
    """By how much the step should lower the sum of squares."""
    return now.squares - Trial(now.point, now.residuals + jacobian @ step).squares


def secants(
    evaluate: Evaluate, now: Trial, box: Box, free: Bool[np.ndarray, " n"], rough: bool
) -> Jacobian:
    """The Jacobian from central differences. They are one-sided at a bound, where a run fails, or
    if `rough`, which halves the cost."""
    moves = REACH * np.eye(len(free))[free]
    if rough:
        moves *= np.where(now.point + ONE_SIDED * REACH <= box[1], ONE_SIDED, -ONE_SIDED)
    points = np.clip(np.concatenate([now.point + moves, now.point - (not rough) * moves]), *box)
    ends = [
        now if residuals is None else Trial(point, residuals)
        for point, residuals in zip(points, evaluate(list(points)), strict=True)
    ]
    jacobian = np.zeros((len(now.residuals), len(free)))
    for k, up, down in zip(np.flatnonzero(free), ends, ends[len(moves) :], strict=False):
        if up.point[k] != down.point[k]:
            jacobian[:, k] = (up.residuals - down.residuals) / (up.point[k] - down.point[k])
    return jacobian


def descend(
    evaluate: Evaluate,
    now: Trial,
    box: Box,
    free: Bool[np.ndarray, " parameters"],
    report: Callable[[Trial], None] = lambda _: None,
) -> tuple[Trial, Jacobian]:
    """Takes steps while their gain exceeds the noise. Also returns the last secant Jacobian."""
    longest = LONGEST
    far = True  # whether the optimum is still so far that one-sided secants will do
    for _ in range(ROUNDS):
        first = now
        taken = jacobian = secants(evaluate, now, box, free, far)
        for _ in range(STEPS_PER_ROUND):
            # Two lengths at once, which costs no more time on two cores.
            steps = [step_from(now, jacobian, box, longest)]
            length = np.abs(steps[0]).max()
            if promised(now, jacobian, steps[0]) <= now.variance or length < 1e-4:
                break
            steps.append(step_from(now, jacobian, box, length / 2.5))
            best = _best_of(evaluate, [now.point + step for step in steps]) or now
            if best.squares >= now.squares:
                if now is not first or length < SHORTEST:
                    break
                longest = length / 6
                continue
            # Broyden's update lets the secants serve for a few more steps.
            step = best.point - now.point
            surprise = best.residuals - now.residuals - jacobian @ step
            jacobian = jacobian + np.outer(surprise, step) / (step @ step)
            longest = float(np.clip(2.5 * np.abs(step).max(), 2 * REACH, LONGEST))
            now = best
            report(now)
        if not far and first.squares - now.squares <= 3 * now.variance:
            break
        far &= now.squares < 0.6 * first.squares
    return now, taken


def leap(evaluate: Evaluate, now: Trial, jacobian: Jacobian, box: Box) -> Trial | None:
    """A clearly lower point far along a parameter that has no effect here, if there is one.

    A rate that is a hundred times too small lies on a plateau, where all secants are flat.
    """
    flat = np.eye(len(now.point))[(jacobian**2).sum(0) < now.variance]
    points = [np.clip(now.point + length * axis, *box) for axis in flat for length in LEAPS]
    best = _best_of(evaluate, points) or now
    return best if best.squares < 0.8 * now.squares else None


def _best_of(evaluate: Evaluate, points: Sequence[Point]) -> Trial | None:
    """None if the runs fail at all of the points."""
    each = zip(points, evaluate(points), strict=True)
    trials = (Trial(point, residuals) for point, residuals in each if residuals is not None)
    return min(trials, key=lambda trial: trial.squares, default=None)
