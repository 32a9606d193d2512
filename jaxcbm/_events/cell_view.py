"""Runs a user's function of one cell on all cells."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.by_type import TypeKey, Types, for_types
from .._core.checks import suggestion
from .._core.dependence import Dependence
from .._core.random import as_key
from .._core.tissue import Tissue
from .._core.user_function import Parametrized, bind_function
from .event import Context, Setting


class Cell:
    """One cell, as a rule sees it.

    Attributes: position, radius, type, fixed, drag, id, age (since its last division), time, key
    (a JAX random key, new for each cell and call), and every per-cell value by its name.
    """

    def __init__(self, values: dict[str, Array], types: Types) -> None:
        self._values, self._types = values, types

    def __getattr__(self, name: str) -> Array:
        if name not in self._values:
            raise AttributeError(f"a cell has no value {name!r}. {suggestion(name, self._values)}")
        return self._values[name]

    def is_type(self, name: TypeKey) -> Array:
        return self.type == self.type_index(name)

    def type_index(self, name: TypeKey) -> int:
        return self._types.index(name)


def example_values(setting: Setting) -> dict[str, Any]:
    number, whole = np.zeros((), setting.dtype), np.zeros((), np.int32)
    public = {name: value for name, value in setting.state.items() if name[0] != "_"}
    return public | {
        "position": np.zeros(setting.dimension, setting.dtype),
        "fixed": np.zeros((), bool),
        **dict.fromkeys(("radius", "drag", "age", "time"), number),
        **dict.fromkeys(("type", "id"), whole),
    }


def bind_cell_function(
    function: Callable[[Cell, Array, Any], Any], params: Any, setting: Setting
) -> tuple[Parametrized, Any]:
    """Traces `function(cell, dt, params)`; also returns the shapes of its outputs."""

    def flat(params: Any, values: dict[str, Array], key: Array, dt: Array) -> Any:
        return function(Cell(values | {"key": as_key(key)}, setting.types), dt, params)

    examples = (example_values(setting), np.zeros(2, np.uint32), np.zeros((), setting.dtype))
    return bind_function(flat, params, setting.types, setting.dtype, *examples)


def dependences_of(function: Parametrized) -> tuple[Any, list[str]]:
    """How each output of a bound function depends on its inputs, and the cell's values by name."""
    structure = function.program.arguments
    names = list(structure.unflatten(range(structure.num_leaves))[0])
    inputs = {name: Dependence(frozenset({name})) for name in names}
    if "contacts" in inputs:  # a count, and so already a step function
        inputs["contacts"] = Dependence(chosen=frozenset({"position", "radius"}))
    key = dt = Dependence()
    return function.dependences([*inputs.values(), key, dt]), names


def on_every_cell(
    function: Parametrized,
    tissue: Tissue,
    dt: Array,
    context: Context,
    purpose: str,
    counter: Array,
) -> Any:
    public = {name: value for name, value in tissue.state.items() if name[0] != "_"}
    values = public | {
        name: getattr(tissue, name) for name in ("position", "radius", "type", "fixed", "drag")
    }
    values |= {
        "id": tissue.ids,
        "age": jnp.maximum(context.t - tissue.state["_birth"], 0),
        "time": jnp.full_like(tissue.radius, context.t),
    }
    keys = context.draws(purpose, tissue.ids, counter).key_data()

    def one(values: dict[str, Array], key: Array) -> Any:
        return for_types(function, values["type"])(values, key, dt)

    return jax.vmap(one, in_axes=(-1, 0), out_axes=-1)(values, keys)
