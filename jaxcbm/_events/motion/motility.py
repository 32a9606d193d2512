"""Persistent random crawling."""

import abc
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._core.arrays import max_norm
from ..._core.checks import require
from ..._core.gradients.guards import no_derivative
from ..._core.numerics import random
from ..._core.population.by_type import is_keyed
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Number, Scalar, Vectors
from ..._mechanics.system import System
from ..interface.context import Context, Setting
from ..interface.curves import curves_for, shortest_interval
from ..interface.event import Event, Update
from ..interface.quantity import Quantity, Rate, checked_rate
from ..interface.traits import DISCRETE, Changes, Traits

CHANCES = 8  # to turn, per persistence time
# With this chance the sum of the velocity correlations is exactly the persistence time.
TURN = 2 / (2 * CHANCES + 1)


class Heading(NamedTuple):
    direction: Vectors


class Bias(eqx.Module):
    towards: str = eqx.field(static=True)  # the name of a column of vectors
    weight: Quantity


class Steering(Event):
    """An event that may draw crawling cells in a direction."""

    @abc.abstractmethod
    def steering(self, setting: Setting) -> Bias | None: ...


class Motility(Event):
    """Free cells crawl, and now and then turn to a random direction.

    Turns fall on a grid of times, so the paths do not depend on the solver's steps.

    Args:
        speed: in length per time: a number, a `ByType`, or a formula or function of one cell.
        persistence: the mean time between turns.
    """

    speed: Rate
    persistence: Number

    def __init__(self, speed: Rate | str, persistence: Number) -> None:
        self.speed = checked_rate("speed", speed)
        self.persistence = persistence

    def __check_init__(self) -> None:
        require("persistence", self.persistence, above=0)
        if is_keyed(self.persistence):
            raise TypeError("persistence must be one number for all types")

    def traits(self) -> Traits:
        behaviors = {"speed": self.speed}
        return Traits(changes=Changes.NOTHING, drives=True, repeatable=False, behaviors=behaviors)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        persistence = no_derivative(self.persistence, "persistence", DISCRETE)
        steered = (
            event.steering(setting) for event in setting.events if isinstance(event, Steering)
        )
        biases = tuple(bias for bias in steered if bias is not None)
        speed = Quantity.of("speed", self.speed, setting)
        curves = curves_for("speed", setting.events)
        if not (biases or curves or callable(self.speed)):
            return [_Crawling(speed, setting.resolve(persistence))]
        interval = shortest_interval(curves) if curves else None
        return [_Sensing(speed, *setting.resolve((persistence, interval)), biases=biases)]


class _Crawling(Event):
    speed: Quantity
    persistence: Scalar
    label: ClassVar[str] = "Motility"

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING, drives=True)

    def at_birth(self, cells: Tissue, state: Heading | None, context: Context) -> Heading:
        return state or Heading(jnp.zeros_like(cells.position))

    def update_time(self, count: Count, context: Context) -> Scalar:
        return context.t_start + count.astype(context.t.dtype) * (self.persistence / CHANCES)

    def update(self, cells: Tissue, state: Heading, count: Count, context: Context) -> Update:
        dtype = context.t.dtype
        turns = context.draws("turn", cells.ids, count).uniform(dtype, 1) < TURN
        drawn = context.draws("heading", cells.ids, count).normal(dtype, len(cells.position))
        direction = jnp.where(turns | (count == 0), random.unit(drawn), state.direction)
        return Update(self._driven(cells, direction, context), Heading(direction))

    def _driven(self, cells: Tissue, direction: Vectors, context: Context) -> Tissue:
        return cells.replace(drive=self.speed(cells, context)[None] * direction)


class _Sensing(_Crawling):
    """Crawling that follows signals, and so is worked out anew before each step."""

    interval: Scalar | None
    biases: tuple[Bias, ...] = eqx.field(kw_only=True)

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING, drives=True, order=1)

    def sense(
        self, cells: Tissue, state: Heading, system: System, context: Context
    ) -> tuple[Tissue, Heading]:
        direction = state.direction
        if self.biases:
            weights = [bias.weight(cells, context)[None] for bias in self.biases]
            direction *= jnp.maximum(1 - sum(map(jnp.abs, weights)), 0)
            for bias, weight in zip(self.biases, weights, strict=True):
                direction += weight * _unit_or_zero(cells.columns[bias.towards])
            direction = _unit_or_zero(direction)
        return self._driven(cells, direction, context), state

    def longest_step(
        self, cells: Tissue, state: Heading, system: System, context: Context
    ) -> Scalar | None:
        return self.interval


def _unit_or_zero(vectors: Vectors) -> Vectors:
    """Scaled first, since the square of a gradient in mol per litre may be too small to hold."""
    size = lax.stop_gradient(max_norm(vectors))
    sizable = (size > float(jnp.finfo(size.dtype).tiny) ** 0.8)[None]
    scaled = jnp.where(sizable, vectors, 1) * jnp.where(sizable, 1 / size[None], 1)
    return jnp.where(sizable, random.unit(scaled), 0)
