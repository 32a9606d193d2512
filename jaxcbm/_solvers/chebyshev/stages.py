"""The stages of a Chebyshev step: Euler moves, each of which keeps a share of the move before.

With the velocity v, a stage time τ and the share c_k that is kept, stage k does

    u += τ·v(y)        y += u/2        u = c_k·u + noise        y += u/2

and the last stage keeps nothing. A mode that decays at the rate λ is then multiplied by a
polynomial of Chebyshev's family, which stays within ±1 at every stage while τ·λ < 4. The moves
build up, so s stages span a time of about τ·s²/6, where s Euler steps could span τ·s/2.

Written this way the stages are also Leimkuhler and Matthews's BAOAB scheme, with u as the momentum.
Its positions have exactly Boltzmann's distribution in a quadratic well, whatever τ and the c_k are,
and a step of one stage is their scheme for Brownian dynamics.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..._core.numerics.random import Noise
from ..._core.typing import Count, PerCell, Scalar, Vectors

MOST_STAGES = 48
_k = np.arange(MOST_STAGES)
# The share starts low, so that the large forces of a division do not throw cells. It does not
# depend on the number of stages, so a step may end at any of them.
KEPT = (_k + 1) / (_k + 3)


def _total_move(first: float, push: float) -> Float[np.ndarray, " stages"]:
    """For each number of stages, how far a cell goes that starts with the move `first`, and gets
    `push` added to it at each stage."""
    totals = []
    move = first
    before = 0.0
    for kept in KEPT:
        move += push
        totals.append(before + move / 2)
        before += (1 + kept) * move / 2
        move *= kept
    return np.array(totals)


SPANS = _total_move(0, 1)  # the time that 1, 2, ... stages span, in units of τ
COASTS = _total_move(1, 0)  # how far the move with which they start carries a free cell


class Plan(NamedTuple):
    """A step's choices, which a derivative holds fixed."""

    stage_time: Scalar  # τ
    planned: Count  # stages
    taken: Count  # fewer, if a cell would have left the neighbour table


class Stage(NamedTuple):
    position: Vectors
    move: Vectors  # u


def entry(table: Float[np.ndarray, " stages"], stages: Count, like: Array) -> Scalar:
    """The table's value for a number of stages."""
    return jnp.asarray(table, like.dtype)[stages - 1]


def opening(x: Vectors, plan: Plan, noise: Noise | None, drawn: PerCell) -> Stage:
    """The start of a step. `drawn` is the weight with which the last step ended in its first draw.

    Two steps share a draw, which has the weight a in the first and b in the second. Among equal
    steps b is b₀, that of a move at equilibrium. Otherwise we choose it so that a free cell's
    variance still grows by exactly 2·D·dt, which takes (a + b)² = a² + b₀² + 2·a′·b₀, where a′ is
    the weight with which this step will end.
    """
    if noise is None:
        return Stage(x, jnp.zeros_like(x))
    coast = entry(COASTS, plan.planned, x)
    usual = jnp.sqrt(plan.stage_time) * coast
    weight = jnp.sqrt(drawn**2 + usual**2 + 2 * closing_weight(plan) * usual) - drawn
    return Stage(x, (weight / coast)[None] * noise.draw(0, len(x)))


def pushed(stage: Stage, velocity: Vectors, plan: Plan) -> Stage:
    return stage._replace(move=stage.move + plan.stage_time * velocity)


def drifted(stage: Stage, number: Count, plan: Plan, noise: Noise | None) -> Stage:
    """From the stage of this `number`, counted from 1 and already pushed, to the next."""
    kept = entry(KEPT, number, stage.move)
    move = kept * stage.move
    if noise is not None:
        move += jnp.sqrt((1 - kept**2) * plan.stage_time) * noise.draw(number, len(move))
    return Stage(stage.position + (stage.move + move) / 2, move)


def closing(stage: Stage, plan: Plan, noise: Noise | None) -> Vectors:
    """The end of the step, from its last stage."""
    end = stage.position + stage.move / 2
    if noise is None:
        return end
    return end + closing_weight(plan) * noise.of_next_step().draw(0, len(end))


def closing_weight(plan: Plan) -> Scalar:
    return jnp.sqrt(plan.stage_time) / 2
