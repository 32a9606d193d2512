"""Persistent random crawling."""

from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from ..._core.checks import require
from ..._core.gradients.guards import no_derivative
from ..._core.numerics import random
from ..._core.numerics.smooth import unit_or_zero
from ..._core.population.by_type import all_values, is_keyed
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Parameter, PerCell, Scalar, Vectors
from ..._mechanics.system import System
from ..fields.medium import gradient_name
from ..interface.context import Context, Setting
from ..interface.curves import curves_for
from ..interface.event import Event, Update
from ..interface.quantity import Quantity, Rate, checked_rate
from ..interface.traits import DISCRETE, Changes, Traits

BIAS = "bias to "  # starts the name of a behaviour that steers towards a substance
CHANCES = 8  # to turn, per shortest persistence time


class Heading(NamedTuple):
    direction: Vectors


class Bias(eqx.Module):
    towards: str = eqx.field(static=True)  # the name of a column of vectors
    weight: Quantity


class Motility(Event):
    """Free cells crawl, and now and then turn to a random direction.

    Turns fall on a grid of times, so the paths do not depend on the solver's steps.

    Args:
        speed: in length per time: a number, a `ByType`, or a formula or function of one cell.
        persistence: the mean time between turns: a number or a `ByType`.
    """

    speed: Rate
    persistence: Parameter

    def __init__(self, speed: Rate | str, persistence: Parameter) -> None:
        self.speed = checked_rate("speed", speed)
        self.persistence = persistence

    def __check_init__(self) -> None:
        require("persistence", self.persistence, above=0)

    def traits(self) -> Traits:
        behaviors = {"speed": self.speed, "persistence": self.persistence}
        return Traits(changes=Changes.NOTHING, drives=True, repeatable=False, behaviors=behaviors)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        persistence = no_derivative(self.persistence, "persistence", DISCRETE)
        biases = tuple(
            Bias(gradient_name(name.removeprefix(BIAS)), Quantity.of(name, weight, setting))
            for event in setting.events
            for name, weight in event.traits().behaviors.items()
            if name.startswith(BIAS)
        )
        speed = Quantity.of("speed", self.speed, setting)
        curves = curves_for("persistence", setting.events)
        # A response only leads from its base towards `to`, so no cell's is shorter than these.
        bounds = (persistence, [(curve.base, curve.to) for curve in curves])
        times = all_values(no_derivative(bounds, "persistence", DISCRETE))
        require("the persistence that a response leads to", times.min(), above=0)
        varies = is_keyed(persistence) or curves
        turning = (
            setting.resolve(times.min()),
            Quantity.of("persistence", persistence, setting) if varies else None,
        )
        if not (biases or speed.interval is not None or callable(self.speed)):
            return [_Crawling(speed, *turning)]
        return [_Sensing(speed, *turning, biases)]


class _Crawling(Event):
    speed: Quantity
    shortest: Scalar  # persistence of any cell
    persistence: Quantity | None  # None if it is the same for all
    label: ClassVar[str] = "Motility"

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING, drives=True)

    def at_birth(self, cells: Tissue, state: Heading | None, context: Context) -> Heading:
        return state or Heading(jnp.zeros_like(cells.position))

    def update_time(self, count: Count, context: Context) -> Scalar:
        return context.t_start + count.astype(context.t.dtype) * (self.shortest / CHANCES)

    def update(self, cells: Tissue, state: Heading, count: Count, context: Context) -> Update:
        dtype = context.t.dtype
        chances: PerCell | int = CHANCES
        if self.persistence is not None:
            chances = CHANCES * self.persistence(cells, context) / self.shortest
        # With this chance, the velocity's correlations add up to exactly the persistence time.
        turns = context.draws("turn", cells.ids, count).uniform(dtype, 1)[0] < 2 / (2 * chances + 1)
        drawn = context.draws("heading", cells.ids, count).normal(dtype, len(cells.position))
        direction = jnp.where(turns[None] | (count == 0), random.unit(drawn), state.direction)
        return Update(self._driven(cells, direction, context), Heading(direction))

    def _driven(self, cells: Tissue, direction: Vectors, context: Context) -> Tissue:
        return cells.replace(drive=self.speed(cells, context)[None] * direction)


class _Sensing(_Crawling):
    """Crawling that follows signals, and so is worked out anew before each step."""

    biases: tuple[Bias, ...]

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING, drives=True, order=1)

    def at_step_start(
        self, cells: Tissue, state: Heading, system: System, context: Context
    ) -> tuple[Tissue, Heading]:
        direction = state.direction
        if self.biases:
            weights = [bias.weight(cells, context)[None] for bias in self.biases]
            direction *= jnp.maximum(1 - sum(map(jnp.abs, weights)), 0)
            for bias, weight in zip(self.biases, weights, strict=True):
                direction += weight * unit_or_zero(cells.columns[bias.towards])
            direction = unit_or_zero(direction)
        return self._driven(cells, direction, context), state

    def longest_step(
        self, cells: Tissue, state: Heading, system: System, context: Context
    ) -> Scalar | None:
        rates = (self.speed, *(bias.weight for bias in self.biases))
        intervals = [rate.interval for rate in rates if rate.interval is not None]
        return jnp.array(intervals).min() if intervals else None
