"""Persistent random crawling."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp

from .._core import random
from .._core.arrays import replace
from .._core.by_type import is_keyed
from .._core.checks import require
from .._core.derivative_guards import no_derivative
from .._core.tissue import Tissue
from .._core.typing import Count, Number, Parameter, Scalar, Vectors
from .context import Context, Setting
from .event import Event, Update
from .traits import DISCRETE, Changes, Effect, Traits, named

CHANCES = 8  # to turn, per persistence time
# With this chance the sum of the velocity correlations is exactly the persistence time.
TURN = 2 / (2 * CHANCES + 1)


class Heading(NamedTuple):
    direction: Vectors


class Motility(Event):
    """Free cells crawl, and now and then turn to a random direction.

    Turns fall on a grid of times, so the paths do not depend on the solver's steps.

    Args:
        speed: in length per time.
        persistence: the mean time between turns.
    """

    speed: Parameter
    persistence: Number

    def __check_init__(self) -> None:
        require("speed", self.speed, at_least=0)
        require("persistence", self.persistence, above=0)
        if is_keyed(self.persistence):
            raise TypeError("persistence must be one number for all types")

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING, drives=True, repeatable=False)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        persistence = no_derivative(self.persistence, "persistence", DISCRETE)
        return [setting.resolve(replace(self, persistence=persistence))]

    def at_birth(self, cells: Tissue, state: Heading | None, context: Context) -> Heading:
        return state or Heading(jnp.zeros_like(cells.position))

    def update_time(self, count: Count, context: Context) -> Scalar:
        return context.t_start + count.astype(context.t.dtype) * (self.persistence / CHANCES)

    def update(self, cells: Tissue, state: Heading, count: Count, context: Context) -> Update:
        dtype = context.t.dtype
        turns = context.draws("turn", cells.ids, count).uniform(dtype, 1) < TURN
        drawn = context.draws("heading", cells.ids, count).normal(dtype, len(cells.position))
        direction = jnp.where(turns | (count == 0), random.unit(drawn), state.direction)
        speed = cells.by_type(self.speed)
        return Update(cells.replace(drive=speed[None] * direction), Heading(direction))

    def _effects(self) -> list[Effect]:
        return [Effect("position", (), named("Motility", self, "speed"))]
