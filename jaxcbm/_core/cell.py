"""One cell, as a user's function sees it."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from . import random
from .by_type import TypeKey, Types
from .checks import suggestion
from .tissue import Column, Tissue
from .typing import Flag, Number, Scalar

FIELDS = ("position", "radius", "type", "fixed", "drag")  # of a `Tissue`, that a rule may set
AXES = "xyz"
UNIT_VOLUME = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}  # of a cell of radius 1, by dimension


class Cell:
    """One cell, as a rule sees it.

    Attributes: position, x, y, z, radius, volume, type, fixed, drag, id, age (since its last
    division), time, key (a JAX random key, new for each cell and call), and every per-cell value by
    its name. `cell["my value"]` reads one whose name is not a Python name.
    """

    def __init__(
        self,
        values: dict[str, Array],
        types: Types,
        dt: Scalar | None = None,
        dimension: int | None = None,
    ) -> None:
        self._values = values
        self._types = types
        self._dt = dt
        self._dimension = dimension or len(values["position"])
        self._scores: list[Scalar] = []  # the log-likelihood of each outcome of `happens`
        self._draws = 0  # made from `key` by the library
        self._read: set[str] = set()  # the values that have been asked for

    def __getattr__(self, name: str) -> Array:
        if name in self._values:
            self._read.add(name)
            return self._values[name]
        if name in self._axes and "position" in self._values:
            return self.position[self._axes.index(name)]
        if name == "volume":
            return UNIT_VOLUME[self._dimension] * self.radius**self._dimension
        raise AttributeError(f"a cell has no value {name!r}. {suggestion(name, self._names)}")

    def __getitem__(self, name: str) -> Array:
        return self.__getattr__(name)

    @property
    def _axes(self) -> list[str]:
        return list(AXES[: self._dimension])

    @property
    def _names(self) -> list[str]:
        return [*self._values, *self._axes, "volume"]

    def happens(self, rate: Number) -> Flag:
        """Whether something happens to the cell in this step: true with chance 1 − e^(−rate·dt).

        Each call draws anew. Unlike a choice made with `key`, it has a derivative: in the weights
        with `gradient="population"`, and else in `cbm.expectation`. Call it in the rule itself, and
        not within a `lax.cond` or loop.

        Args:
            rate: one number, at least 0, per unit of time. It may depend on the cell.
        """
        if self._dt is None:
            raise TypeError("cell.happens needs the length of a step, which only a Rule has")
        if jnp.shape(rate):
            raise ValueError(f"cell.happens takes one rate, got the shape {jnp.shape(rate)}")
        # A negative rate leaves NaN in the rule's state, and so stops the run.
        rate = jnp.where(lax.stop_gradient(rate) < 0, jnp.nan, rate)
        hazard = rate.astype(self._dt.dtype) * self._dt
        draw = random.further_uniform(self.key, self._next_draw(), hazard.dtype)
        outcome = draw < -jnp.expm1(-lax.stop_gradient(hazard))
        chance = -jnp.expm1(-jnp.where(outcome, hazard, 1))
        self._scores.append(jnp.where(outcome, jnp.log(chance), -hazard))
        return outcome

    def _one_of(self, rates: Sequence[Scalar]) -> Array:
        """Which of several things that exclude each other happens in this step, or -1."""
        stacked = jnp.stack(rates)
        total = stacked.sum()
        happened = self.happens(total)
        shares = stacked / jnp.where(happened, total, 1)
        draw = random.further_uniform(self.key, self._next_draw(), shares.dtype)
        bounds = jnp.cumsum(lax.stop_gradient(shares))
        chosen = jnp.sum(draw * bounds[-1] > bounds[:-1], dtype=jnp.int32)
        self._scores.append(jnp.log(jnp.where(happened, shares[chosen], 1)))
        return jnp.where(happened, chosen, -1)

    def _next_draw(self) -> int:
        self._draws += 1
        return self._draws - 1

    def is_type(self, name: TypeKey) -> Array:
        return self.type == self.type_index(name)

    def type_index(self, name: TypeKey) -> int:
        return self._types.index(name)


def own_values(cells: Tissue) -> dict[str, Column]:
    """What a function may read of each cell, by name, apart from times."""
    return (
        {name: getattr(cells, name) for name in FIELDS} | cells.shown_values() | {"id": cells.ids}
    )


def examples_of(values: dict[str, Column]) -> dict[str, np.ndarray]:
    """One cell's values, for their shapes."""
    return {name: np.zeros(v.shape[:-1], v.dtype) for name, v in values.items()}
