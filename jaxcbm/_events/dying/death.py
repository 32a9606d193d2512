"""Death at random, and what becomes of dead cells."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._core.arrays import replace
from ..._core.checks import concrete, require
from ..._core.gradients.guards import no_derivative
from ..._core.population.by_type import for_types, is_keyed
from ..._core.population.tissue import Remains, Tissue
from ..._core.typing import Mask, Number, Parameter, PerCell, Scalar
from ..._mechanics.system import System
from ..interface.context import Context, Setting
from ..interface.curves import curves_for
from ..interface.event import Event, RandomClock
from ..interface.traits import DISCRETE, RANDOM, Changes, Die, Traits

DEAD_RADIUS_CHANGE = 0.05  # relative, in one step at the default tolerance
SHRINKAGE = 4  # of the radius, from death to removal
OLDEST = 8  # remains in about the last 1/OLDEST of their time count as about to be removed


class Killing(Event):
    """A cell that it kills shrinks for `shrink_time`, marked in `state["dead"]`, and is then
    removed: at once for 0, and never for inf."""

    shrink_time: Number = eqx.field(kw_only=True, default=0.0)

    def __check_init__(self) -> None:
        require_shrink_time(self.shrink_time)

    def traits(self) -> Traits:
        return Traits(outcomes=(dying(self.shrink_time),), changes=Changes.NOTHING)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        shrink_time = prepared_shrink_time(self.shrink_time, setting)
        return [setting.resolve(replace(self, shrink_time=shrink_time))]


def require_shrink_time(shrink_time: object) -> None:
    if is_keyed(shrink_time):
        raise TypeError("shrink_time must be one number for all types")
    require("shrink_time", shrink_time, at_least=0, infinite=True)


def dying(shrink_time: Number | None) -> Die:
    return Die(None if shrink_time is None or concrete(shrink_time) == 0 else shrink_time)


def prepared_shrink_time(shrink_time: Number, setting: Setting) -> Number | None:
    """None in place of 0, since compiled code must know whether any dead cells stay."""
    if concrete(shrink_time) == 0:
        no_derivative(shrink_time, "a shrink_time of 0", "no dead cell stays to show its effect")
    return dying(setting.by_population_only(shrink_time, "shrink_time", DISCRETE)).shrink_time


class Hazard(NamedTuple):
    total: PerCell  # the death rate, summed over the cell's life so far
    lethal: PerCell  # the total at which it dies, drawn from an exponential distribution


class Death(Killing, RandomClock):
    """Each free cell dies at random.

    Args:
        rate: per unit of time.
        shrink_time: the time for which a dead cell stays, marked in `state["dead"]`, and shrinks.
            Default: 0.
    """

    rate: Parameter

    def __check_init__(self) -> None:
        require("the death rate", self.rate, at_least=0)

    def traits(self) -> Traits:
        outcome = Die(dying(self.shrink_time).shrink_time, self.rate)
        return replace(
            Killing.traits(self), outcomes=(outcome,), death_rate=self.rate, repeatable=False
        )

    def prepare(self, setting: Setting) -> Sequence[Event]:
        if curves_for("death", setting.events):
            return []  # the responses then kill, with this rate as their base
        rate = self.rate
        if not setting.with_likelihood:
            rate = setting.by_population_only(rate, "a death rate", RANDOM)
        return Killing.prepare(replace(self, rate=rate), setting)

    def _rate(self, cells: Tissue) -> PerCell:
        return jnp.where(cells.active, for_types(self.rate, cells.type), 0)

    def at_birth(self, cells: Tissue, state: Hazard | None, context: Context) -> Hazard:
        return self._hazard(cells, "death", context)

    def _hazard(self, cells: Tissue, purpose: str, context: Context) -> Hazard:
        draws = context.draws(purpose, cells.ids, cells.generation)
        # A crowded division is applied a little before or after its exact time.
        so_far = self._rate(cells) * (context.t - cells.birth)
        return Hazard(so_far, draws.exponential(so_far.dtype))

    def due(self, cells: Tissue, state: Hazard, context: Context) -> list[PerCell]:
        rate = self._rate(cells)
        return [jnp.where(rate > 0, context.t + (state.lethal - state.total) / rate, jnp.inf)]

    def after_step(
        self, cells: Tissue, state: Hazard, dt: Scalar, context: Context
    ) -> tuple[Tissue, Hazard]:
        hazard = self._rate(cells) * dt
        return cells.reweighted(-hazard), state._replace(total=state.total + hazard)

    def log_likelihood(
        self, cells: Tissue, state: Hazard, end: PerCell, met: Mask, context: Context
    ) -> PerCell:
        rate = self._rate(cells)
        return jnp.log(jnp.where(met, rate, 1)) - state.total - rate * (end - context.t)


class Clearance(Event):
    """Shrinks and removes the dead. A model gets it when any of its events leaves remains."""

    def traits(self) -> Traits:
        return Traits(outcomes=(Die(),), changes=Changes.RADIUS)

    def due(self, cells: Tissue, state: None, context: Context) -> list[PerCell]:
        return [_remains(cells).removal]

    def longest_step(self, cells: Tissue, state: None, system: System, context: Context) -> Scalar:
        return DEAD_RADIUS_CHANGE * context.accuracy / context.domain.max(_shrink_rate(cells))

    def after_step(
        self, cells: Tissue, state: None, dt: Scalar, context: Context
    ) -> tuple[Tissue, None]:
        lasting = jnp.clip(_remains(cells).removal - context.t, 0, dt)
        cells = cells.replace(radius=cells.radius * jnp.exp(-_shrink_rate(cells) * lasting))
        if cells.weight is None:
            return cells, None
        assert cells.remains is not None
        first, last = (share_shrunk(cells, t) for t in (context.t, context.t + dt))
        return cells.reweighted(lingering(cells.remains.shrink_time, first, last)), None


def lingering(duration: PerCell, first: PerCell, last: PerCell) -> PerCell:
    """The log weight that remains gain while they age from one share of their duration to another.

    With a longer duration, some remains that have just been removed would still be there. They have
    no slot, so the oldest remains gain their weight, by a density that rises towards the removal.
    """
    density = OLDEST * (last ** (OLDEST - 1) - first ** (OLDEST - 1))
    return density * jnp.log(jnp.where(jnp.isfinite(duration), duration, 1))


def _remains(cells: Tissue) -> Remains:
    assert cells.remains is not None
    return lax.stop_gradient(cells.remains)


def _shrink_rate(cells: Tissue) -> PerCell:
    assert cells.remains is not None
    return jnp.where(cells.alive, math.log(SHRINKAGE) / cells.remains.shrink_time, 0)


def share_shrunk(cells: Tissue, t: Scalar) -> PerCell:
    """How much of its shrink time each cell has been dead for. It is 0 unless the cell shrinks."""
    if cells.remains is None:
        return jnp.zeros_like(cells.radius)
    removal, time = _remains(cells)
    return jnp.where(jnp.isfinite(time), jnp.clip(1 - (removal - t) / time, 0, 1), 0)
