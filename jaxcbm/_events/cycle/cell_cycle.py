"""Division on each cell's own clock."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy import special, stats

from ..._core.arrays import replace
from ..._core.checks import concrete
from ..._core.gradients.dependence import continuous
from ..._core.gradients.guards import POPULATION, no_derivative
from ..._core.numerics import random
from ..._core.population.by_type import all_values, for_types
from ..._core.population.tissue import Tissue
from ..._core.typing import Labels, Mask, Parameter, PerCell, Scalar
from ..interface.context import Context, Setting
from ..interface.event import Event, RandomClock
from ..interface.traits import RANDOM, Traits
from .dividing import Dividing, with_volume_as_weight
from .durations import drawn_duration, made_finite, mean_and_sd, renewal_rate, require_duration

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
        require_duration("the cycle", self.distribution, self.mean, self.sd)
        means = concrete(all_values(self.mean))
        if means is not None and np.isinf(means).all():
            raise ValueError("the cycle's mean must be finite for some type")

    def _spreads(self) -> list[np.ndarray | None]:
        return [concrete(sd) for sd in jax.tree.leaves(self.sd)]

    def traits(self) -> Traits:
        return replace(Dividing.traits(self), cycle=self.mean)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        law = (made_finite(self.mean), self.sd)
        if not setting.with_likelihood:
            law = setting.by_population_only(law, "a CellCycle's mean or sd", RANDOM)
        elif self.distribution in ("normal", "fixed") and 0 in self._spreads():
            law = no_derivative(law, "a CellCycle's mean or sd", f"{NO_SPREAD}. {POPULATION}")
        return Dividing.prepare(replace(self, mean=law[0], sd=law[1]), setting)

    def at_birth(self, cells: Tissue, state: CycleClock | None, context: Context) -> CycleClock:
        def draws(purpose: str) -> random.Stream:
            return context.draws(purpose, cells.ids, cells.generation)

        mean, sd = self._law(cells)
        cycle = drawn_duration(self.distribution, mean, sd, draws("cycle"))
        share = jnp.ones_like(cycle)
        # An exponential clock has no memory, so it is staggered as it is.
        if state is None and self.stagger and self.distribution != "exponential":
            share = draws("stagger").uniform(cycle.dtype, 1)[0]
        return CycleClock(cells.birth + share * cycle, jnp.zeros_like(cycle), cycle, share)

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
        return mean_and_sd(cells, self.mean, self.sd)
