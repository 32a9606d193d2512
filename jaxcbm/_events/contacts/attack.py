"""Cells that attack those they touch, and the damage that they do."""

import functools
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._core.checks import require
from ..._core.functions.cell import Cell
from ..._core.gradients.dependence import continuous
from ..._core.gradients.guards import no_derivative
from ..._core.numerics.smooth import mean_survival
from ..._core.population.by_type import NestedTable, Towards
from ..._core.population.tissue import Tissue
from ..._core.typing import Flag, Labels, Number, Parameter, PerCell, Scalar
from ..._mechanics.system import System
from ..interface.context import Context, Setting
from ..interface.countdown import Countdown
from ..interface.event import Event, Update
from ..interface.neighbors import Gap, neighbor_sum
from ..interface.quantity import Quantity, Rate, checked_rate, shortest_interval_of
from ..interface.traits import DISCRETE, Changes, Traits, Transition
from .encounters import (
    behaviors_of,
    drawn_neighbor,
    prepared_rates,
    rate_towards,
    rates_of,
)

DAMAGE = "damage"
ATTACKING = "attacking"


class Attack(Event):
    """A living cell starts to attack one that it touches, and damages it while the attack lasts.

    It attacks one cell at a time, and does not crawl meanwhile. `cells["attacking"]` marks it. The
    target's `cells["damage"]` does nothing by itself: let a `Response` or a rule act on it.
    Responses change "attack on TYPE", "attack damage" and "damage repair".

    Args:
        rates: for each type of attacker, the rate per time at which it starts on each living cell
            of each type that it touches: {"T cell": {"tumor": 0.5}}.
        damage: that an attacker does per time. A number, a `ByType`, or a formula or function of
            the attacker. Default: 1.
        duration: the mean time after which an attacker lets go, at random. An attack also ends when
            either cell dies, the attacker divides, or they lose contact. Default: inf.
        repair: the rate at which damage decays, per time. A number, a `ByType`, or a formula or
            function of the damaged cell. Default: 0.
        interval: the longest time between two looks at the contacts. By default as for `Nutrient`.
        whole_range: whether the rates hold in full throughout the potential's range. By default
            they fade with `contact`.

    Example:
        >>> attack = cbm.Attack({"T cell": {"tumor": 2.0}}, duration=0.25, repair=0.05)  # hours
        >>> killing = cbm.Response("damage", raises="death", to=1.0, half_max=0.5, power=4)
    """

    rates: Towards
    damage: Rate
    duration: Parameter
    repair: Rate
    interval: Number | None
    whole_range: bool | None = eqx.field(static=True)

    def __init__(
        self,
        rates: NestedTable,
        *,
        damage: Rate | str = 1.0,
        duration: Parameter = math.inf,
        repair: Rate | str = 0.0,
        interval: Number | None = None,
        whole_range: bool | None = None,
    ) -> None:
        self.rates = Towards("the rates of attack", rates)
        if not self.rates.keys:
            raise ValueError("Attack needs a rate for some pair of types")
        require("the duration of an attack", duration, above=0, infinite=True)
        if interval is not None:
            require("interval", interval, above=0)
        self.damage = checked_rate("damage", damage)
        self.duration = duration
        self.repair = checked_rate("repair", repair)
        self.interval = interval
        self.whole_range = whole_range

    def traits(self) -> Traits:
        return Traits(
            columns={DAMAGE: 0.0, ATTACKING: False},
            read_only=(ATTACKING,),
            changes=Changes.UNCHECKED,
            drifts=True,
            repeatable=False,
            behaviors=behaviors_of("attack on", self.rates)
            | {"attack damage": self.damage, "damage repair": self.repair},
        )

    def prepare(self, setting: Setting) -> Sequence[Event]:
        setting.require_own_column(DAMAGE)
        times = no_derivative((self.duration, self.interval), "the duration of an attack", DISCRETE)
        attacks = _Attacks(
            prepared_rates("attack on", self.rates, setting),
            tuple(map(setting.types.index, self.rates.by_target())),
            Quantity.of("attack damage", self.damage, setting),
            Quantity.of("damage repair", self.repair, setting),
            *setting.resolve(times),
            whole_range=bool(self.whole_range),
        )
        return [attacks]


class Assault(NamedTuple):
    target: Labels  # the id of the cell that it attacks, or would attack if it began now
    start_rate: PerCell  # at which it begins an attack on any cell
    countdown: Countdown  # until it begins or ends one
    draws: Labels  # how many countdowns it has started
    suffered: PerCell  # the damage per time that others do to it
    # A crowded start or end is applied a little early or late, and a short attack may fall between
    # two steps. So the attacker notes the time that the steps miss, and its target is charged next.
    missed: PerCell
    arrears: PerCell  # the damage that this adds to its own in the next step


class _Attacks(Event):
    rates: tuple[Quantity, ...]
    targets: tuple[int, ...] = eqx.field(static=True)  # the type for each rate
    damage: Quantity
    repair: Quantity
    duration: Parameter
    interval: Scalar
    whole_range: bool = eqx.field(static=True, kw_only=True)
    label: ClassVar[str] = "Attack"

    def traits(self) -> Traits:
        # It comes after Motility, whose drive it cancels.
        return Traits(outcomes=(Transition(),), changes=Changes.UNCHECKED, order=2)

    def at_birth(self, cells: Tissue, state: Assault | None, context: Context) -> Update:
        zeros = jnp.zeros_like(cells.radius)
        draws = jnp.zeros_like(cells.ids) if state is None else state.draws + 1
        countdown = Countdown.started(
            context.draws("attack", cells.ids, draws).exponential(zeros.dtype)
        )
        arrears = zeros if state is None else state.arrears
        peaceful = cells.with_columns(**{ATTACKING: jnp.zeros_like(cells.alive)})
        return Update(
            peaceful,
            Assault(jnp.full_like(cells.ids, -1), zeros, countdown, draws, zeros, zeros, arrears),
        )

    def at_step_start(
        self, cells: Tissue, state: Assault, system: System, context: Context
    ) -> tuple[Tissue, Assault]:
        start = functools.partial(rate_towards, self.whole_range)

        def holds(attacker: Cell, target: Cell, gap: Gap) -> Flag:
            attacks = attacker[ATTACKING] & ~attacker.dead & (attacker["_target"] == target.id)
            return attacks & (self.whole_range or gap.contact > 0) & ~target.dead

        def sums(own: Cell, other: Cell, gap: Gap) -> Float[Array, "2"]:
            rate = start(own, other, gap)
            return jnp.stack([rate, holds(own, other, gap).astype(rate.dtype)])

        def damage_from(own: Cell, other: Cell, gap: Gap) -> Float[Array, "2"]:
            missed = jnp.where(other["_target"] == own.id, other["_missed"], 0)
            return other["_damage"] * jnp.stack([jnp.where(holds(other, own, gap), 1, 0), missed])

        attacking = cells.columns[ATTACKING] & cells.living
        values = {
            "_rates": rates_of(self.rates, cells, context),
            "_kinds": jnp.stack([cells.living & (cells.type == k) for k in self.targets]),
            "_target": state.target,
            "_missed": state.missed,
            "_damage": _nan_if_negative(self.damage(cells, context)),
        }
        start_rate, held = neighbor_sum(sums, cells, system, **values)
        # In one sum with the rates, a gradient would take the damage to decide when attacks begin.
        suffered, arrears = neighbor_sum(damage_from, cells, system, **values)
        attacking &= lax.stop_gradient(held) > 0
        draws = context.draws("attack target", cells.ids, context.step)
        candidate = drawn_neighbor(start, cells, system, draws, **values)

        # A countdown that ran out for an attack that has now broken off must not start another.
        outdated = jnp.isfinite(state.countdown.ended) & ~attacking
        outdated &= cells.columns[ATTACKING] | (candidate < 0)
        state = jax.tree.map(
            functools.partial(jnp.where, outdated), self._redrawn(cells, state, 0, context), state
        )
        target = jnp.where(attacking, state.target, candidate)
        if cells.drive is not None:
            cells = cells.drifting(jnp.where(attacking[None], -cells.drive, 0))
        state = state._replace(target=target, start_rate=start_rate, suffered=suffered)
        state = state._replace(missed=jnp.zeros_like(arrears), arrears=state.arrears + arrears)
        return cells.with_columns(**{ATTACKING: attacking}), state

    def longest_step(
        self, cells: Tissue, state: Assault, system: System, context: Context
    ) -> Scalar | None:
        return shortest_interval_of([*self.rates, self.damage, self.repair], self.interval)

    @continuous()
    def after_step(
        self, cells: Tissue, state: Assault, dt: Scalar, context: Context
    ) -> tuple[Tissue, Assault]:
        # The exact solution of d(damage)/dt = suffered − repair · damage.
        decay = _nan_if_negative(self.repair(cells, context)) * dt
        old = cells.columns[DAMAGE]
        new = (old + state.arrears) * jnp.exp(-decay) + state.suffered * dt * mean_survival(decay)
        # An attack that was applied early has not begun yet, so what is owed back may have to wait.
        arrears = jnp.where((new < 0) & (state.arrears < 0), new, 0)
        damage = jnp.where(cells.living, new - arrears, old)
        countdown = state.countdown.after(self._rate(cells, state), context.t, dt)
        return cells.with_columns(**{DAMAGE: damage}), state._replace(
            countdown=countdown, arrears=arrears
        )

    def due(self, cells: Tissue, state: Assault, context: Context) -> list[PerCell]:
        end = state.countdown.end(self._rate(cells, state), context.t)
        return [jnp.where(cells.living, end, jnp.inf)]

    def at_transition(
        self, cells: Tissue, state: Assault, outcome: int, time: PerCell, context: Context
    ) -> tuple[Tissue, Assault]:
        """Begins or ends an attack."""
        cells = cells.with_columns(**{ATTACKING: ~cells.columns[ATTACKING]})
        used = self._rate(cells, state) * (context.t - time)
        missed = state.missed + jnp.where(
            cells.columns[ATTACKING], context.t - time, time - context.t
        )
        return cells, self._redrawn(cells, state._replace(missed=missed), used, context)

    def _rate(self, cells: Tissue, state: Assault) -> PerCell:
        end_rate = 1 / cells.by_type(self.duration)
        return jnp.where(cells.columns[ATTACKING], end_rate, state.start_rate)

    def _redrawn(
        self, cells: Tissue, state: Assault, used: PerCell | int, context: Context
    ) -> Assault:
        amount = context.draws("attack", cells.ids, state.draws + 1).exponential(cells.radius.dtype)
        return state._replace(countdown=Countdown.started(amount - used), draws=state.draws + 1)


def _nan_if_negative(rates: PerCell) -> PerCell:
    """NaN stops the run."""
    return jnp.where(lax.stop_gradient(rates) < 0, jnp.nan, rates)
