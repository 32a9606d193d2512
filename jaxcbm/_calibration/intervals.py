"""How far the fitted parameters, and the curves, may be from the truth.

The fit is linearised (Gauss–Newton), and three independent sources of error are passed through it:

- The scatter of the replicates, as it is at each time, with its correlation between the measures.
  It acts twice where a mean is also a group's first size.
- The scatter of the runs between seeds, which leaves an error in our mean. A real tissue varies by
  chance too: replicates include that in their scatter, and data without any count as one more run.
- Whatever misfit those two do not explain, taken as independent from one time to the next. Without
  replicates, this is the noise of the data.

Each source is held as a set of samples whose outer products add up to its covariance.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from .parameters import Point
from .series import Series, Values
from .slopes import Axes

Samples: TypeAlias = Float[np.ndarray, "times measures samples"]
Matrix: TypeAlias = Float[np.ndarray, "parameters parameters"]

LEVEL = 0.95
POOLED_FREEDOM = 10  # the degrees of freedom that the pooled scatter counts for at one time
BLIND = 0.05  # a parameter is undetermined above this squared overlap with `Errors.unseen`


class Source(NamedTuple):
    samples: Samples
    freedom: float
    moved: Samples | float = 0.0  # each sample's effect on the curves, through the first sizes

    def in_residuals(self, series: Series) -> Float[np.ndarray, "means samples"]:
        return series.weighted(self.moved - self.samples)


class Fitted(NamedTuple):
    """The fit near its optimum. `axes` and `noise` are those of a `Linearisation`."""

    slopes: Float[np.ndarray, "times measures parameters"]
    axes: Axes
    noise: float
    penalty: Float[np.ndarray, "bends parameters"]  # the residuals that smooth any free curves


class Errors(NamedTuple):
    """All in the coordinates of a point.

    Attributes:
        half_width: of each parameter's interval; infinite if the data say nothing of it.
        inverse: of the Gauss–Newton Hessian JᵀJ.
        unseen: the directions in which the slopes are no larger than their own noise.
        band: the half width of the band round the model's mean.
        besides: the variance in that band which is neither the parameters' nor chance.
    """

    covariance: Matrix
    half_width: Point
    quantile: Point
    inverse: Matrix
    unseen: Float[np.ndarray, "directions parameters"]
    band: Values
    besides: Values


class Noise(NamedTuple):
    """Of the residuals, for a likelihood.

    Attributes:
        known: samples whose outer products add up to the covariance from the replicates.
        misfit: the covariance of any further error, up to a factor.
        telling: the means that are not 0 in both the data and the model.
    """

    known: Float[np.ndarray, "means samples"]
    misfit: Float[np.ndarray, "means means"]
    telling: Bool[np.ndarray, " means"]


def errors_of(
    series: Series,
    replicas: Float[np.ndarray, "seeds times measures"],
    fit: Fitted,
    by_first_size: Values,
) -> Errors:
    model = np.nan_to_num(replicas)
    seeds = len(model)
    slopes, axes, noise, penalty = fit
    jacobian = series.weighted(slopes)
    inverse, unseen = _inverse_curvature(np.vstack([jacobian, penalty]), noise, axes)
    gain = inverse @ jacobian.T  # from a change of the residuals to minus that of the fit

    between_seeds = np.moveaxis(model - model.mean(0), 0, -1) / np.sqrt(seeds - 1)
    of_replicates = [_started(series, s, by_first_size) for s in _of_replicates(series)]
    unreplicated = np.isnan(series.scatter)[:, None]
    of_seeds = Source(between_seeds * np.sqrt(unreplicated + 1 / seeds), seeds - 1)
    sources = [*of_replicates, of_seeds]
    # The variance of the curves that would be left if the parameters were known, by source.
    chance = (1 + 1 / seeds) * (between_seeds**2).sum(-1)
    direct: list[Values | float] = [0.0] * len(of_replicates) + [chance]
    if len(axes):
        known = [*of_replicates, Source(between_seeds / np.sqrt(seeds), seeds - 1)]
        rank = len(axes) - len(unseen)
        removed = gain.T
        if len(penalty):  # a smooth curve removes less than its knots alone would
            removed = jacobian @ gain
            rank = min(round(np.trace(removed)), rank, len(jacobian) - 1)
        basis = np.linalg.svd(removed, full_matrices=False)[0][:, :rank]
        misfit, factor = _of_misfit(series, model.mean(0), basis, known, by_first_size)
        sources.append(misfit)
        direct.append((factor * series.noise(model.mean(0))) ** 2 * (model.mean(0) != 0))

    shifts = [-gain @ source.in_residuals(series) for source in sources]
    if len(penalty):
        # The true curve has bends of its own, which the smoothing flattens. The weight was chosen
        # such that those scatter as the data's residuals do.
        spread = np.sqrt((series.residuals(model.mean(0)) ** 2).sum() / misfit.freedom)
        sources.append(Source(np.zeros(0), misfit.freedom))
        shifts.append(spread * inverse @ penalty.T)
        direct.append(0.0)
    parts = np.array([(shift**2).sum(1) for shift in shifts])
    freedoms = np.array([source.freedom for source in sources], float)
    quantile = _quantile(parts, freedoms)
    unknown = (unseen**2).sum(0) > BLIND
    half_width = np.where(unknown, np.inf, quantile * np.sqrt(parts.sum(0)))

    curves = np.array(
        [
            ((slopes @ shift + source.moved) ** 2).sum(-1) + own
            for shift, source, own in zip(shifts, sources, direct, strict=True)
        ]
    )
    band = _quantile(curves, freedoms) * np.sqrt(curves.sum(0))
    covariance = sum((shift @ shift.T for shift in shifts), np.zeros_like(inverse))
    moved = sum((np.atleast_3d(source.moved) ** 2).sum(-1) for source in sources)
    besides = np.maximum(moved + sum(direct) - chance, 0)
    return Errors(covariance, half_width, quantile, inverse, unseen, band, besides)


def noise_of(series: Series, model: Values, by_first_size: Values) -> Noise:
    sources = (_started(series, source, by_first_size) for source in _of_replicates(series))
    known = [np.zeros((series.fitted.sum(), 0)), *(s.in_residuals(series) for s in sources)]
    telling, samples = _misfit_samples(series, model)
    if np.isfinite(series.scatter).any():
        own, of_pooled = _shrinkage(series)
        varies = series.used & np.isfinite(series.scatter) & (telling | ~series.fitted)
        pooled = Source(_independent(series.noise(model), varies), 0)
        known = [np.sqrt(own) * part for part in known]
        pooled = _started(series, pooled, by_first_size)
        known.append(np.sqrt(of_pooled) * pooled.in_residuals(series))
    unit = _started(series, Source(samples, 0), by_first_size).in_residuals(series)
    # A few times show the correlation between many measures poorly, so it is shrunk towards 0.
    times = series.fitted.any(1).sum()
    weight = times / (times + 2 * len(series.columns))
    own = (series.weighted(samples) ** 2).sum(1)
    misfit = weight * unit @ unit.T + (1 - weight) * np.diag(own)
    return Noise(np.hstack(known), misfit, telling[series.fitted])


def _shrinkage(series: Series) -> tuple[float, float]:
    """The weights of the replicates' own covariance, and of their pooled scatter.

    A few replicates show a covariance poorly. A likelihood would lean on the directions in which it
    happens to be small, or 0.
    """
    freedom = series.usual_replicates - 1
    if series.data.replicate is None:
        own = freedom / (freedom + POOLED_FREEDOM)
        return own, 1 - own
    # Specimens that were followed differ in lasting ways, which only their own covariance holds.
    # So that stays whole, and the pooled scatter fills in the directions that it cannot show.
    times = series.fitted.any(1).sum() / sum(group.fitted for group in series.groups)
    return 1.0, times / (times + freedom) / 2


def _started(series: Series, source: Source, by_first_size: Values) -> Source:
    """An error in the data also moves the model, since that starts from their first sizes."""
    moved = np.zeros_like(source.samples)
    for group in series.groups:
        if group.size:
            first = source.samples[group.span.start, group.size].sum(0)
            moved[group.span] = by_first_size[group.span, :, None] * first
    return source._replace(moved=moved)


def _of_misfit(
    series: Series,
    model: Values,
    basis: Float[np.ndarray, "means rank"],
    known: list[Source],
    by_first_size: Values,
) -> tuple[Source, float]:
    """The misfit as a source of error: the residual variance that the `known` sources leave over.

    `basis` spans what a fit can remove. Also returns its size as a factor on `series.noise`.
    """

    def left_over(samples: np.ndarray) -> float:
        return float((samples**2).sum() - ((basis.T @ samples) ** 2).sum())

    residuals = series.residuals(model)
    telling, samples = _misfit_samples(series, model)
    freedom = telling.sum() - basis.shape[1]
    if freedom < 1:
        raise ValueError(
            f"only {telling.sum()} of the fitted means are other than 0 in the data or the model, "
            "which is too few for the errors of a fit. Fit fewer parameters, or give more data"
        )
    unit = _started(series, Source(samples, freedom), by_first_size)
    excess = left_over(residuals) - sum(left_over(s.in_residuals(series)) for s in known)
    factor = np.sqrt(max(excess, 0) / left_over(unit.in_residuals(series)))
    return Source(factor * samples, freedom, factor * unit.moved), factor


def _misfit_samples(
    series: Series, model: Values
) -> tuple[Bool[np.ndarray, "times measures"], Samples]:
    # A radius that is 0 in both the data and the model says nothing of the noise.
    telling = series.fitted & ((model != 0) | (series.mean != 0))
    noise = series.noise(series.mean)
    # Few replicates make a mean's scatter larger, which is counted already, but not its misfit.
    noise *= np.sqrt(np.minimum(series.replicates / series.usual_replicates, 1))
    return telling, _unit_misfit(series, series.residuals(model), telling, noise)


def _inverse_curvature(
    jacobian: np.ndarray, noise: float, axes: Axes
) -> tuple[Matrix, Float[np.ndarray, "directions parameters"]]:
    """Inverts JᵀJ, after subtracting the variance that the secants' noise adds to each eigenvalue.
    It works in the basis of the `axes`, where that noise is the same in every direction."""
    along = jacobian @ axes.T
    curvatures, directions = np.linalg.eigh(along.T @ along)
    curvatures -= noise**2
    seen = curvatures > noise**2 + 1e-12 * curvatures.max(initial=0)
    directions = axes.T @ directions
    inverse = directions[:, seen] / curvatures[seen] @ directions[:, seen].T
    return inverse, np.linalg.qr(directions[:, ~seen])[0].T


def _of_replicates(series: Series) -> Iterator[Source]:
    """Rows with the same name of a replicate are one specimen that was followed through time, so
    their errors correlate. Without names, each row is a specimen of its own."""
    n = series.replicates[series.rows]
    shares = series.deviations / np.sqrt(np.maximum(n * (n - 1), 1))
    names = series.data.replicate
    for group in series.groups:
        times = range(group.span.start, group.span.stop)
        for block in [times] if names else [[time] for time in times]:
            rows = np.flatnonzero(np.isin(series.rows, block))
            _, specimen = np.unique(np.array(names)[rows] if names else rows, return_inverse=True)
            if specimen.max(initial=0) > 0:
                samples = np.zeros((len(series.time), specimen.max() + 1, len(series.columns)))
                np.add.at(samples, (series.rows[rows], specimen), shares[rows])
                yield Source(samples.transpose(0, 2, 1), specimen.max())
    # A mean of one row shows no scatter of its own, so it gets that of the others.
    lone = series.used & (series.replicates == 1) & np.isfinite(series.scatter)
    if lone.any():
        samples = _independent(series.noise(series.mean), lone)
        yield Source(samples, (series.replicates[series.fitted] - 1).sum())


def _independent(sizes: Values, chosen: Bool[np.ndarray, "times measures"]) -> Samples:
    places = np.argwhere(chosen)
    samples = np.zeros((*sizes.shape, len(places)))
    samples[*places.T, np.arange(len(places))] = sizes[*places.T]
    return samples


def _unit_misfit(
    series: Series,
    residuals: np.ndarray,
    telling: Bool[np.ndarray, "times measures"],
    noise: Values,
) -> Samples:
    """Errors of the size of the `noise`, correlated between measures as the residuals are. A batch
    of small spheroids, say, has all three radii too small."""
    table = np.zeros(series.mean.shape)
    table[series.fitted] = residuals
    table /= np.maximum(np.linalg.norm(table, axis=0), 1e-100)
    correlation = table.T @ table
    np.fill_diagonal(correlation, 1)
    sizes, directions = np.linalg.eigh(correlation)
    root = (directions * np.sqrt(np.maximum(sizes, 0)))[:, sizes > 1e-9]
    present = telling | series.used & ~series.fitted
    times = np.flatnonzero(present.any(1))
    samples = np.zeros((*table.shape, len(times), root.shape[1]))
    for k, time in enumerate(times):
        samples[time, :, k] = np.where(present[time], noise[time], 0)[:, None] * root
    return samples.reshape(*table.shape, -1)


def _quantile(parts: Float[np.ndarray, "sources ..."], freedoms: np.ndarray) -> np.ndarray:
    """The quantile of Student's t for a sum of estimated variances (Welch–Satterthwaite)."""
    from scipy import stats

    shares = parts / np.maximum(parts.sum(0), 1e-300)
    spread = np.tensordot(1 / freedoms, shares**2, 1)
    return np.asarray(stats.t.ppf((1 + LEVEL) / 2, 1 / np.maximum(spread, 1e-6)))
