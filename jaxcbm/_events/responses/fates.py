"""The random outcomes of responses: the ways to die, and changes of type.

They exclude each other, so they are drawn together. In each step a cell draws whether anything
befalls it, at the sum of all rates, and when. It then draws which, in proportion to the rates.
"""

import math
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ..._core.numerics import random
from ..._core.numerics.chance import Chance
from ..._core.population.tissue import Tissue
from ..._core.typing import Labels, Mask, PerCell, Scalar
from ..._mechanics.system import System
from ..fields.medium import Probe
from ..interface.context import Context
from ..interface.event import RandomClock
from ..interface.quantity import Quantity
from ..interface.traits import Changes, Die, Traits
from ..rules.chances import MAX_CHANCE, mean_rate, step_for, time_of, typical_rate


class Fate(NamedTuple):
    """What the last step has drawn. A way to die is None if the model lacks it."""

    death: Mask | None
    necrosis: Mask | None
    early: PerCell  # by how long the death precedes the step's end
    score: PerCell  # the log-likelihood of all draws in the cell's life
    named: Bool[Array, "ways slots"] | None  # for the model's `WayToDie`s


class Fates(RandomClock):
    rates: tuple[Quantity, ...]  # of each way to die, and then of the change to each target
    ways: tuple[str, ...] = eqx.field(static=True)  # to die, by their names in `Fate`
    shrink_times: tuple[Scalar | None, ...]  # for each of those
    named: tuple[str, ...] = eqx.field(static=True)  # the `WayToDie`s, which follow them
    targets: tuple[int, ...] = eqx.field(static=True)
    probes: tuple[Probe, ...] = eqx.field(static=True)  # for what changes within a step
    interval: Scalar
    label: ClassVar[str] = "Response"

    @property
    def _deaths(self) -> int:
        return len(self.ways) + len(self.named)

    def traits(self) -> Traits:
        changes = Changes.UNCHECKED | (Changes.TYPE if self.targets else Changes.NOTHING)
        outcomes = (*map(Die, self.shrink_times), *(Die(math.inf, name=way) for way in self.named))
        return Traits(outcomes=outcomes, changes=changes, in_hindsight=True)

    def at_birth(self, cells: Tissue, state: Fate | None, context: Context) -> Fate:
        zeros = jnp.zeros_like(cells.radius)
        if state is not None:
            return state._replace(score=zeros)
        flags = {way: jnp.zeros_like(cells.alive) for way in self.ways}
        named = jnp.zeros((len(self.named), cells.slots), bool) if self.named else None
        return Fate(None, None, zeros, zeros, named)._replace(**flags)

    def longest_step(self, cells: Tissue, state: Fate, system: System, context: Context) -> Scalar:
        rates = self._rates_at(context.t, cells, context)
        if self.probes or any(rate.reads("time") for rate in self.rates):
            # A signal that is about to rise must not be met with a long step.
            rates = jnp.maximum(rates, self._rates_at(context.t + self.interval, cells, context))
        rate = mean_rate(rates.sum(0), cells, context)
        if self.targets:
            # Nothing more befalls a cell in the step in which it changes its type. So the step
            # must also be short for a type that has no cells yet.
            def total_as(target: Array) -> PerCell:
                changed = cells.replace(type=jnp.full_like(cells.type, target))
                return self._rates_at(context.t, changed, context).sum(0)

            onward = jax.vmap(total_as)(jnp.array(self.targets, jnp.int32))
            into = rates[self._deaths :]
            rate = jnp.maximum(rate, typical_rate(onward, into, self.interval, context))
        return step_for(rate, MAX_CHANCE * context.leeway, self.interval)

    def after_step(
        self, cells: Tissue, state: Fate, dt: Scalar, context: Context
    ) -> tuple[Tissue, Fate]:
        rates = self._rates_at(context.t + dt / 2, cells, context)
        draws = context.draws("fate", cells.ids, context.step)
        chance = Chance.drawn(rates.sum(0), dt, draws.fine_uniform(dt.dtype))
        chosen, log_share = _one_of(rates, chance.happened, draws.skipping(1))
        score = jnp.where(cells.living, chance.log_density() + log_share, 0)

        for k, target in enumerate(self.targets, self._deaths):
            cells = cells.replace(type=jnp.where(chosen == k, target, cells.type))
        flags = {way: chosen == k for k, way in enumerate(self.ways)}
        if self.named:
            flags["named"] = chosen[None] == np.arange(len(self.ways), self._deaths)[:, None]
        state = state._replace(early=dt - chance.wait, score=state.score + score, **flags)
        return cells.reweighted(score), state

    def due(self, cells: Tissue, state: Fate, context: Context) -> list[PerCell]:
        flags = [getattr(state, way) for way in self.ways]
        flags += [] if state.named is None else list(state.named)
        return [time_of(flag, state.early, cells, context) for flag in flags]

    def log_likelihood(
        self, cells: Tissue, state: Fate, end: PerCell, met: Mask, context: Context
    ) -> PerCell:
        return state.score

    def _rates_at(
        self, time: Scalar, cells: Tissue, context: Context
    ) -> Float[Array, "fates slots"]:
        for probe in self.probes:
            cells = probe.sensed(cells, context.fields[probe.name], time, context)
        rates = jnp.stack([rate(cells, context._replace(t=time)) for rate in self.rates])
        can_die = [cells.active] * self._deaths
        can_change = [cells.living & (cells.type != target) for target in self.targets]
        # A negative rate must stop the run, even where the sum of all is positive.
        rates = jnp.where(lax.stop_gradient(rates) < 0, jnp.nan, rates)
        return jnp.where(jnp.stack(can_die + can_change), rates, 0)


def _one_of(
    rates: Float[Array, "fates slots"], happened: Mask, draws: random.Stream
) -> tuple[Labels, PerCell]:
    """The fate of each cell, or -1, and the logarithm of its share in the cell's rates."""
    shares = rates / jnp.where(happened, rates.sum(0), 1)
    bounds = jnp.cumsum(lax.stop_gradient(shares), 0)
    draw = draws.uniform(shares.dtype, 1)
    chosen = jnp.sum(draw * bounds[-1] > bounds[:-1], 0, dtype=jnp.int32)
    own_share = jnp.where(chosen == np.arange(len(rates))[:, None], shares, 0).sum(0)
    return jnp.where(happened, chosen, -1), jnp.log(jnp.where(happened, own_share, 1))
