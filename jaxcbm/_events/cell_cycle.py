"""Division on each cell's own clock."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy import special, stats

from .._core import random
from .._core.arrays import replace
from .._core.by_type import all_values, for_types
from .._core.checks import concrete, require, require_choice
from .._core.derivative_guards import no_derivative
from .._core.tissue import Tissue
from .event import RANDOM, Context, Effect, Event, Setting, activity
from .splitting import Dividing

DISTRIBUTIONS = ("normal", "gamma", "exponential", "fixed")
REDRAWS = 12  # of a normal length that is not positive
NO_SPREAD = "the estimator needs cycle lengths that vary, so give sd > 0"


class CellCycle(Dividing):
    """Every free cell divides on its own clock, and both cells then draw a new cycle length.

    Args:
        distribution: "normal" (cut off at 0), "gamma", "exponential" or "fixed".
        stagger: whether the first cells start at a random point of their cycle, not at its start.
    """

    mean: Any
    sd: Any = 0.0
    distribution: str = eqx.field(kw_only=True, static=True, default="normal")
    stagger: bool = eqx.field(kw_only=True, static=True, default=False)

    def __check_init__(self) -> None:
        require_choice("distribution", self.distribution, DISTRIBUTIONS)
        require("the cycle's mean", self.mean, above=0)
        require("the cycle's sd", self.sd, at_least=0)
        if self.distribution == "gamma":
            require("the sd of a gamma cycle", self.sd, above=0)
        elif self.distribution != "normal" and any(s != 0 for s in self._spreads()):
            raise ValueError(f"the {self.distribution} distribution takes no sd")

    def _spreads(self) -> list[Any]:
        return [concrete(sd) for sd in jax.tree.leaves(self.sd)]

    def _turnover_time(self) -> Any:
        return all_values(self.mean).min()

    def _state(self, dimension: int) -> dict[str, Any]:
        return {"_due": 0.0, "_due_rest": 0.0, "_cycle": 1.0, "_cycle_share": 1.0}

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        law = (self.mean, self.sd)
        if not setting.scored:
            law = no_derivative(law, "a CellCycle's mean or sd", RANDOM)
        elif self.distribution in ("normal", "fixed") and 0 in self._spreads():
            law = no_derivative(law, "a CellCycle's mean or sd", NO_SPREAD)
        return Dividing._bind(replace(self, mean=law[0], sd=law[1]), setting)

    def _effects(self) -> list[Effect]:
        timing = Effect("when the clocks of CellCycle divide cells", ("activity",), discrete=True)
        return [*Dividing._effects(self), timing]

    def _renew(self, cells: Tissue, birth: Array, context: Context, first: bool) -> Tissue:
        def draws(purpose: str) -> random.Stream:
            return context.draws(purpose, cells.ids, cells.state["_generation"])

        mean, sd = lax.stop_gradient(self._law(cells))
        if self.distribution == "gamma":
            gamma = jax.vmap(
                lambda key, k: jax.random.gamma(random.as_key(key), k, (), jnp.float32)
            )
            length = gamma(draws("cycle").key_data(), ((mean / sd) ** 2).astype(jnp.float32))
            length = length.astype(sd.dtype) * sd**2 / mean
        elif self.distribution == "exponential":
            length = -mean * jnp.log(draws("cycle").uniform(mean.dtype, 1)[0])
        else:
            length, *spares = mean[None] + sd[None] * draws("cycle").normal(mean.dtype, REDRAWS)
            for spare in spares:
                length = jnp.where(length > 0, length, spare)
        length = jnp.maximum(length, 1e-6 * mean)
        # An exponential clock has no memory, so it is staggered as it is.
        share = jnp.ones_like(length)
        if first and self.stagger and self.distribution != "exponential":
            share = draws("stagger").uniform(mean.dtype, 1)[0]
        return cells.with_state(
            _due=birth + share * length,
            _due_rest=jnp.zeros_like(length),
            _cycle=length,
            _cycle_share=share,
        )

    def _fate_time(self, tissue: Tissue, context: Context) -> Array:
        due, rate, t = tissue.state["_due"], activity(tissue), context.t
        time = jnp.where((rate == 1) | (due <= t), due, t + (due - t) / rate)
        return jnp.where(tissue.active, time, jnp.inf)

    def _flow(self, tissue: Tissue, dt: Array, context: Context) -> Tissue:
        delay = lax.stop_gradient(1 - activity(tissue)) * dt
        # Compensated, since in float32 a long pause would round the same way at every step.
        due, delay = tissue.state["_due"], delay + tissue.state["_due_rest"]
        return tissue.with_state(_due=due + delay, _due_rest=delay - ((due + delay) - due))

    def _retype(self, tissue: Tissue, old_types: Array, context: Context) -> Tissue:
        """What is left of a cycle stretches with the mean."""
        ratio = lax.stop_gradient(
            for_types(self.mean, tissue.type) / for_types(self.mean, old_types)
        )
        due = tissue.state["_due"]
        stretched = jnp.where(
            (ratio == 1) | (due <= context.t), due, context.t + (due - context.t) * ratio
        )
        return tissue.with_state(_due=stretched)

    def _log_likelihood(self, cells: Tissue, end: Array, met: Array, context: Context) -> Array:
        (mean, sd), state, t = self._law(cells), cells.state, context.t
        left = (state["_due"] - t - activity(cells) * (end - t)) / state["_cycle_share"]
        seen = jnp.where(met, state["_cycle"], state["_cycle"] - left)
        seen = lax.stop_gradient(jnp.maximum(seen, 1e-6 * mean))
        if self.distribution == "exponential":
            return -seen / mean - jnp.where(met, jnp.log(mean), 0)
        if self.distribution == "gamma":
            shape, scale = (mean / sd) ** 2, sd**2 / mean
            survival = jnp.log(special.gammaincc(shape, seen / scale))
            return jnp.where(met, stats.gamma.logpdf(seen, shape, scale=scale), survival)
        varies, sd = sd > 0, jnp.where(sd > 0, sd, mean)
        value = jnp.where(
            met, stats.norm.logpdf(seen, mean, sd), special.log_ndtr((mean - seen) / sd)
        )
        return jnp.where(varies, value - special.log_ndtr(mean / sd), 0)

    def _law(self, cells: Tissue) -> list[Array]:
        return [
            jnp.broadcast_to(p, cells.ids.shape)
            for p in for_types((self.mean, self.sd), cells.type)
        ]
