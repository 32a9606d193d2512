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

from ..._core.functions.cell import Cell
from ..._core.population.tissue import Tissue
from ..._core.typing import Number, PerCell, Scalar
from ..interface.context import Context

MAX_CHANCE = 0.03  # by default: the share of a type's cells to which something happens in a step
# The mean rate is taken for each type, so that a rare type is not hidden by a common one. To keep
# the arrays small, types whose numbers differ by a multiple of this are taken together.
TYPE_GROUPS = 8
AT_ONCE = 30  # a rate above this many per longest step is taken to mean "at once"
# Where only a few cells are concerned, three times the usual chance per step keeps the error in
# their statistics below 5%. So their rate counts by this factor.
LENIENCE = 1 / 3
MOST_HALVINGS = 20  # of a step, so that it stays above 0 at an infinite rate

# The further outputs of a rule that calls `happens`.
SCORE = "_score"  # the log-likelihood of its draws
RATE = "_rate"  # the sum of the rates of the calls that would change the cell
INTERPLAY = "_interplay"  # present if one random draw of the rule may affect another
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
    several = len(cell._chances) > 1 and not usual.keys() <= EARLY.keys()
    if several or "key" in cell._read:
        timing[INTERPLAY] = jnp.array(True)
    return {SCORE: score} | lax.stop_gradient(timing)


def mean_rate(rates: PerCell, cells: Tissue, context: Context) -> Scalar:
    """Over the cells of a type, in the type where that is highest.

    The mean counts, and not the highest rate: a few cells that die at once, as at the edge of a
    necrotic core, change no statistic by going a little late.
    """
    groups = np.arange(TYPE_GROUPS, dtype=np.int32)[:, None]
    members = cells.living & (cells.type % TYPE_GROUPS == groups)
    sums = (jnp.where(members, rates, 0).sum(1), members.sum(1, dtype=rates.dtype))
    totals, counts = context.domain.add(lax.stop_gradient(jnp.stack(sums)))
    # A rate that is NaN is left for the step to report.
    return jnp.where(totals > 0, totals / jnp.maximum(counts, 1), 0).max()


def typical_rate(rates: Array, weights: Array, longest: Scalar, context: Context) -> Scalar:
    """A weighted mean of the rates, in which a few fast cells show. It compares with `mean_rate`.

    Rates that mean "at once" are left out, since no step could follow them.
    """
    counted = (weights > 0) & (rates * longest < AT_ONCE)
    sums = [jnp.where(counted, values, 0).sum() for values in (weights * rates, weights)]
    total, weight = context.domain.add(lax.stop_gradient(jnp.stack(sums)))
    return LENIENCE * total / jnp.where(weight > 0, weight, 1)


def step_for(rate: Number, max_chance: Number, longest: Scalar) -> Scalar:
    """`longest`, halved until rate · step is at most `max_chance`.

    Halving keeps the steps the same when a rate changes a little. The odd offset keeps round rates
    away from where they jump.
    """
    halvings = jnp.ceil(jnp.log2(rate * longest / max_chance) - 0.0137)
    halved = longest * jnp.exp2(-jnp.clip(halvings, 0, MOST_HALVINGS))
    return jnp.where(jnp.isfinite(longest), halved, max_chance / rate)


def time_of(flagged: Array, early: PerCell | None, cells: Tissue, context: Context) -> PerCell:
    """When an outcome that the last step has drawn is due. A daughter inherits her mother's death,
    which cannot come before her birth."""
    t = context.t
    time = t if early is None else jnp.maximum(t - early, jnp.minimum(cells.birth, t))
    return jnp.where(flagged & cells.living, time, jnp.inf)
