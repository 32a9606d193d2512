"""A Jacobian from secants of a noisy loss, in which only slopes that stand out from the noise stay.

A secant divides a run's noise by a short distance, so one Jacobian has a slope in every direction,
real or not. Its repeats on other seeds tell the two apart. Where a few seeds leave a doubt, the
secants are taken again on more seeds, and reach further along the doubtful directions.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Float

Moves: TypeAlias = Float[np.ndarray, "moves parameters"]
Changes: TypeAlias = Float[np.ndarray, "residuals moves"]
Repeats: TypeAlias = Float[np.ndarray, "seeds residuals moves"]

FIRST_SEEDS = 3
MORE_SEEDS = (8, 16, 32)  # each number is tried if the last leaves a slope in doubt
WIDER = 4  # the factor on a secant's reach along a doubtful direction
WIDEST = 0.4  # as a share of the parameter: the reach to which it is widened at most
CLEAR = 0.1  # the share of a squared slope that may be noise, without further runs
BY_CHANCE = 1e-3  # how often noise alone passes for a slope
SUGGESTIVE = 0.1  # a slope that noise gives less often than this is worth more seeds


def denoised_jacobian(
    secants: Callable[[Moves, int], Changes], steps: Float[np.ndarray, " parameters"], share: float
) -> Float[np.ndarray, "residuals parameters"]:
    """`secants` takes moves and a seed. The usual `steps` are this `share` of each parameter."""
    repeats = np.array([secants(np.diag(steps), seed) for seed in range(FIRST_SEEDS)])
    if not np.isfinite(repeats).all():
        return repeats[0] / steps
    directions = np.linalg.svd(repeats.mean(0))[2]
    along = (repeats @ directions.T).transpose(2, 0, 1)
    clear = np.array([_is_clear(one) for one in along])
    if clear.all() and _rank(repeats) == min(repeats.shape[1:]):
        return repeats.mean(0) / steps
    reach = np.where(clear, 1, np.clip(WIDEST / share, 1, WIDER))
    moves = reach[:, None] * directions * steps
    repeats = repeats[:0]
    for seeds in MORE_SEEDS:
        repeats = np.array([*repeats, *(secants(moves, k) for k in range(len(repeats), seeds))])
        if not np.isfinite(repeats).all():
            return repeats[0] @ np.linalg.inv(moves).T
        if _ranks(repeats, moves) == _ranks(repeats, moves, SUGGESTIVE):
            break
    return _real_part(repeats, moves)


def _real_part(repeats: Repeats, moves: Moves) -> Float[np.ndarray, "residuals parameters"]:
    """The Jacobian, with exactly no slope in the directions that only show noise."""
    to_parameters = np.linalg.inv(moves).T
    rank, *when_held = _ranks(repeats, moves)
    jacobian = _without_noise(repeats) @ to_parameters
    count = len(moves)
    if rank == count:
        return jacobian
    # A parameter is undetermined if the others can make all the changes without it. The noise in
    # a direction without a slope would blame some of the others too.
    spare = np.array(when_held) == rank
    if spare.sum() < count - rank:
        spare[:] = True
    for k in np.flatnonzero(spare):
        jacobian[:, k] *= _is_real(repeats @ to_parameters[:, k])
    left, singular, right = np.linalg.svd(jacobian[:, spare], full_matrices=False)
    kept = rank - np.count_nonzero(~spare)
    jacobian[:, spare] = left[:, :kept] * singular[:kept] @ right[:kept]
    return jacobian


def _without_noise(repeats: Repeats) -> Changes:
    """The mean. Noise adds to each squared singular value, which would make errors too small."""
    left, singular, right = np.linalg.svd(repeats.mean(0), full_matrices=False)
    noise = np.array([_noise(repeats @ direction) for direction in right])
    return left * np.sqrt(np.maximum(singular**2 - noise, singular**2 / 4)) @ right


def _ranks(repeats: Repeats, moves: Moves, level: float = BY_CHANCE) -> list[int]:
    """The Jacobian's rank. Unless that is full, also the rank with each parameter held."""
    from scipy.linalg import null_space

    rank = _rank(repeats, level)
    if rank == len(moves):
        return [rank]
    held = (repeats @ null_space(moves[None, :, k]) for k in range(len(moves)))
    return [rank, *(min(_rank(rest, level), rank) for rest in held)]


def _rank(repeats: Repeats, level: float = BY_CHANCE) -> int:
    """How many of the mean's singular values must be set aside, until the rest is only noise."""
    left, singular, right = np.linalg.svd(repeats.mean(0), full_matrices=False)
    for k in range(len(singular)):
        rest = repeats @ right[k:].T
        if not _is_real(rest - left[:, :k] @ (left[:, :k].T @ rest), level):
            return k
    return len(singular)


def _noise(samples: Float[np.ndarray, "seeds ..."]) -> float:
    """The expected squared length of the error of their mean."""
    return float(samples.var(0, ddof=1).sum() / len(samples))


def _is_clear(samples: Float[np.ndarray, "seeds residuals"]) -> bool:
    return _noise(samples) <= CLEAR * np.sum(samples.mean(0) ** 2) and _is_real(samples)


def _is_real(samples: Float[np.ndarray, "seeds ..."], level: float = BY_CHANCE) -> bool:
    """Whether their mean differs from 0, by an F test at this `level`.

    A run's noise is correlated between residuals, so the degrees of freedom come from the samples'
    covariance, by the Huynh–Feldt estimate.
    """
    from scipy.special import fdtrc

    flat = samples.reshape(len(samples), -1)
    signal = np.sum(flat.mean(0) ** 2)
    noise = _noise(flat)
    if noise == 0:
        return bool(signal > 0)
    scatter = flat - flat.mean(0)
    scatter /= np.linalg.norm(scatter)
    modes = 1 / np.sum((scatter @ scatter.T) ** 2)  # (tr S)² / tr(S²) of the covariance S
    n = len(flat) - 1
    # From few seeds the estimate may be far too high, with which noise would pass.
    freedom = np.clip(((n + 1) * modes - 2) / max(n - modes, 1e-9), 1, min(n**2, flat.shape[1]))
    return bool(fdtrc(freedom, freedom * n, signal / noise) < level)
