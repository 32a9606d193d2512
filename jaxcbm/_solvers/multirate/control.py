"""How the default solver picks its long step and its fast cells. See docs/solvers.md."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from ..._core.reductions import count
from ..._mechanics.system import System
from ..solver import Bound, Limit, Size
from .ladder import RUNGS, round_down
from .step_limits import Survey

SUBSTEPS = 16
SPARE, SPARE_SHARE = 2, 50  # cells within this factor are fast too, if one in so many at most
RATIOS = 2 ** (np.arange(19) / 4)  # the candidates for the long step, over the short one
LEAPS = 2 ** (-np.arange(12) / RUNGS)  # and those for a leap, over the typical cell's
FAST_SHARE, FAST_MINIMUM = 8, 64  # the largest fast set: one cell in so many, or this number
SET_UP_COST, SUBSTEP_COST = 0.2, 0.3  # of a fast set, and of a sub-step of all cells, in steps


def choose_step(system: System, survey: Survey, limit: Limit) -> tuple[Size, Array]:
    domain = system.domain
    size = _cheapest(system, survey, limit)
    needed = survey.allowed < size.dt
    # While few cells are involved, it costs next to nothing to take in those near the limit.
    near = survey.exact & (survey.accurate < SPARE * size.dt)
    few = domain.sum(near) * SPARE_SHARE <= domain.sum(system.free)
    generous = needed | (near & few & domain.any(needed))
    fast = jnp.where(domain.sum(generous) <= _most_fast(system), generous, needed)
    return size, fast


def _most_fast(system: System) -> Array:
    return jnp.maximum(system.domain.sum(system.free) // FAST_SHARE, FAST_MINIMUM)


def _cheapest(system: System, survey: Survey, limit: Limit) -> Size:
    """The long step with the least work per unit of time, or one that prepares a leap."""
    short, stability = survey.short, survey.stability
    again = jnp.clip(stability.next_leap(), short.dt, SUBSTEPS * short.dt)
    candidates = jnp.append(
        short.dt * RATIOS.astype(short.dt.dtype), round_down(1.001 * again, survey.unit)
    )
    sizes = jax.vmap(
        lambda dt: limit(Size(dt, short.bound).at_most(survey.longest, Bound.ACCURACY))
    )(candidates)
    rates = _work(system, survey.allowed, sizes.dt, short.dt, _most_fast(system)) / sizes.dt
    best = jnp.argmin(rates)

    def damping() -> Array:
        leaps = round_down(stability.prepared(survey.typical), survey.unit) * LEAPS.astype(
            short.dt.dtype
        )
        leaps = jnp.minimum(leaps, survey.ramp)
        both = jax.vmap(lambda dt: limit(Size(dt, short.bound)).dt)(leaps + leaps / stability.ratio)
        # Where many cells are fast they are stiff too, and their held pairs would cut a leap short.
        few = system.domain.sum(system.free) // SPARE_SHARE
        paired = (1 + _work(system, survey.after_damping, leaps, short.dt, few)) / both
        first = round_down(1.001 * leaps[jnp.argmin(paired)] / stability.ratio, survey.unit)
        return jnp.where(paired.min() < rates[best], first, jnp.inf)

    longest = lax.cond(stability.ratio > 1, damping, lambda: jnp.full_like(short.dt, jnp.inf))
    return limit(Size(sizes.dt[best], sizes.bound[best]).at_most(longest, Bound.STABILITY))


def _work(system: System, allowed: Array, sizes: Array, short: Array, most: Array) -> Array:
    """For each of `sizes`, in plain steps. Infinite if over `most` cells would be fast."""
    fast = system.domain.add(count(allowed[None] < sizes[:, None]))
    cells = jnp.maximum(system.domain.sum(system.free), 1).astype(sizes.dtype)
    substeps = 1 + jnp.minimum(sizes / short, SUBSTEPS)
    extra = SET_UP_COST + SUBSTEP_COST * substeps * fast.astype(sizes.dtype) / cells
    return jnp.where(fast <= most, 1 + jnp.where(fast > 0, extra, 0), jnp.inf)
