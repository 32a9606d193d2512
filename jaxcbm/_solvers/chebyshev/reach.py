"""Where each cell may go within a step. The neighbour table is built to hold all pairs there.

Most cells of a growing tissue hardly move, while a few are thrown half a diameter by a division. A
skin wide enough for those would treble the pairs. So each cell gets a ball of its own, which lies
ahead of it if it is on the move. These are only guesses: a wrong one ends the step early.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._core.arrays import length
from ..._core.numerics.random import Noise
from ..._core.typing import Flag, PerCell, Scalar, Vectors
from ..._mechanics.system import System
from ..solver import Reach
from .stages import Plan

# In diameters, at the default tolerance.
LARGEST = 0.4  # radius of any ball
USUAL = 0.16  # the most for a cell that seems to be at rest, if there is no noise
SMALLEST = 0.02
LEAD = 0.8  # a newborn cell's ball lies ahead of it by this share of its jump at the division
COAST = 0.8  # and that of any cell by this share of its last move, for each stage of that step
SPARE = 1.5  # the next skin, over the most that this step has used
DECAY = 0.9  # and the least share of this step's skin that it keeps
NOISE_DEVIATIONS = 4


class Forecast(NamedTuple):
    origin: Vectors  # a point behind the cell, so that a division's jump adds to its heading
    skin: PerCell  # in diameters, for moves that are not foreseen. It is 0 in a new cell


def reach_of(system: System, x: Vectors, forecast: Forecast, scale: Scalar) -> Reach:
    """`scale` is the factor on all sizes that the tolerance asks for."""
    largest = LARGEST * scale * system.diameter
    x = system.positions(x)
    ahead = LEAD * (x - system.positions(forecast.origin))
    distance = length(ahead)
    lead = jnp.minimum(distance, 0.9 * largest)
    skin = _skin(system, forecast, scale) * system.diameter
    centre = x + jnp.where(distance > 0, lead / distance, 0)[None] * ahead
    return Reach(centre, jnp.maximum(jnp.minimum(skin + lead, largest), skin))


def forecast_after(
    system: System,
    x: Vectors,
    old: Forecast,
    scale: Scalar,
    ends: tuple[Vectors, Vectors],
    plan: Plan,
    dt: Scalar,
    noise: Noise | None,
) -> Forecast:
    """After a step from `x`, whose end and last move are `ends`."""
    end, move = ends
    domain = system.domain
    most = USUAL * scale
    if noise is not None:
        # A move that the noise explains says nothing of the next.
        thermal = noise.amplitude * jnp.sqrt(plan.stage_time)
        move = jnp.where((length(move) > NOISE_DEVIATIONS * thermal)[None], move, 0)
        most += NOISE_DEVIATIONS * domain.max(noise.amplitude) * jnp.sqrt(2 * dt) / system.diameter
    centre = reach_of(system, x, old, scale).centre
    unforeseen = length(system.positions(end) - centre) - length(system.positions(x) - centre)
    used = domain.max(jnp.where(system.present, unforeseen, 0)) / system.diameter
    early: Flag = plan.taken < plan.planned
    skin = jnp.maximum(SPARE * used, jnp.where(early, 2, DECAY) * _skin(system, old, scale))
    skin = jnp.minimum(jnp.maximum(skin, SMALLEST), most)
    ahead = jnp.maximum(COAST * plan.taken.astype(x.dtype), 1) * move
    return Forecast(end - ahead / LEAD, jnp.full_like(old.skin, skin))


def _skin(system: System, forecast: Forecast, scale: Scalar) -> Scalar:
    """All cells get the same, since a push travels far through a tissue within one step."""
    own = jnp.where(forecast.skin > 0, forecast.skin, USUAL * scale)
    return system.domain.max(jnp.where(system.present, own, 0))
