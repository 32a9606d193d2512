"""Samples a density that is quick to evaluate, with emcee's ensemble of walkers."""

import importlib
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .prior import Points

LogDensity = Callable[[Points], Float[np.ndarray, " points"]]

WALKERS = 96
BURN_IN = 300  # steps
STRETCH = 500  # steps between two looks at the autocorrelation
MIXED = 25  # autocorrelation times that each walker must have run for


class Chains(NamedTuple):
    points: Points  # in random order
    effective: float  # how many independent draws they are worth
    mixed: bool


def require_libraries() -> None:
    for name in ("emcee", "sklearn"):
        try:
            importlib.import_module(name)
        except ImportError as error:
            raise ImportError(
                f"a posterior needs {name}: install jaxcbm's `posterior` extra"
            ) from error


def sampled(
    density: LogDensity, starts: Points, wanted: int, most_steps: int, rng: np.random.Generator
) -> Chains:
    """At least `wanted` draws. The walkers begin near the best of the `starts`."""
    import emcee

    size = starts.shape[1]
    # Moves along the differences of other walkers fit any ridge. The short ones follow its bends.
    moves = [emcee.moves.DEMove(), emcee.moves.DEMove(gamma0=0.15), emcee.moves.StretchMove()]
    sampler = emcee.EnsembleSampler(WALKERS, size, density, moves=moves, vectorize=True)
    sampler.random_state = np.random.RandomState(rng.integers(2**31)).get_state()
    walkers = starts
    for _ in range(2):  # the second time brings back any that were caught far below the others
        walkers = _near_the_best(density, walkers, rng)
        walkers = sampler.run_mcmc(walkers, BURN_IN // 2, skip_initial_state_check=True).coords
    sampler.reset()
    while True:
        walkers = sampler.run_mcmc(walkers, STRETCH, skip_initial_state_check=True).coords
        steps = sampler.iteration
        time = max(np.nan_to_num(sampler.get_autocorr_time(tol=0), nan=np.inf).max(), 1)
        effective = WALKERS * steps / time
        is_mixed = steps >= MIXED * time
        is_enough = is_mixed and effective >= wanted
        if is_enough or steps >= most_steps and WALKERS * steps >= wanted:
            break
    every = int(np.clip(time / 2, 1, WALKERS * steps // wanted))
    points = sampler.get_chain(thin=every, flat=True)
    return Chains(rng.permutation(points), float(effective), bool(is_mixed))


def _near_the_best(density: LogDensity, points: Points, rng: np.random.Generator) -> Points:
    heights = density(points)
    # The log density of a typical draw lies half the dimension below the highest.
    good = points[heights >= heights.max() - points.shape[1] - 10]
    chosen = good[rng.permutation(max(WALKERS, len(good)))[:WALKERS] % len(good)]
    shaken = chosen + 1e-3 * points.std(0) * rng.normal(size=chosen.shape)
    return np.where(np.isfinite(density(shaken))[:, None], shaken, chosen)
