"""Persistent random crawling."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from .._core import random
from .._core.arrays import squared_norm
from .._core.by_type import is_keyed
from .._core.checks import require
from .._core.derivative_guards import no_derivative
from .._core.tissue import Tissue
from .._core.typing import Count, Number, Scalar, Vectors
from .context import Context, Setting
from .event import Event, Update
from .signals.quantity import Quantity, Rate, checked_rate
from .traits import CRAWLING, DISCRETE, Changes, Effect, Traits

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
        return Traits(changes=Changes.NOTHING, drives=True, repeatable=False)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        persistence = no_derivative(self.persistence, "persistence", DISCRETE)
        steered = (
            event.steering(setting) for event in setting.events if isinstance(event, Steering)
        )
        biases = tuple(bias for bias in steered if bias is not None)
        speed = Quantity.of("speed", self.speed, setting)
        return [_Crawling(speed, setting.resolve(persistence), biases)]


class _Crawling(Event):
    speed: Quantity
    persistence: Scalar
    biases: tuple[Bias, ...]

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
        drive = self.speed(cells, context)[None] * self._steered(direction, cells, context)
        return Update(cells.replace(drive=drive), Heading(direction))

    def _steered(self, direction: Vectors, cells: Tissue, context: Context) -> Vectors:
        if not self.biases:
            return direction
        weights = [bias.weight(cells, context)[None] for bias in self.biases]
        mixed = jnp.maximum(1 - sum(map(jnp.abs, weights)), 0) * direction
        for bias, weight in zip(self.biases, weights, strict=True):
            mixed += weight * _unit_or_zero(cells.columns[bias.towards])
        return _unit_or_zero(mixed)

    def _effects(self) -> list[Effect]:
        effects = self.speed.effects("position")
        for bias in self.biases:
            effects += [Effect("position", (bias.towards,)), *bias.weight.effects("position")]
        return effects + [Effect(CRAWLING, (), e.parameters) for e in effects]


def _unit_or_zero(vectors: Vectors) -> Vectors:
    squared = squared_norm(vectors)
    sizable = squared > float(jnp.finfo(squared.dtype).tiny) ** 0.5
    return jnp.where(sizable, lax.rsqrt(jnp.where(sizable, squared, 1)), 0)[None] * vectors
