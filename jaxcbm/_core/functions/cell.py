"""One cell, as a user's function sees it."""

import itertools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..checks import suggestion
from ..numerics import random
from ..numerics.chance import Chance
from ..population.by_type import TypeKey, Types
from ..population.tissue import UNIT_VOLUME, Column, Tissue
from ..typing import Flag, Number, Scalar

FIELDS = ("position", "radius", "type", "fixed", "drag")  # of a `Tissue`, that a rule may set
AXES = "xyz"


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
        self._chances: list[Chance] = []  # what each call of `happens` has drawn
        self._supposed: Iterator[bool] | None = None  # its answers, in place of draws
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

        A death or division that it decides falls at the drawn time within the step, so it competes
        fairly with others. Each call draws anew. Unlike a choice made with `key`, it has a
        derivative: in the weights with `gradient="population"`, and else in `cbm.expectation`. Call
        it in the rule itself, and not within a `lax.cond` or loop.

        Args:
            rate: one number, at least 0, per unit of time. It may depend on the cell.
        """
        if self._dt is None:
            raise TypeError("cell.happens needs the length of a step, which only a Rule has")
        if jnp.shape(rate):
            raise ValueError(f"cell.happens takes one rate, got the shape {jnp.shape(rate)}")
        number = self._next_draw()
        if self._supposed is not None:
            return jnp.asarray(next(self._supposed))
        uniform = random.further_uniform(self._values["key"], number, self._dt.dtype)
        self._chances.append(Chance.drawn(jnp.asarray(rate), self._dt, uniform))
        return self._chances[-1].happened

    def _supposing(self, call: int | None) -> "Cell":
        """The same cell anew, for which only this call of `happens` is true."""
        cell = Cell(self._values, self._types, self._dt, self._dimension)
        cell._supposed = (number == call for number in itertools.count())
        return cell

    def _next_draw(self) -> int:
        self._draws += 1
        return self._draws - 1

    def is_type(self, name: TypeKey) -> Array:
        return self.type == self.type_index(name)

    def type_index(self, name: TypeKey) -> int:
        return self._types.index(name)


def own_values(cells: Tissue) -> dict[str, Column]:
    """What a function may read of each cell, by name, apart from times."""
    values = {name: getattr(cells, name) for name in FIELDS} | cells.shown_values()
    # A `Cell` works out any other volume from its radius and dimension.
    ball = {} if cells.thickness is None else {"volume": cells.volume}
    return values | ball | {"id": cells.ids}


def examples_of(values: dict[str, Column]) -> dict[str, np.ndarray]:
    """One cell's values, for their shapes."""
    return {name: np.zeros(v.shape[:-1], v.dtype) for name, v in values.items()}
