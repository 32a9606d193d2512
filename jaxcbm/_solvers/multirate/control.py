"""How the default solver picks its long step and its fast cells.

A longer step covers more time, but more cells cannot take it and need sub-steps. So we price a few
candidates, and take the one with the least work per unit of time.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._core.bound import Bound
from ..._core.numerics.reductions import count
from ..._core.typing import Count, Mask, PerCell, Scalar
from ..._mechanics.system import System
from ..ladder import round_down
from ..solver import Limits, StepSize
from .step_limits import StepLimits

SUBSTEPS = 16
SPARE = 2  # cells within this factor of their limit are fast too,
SPARE_SHARE = 50  # while they are one in so many at most
RATIOS = 2 ** (np.arange(19) / 4)  # the candidates for the long step, over the short one
FAST_SHARE = 8  # one cell in so many may be fast,
FAST_MINIMUM = 64  # or this number if it is larger
SET_UP_COST = 0.2  # of a fast set, in plain steps
SUBSTEP_COST = 0.3  # of a sub-step of all cells, in plain steps
Candidates = Float[Array, " candidates"]


def fast_slots(cells: int, devices: int, can_grow: bool) -> int:
    """The fast cells may crowd onto one device, so each has room for twice its share."""
    return max(FAST_MINIMUM, math.ceil((2 if devices > 1 else 1) / FAST_SHARE * cells))


def choose_step(system: System, cells: StepLimits, limits: Limits) -> tuple[StepSize, Mask]:
    """The long step, and the cells that take sub-steps."""
    domain = system.domain
    size = _cheapest(system, cells, limits)
    needed = cells.allowed < size.dt
    # While few cells are involved, it costs next to nothing to take in those near the limit.
    near = cells.exact & (cells.accurate < SPARE * size.dt)
    few = domain.sum(near) * SPARE_SHARE <= domain.sum(system.free)
    generous = needed | (near & few & domain.any(needed))
    fast = jnp.where(domain.sum(generous) <= _most_fast(system), generous, needed)
    return size, fast


def _most_fast(system: System) -> Count:
    return jnp.maximum(system.domain.sum(system.free) // FAST_SHARE, FAST_MINIMUM)


def _cheapest(system: System, cells: StepLimits, limits: Limits) -> StepSize:
    """The long step with the least work per unit of time."""
    short = cells.short
    # The candidates are two rungs apart, so the last step is added to them.
    # The factor 1.001 keeps rounding from pushing a size off its own rung.
    again = jnp.clip(cells.last, short.dt, SUBSTEPS * short.dt)
    again = round_down(1.001 * again, cells.unit)
    candidates = jnp.append(short.dt * RATIOS.astype(short.dt.dtype), again)

    def fitted(dt: Scalar) -> StepSize:
        """Each is priced as it would be taken, since an event may cut it."""
        return limits.fit(StepSize(dt, short.bound).at_most(cells.longest, Bound.ACCURACY))

    sizes = jax.vmap(fitted)(candidates)
    rates = _work(system, cells.allowed, sizes.dt, short.dt, _most_fast(system)) / sizes.dt
    best = jnp.argmin(rates)
    return StepSize(sizes.dt[best], sizes.bound[best])


def _work(
    system: System, allowed: PerCell, sizes: Candidates, short: Scalar, most: Count
) -> Candidates:
    """For each of `sizes`, in plain steps. Infinite if over `most` cells would be fast."""
    fast = system.domain.add(count(allowed[None] < sizes[:, None]))
    cells = jnp.maximum(system.domain.sum(system.free), 1).astype(sizes.dtype)
    substeps = 1 + jnp.minimum(sizes / short, SUBSTEPS)
    extra = SET_UP_COST + SUBSTEP_COST * substeps * fast.astype(sizes.dtype) / cells
    return jnp.where(fast <= most, 1 + jnp.where(fast > 0, extra, 0), jnp.inf)
