"""What attack and engulfment share: rates towards each kind of cell, and drawing a partner."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._core.functions.cell import Cell
from ..._core.gradients.dependence import continuous
from ..._core.gradients.guards import SECANTS, no_derivative
from ..._core.numerics import random
from ..._core.population.by_type import Towards
from ..._core.population.tissue import Column, Tissue
from ..._core.typing import Count, Labels, Parameter, Scalar
from ..._mechanics.system import System
from ..interface.context import Context, Setting
from ..interface.neighbors import Gap, OfPair, neighbor_max
from ..interface.quantity import Quantity

Rates = Float[Array, "targets slots"]
CLOSE = 1e-5  # two passes over the pairs may round one score differently by this share


def behaviors_of(prefix: str, rates: Towards) -> dict[str, Parameter]:
    return {f"{prefix} {target}": rate for target, rate in rates.by_target().items()}


def prepared_rates(prefix: str, rates: Towards, setting: Setting) -> tuple[Quantity, ...]:
    """For each target in turn, the rate of each cell that acts on it."""
    reason = f"one cell's weight cannot carry what it does to another. {SECANTS}"
    known = no_derivative(behaviors_of(prefix, rates), f"a rate of {prefix.split()[0]}", reason)
    return tuple(Quantity.of(name, known[name], setting) for name in behaviors_of(prefix, rates))


@continuous()
def rates_of(quantities: Sequence[Quantity], cells: Tissue, context: Context) -> Rates:
    rates = jnp.stack([quantity(cells, context) for quantity in quantities])
    return jnp.where(cells.living[None], rates, 0)


def rate_towards(whole_range: bool, actor: Cell, target: Cell, gap: Gap) -> Scalar:
    """For cells with their `rates` towards each kind of target, and the `kinds` that they are."""
    each = zip(actor["_rates"], target["_kinds"], strict=True)
    total = jnp.asarray(sum(jnp.where(is_kind, rate, 0) for rate, is_kind in each))
    return total if whole_range else gap.contact * total


def drawn_neighbor(
    rate: OfPair, cells: Tissue, system: System, draws: random.Stream, **values: Column
) -> Labels:
    """For each cell the id of one neighbour, with chances in proportion to `rate`, or else -1.

    Each pair draws an exponential waiting time, and the shortest wins. The draws come from the two
    cells' ids, so the result does not depend on the order of slots, threads or devices.
    """

    def score(own: Cell, other: Cell, gap: Gap) -> Scalar:
        # The sum of two uniform numbers, less any whole one, is uniform and independent of each.
        total = own["_draws"][0] + other["_draws"][1]
        uniform = jnp.clip(jnp.where(total >= 1, total - 1, total), 1e-7, 1 - 1e-7)
        return jnp.divide(rate(own, other, gap), -jnp.log(uniform))

    def winner(own: Cell, other: Cell, gap: Gap) -> Count:
        wins = (own["_best"] > 0) & (score(own, other, gap) >= (1 - CLOSE) * own["_best"])
        return jnp.where(wins, other.id + 1, 0)

    values["_draws"] = draws.uniform(cells.radius.dtype, 2)
    best = neighbor_max(score, cells, system, **values)
    return neighbor_max(winner, cells, system, _best=best, **values) - 1
