"""The model near the best parameters: its mean over seeds, and its slopes."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._core.errors import CalibrationError
from .parameters import Point
from .runs import Job, Runs
from .search import Jacobian, Residuals
from .series import Group, Series, Values

STANDARD_ERRORS = 3  # how far a secant reaches along each axis
NEAREST = 0.03  # but at least this, in logarithms
FARTHEST = 0.7  # and at most this
CLEAR = 2.2  # a secant must be so many times its noise
LENGTHENING = 3  # the factor on one that is not
STRETCH = 0.05  # of the first size


def residuals_of(series: Series, values: Values) -> Residuals:
    """Model minus data, in units of the noise. A mean over no cells counts as 0."""
    return ((np.nan_to_num(values) - series.mean) / series.noise(series.mean))[series.fitted]


def weighted(
    series: Series, samples: Float[np.ndarray, "times measures samples"]
) -> Float[np.ndarray, "means samples"]:
    """Changes of the measures, as changes of the residuals."""
    return samples[series.fitted] / series.noise(series.mean)[series.fitted][:, None]


def values_at(
    runs: Runs,
    points: Sequence[Point],
    seeds: Sequence[int],
    groups: Sequence[Group],
    whole: bool = False,
    stretch: float = 1.0,
) -> list[Float[np.ndarray, "seeds times measures"] | str]:
    """For each point, its runs or why one failed. The other groups' values are 0."""
    jobs = [Job(p, g, s, whole, stretch) for p in points for s in seeds for g in groups]
    results = iter(runs(jobs))
    found: list[np.ndarray | str] = []
    for _ in points:
        values = np.zeros((len(seeds), *runs.series.mean.shape))
        failure = ""
        for row in values:
            for group in groups:
                if isinstance(result := next(results), str):
                    failure = result
                else:
                    row[group.span] = result
        found.append(failure or values)
    return found


def replicas_at(
    runs: Runs, point: Point, seeds: Sequence[int], groups: Sequence[Group], stretch: float = 1.0
) -> Float[np.ndarray, "seeds times measures"]:
    """Whole runs, none of which may fail."""
    (values,) = values_at(runs, [point], seeds, groups, True, stretch)
    if isinstance(values, str):
        where = ", ".join(f"{n} = {v:g}" for n, v in runs.parameters.values(point).items())
        raise CalibrationError(f"the run{where and f' with {where}'} failed: {values}")
    return values


def axes_for(jacobian: Jacobian, variance: float) -> Float[np.ndarray, "axes parameters"]:
    """Moves along the principal axes of the fit, each so long that it stands out from the runs'
    noise. Secants along the parameters would drown what the data determine poorly in that noise."""
    _, singular, axes = np.linalg.svd(np.vstack([jacobian, 0 * np.eye(jacobian.shape[1])]), False)
    lengths = STANDARD_ERRORS * np.sqrt(variance) / np.maximum(singular, 1e-100)
    return axes * np.clip(lengths, NEAREST, FARTHEST)[:, None]


class Slopes(NamedTuple):
    """Of all measures by the logarithms of the parameters, from two independent sets of runs."""

    first: Float[np.ndarray, "times measures parameters"]
    second: Float[np.ndarray, "times measures parameters"]

    @property
    def mean(self) -> Float[np.ndarray, "times measures parameters"]:
        return (self.first + self.second) / 2

    @property
    def noise(self) -> Float[np.ndarray, "times measures parameters"]:
        """A sample of the error of the mean."""
        return (self.first - self.second) / 2


def slopes_along(
    runs: Runs,
    point: Point,
    axes: Float[np.ndarray, "axes parameters"],
    groups: Sequence[Group],
    seeds: Sequence[int],
) -> Slopes:
    """From one seed or two. A secant may pass a bound, but not a value at which runs fail."""
    ends = values_at(runs, [*(point + axes), *(point - axes)], seeds, groups, True)
    changes = []
    for up, down in zip(ends, ends[len(axes) :], strict=False):
        sides = 2 - isinstance(up, str) - isinstance(down, str)
        high, low = (
            replicas_at(runs, point, seeds, groups) if isinstance(end, str) else end
            for end in (up, down)
        )
        changes.append(np.nan_to_num(high - low) / max(sides, 1))
    slopes = np.stack(changes, -1) @ np.linalg.inv(axes).T
    return Slopes(slopes[0], slopes[-1])


def clear_slopes(
    runs: Runs, point: Point, axes: Float[np.ndarray, "axes parameters"], groups: Sequence[Group]
) -> tuple[Float[np.ndarray, "axes parameters"], Slopes]:
    """With each axis lengthened until its secant stands out from its noise, up to a limit.

    Else noisy runs would pass for data that determine nothing. Also returns the new axes.
    """
    while True:
        slopes = slopes_along(runs, point, axes, groups, (0, 1))
        signal, noise = (
            np.linalg.norm(weighted(runs.series, part) @ axes.T, axis=0)
            for part in (slopes.mean, slopes.noise)
        )
        lengths = np.linalg.norm(axes, axis=1)
        faint = (signal < CLEAR * noise) & (lengths < 0.99 * FARTHEST)
        if not faint.any():
            return axes, slopes
        axes = axes * np.where(faint, np.minimum(LENGTHENING, FARTHEST / lengths), 1)[:, None]


def slope_by_first_size(runs: Runs, point: Point) -> Values:
    """Of each group's measures, by its first size. It is 0 for a group that does not start so."""
    series = runs.series
    groups = [group for group in series.groups if group.size is not None]
    # A small ball must change by whole agents.
    fewest = min((len(runs.first_cells(group)) for group in groups), default=1)
    stretch = min(max(STRETCH, 1.5 / fewest), 0.2)
    up, down = (replicas_at(runs, point, (0, 1), groups, 1 + way * stretch) for way in (1, -1))
    slope = np.nan_to_num(up - down).mean(0)
    for group in groups:
        slope[group.span] /= slope[group.span.start, group.size] or np.inf
    return slope
