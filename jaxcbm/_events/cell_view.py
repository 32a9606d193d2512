"""Runs a user's function of one cell on all cells."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from .._core import random
from .._core.by_type import TypeKey, Types, for_types
from .._core.checks import suggestion
from .._core.dependence import Dependence
from .._core.tissue import Column, Tissue
from .._core.typing import Count, Flag, Number, PerCell, Scalar
from .._core.user_function import Parametrized, bind_function
from .context import Context, Setting

FIELDS = ("position", "radius", "type", "fixed", "drag")  # of a `Tissue`, that a rule may set


class Cell:
    """One cell, as a rule sees it.

    Attributes: position, radius, type, fixed, drag, id, age (since its last division), time, key
    (a JAX random key, new for each cell and call), and every per-cell value by its name.
    """

    def __init__(self, values: dict[str, Array], types: Types, dt: Scalar | None = None) -> None:
        self._values = values
        self._types = types
        self._dt = dt
        self._scores: list[Scalar] = []  # the log-likelihood of each outcome of `happens`

    def __getattr__(self, name: str) -> Array:
        if name not in self._values:
            raise AttributeError(f"a cell has no value {name!r}. {suggestion(name, self._values)}")
        return self._values[name]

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
        draw = random.further_uniform(self.key, len(self._scores), hazard.dtype)
        outcome = draw < -jnp.expm1(-lax.stop_gradient(hazard))
        chance = -jnp.expm1(-jnp.where(outcome, hazard, 1))
        self._scores.append(jnp.where(outcome, jnp.log(chance), -hazard))
        return outcome

    def is_type(self, name: TypeKey) -> Array:
        return self.type == self.type_index(name)

    def type_index(self, name: TypeKey) -> int:
        return self._types.index(name)


def example_values(setting: Setting) -> dict[str, np.ndarray]:
    """One cell's values, for their shapes."""
    values = {name: getattr(setting.cells, name) for name in FIELDS} | setting.cells.shown_values()
    number = np.zeros((), setting.dtype)
    others = {"id": np.zeros((), np.int32), "age": number, "time": number}
    return {name: np.zeros(v.shape[:-1], v.dtype) for name, v in values.items()} | others


def bind_cell_function(
    function: Callable[[Cell, Scalar, PyTree], PyTree],
    params: PyTree,
    setting: Setting,
    over_a_step: bool = False,
) -> tuple[Parametrized, PyTree[jax.ShapeDtypeStruct]]:
    """Traces `function(cell, dt, params)`; also returns the shapes of its outputs."""

    def flat(params: PyTree, values: dict[str, Array], key: Array, dt: Scalar) -> PyTree:
        cell = Cell(
            values | {"key": random.as_key(key)}, setting.types, dt if over_a_step else None
        )
        return function(cell, dt, params)

    examples = (example_values(setting), np.zeros(2, np.uint32), np.zeros((), setting.dtype))
    return bind_function(flat, params, setting.types, setting.dtype, *examples)


def dependence_of(name: str) -> Dependence:
    """Of a per-cell value."""
    if name == "contacts":  # a count, and so already a step function
        return Dependence(chosen=frozenset({"position", "radius"}))
    return Dependence(frozenset({name}))


def dependences_of(function: Parametrized) -> tuple[PyTree[Dependence], list[str]]:
    """How each output of a bound function depends on its inputs, and the cell's values by name."""
    structure = function.program.arguments
    names = list(structure.unflatten(range(structure.num_leaves))[0])
    key = dt = Dependence()
    return function.dependences([*map(dependence_of, names), key, dt]), names


def values_of(cells: Tissue, time: PerCell, age: PerCell) -> dict[str, Column]:
    """All that a rule may read, by name."""
    values = {name: getattr(cells, name) for name in FIELDS} | cells.shown_values()
    return values | {"id": cells.ids, "age": age, "time": time}


def on_every_cell(
    function: Parametrized,
    cells: Tissue,
    dt: Scalar,
    context: Context,
    purpose: str,
    counter: Count,
) -> PyTree[Column]:
    time = jnp.full_like(cells.radius, context.t)
    values = values_of(cells, time, jnp.maximum(context.t - cells.birth, 0))
    keys = context.draws(purpose, cells.ids, counter).key_data()

    def one(values: dict[str, Array], key: Array) -> PyTree:
        return for_types(function, values["type"])(values, key, dt)

    return jax.vmap(one, in_axes=(-1, 0), out_axes=-1)(values, keys)
