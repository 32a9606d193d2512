"""The step that each cell could take in the default solver. See docs/solvers.md."""

from typing import NamedTuple

import jax.numpy as jnp

from ..._core.arrays import max_norm
from ..._core.bound import Bound
from ..._core.numerics.reductions import smallest
from ..._core.typing import Mask, Number, PerCell, Scalar, Vectors
from ..._mechanics.system import System
from ..bounds import MAX_MOVE
from ..ladder import round_down
from ..solver import DEFAULT_TOL, Limits, StepSize

DAMPED = 1.8  # dt·|λ| up to here shrinks every mode, and with it the error of a gradient
STIFFNESS_STEPS = 8  # a cell's stiffness is computed anew after so many steps
STIFFNESS_MOVE = 0.1  # or after it has moved so many diameters
PAIR_WEIGHT = 2  # a held pair errs at both ends, and stiffens as its cells close in
CALM = 1.1  # if accuracy allows every cell so many of the last step, none needs A·F
QUIET = 4  # if it allows one cell so many usual steps, that cell needs none
BUSY_SHARE = 8  # if one cell in so many needs A·F, all get it
FIRST = 0.15  # dt·|λ| of the first step
RAMP = 0.25  # the longest step grows from there by this share of the time elapsed


class MultirateState(NamedTuple):
    """What the last step knew of each cell. All is 0 for a cell that an event has changed."""

    force: Vectors
    dt: PerCell
    stiffness: PerCell
    age: PerCell  # of the stiffness, which is computed anew at 1


class StepLimits(NamedTuple):
    # Per cell.
    force: Vectors
    velocity: Vectors
    stiffness: PerCell
    age: PerCell
    accurate: PerCell  # the longest step by accuracy
    allowed: PerCell  # and by all bounds
    exact: Mask  # whether A·F and the stiffness were evaluated
    # For all cells.
    short: StepSize  # the step that every cell could take
    stable: Scalar  # and that by stability alone
    longest: Scalar  # so soon after the start, and so that no cell without A·F has to be fast
    last: Scalar  # the step before
    unit: Scalar  # of the ladder


def state_after(system: System, cells: StepLimits, move: Vectors, dt: Scalar) -> MultirateState:
    ageing = jnp.maximum(max_norm(move) / (STIFFNESS_MOVE * system.diameter), 1 / STIFFNESS_STEPS)
    return MultirateState(
        force=cells.force,
        dt=jnp.where(system.present, dt, 0),
        stiffness=cells.stiffness,
        age=jnp.where(system.present, ageing + cells.age, 0),
    )


def step_limits(
    system: System, x: Vectors, state: MultirateState, limits: Limits, tol: Number
) -> StepLimits:
    domain = system.domain
    unit = limits.unit
    known = system.present & (state.dt > 0)
    # A derivative moves even where the cells rest, so its bounds shrink with tol as well.
    fineness = jnp.sqrt(jnp.minimum(tol / DEFAULT_TOL, 1))
    last = domain.max(state.dt)
    force = system.force(x)
    velocity = system.velocity_under(force)

    def accurate_steps(change: PerCell) -> PerCell:
        # With the most mobile cell's drag, so that a heavy or fixed cell is fast with its partner.
        return jnp.sqrt(2 * tol * system.diameter / (change * domain.max(system.mobility)))

    # The change of force over the last step gives A·F for free, but not pair by pair. That is
    # enough for a cell far from needing sub-steps, and for all cells while none needs them.
    recent = max_norm(force - state.force) / jnp.where(known, state.dt, jnp.inf)
    estimate = accurate_steps(recent)
    exact = _in_doubt(system, state, estimate, last, fineness)
    change, largest_pair, stiffness = system.change_and_stiffness(x, velocity, exact)
    change = jnp.maximum(max_norm(change), PAIR_WEIGHT * largest_pair)
    accurate = jnp.where(exact, accurate_steps(change), estimate)
    stiffness = jnp.where(exact | ~known, stiffness, state.stiffness)

    typical = domain.sum(stiffness) / jnp.maximum(domain.sum(system.free), 1).astype(x.dtype)
    ramp = fineness * (FIRST / typical + RAMP * limits.elapsed)
    stable = DAMPED * fineness / stiffness
    moving = MAX_MOVE * system.diameter / max_norm(velocity)
    bounds = jnp.stack([accurate, stable, moving])  # in the order of `Bound`
    least = -domain.largest(-smallest(bounds))
    estimated = domain.min(jnp.where(exact, jnp.inf, estimate))
    return StepLimits(
        force=force,
        velocity=velocity,
        stiffness=stiffness,
        age=jnp.where(exact, 0, state.age),
        accurate=accurate,
        allowed=jnp.minimum(jnp.minimum(accurate, moving), stable),
        exact=exact,
        short=StepSize(round_down(least.min(), unit), jnp.argmin(least).astype(jnp.int32)),
        stable=round_down(least[Bound.STABILITY], unit),
        longest=round_down(jnp.minimum(ramp, estimated), unit),
        last=last,
        unit=unit,
    )


def _in_doubt(
    system: System, state: MultirateState, estimate: PerCell, last: Scalar, fineness: Scalar
) -> Mask:
    """The cells for which the old stiffness, or the `estimate` of their step, will not do."""
    domain = system.domain
    known = system.present & (state.dt > 0)  # a cell that changes device leaves its old values
    cells = domain.sum(known)
    stiffness = domain.sum(jnp.where(known, state.stiffness, 0))
    plain = DAMPED * fineness * cells.astype(last.dtype) / stiffness
    # We must guess the coming step before we know it. The last one is the best guess, unless an
    # event has cut it short.
    event = domain.any(system.present & ~known)
    usual = jnp.where(event, plain, jnp.fmin(last, plain))
    calm = ~event & (domain.min(estimate) >= CALM * last)
    restless = ~calm & (estimate < QUIET * usual)
    busy = domain.sum(restless) > cells // BUSY_SHARE
    return system.present & (~known | restless | busy | (state.age >= 1))
