"""How the default solver picks its long step and its fast cells. See docs/solvers.md."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import max_norm
from .._core.reductions import count, smallest
from .._mechanics.system import System
from .protocol import DEFAULT_TOL, MAX_MOVE, Bound, Limit, PerCell, Size

SUBSTEPS = 16
DAMPED = 1.8  # dt·|λ| up to here shrinks every mode, and with it the error of a gradient
STIFFNESS_STEPS, STIFFNESS_MOVE = 8, 0.1  # it is renewed after so many steps, or a move so long
PAIR_WEIGHT = 2  # a held pair errs at both ends, and stiffens as its cells close in
CALM, QUIET = 1.1, 4  # last steps that accuracy must allow all cells, or one, to do without A·F
FIRST, RAMP = 0.15, 0.25  # dt·|λ| of the first step, and the growth from there, per time elapsed
SPARE, SPARE_SHARE = 2, 50  # cells within this factor are fast too, if one in so many at most
RUNGS = 8  # step sizes per doubling: see `round_down`
RATIOS = 2 ** (np.arange(19) / 4)  # the candidates for the long step, over the short one
FAST_SHARE, FAST_MINIMUM = 1 / 8, 64  # the largest fast set
SET_UP_COST, SUBSTEP_COST = 0.2, 0.3  # of a fast set, and of a sub-step of all cells, in steps


class Survey(NamedTuple):
    # Per cell.
    force: Array
    velocity: Array
    stiffness: Array
    wear: Array  # of the stiffness, which is renewed at 1
    accurate: Array  # the longest step by accuracy
    allowed: Array  # and by all bounds
    exact: Array  # whether A·F and the stiffness were evaluated
    # For all cells.
    short: Size  # the step that every cell could take
    stable: Array  # and that by stability alone
    longest: Array
    last: Array  # the step before


def empty_memory(x: Any) -> PerCell:
    return {"force": jnp.zeros_like(x)} | {
        name: jnp.zeros_like(x[0]) for name in ("dt", "stiffness", "wear")
    }


def remember(system: System, survey: Survey, move: Array, dt: Array) -> PerCell:
    wear = jnp.maximum(max_norm(move) / (STIFFNESS_MOVE * system.diameter), 1 / STIFFNESS_STEPS)
    return {
        "force": survey.force,
        "dt": jnp.where(system.present, dt, 0),
        "stiffness": survey.stiffness,
        "wear": jnp.where(system.present, wear + survey.wear, 0),
    }


def survey_cells(system: System, x: Array, memory: PerCell, tol: Array) -> Survey:
    domain, last = system.domain, system.domain.max(memory["dt"])
    known = system.present & (memory["dt"] > 0)
    force = system.force(x)
    velocity = system.velocity_under(force)

    def accurate_steps(change: Array) -> Array:
        # With the most mobile cell's drag, so that a heavy or fixed cell is fast with its partner.
        return jnp.sqrt(2 * tol * system.diameter / (change * domain.max(system.mobility)))

    # The change of force over the last step gives A·F for free, but not pair by pair. That is
    # enough for a cell far from needing sub-steps, and for all cells while none needs them.
    recent = max_norm(force - memory["force"]) / jnp.where(known, memory["dt"], jnp.inf)
    estimate = accurate_steps(recent)
    restless = (domain.min(estimate) < CALM * last) & (estimate < QUIET * last)
    exact = system.present & (~known | restless | (memory["wear"] >= 1))
    change, largest_pair, stiffness = system.change_and_stiffness(x, velocity, exact)
    change = jnp.maximum(change, PAIR_WEIGHT * largest_pair)
    accurate = jnp.where(exact, accurate_steps(change), estimate)
    stiffness = jnp.where(exact | ~known, stiffness, memory["stiffness"])

    # A derivative moves even where the cells rest, so these two bounds shrink with tol as well.
    fineness = jnp.sqrt(jnp.minimum(tol / DEFAULT_TOL, 1))
    typical = domain.sum(stiffness) / jnp.maximum(domain.sum(system.free), 1).astype(x.dtype)
    ramp = fineness * (FIRST / typical + RAMP * memory["elapsed"])
    stable, moving = DAMPED * fineness / stiffness, MAX_MOVE * system.diameter / max_norm(velocity)
    bounds = jnp.stack([accurate, stable, moving])  # in the order of `Bound`
    least = -domain.largest(-smallest(bounds))
    return Survey(
        force=force,
        velocity=velocity,
        stiffness=stiffness,
        wear=jnp.where(exact, 0, memory["wear"]),
        accurate=accurate,
        allowed=bounds.min(0),
        short=Size(round_down(least.min()), jnp.argmin(least).astype(jnp.int32)),
        stable=round_down(least[Bound.STABILITY]),
        longest=round_down(jnp.minimum(ramp, domain.min(jnp.where(exact, jnp.inf, estimate)))),
        last=last,
        exact=exact,
    )


def choose_step(system: System, survey: Survey, limit: Limit) -> tuple[Size, Array]:
    """The long step, and the cells that take sub-steps."""
    domain = system.domain
    size = _cheapest(
        system,
        survey.allowed,
        survey.short,
        lambda s: limit(s.at_most(survey.longest, Bound.ACCURACY)),
    )
    needed = survey.allowed < size.dt
    # While few cells are involved, it costs next to nothing to take in those near the limit.
    near = survey.exact & (survey.accurate < SPARE * size.dt)
    few = domain.sum(near) * SPARE_SHARE <= domain.sum(system.free)
    generous = needed | (near & few & domain.any(needed))
    return size, jnp.where(domain.sum(generous) <= _most_fast(system), generous, needed)


def round_down(dt: Array) -> Array:
    """To a ladder of sizes. Nearby parameters then take the same steps, so the gradient is the
    derivative of what is computed, and rounding errors do not steer the steps."""
    # The offset keeps round numbers, which lattices produce, away from the rungs.
    return jnp.exp2((jnp.floor(jnp.log2(dt) * RUNGS - 0.137) + 0.137) / RUNGS)


def _most_fast(system: System) -> Array:
    return jnp.maximum(system.domain.sum(system.free) // round(1 / FAST_SHARE), FAST_MINIMUM)


def _cheapest(system: System, allowed: Array, short: Size, limit: Limit) -> Size:
    """The long step with the least work per unit of time."""
    sizes = jax.vmap(lambda dt: limit(Size(dt, short.bound)))(
        short.dt * RATIOS.astype(allowed.dtype)
    )
    fast = count(allowed[None] < sizes.dt[:, None])
    fast = system.domain.add(fast).astype(allowed.dtype)
    cells = jnp.maximum(system.domain.sum(system.free), 1).astype(allowed.dtype)
    substeps = 1 + jnp.minimum(sizes.dt / short.dt, SUBSTEPS)
    work = 1 + jnp.where(fast > 0, SET_UP_COST + SUBSTEP_COST * substeps * fast / cells, 0)
    fits = fast <= _most_fast(system).astype(allowed.dtype)
    best = jnp.argmin(jnp.where(fits, work / sizes.dt, jnp.inf))
    return Size(sizes.dt[best], sizes.bound[best])
