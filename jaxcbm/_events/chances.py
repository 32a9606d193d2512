"""What the calls of `cell.happens` in a rule mean for its outcomes, its likelihood and its step.

A rule is a black box, so we ask it: it is traced once more for each call, as if that call alone
were true. That shows which call kills or divides the cell, and so at which time within the step.
It also shows which calls change nothing, and so need no short step.
"""

import functools
from collections.abc import Callable, Mapping

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.cell import Cell
from .._core.tissue import Tissue
from .._core.typing import Number, PerCell, Scalar
from .context import Context

MAX_CHANCE = 0.03  # by default: the share of a type's cells to which something happens in a step
TYPE_GROUPS = 8  # types are judged apart, but those whose numbers differ by this much together
MOST_HALVINGS = 20  # of a step, so that it stays above 0 at an infinite rate

# The further outputs of a rule that calls `happens`.
SCORE = "_score"  # the log-likelihood of its draws
RATE = "_rate"  # the sum of the rates of the calls that would change the cell
EARLY = {"die": "_early die", "divide": "_early divide"}  # by how long it precedes the step's end

Values = Mapping[str, Array]


def chance_outputs(cell: Cell, rule: Callable[[Cell], Values], dt: Scalar) -> dict[str, Array]:
    """For a `cell` on which the `rule` has just been called."""
    if not cell._chances:
        return {}
    usual = rule(cell._supposing(None))
    score = rate = jnp.zeros_like(dt)
    early = {outcome: jnp.zeros_like(dt) for outcome in EARLY if outcome in usual}
    for call, chance in enumerate(cell._chances):
        supposed = rule(cell._supposing(call))
        differences = (jnp.any(supposed[name] != usual[name]) for name in usual)
        matters = functools.reduce(jnp.logical_or, differences, jnp.array(False))
        rate += jnp.where(matters, chance.rate, 0)
        timed = jnp.array(False)
        for outcome in early:
            causes = supposed[outcome] & ~usual[outcome]
            early[outcome] = jnp.maximum(early[outcome], jnp.where(causes, dt - chance.wait, 0))
            timed |= causes
        # Where the time is not used, its likelihood would only add noise to a derivative.
        score += jnp.where(timed, chance.log_density(), chance.log_chance(dt))
    timing = {RATE: rate} | {EARLY[outcome]: time for outcome, time in early.items()}
    return {SCORE: score} | lax.stop_gradient(timing)


def step_for(
    rates: PerCell, max_chance: Number, longest: Scalar, cells: Tissue, context: Context
) -> Scalar:
    """`longest`, halved until the mean of rate · step is at most `max_chance` in every type.

    The mean counts, and not the highest rate: a few cells that die at once, as at the edge of a
    necrotic core, change no statistic by going a little late. Halving keeps the steps the same
    when a rate changes a little.
    """
    groups = np.arange(TYPE_GROUPS, dtype=np.int32)[:, None]
    members = cells.living & (cells.type % TYPE_GROUPS == groups)
    sums = (jnp.where(members, rates, 0).sum(1), members.sum(1, dtype=rates.dtype))
    totals, counts = context.domain.add(lax.stop_gradient(jnp.stack(sums)))
    # A rate that is NaN is left for the step to report.
    fastest = jnp.where(totals > 0, totals / jnp.maximum(counts, 1), 0).max()
    halvings = jnp.ceil(jnp.log2(fastest * longest / max_chance))
    halved = longest * jnp.exp2(-jnp.clip(halvings, 0, MOST_HALVINGS))
    return jnp.where(jnp.isfinite(longest), halved, max_chance / fastest)


def time_of(flagged: Array, early: PerCell | None, cells: Tissue, context: Context) -> PerCell:
    """When an outcome that the last step has drawn is due. A daughter inherits her mother's death,
    which cannot come before her birth."""
    t = context.t
    time = t if early is None else jnp.maximum(t - early, jnp.minimum(cells.birth, t))
    return jnp.where(flagged & cells.living, time, jnp.inf)
