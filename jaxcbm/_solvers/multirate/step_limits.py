"""The step that each cell could take in the default solver. See docs/solvers.md."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from ..._core.arrays import max_norm
from ..._core.reductions import smallest
from ..._mechanics.system import System
from ..solver import DEFAULT_TOL, MAX_MOVE, Bound, PerCell, Size
from .ladder import round_down
from .leaps import Stability, leap_ratio

DAMPED = 1.8  # dt·|λ| up to here shrinks every mode, and with it the error of a gradient
STIFFNESS_STEPS, STIFFNESS_MOVE = 8, 0.1  # it is renewed after so many steps, or a move so long
PAIR_WEIGHT = 2  # a held pair errs at both ends, and stiffens as its cells close in
CALM, QUIET = 1.1, 4  # steps that accuracy must allow all cells, or one, to do without A·F
QUIET_LEAPS = 1.5  # or leaps, where one is due
BUSY_SHARE = 8  # if one cell in so many needs A·F, all get it
FIRST, RAMP = 0.15, 0.25  # dt·|λ| of the first step, and the growth from there, per time elapsed


class Survey(NamedTuple):
    # Per cell.
    force: Array
    velocity: Array
    stiffness: Array
    wear: Array  # of the stiffness, which is renewed at 1
    accurate: Array  # the longest step by accuracy
    allowed: Array  # and by all bounds
    after_damping: Array  # the same for the next step, if this one prepares a leap
    exact: Array  # whether A·F and the stiffness were evaluated
    # For all cells.
    short: Size  # the step that every cell could take
    stable: Array  # and that by stability alone
    typical: Array  # the stable step at the mean stiffness
    ramp: Array
    longest: Array
    stability: Stability
    unit: Array  # of the ladder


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
    # A derivative moves even where the cells rest, so its bounds shrink with tol as well.
    fineness = jnp.sqrt(jnp.minimum(tol / DEFAULT_TOL, 1))
    stability = Stability(last, leap_ratio(tol))
    force = system.force(x)
    velocity = system.velocity_under(force)

    def accurate_steps(change: Array) -> Array:
        # With the most mobile cell's drag, so that a heavy or fixed cell is fast with its partner.
        return jnp.sqrt(2 * tol * system.diameter / (change * domain.max(system.mobility)))

    # The change of force over the last step gives A·F for free, but not pair by pair. That is
    # enough for a cell far from needing sub-steps, and for all cells while none needs them.
    recent = max_norm(force - memory["force"]) / jnp.where(known, memory["dt"], jnp.inf)
    estimate = accurate_steps(recent)
    exact = _in_doubt(system, memory, estimate, stability, fineness)
    change, largest_pair, stiffness = system.change_and_stiffness(x, velocity, exact)
    change = jnp.maximum(change, PAIR_WEIGHT * largest_pair)
    accurate = jnp.where(exact, accurate_steps(change), estimate)
    stiffness = jnp.where(exact | ~known, stiffness, memory["stiffness"])

    typical = domain.sum(stiffness) / jnp.maximum(domain.sum(system.free), 1).astype(x.dtype)
    ramp = fineness * (FIRST / typical + RAMP * memory["elapsed"])
    stable, moving = DAMPED * fineness / stiffness, MAX_MOVE * system.diameter / max_norm(velocity)
    bounds = jnp.stack([accurate, stable, moving])  # in the order of `Bound`
    least = -domain.largest(-smallest(bounds))
    unit = memory["step_unit"]
    others = jnp.minimum(accurate, moving)
    return Survey(
        force=force,
        velocity=velocity,
        stiffness=stiffness,
        wear=jnp.where(exact, 0, memory["wear"]),
        accurate=accurate,
        allowed=jnp.minimum(others, jnp.where(known, stability.longest(stable), stable)),
        after_damping=jnp.minimum(others, stability.prepared(stable)),
        short=Size(round_down(least.min(), unit), jnp.argmin(least).astype(jnp.int32)),
        stable=round_down(least[Bound.STABILITY], unit),
        typical=DAMPED * fineness / typical,
        ramp=round_down(ramp, unit),
        longest=round_down(
            jnp.minimum(ramp, domain.min(jnp.where(exact, jnp.inf, estimate))), unit
        ),
        stability=stability,
        exact=exact,
        unit=unit,
    )


def _in_doubt(
    system: System, memory: PerCell, estimate: Array, stability: Stability, fineness: Array
) -> Array:
    """The cells for which the old stiffness, or the `estimate` of their step, will not do."""
    domain, last = system.domain, stability.last
    known = system.present & (memory["dt"] > 0)  # a cell that changes device leaves its old values
    cells, stiffness = domain.sum(known), domain.sum(jnp.where(known, memory["stiffness"], 0))
    plain = DAMPED * fineness * cells.astype(last.dtype) / stiffness
    # The last step says little about this one if an event has cut it short, or it prepared a leap.
    event = domain.any(system.present & ~known)
    usual = jnp.where(event, plain, jnp.fmin(last, plain))
    leap = jnp.where(stability.next_leap() > jnp.maximum(last, plain), stability.longest(plain), 0)
    calm = ~event & (domain.min(estimate) >= CALM * jnp.maximum(last, leap))
    restless = ~calm & (estimate < jnp.maximum(QUIET * usual, QUIET_LEAPS * leap))
    busy = domain.sum(restless) > cells // BUSY_SHARE
    return system.present & (~known | restless | busy | (memory["wear"] >= 1))
