"""Division on each cell's own clock."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special, stats

from ..._core.arrays import namespace, replace
from ..._core.checks import concrete, require, require_choice
from ..._core.gradients.dependence import continuous
from ..._core.gradients.guards import POPULATION, no_derivative
from ..._core.numerics import random
from ..._core.numerics.reductions import any_of
from ..._core.population.by_type import all_values, for_types, is_keyed
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Labels, Mask, Parameter, PerCell, Scalar
from ..interface.context import Context, Setting
from ..interface.event import Event, RandomClock
from ..interface.traits import RANDOM, Traits
from .dividing import Dividing, with_volume_as_weight
from .renewal import renewal_rate

DISTRIBUTIONS = ("normal", "gamma", "exponential", "fixed")
REDRAWS = 12  # of a normal length that is not positive
NEVER = 1e15  # stands for an infinite mean, with which a clock could not be stretched or slowed
NO_SPREAD = "the estimator needs cycle lengths that vary, so give sd > 0"


class CycleClock(NamedTuple):
    due: PerCell  # the time of the next division, if the clock runs freely from now on
    due_rest: PerCell  # what rounding has taken from that
    length: PerCell  # of the cycle that was drawn
    share: PerCell  # how much of it was left at birth: below 1 only for staggered first cells


class CellCycle(Dividing, RandomClock):
    """Every free cell divides on its own clock, and both cells then draw a new cycle length.

    Args:
        mean: of the cycle's length, in the unit of time. A type whose mean is inf does not divide.
        sd: its standard deviation, in the unit of time. Default: 0.
        separation: the distance between the two cells, in diameters of the mother. Default: 0.3.
        direction: the axis of division, of shape (d,). By default it is random.
        conserve_volume: whether each cell gets half the volume; by default, if the model grows.
        distribution: "normal" (cut off at 0), "gamma", "exponential" or "fixed". Default: "normal".
        stagger: whether the first cells start at a random point of their cycle, not at its start.
            Default: False.

    Example:
        >>> cycle = cbm.CellCycle(mean=24.0, sd=3.0, stagger=True)  # hours
    """

    mean: Parameter
    sd: Parameter = 0.0
    distribution: str = eqx.field(kw_only=True, static=True, default="normal")
    stagger: bool = eqx.field(kw_only=True, static=True, default=False)

    def __check_init__(self) -> None:
        require_choice("distribution", self.distribution, DISTRIBUTIONS)
        require("the cycle's mean", self.mean, above=0, infinite=is_keyed(self.mean))
        means = concrete(all_values(self.mean))
        if means is not None and np.isinf(means).all():
            raise ValueError("the cycle's mean must be finite for some type")
        require("the cycle's sd", self.sd, at_least=0)
        if self.distribution == "gamma":
            require("the sd of a gamma cycle", self.sd, above=0)
        elif self.distribution != "normal" and any(s != 0 for s in self._spreads()):
            raise ValueError(f"the {self.distribution} distribution takes no sd")

    def _spreads(self) -> list[np.ndarray | None]:
        return [concrete(sd) for sd in jax.tree.leaves(self.sd)]

    def traits(self) -> Traits:
        return replace(Dividing.traits(self), cycle=self.mean)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        law = (jax.tree.map(lambda m: namespace(m).minimum(m, NEVER), self.mean), self.sd)
        if not setting.with_likelihood:
            law = setting.by_population_only(law, "a CellCycle's mean or sd", RANDOM)
        elif self.distribution in ("normal", "fixed") and 0 in self._spreads():
            law = no_derivative(law, "a CellCycle's mean or sd", f"{NO_SPREAD}. {POPULATION}")
        return Dividing.prepare(replace(self, mean=law[0], sd=law[1]), setting)

    def at_birth(self, cells: Tissue, state: CycleClock | None, context: Context) -> CycleClock:
        def draws(purpose: str) -> random.Stream:
            return context.draws(purpose, cells.ids, cells.generation)

        cycle = self._drawn_length(cells, draws("cycle"))
        share = jnp.ones_like(cycle)
        # An exponential clock has no memory, so it is staggered as it is.
        if state is None and self.stagger and self.distribution != "exponential":
            share = draws("stagger").uniform(cycle.dtype, 1)[0]
        return CycleClock(cells.birth + share * cycle, jnp.zeros_like(cycle), cycle, share)

    def _drawn_length(self, cells: Tissue, draws: random.Stream) -> PerCell:
        mean, sd = lax.stop_gradient(self._law(cells))
        if self.distribution == "gamma":
            gamma = jax.vmap(
                lambda key, k: jax.random.gamma(random.as_key(key), k, (), jnp.float32)
            )
            cycle = gamma(draws.key_data(), ((mean / sd) ** 2).astype(jnp.float32))
            cycle = cycle.astype(sd.dtype) * sd**2 / mean
        elif self.distribution == "exponential":
            cycle = -mean * jnp.log(draws.uniform(mean.dtype, 1)[0])
        else:
            cycle = _positive_normal(mean, sd, draws)
        return jnp.maximum(cycle, 1e-6 * mean)

    def due(self, cells: Tissue, state: CycleClock, context: Context) -> list[PerCell]:
        t = context.t
        pace = cells.pace
        time = jnp.where((pace == 1) | (state.due <= t), state.due, t + (state.due - t) / pace)
        return [jnp.where(cells.active, time, jnp.inf)]

    @continuous()
    def after_step(
        self, cells: Tissue, state: CycleClock, dt: Scalar, context: Context
    ) -> tuple[Tissue, CycleClock]:
        """A slowed clock puts its division off."""
        if cells.weight is not None:
            rate = renewal_rate(self.distribution, *for_types((self.mean, self.sd), cells.type))
            growth = rate * cells.pace * dt
            halves = self.conserve_volume
            cells = with_volume_as_weight(cells, growth) if halves else cells.reweighted(growth)
        delay = lax.stop_gradient(1 - cells.pace) * dt + state.due_rest
        due = state.due + delay
        # Compensated, since in float32 a long pause would round the same way at every step.
        return cells, state._replace(due=due, due_rest=delay - (due - state.due))

    @continuous()
    def after_type_change(
        self, cells: Tissue, state: CycleClock, old_types: Labels, context: Context
    ) -> CycleClock:
        """What is left of a cycle stretches with the mean."""
        t = context.t
        ratio = for_types(self.mean, cells.type) / for_types(self.mean, old_types)
        ratio = lax.stop_gradient(ratio)
        unchanged = (ratio == 1) | (state.due <= t)
        return state._replace(due=jnp.where(unchanged, state.due, t + (state.due - t) * ratio))

    def log_likelihood(
        self, cells: Tissue, state: CycleClock, end: PerCell, met: Mask, context: Context
    ) -> PerCell:
        """The density of a cycle that was completed, and else the chance to last so long."""
        mean, sd = self._law(cells)
        left = (state.due - context.t - cells.pace * (end - context.t)) / state.share
        seen = jnp.where(met, state.length, state.length - left)
        seen = lax.stop_gradient(jnp.maximum(seen, 1e-6 * mean))
        if self.distribution == "exponential":
            return -seen / mean - jnp.where(met, jnp.log(mean), 0)
        if self.distribution == "gamma":
            shape = (mean / sd) ** 2
            scale = sd**2 / mean
            survival = jnp.log(special.gammaincc(shape, seen / scale))
            return jnp.where(met, stats.gamma.logpdf(seen, shape, scale=scale), survival)
        varies = sd > 0
        sd = jnp.where(varies, sd, mean)
        survival = special.log_ndtr((mean - seen) / sd)
        value = jnp.where(met, stats.norm.logpdf(seen, mean, sd), survival)
        return jnp.where(varies, value - special.log_ndtr(mean / sd), 0)

    def _law(self, cells: Tissue) -> list[PerCell]:
        mean = cells.by_type(self.mean)
        # A gamma distribution that is narrow beside so long a mean would overflow.
        return [mean, jnp.where(mean < NEVER / 2, cells.by_type(self.sd), mean / 100)]


def _positive_normal(mean: PerCell, sd: PerCell, draws: random.Stream) -> PerCell:
    """Each cell takes the first of its draws that is positive."""

    def redrawn(now: tuple[Count, PerCell]) -> tuple[Count, PerCell]:
        tries, length = now
        new = mean + sd * draws.skipping(tries).normal(mean.dtype, 1)[0]
        return tries + 1, jnp.where(length > 0, length, new)

    start = redrawn((jnp.int32(0), jnp.zeros_like(mean)))
    return lax.while_loop(lambda now: (now[0] < REDRAWS) & any_of(now[1] <= 0), redrawn, start)[1]
