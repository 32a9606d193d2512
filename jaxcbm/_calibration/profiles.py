"""Profile likelihoods: how much worse the fit gets when one parameter is held elsewhere."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._fitting.search import LONGEST, descend, finished
from .._fitting.squares import NoisySquares, Trial
from .intervals import Errors

MOST_POINTS = 5  # to each side
STRIDE = 0.65  # of the Gauss–Newton interval's half width


class Profile(NamedTuple):
    """The profile likelihood of one parameter.

    Attributes:
        values: at which it was held, in its own unit, while the others were fitted again.
        deviance: twice the loss in log-likelihood there. It is scaled to the whole error of the
            fit, so that near the best value it is the square of the distance in standard errors.
        threshold: the deviance at the ends of the 95% interval.
        interval: those ends. One is NaN if the deviance stays lower at all `values` on its side.
    """

    values: Float[np.ndarray, " points"]
    deviance: Float[np.ndarray, " points"]
    threshold: float
    interval: tuple[float, float]


def profile_of(problem: NoisySquares, best: Trial, errors: Errors, k: int, sign: float) -> Profile:
    """Of the parameter at `k`, which has this `sign`."""
    known = np.isfinite(errors.half_width[k])
    # The sum of squares only knows the weights, so it is scaled to the covariance of all sources.
    scale = errors.covariance[k, k] / errors.inverse[k, k] if known else best.variance
    scale = max(scale, 1e-300)
    valley = errors.inverse[k] / errors.inverse[k, k] if known else np.eye(len(best.point))[k]
    stride = min(max(STRIDE * errors.half_width[k], 0.01), LONGEST)
    threshold = float(errors.quantile[k] ** 2)
    others = np.arange(len(best.point)) != k
    found = {best.point[k]: 0.0}
    ends = []
    for way in (-1, 1):
        now = best
        move = way * stride * valley
        end = np.nan
        for _ in range(MOST_POINTS):
            point = np.clip(now.point + np.clip(move, -LONGEST, LONGEST), *problem.box)
            if point[k] in found:  # at a bound
                break
            (trial,) = problem.trials([point])
            if trial is None:  # the others may have gone too far, so they stay behind
                point = np.where(others, now.point, point)
                (trial,) = problem.trials([point])
            if trial is None:
                move = move / 2
                continue
            if others.any():
                trial = finished(descend(problem, trial, others))[0]
            found[point[k]] = (trial.squares - best.squares) / scale
            if found[point[k]] >= threshold:
                # The root of a deviance is nearly straight.
                roots = np.sqrt([max(found[now.point[k]], 0), found[point[k]]])
                end = np.interp(np.sqrt(threshold), roots, [now.point[k], point[k]])
                break
            move = 1.3 * (trial.point - now.point)
            now = trial
        ends.append(float(sign * np.exp(end)))
    held = sorted(found, reverse=bool(sign < 0))
    low, high = ends if sign > 0 else ends[::-1]
    return Profile(sign * np.exp(held), np.array([found[u] for u in held]), threshold, (low, high))
