"""Cells that eat those they touch.

Each cell has one countdown, which runs at the sum of the rates of all that could eat it, and one
eater drawn from among them. So it is eaten once. Before each step, prey and eater then agree on a
time. They only do so if it is the first engulfment for both, in either role, so no volume is lost
in a chain of meals. The loop applies both sides together, since they are due at the same time.
"""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._core.arrays import with_change_of
from ..._core.checks import concrete, require, require_choice
from ..._core.functions.cell import Cell
from ..._core.gradients.guards import no_derivative
from ..._core.population.by_type import NestedTable, Towards, TypeKey, all_values
from ..._core.population.states import DEAD_BY
from ..._core.population.tissue import Tissue
from ..._core.typing import Flag, Labels, Mask, Number, Parameter, PerCell, Scalar
from ..._mechanics.system import System
from ..interface.context import Context, Setting
from ..interface.countdown import Countdown
from ..interface.event import Event
from ..interface.neighbors import Gap, neighbor_max, neighbor_sum
from ..interface.quantity import Quantity, shortest_interval_of
from ..interface.traits import DISCRETE, Changes, Die, Traits, Transition
from .encounters import (
    behaviors_of,
    drawn_neighbor,
    prepared_rates,
    rate_towards,
    rates_of,
)

ENGULFED = "engulfed"
BUSY = 0.2  # the most meals that a typical eater expects in a step, of which it can take one
AT_ONCE = 30  # a rate times the longest step, above which no step could follow it
SOONEST = 1e-3  # of the interval: an overdue engulfment must not end a step before it has begun


class Engulfment(Event):
    """A living cell eats a free one that it touches, living or dead, and gains its volume.

    `cells["engulfed"]` counts a cell's meals. Responses change "engulfment of PREY".

    Args:
        rates: for each type of eater, the rate per time at which it eats each prey that it touches:
            {"macrophage": {"dead": 1.0, "tumor": 0.01}}. A type stands for its living cells, "dead"
            for all the dead, and the name of a `WayToDie` for those dead. Rates that apply add up.
        keep: the share of the prey's volume that the eater gains. Default: 1.
        interval: the longest time between two looks at the contacts. By default as for `Nutrient`.
        whole_range: whether the rates hold in full throughout the potential's range. By default
            they fade with `contact`.

    Example:
        >>> clearing = cbm.Engulfment({"macrophage": {"dead": 1.0}}, keep=0.2)  # per hour
    """

    rates: Towards
    keep: Parameter
    interval: Number | None
    whole_range: bool | None = eqx.field(static=True)

    def __init__(
        self,
        rates: NestedTable,
        *,
        keep: Parameter = 1.0,
        interval: Number | None = None,
        whole_range: bool | None = None,
    ) -> None:
        self.rates = Towards("the rates of engulfment", rates)
        if not self.rates.keys:
            raise ValueError("Engulfment needs a rate for some eater and prey")
        require("keep", keep, at_least=0)
        shares = concrete(all_values(keep))
        if shares is not None and shares.max() > 1:
            raise ValueError(f"keep is a share of the prey's volume, from 0 to 1, got {keep}")
        if interval is not None:
            require("interval", interval, above=0)
        self.keep = keep
        self.interval = interval
        self.whole_range = whole_range

    def traits(self) -> Traits:
        return Traits(
            columns={ENGULFED: 0},
            outcomes=(Die(),),
            changes=Changes.RADIUS | Changes.UNCHECKED,
            repeatable=False,
            behaviors=behaviors_of("engulfment of", self.rates),
        )

    def prepare(self, setting: Setting) -> Sequence[Event]:
        setting.require_own_column(ENGULFED)
        meals = _Meals(
            prepared_rates("engulfment of", self.rates, setting),
            tuple(_prey(name, setting) for name in self.rates.by_target()),
            *setting.resolve((self.keep, no_derivative(self.interval, "an interval", DISCRETE))),
            whole_range=bool(self.whole_range),
        )
        return [meals]


def _prey(name: TypeKey, setting: Setting) -> int | str:
    """The number of a type, or the per-cell value that marks the dead which are meant."""
    if name in setting.types.names or str(name).isdigit():
        return setting.types.index(name)
    if name == "dead" and setting.cells.dead is None:
        raise ValueError(
            "dead cells are to be engulfed, but none stay in this model. Give a death a "
            "shrink_time=, or add a WayToDie"
        )
    ways = [own.removeprefix(DEAD_BY) for own in setting.cells.columns if own.startswith(DEAD_BY)]
    require_choice("prey", name, [*setting.types.names, "dead", *ways])
    return "dead" if name == "dead" else f"{DEAD_BY}{name}"


class Meal(NamedTuple):
    countdown: Countdown  # until the cell is eaten
    risk: PerCell  # the rate of that
    appetite: PerCell  # the rate at which it eats
    time: PerCell  # of the next engulfment that it takes part in, or inf
    eaten: Mask  # whether it is the prey in that
    volume: PerCell  # or else that of its prey
    prey: Labels  # and their number, which is 1 unless their times are equal


class _Meals(Event):
    rates: tuple[Quantity, ...]
    prey: tuple[int | str, ...] = eqx.field(static=True)  # for each rate
    keep: Parameter
    interval: Scalar
    whole_range: bool = eqx.field(static=True, kw_only=True)
    label: ClassVar[str] = "Engulfment"

    def traits(self) -> Traits:
        changes = Changes.RADIUS | Changes.UNCHECKED
        # Each step makes new pairs, so one whose time has passed must be applied before the next.
        return Traits(outcomes=(Die(), Transition()), changes=changes, order=2, in_hindsight=True)

    def at_birth(self, cells: Tissue, state: Meal | None, context: Context) -> Meal:
        zeros = jnp.zeros_like(cells.radius)
        draws = context.draws("engulfment", cells.ids, cells.generation)
        countdown = Countdown.started(draws.exponential(zeros.dtype))
        if state is not None:
            return state._replace(countdown=countdown, volume=state.volume / 2)
        none = jnp.zeros_like(cells.ids)
        return Meal(countdown, zeros, zeros, zeros + jnp.inf, none > 0, zeros, none)

    def at_step_start(
        self, cells: Tissue, state: Meal, system: System, context: Context
    ) -> tuple[Tissue, Meal]:
        def risk_from(own: Cell, other: Cell, gap: Gap) -> Scalar:
            return rate_towards(self.whole_range, other, own, gap)

        def rates(own: Cell, other: Cell, gap: Gap) -> Float[Array, "2"]:
            return jnp.stack([risk_from(own, other, gap), risk_from(other, own, gap)])

        values = {
            "_rates": rates_of(self.rates, cells, context),
            "_kinds": jnp.stack([cells.free & _is_prey(cells, prey) for prey in self.prey]),
        }
        risk, appetite = neighbor_sum(rates, cells, system, **values)
        draws = context.draws("eater", cells.ids, context.step)
        eater = drawn_neighbor(risk_from, cells, system, draws, **values)

        # Overdue cells get slightly different times, or two that eat each other would both wait.
        jitter = context.draws("overdue", cells.ids, context.step).uniform(risk.dtype, 1)[0]
        wait = lax.stop_gradient(state.countdown.end(risk, context.t)) - context.t
        wait = jnp.maximum(wait, SOONEST * self.interval * (1 + jitter))
        # The sooner, the more urgent. The loop looks no further ahead than this horizon.
        horizon = 2 * self.interval
        urgency = jnp.where(cells.alive & (eater >= 0), jnp.maximum(horizon - wait, 0), 0)
        eaten, volume, prey, urgency = _paired(cells, system, eater, urgency)
        time = jnp.where(eaten | (prey > 0), context.t + (horizon - urgency), jnp.inf)
        return cells, Meal(state.countdown, risk, appetite, time, eaten, volume, prey)

    def longest_step(
        self, cells: Tissue, state: Meal, system: System, context: Context
    ) -> Scalar | None:
        rates = jnp.where(
            cells.alive & (state.appetite * self.interval < AT_ONCE), state.appetite, 0
        )
        total = context.domain.sum(rates)
        typical = context.domain.sum(rates**2) / jnp.where(total > 0, total, 1)
        return shortest_interval_of(self.rates, self.interval, BUSY * context.leeway / typical)

    def after_step(
        self, cells: Tissue, state: Meal, dt: Scalar, context: Context
    ) -> tuple[Tissue, Meal]:
        return cells, state._replace(countdown=state.countdown.after(state.risk, context.t, dt))

    def due(self, cells: Tissue, state: Meal, context: Context) -> list[PerCell]:
        # The time was made without derivatives. This shows a gradient what it depends on.
        time = with_change_of(state.time, state.risk)
        return [jnp.where(state.eaten, time, jnp.inf), jnp.where(state.eaten, jnp.inf, time)]

    def at_transition(
        self, cells: Tissue, state: Meal, outcome: int, time: PerCell, context: Context
    ) -> tuple[Tissue, Meal]:
        d = cells.volume_power
        radius = (cells.radius**d + cells.by_type(self.keep) * state.volume) ** (1 / d)
        meals = cells.columns[ENGULFED] + state.prey
        cells = cells.replace(radius=radius).with_columns(**{ENGULFED: meals})
        return cells, state._replace(time=jnp.full_like(time, jnp.inf))


def _is_prey(cells: Tissue, prey: int | str) -> Mask:
    if isinstance(prey, int):
        return cells.living & (cells.type == prey)
    return ~cells.living & cells.shown_values()[prey]


def _paired(
    cells: Tissue, system: System, eater: Labels, urgency: PerCell
) -> tuple[Mask, PerCell, Labels, PerCell]:
    """Whether each cell is eaten next, the volume and number of its prey, and how urgent that is.

    Volumes are radii to the `volume_power`.
    """

    def offered(own: Cell, other: Cell, gap: Gap) -> Scalar:
        return jnp.where(other["_eater"] == own.id, other["_urgency"], 0)

    def agree(prey: Cell, eater: Cell) -> Flag:
        first_for_prey = prey["_urgency"] >= prey["_offered"]
        first_for_eater = (prey["_urgency"] == eater["_offered"]) & (
            prey["_urgency"] > eater["_urgency"]
        )
        return (prey["_eater"] == eater.id) & first_for_prey & first_for_eater

    def sums(own: Cell, other: Cell, gap: Gap) -> Float[Array, "3"]:
        eats = agree(other, own).astype(own.radius.dtype)
        eaten = agree(own, other).astype(eats.dtype)
        return jnp.stack([eaten, eats * other.radius**cells.volume_power, eats])

    values = {"_eater": eater, "_urgency": urgency}
    values["_offered"] = neighbor_max(offered, cells, system, **values)
    eaten, volume, prey = neighbor_sum(sums, cells, system, **values)
    eaten, prey = lax.stop_gradient((eaten, prey))
    return eaten > 0, volume, prey.astype(jnp.int32), jnp.maximum(urgency, values["_offered"])
