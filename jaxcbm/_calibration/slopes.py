"""The Jacobian at the best parameters, from which the intervals follow.

An interval depends most on the directions in which the parameters' effects nearly cancel. There a
derivative's small errors would be all that is left, and so would the noise of one secant for each
parameter. So such directions get secants of their own, which are long enough to stand out.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from .._fitting.objective import Jacobian
from .._fitting.squares import BIAS, NoisySquares, Slopes
from .parameters import Point

Axes: TypeAlias = Float[np.ndarray, "axes parameters"]  # each row is the step of one secant

STANDARD_ERRORS = 3  # a secant's step to each side, in standard errors of the fit along its axis
NEAREST = 0.03  # the shortest such step, in the parameters' logarithms
FARTHEST = 0.7  # the longest
DOUBTFUL = 0.3  # an axis gets secants if such errors could make up this share of its slope
# An axis that a derivative covers has no noise. It counts as a secant so many times as long.
NOISELESS = 100
CLEAR = 2.2  # the signal-to-noise ratio that each direction needs
LENGTHENING = 3  # the factor on the step along a direction that falls short of it
RETRIES = 3  # the most rounds of such longer secants


class Linearisation(NamedTuple):
    """The outputs' Jacobian in the coordinates of a point.

    Attributes:
        axes, noise: along each of these steps, the residuals' change has an error of this norm.
        measured: those of the first steps that were taken as secants.
        derived: the others.
    """

    slopes: Slopes
    axes: Axes
    noise: float
    measured: Axes
    derived: Axes


def clear_slopes(
    problem: NoisySquares, point: Point, slopes: Slopes, jacobian: Jacobian, variance: float
) -> Linearisation:
    """With a signal-to-noise ratio of `CLEAR` in each direction, if runs can give that.

    Otherwise noisy runs would look like data that determine nothing.
    """
    _, singular, directions = np.linalg.svd(np.vstack([jacobian, 0 * np.eye(len(point))]), False)
    lengths = STANDARD_ERRORS * np.sqrt(variance) / np.maximum(singular, 1e-100)
    steps = directions * np.clip(lengths, NEAREST, FARTHEST)[:, None]
    doubtful = _is_doubtful(problem, slopes, jacobian, steps)
    linear = _from_secants(problem, point, slopes, steps[doubtful], steps[~doubtful])
    if _leans_on_derivatives(problem.weighted(linear.slopes), directions[~doubtful]):
        return _from_secants(problem, point, slopes, steps, steps[:0])
    return linear


def _leans_on_derivatives(jacobian: Jacobian, derived: Axes) -> bool:
    """Whether the secants found a weak direction that has much of the `derived` ones in it. Then
    the derivative was wrong about where the effects cancel, and its errors would show there."""
    _, signals, directions = np.linalg.svd(jacobian, full_matrices=False)
    borrowed = np.linalg.norm(jacobian @ derived.T @ derived @ directions.T, axis=0)
    return bool((BIAS * borrowed > DOUBTFUL * signals + 1e-9 * signals[0]).any())


def _from_secants(
    problem: NoisySquares, point: Point, slopes: Slopes, measured: Axes, trusted: Axes
) -> Linearisation:
    """A good ratio for each secant is not enough: the axes come from a rough Jacobian, so a long
    step along a weak direction may mostly measure a strong one. So each singular direction with a
    poor ratio gets a longer secant on new seeds, and the Jacobian is fitted to all by least
    squares."""
    derived = NOISELESS * trusted
    moves = np.concatenate([derived, measured])
    exact = np.stack([slopes @ derived.T] * 2)
    changes = np.concatenate([exact, changes_along(problem, point, measured, (0, 1))], -1)
    for added in range(RETRIES + 1):
        fitted = changes.mean(0) @ np.linalg.pinv(moves).T
        _, lengths, directions = np.linalg.svd(moves, full_matrices=False)
        axes = lengths[:, None] * directions
        # The noise is pooled over the secants, since two seeds estimate it poorly.
        errors = problem.weighted(changes[0] - changes[1]) / 2
        noise = float(np.linalg.norm(errors) / np.sqrt(max(len(moves) - len(derived), 1)))
        _, signals, blends = np.linalg.svd(problem.weighted(fitted) @ axes.T, full_matrices=False)
        weak = blends[signals < CLEAR * noise]
        if not len(weak) or added == RETRIES:
            break
        more = LENGTHENING * weak @ axes
        more *= np.minimum(FARTHEST / np.linalg.norm(more, axis=1, keepdims=True), 1)
        seeds = (2 * added + 2, 2 * added + 3)
        changes = np.concatenate([changes, changes_along(problem, point, more, seeds)], -1)
        moves = np.concatenate([moves, more])
    return Linearisation(fitted, axes, noise, measured, trusted)


def _is_doubtful(
    problem: NoisySquares, slopes: Slopes, jacobian: Jacobian, steps: Axes
) -> Bool[np.ndarray, " axes"]:
    """Along which steps the `slopes` do not hold. One seed's secants may be wholly off."""
    # The last outputs are the point itself, whose slopes are exact.
    of_runs = np.vstack([slopes[: -len(steps)], np.zeros((len(steps),) * 2)])
    errors = np.where(problem.has_derivative, BIAS, 1) * np.linalg.norm(
        problem.weighted(of_runs), axis=0
    )
    signal = np.linalg.norm(jacobian @ steps.T, axis=0)
    mostly_secants = (steps**2 @ ~problem.has_derivative) > (steps**2).sum(1) / 2
    return mostly_secants | (np.linalg.norm(steps * errors, axis=1) >= DOUBTFUL * signal)


def changes_along(
    problem: NoisySquares, point: Point, steps: Axes, seeds: Sequence[int]
) -> Float[np.ndarray, "seeds outputs axes"]:
    """Central differences, or one-sided ones where a run fails. They ignore the bounds."""
    ends = problem.outputs([*(point + steps), *(point - steps)], seeds, whole=True)
    assert problem.latest is not None
    changes = np.zeros((len(seeds), len(problem.latest[1]), len(steps)))
    for k, (up, down) in enumerate(zip(ends, ends[len(steps) :], strict=False)):
        sides = 2 - isinstance(up, str) - isinstance(down, str)
        high, low = (
            problem.replicas(point, max(seeds) + 1)[list(seeds)] if isinstance(end, str) else end
            for end in (up, down)
        )
        changes[..., k] = (high - low) / max(sides, 1)
    return changes
