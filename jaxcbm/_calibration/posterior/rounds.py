"""The posterior of a fit, in rounds of runs.

A sampler needs a hundred thousand evaluations, and a run is slow and noisy. So an emulator learns
the runs' mean, and the sampler works on that. Each round makes new runs where the last posterior
lies and a little beyond, until more runs no longer change it.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._core.errors import CalibrationError
from ..intervals import noise_of
from ..misfit import Misfit
from ..runs import Runner
from ..stages import Outcome
from .chains import Chains, LogDensity, sampled
from .emulator import Emulator, Residuals
from .likelihood import Likelihood
from .prior import JointPrior, Points

FEWEST_ROUNDS = 3
MOST_ROUNDS = 10
RUNS_EACH = 6  # in a round, for each parameter
FEWEST_RUNS = 24
# A small tissue's runs are noisy but quick. Up to so many agents, each point gets as many runs as
# the calibration has seeds, and a larger tissue gets fewer.
AGENTS = 750
FIRST_SEED = 100  # the fit has the ones below
WIDEST = 0.5  # the first round's standard deviation in any direction, in the logarithms
STEADY = 0.6  # the overlap with the posterior of half the runs at which the rounds end,
SHIFT = 0.4  # if no 5% or 95% quantile has moved by more than so many standard deviations
POOL = 1000  # draws by which a round is judged
STEPS = (1000, 10_000)  # of the chains at most: in a round, and at the end
BAND_RUNS = 3  # for each of the calibration's seeds
SURPRISE = 2  # the factor by which fresh runs may be missed more than the emulator's own
TRUSTED = 100  # effective draws


class Posterior(NamedTuple):
    points: Points
    effective: float
    curves: Float[np.ndarray, "draws times measures"]  # real runs at the first of the points
    notes: list[str]


class _Density:
    """The posterior's logarithm, by the emulator of all runs so far."""

    def __init__(
        self,
        prior: JointPrior,
        outcome: Outcome,
        runs: Runner,
        design: Points,
        found: Residuals,
        repeats: int,
    ) -> None:
        series = runs.series
        self._prior = prior
        self._design = design
        self._failed = np.isnan(found).any(1)
        if (~self._failed).sum() < design.shape[1] + 3:
            raise CalibrationError("nearly all runs near the fit failed, so it has no posterior")
        self.emulator = Emulator(series, design[~self._failed], found[~self._failed])
        # Runs far from the data may be much noisier than those that matter.
        nearer = np.argsort((found[~self._failed] ** 2).sum(1))[: (~self._failed).sum() // 2 + 1]
        self.errors = self.emulator.errors[nearer] * np.sqrt(repeats)  # as for single runs
        mean = np.nan_to_num(outcome.replicas).mean(0)
        samples = self.errors.T / np.sqrt(len(nearer))
        is_one_specimen = np.broadcast_to(np.isnan(series.scatter), mean.shape)[series.fitted]
        self._share = self.emulator.uncertainty(design[~self._failed][nearer]) / repeats
        further = np.hstack([samples * is_one_specimen[:, None], samples * np.sqrt(self._share)])
        self._size = max(np.sqrt((series.residuals(mean) ** 2).mean()), 1e-6)
        noise = noise_of(series, mean, outcome.by_first_size)
        self.likelihood = Likelihood(noise, further, self._size)
        self._penalty = outcome.penalty

    def __call__(self, points: Points) -> Float[np.ndarray, " points"]:
        bends = ((points @ self._penalty.T / self._size) ** 2).sum(1)
        total = self._prior.log_density(points) + self.likelihood(self.emulator(points)) - bends / 2
        if not self._failed.any():
            return total
        # Values are taken to be impossible where the nearest run has failed.
        offsets = (points[:, None] - self._design[None]) / self._design.std(0)
        return np.where(self._failed[(offsets**2).sum(-1).argmin(1)], -np.inf, total)

    def efficiency(self, draws: Points) -> float:
        """The share of the draws that the emulator's own error leaves effective.

        That error tilts the density. Log weights of the variance v leave the share exp(−v).
        """
        slopes = self.likelihood.whitened(self.emulator(draws))
        tilts = slopes @ self.likelihood.whitened(self.errors).T
        return float(np.exp(-self._share * (tilts**2).mean()))


def posterior_of(runs: Runner, prior: JointPrior, outcome: Outcome, draws: int) -> Posterior:
    rng = np.random.default_rng(0)
    batch = max(RUNS_EACH * len(outcome.point), FEWEST_RUNS)
    design = np.zeros((0, len(outcome.point)))
    found = np.zeros((0, runs.series.fitted.sum()))
    new = _folded(_gauss_newton(outcome, batch, rng), prior.box)
    earlier: list[tuple[_Density, Points]] = []
    overlap, shift = 0.0, np.inf
    repeats = _repeats(runs, outcome)
    for number in range(1, MOST_ROUNDS + 1):
        runs.bar.set_description_str(f"posterior, round {number}")
        found = np.vstack([found, _residuals_at(runs, new, len(design), repeats)])
        design = np.vstack([design, new])
        density = _Density(prior, outcome, runs, design, found, repeats)
        starts = np.vstack([design, earlier[-1][1][:POOL]]) if earlier else design
        pool = sampled(density, starts, POOL, STEPS[0], rng).points[: 2 * POOL]
        if earlier:
            # The change since half of the runs is about as large as the error that is left.
            half = earlier[len(earlier) // 2]
            overlap = min(_overlap(*half, density), _overlap(density, pool, half[0]))
            moved = np.quantile(pool, [0.05, 0.95], 0) - np.quantile(half[1], [0.05, 0.95], 0)
            shift = np.abs(moved / pool.std(0)).max()
        earlier.append((density, pool))
        is_steady = overlap >= STEADY and shift <= SHIFT
        if number >= FEWEST_ROUNDS and is_steady:
            break
        new = _next_runs(pool, design, batch, prior.box, rng)

    chains = sampled(density, pool, 2 * max(draws, POOL), STEPS[1], rng)
    runs.bar.set_description_str("posterior, bands")
    at = chains.points[: BAND_RUNS * len(outcome.replicas)]
    at, curves = _curves_at(runs, at, FIRST_SEED + len(design) * repeats)
    misses = np.array(list(map(runs.series.residuals, curves))) - density.emulator(at)
    # The draws are only as good as the emulator, whose change shows how far it may be off.
    effective = min(overlap, density.efficiency(pool)) * min(draws, chains.effective)
    notes = [
        f"The posterior has {draws} draws, worth about {effective:.0f} independent ones. It rests "
        f"on an emulator of runs at {len(design)} points, and its 5% and 95% quantiles are "
        f"uncertain by about {shift:.1f} standard deviations.",
        *_doubts(density, chains, misses, is_steady),
        *_of_the_prior(runs, prior, chains.points),
    ]
    if failures := np.isnan(found).any(1).sum() + BAND_RUNS * len(outcome.replicas) - len(curves):
        notes.append(f"{failures} of its points failed, and values near those count as impossible.")
    if effective < TRUSTED:
        notes.append(f"Under {TRUSTED} effective draws leave the ends of an interval rough.")
    return Posterior(chains.points[:draws], float(effective), curves, notes)


def _gauss_newton(outcome: Outcome, count: int, rng: np.random.Generator) -> Points:
    """Draws from the linearised fit, widened, but no wider than a line can be trusted."""
    errors = outcome.errors
    covariance = errors.covariance + errors.unseen.T @ errors.unseen
    variances, directions = np.linalg.eigh(covariance)
    spreads = np.clip(2 * np.sqrt(np.maximum(variances, 0)), 0.01, WIDEST)
    return outcome.point + spreads * rng.normal(size=(count, len(spreads))) @ directions.T


def _folded(points: Points, box: np.ndarray) -> Points:
    """Mirrored at the bounds, until they lie within them."""
    width = box[1] - box[0]
    return box[1] - np.abs((points - box[0]) % (2 * width) - width)


def _next_runs(
    pool: Points, design: Points, count: int, box: np.ndarray, rng: np.random.Generator
) -> Points:
    """Of draws with twice the posterior's variance, those furthest from all other runs."""
    own, ahead, behind = pool[rng.integers(len(pool), size=(3, 3 * count))]
    candidates = _folded(own + (ahead - behind) / np.sqrt(2), box)
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(pool.T)))
    whitening = directions / np.sqrt(np.maximum(variances, 1e-20))

    def distances(points: Points) -> Float[np.ndarray, " candidates"]:
        offsets = (candidates[:, None] - points[None]) @ whitening
        return np.linalg.norm(offsets, axis=-1).min(1)

    gaps = distances(design)
    chosen = []
    for _ in range(count):
        chosen.append(candidates[gaps.argmax()])
        gaps = np.minimum(gaps, distances(chosen[-1][None]))
    return np.array(chosen)


def _overlap(density: LogDensity, draws: Points, other: LogDensity) -> float:
    """The share of a density's draws that is left effective when they are weighted to the other."""
    logs = other(draws) - density(draws)
    if not np.isfinite(logs).any():
        return 0.0
    weights = np.exp(logs - logs.max())
    return float(weights.mean() ** 2 / (weights**2).mean())


def _repeats(runs: Runner, outcome: Outcome) -> int:
    agents = sum(runs.most_agents(group) for group in runs.series.groups if group.fitted)
    return max(round(len(outcome.replicas) * min(AGENTS / max(agents, 1), 1)), 1)


def _residuals_at(runs: Runner, points: Points, earlier: int, repeats: int) -> Residuals:
    """Their means, on seeds that the `earlier` points have not had. NaN where a run fails."""
    series = runs.series
    fitted = Misfit(runs, [group for group in series.groups if group.fitted], True)
    found = fitted.each_on_its_seed(
        points.repeat(repeats, 0), FIRST_SEED + earlier * repeats, False
    )
    failure = np.full(series.fitted.sum(), np.nan)
    each = [failure if isinstance(own, str) else series.residuals(own) for own in found]
    return np.reshape(each, (len(points), repeats, -1)).mean(1)


def _curves_at(runs: Runner, points: Points, first_seed: int) -> tuple[Points, np.ndarray]:
    """Whole runs of all groups, with those of the points at which none fails."""
    found = Misfit(runs, runs.series.groups, True).each_on_its_seed(points, first_seed, whole=True)
    good = [k for k, own in enumerate(found) if not isinstance(own, str)]
    if len(good) < 2:
        raise CalibrationError(f"runs at the posterior's draws fail: {found[-1]}")
    return points[good], np.array([found[k] for k in good])


def _doubts(density: _Density, chains: Chains, misses: Residuals, steady: bool) -> Iterator[str]:
    doubt = "Do not trust the posterior:"
    remedy = "Give narrower priors, or fit fewer parameters."
    if not steady:
        yield f"{doubt} the second half of its runs still changed it. {remedy}"
    if not chains.mixed:
        yield f"{doubt} its chains did not mix, as happens with separate modes. {remedy}"
    fresh, own = (
        np.sqrt((density.likelihood.whitened(errors) ** 2).sum(1).mean())
        for errors in (misses, density.errors)
    )
    # A miss of less than one standard error of the data, in all, moves nothing by much.
    if fresh > max(SURPRISE * own, 1):
        yield f"{doubt} fresh runs miss its emulator by {fresh / own:.1f} times the usual. {remedy}"


def _of_the_prior(runs: Runner, prior: JointPrior, points: Points) -> Iterator[str]:
    places = (points - prior.box[0]) / (prior.box[1] - prior.box[0])
    at_a_bound = (np.abs(places - 0.5) > 0.48).mean(0) > 0.01
    for parameter, reaches in zip(runs.parameters.each, at_a_bound, strict=True):
        if reaches and not parameter.curve:
            yield f"The posterior of {parameter.name} reaches a bound, and so depends on its prior."
