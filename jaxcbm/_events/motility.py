"""Persistent random crawling."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core import random
from .._core.arrays import replace
from .._core.by_type import for_types, is_keyed
from .._core.checks import require
from .._core.derivative_guards import no_derivative
from .._core.errors import Status
from .._core.tissue import Tissue
from .event import DISCRETE, Context, Effect, Event, Setting, named

TICKS = 8  # chances to turn per persistence time
# With this chance the sum of the velocity correlations is exactly the persistence time.
TURN = 2 / (2 * TICKS + 1)


class Motility(Event):
    """Free cells crawl at `speed`, and turn to a random direction every `persistence` on average.

    Turns fall on a grid of times, so the paths do not depend on the solver's steps.
    """

    speed: Any
    persistence: Any

    _ticks = True

    def __check_init__(self) -> None:
        require("speed", self.speed, at_least=0)
        require("persistence", self.persistence, above=0)
        if is_keyed(self.persistence):
            raise TypeError("persistence must be one number for all types")

    def _state(self, dimension: int) -> dict[str, Any]:
        return {"_heading": np.zeros(dimension), "_drive": np.zeros(dimension)}

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        persistence = no_derivative(self.persistence, "persistence", DISCRETE)
        return (setting.resolve(replace(self, persistence=persistence)),)

    def _effects(self) -> list[Effect]:
        return [Effect("position", (), named("Motility", self, "speed"))]

    def _tick_time(self, ticks: Array, context: Context) -> Array:
        return context.t_start + ticks.astype(context.t.dtype) * (self.persistence / TICKS)

    def _tick(self, tissue: Tissue, ticks: Array, context: Context) -> tuple[Tissue, Array]:
        dtype, d = context.t.dtype, len(tissue.position)
        turns = context.draws("turn", tissue.ids, ticks).uniform(dtype, 1) < TURN
        heading = random.unit(context.draws("heading", tissue.ids, ticks).normal(dtype, d))
        heading = jnp.where(turns | (ticks == 0), heading, tissue.state["_heading"])
        speed = jnp.broadcast_to(for_types(self.speed, tissue.type), tissue.ids.shape)
        return tissue.with_state(_heading=heading, _drive=speed[None] * heading), jnp.int32(
            Status.RUNNING
        )
