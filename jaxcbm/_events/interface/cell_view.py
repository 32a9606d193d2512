"""Runs a user's function of one cell on all cells."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from ..._core.functions.cell import Cell, examples_of, own_values
from ..._core.functions.user_function import Parametrized, bind_function
from ..._core.gradients.dependence import CHOICES, Dependence
from ..._core.numerics import random
from ..._core.population.by_type import for_types
from ..._core.population.tissue import Column, Tissue
from ..._core.typing import Count, PerCell, Scalar
from .context import Context, Setting


def example_values(setting: Setting) -> dict[str, np.ndarray]:
    """One cell's values, for their shapes."""
    number = np.zeros((), setting.dtype)
    return examples_of(own_values(setting.cells)) | {"age": number, "time": number}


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


def dependences_of(function: Parametrized) -> PyTree[Dependence]:
    """How each output of a bound function depends on its inputs."""
    structure = function.program.arguments
    names = structure.unflatten(range(structure.num_leaves))[0]
    key = dt = Dependence()
    return function.dependences([*map(dependence_of, names), key, dt])


def values_of(cells: Tissue, time: PerCell, age: PerCell) -> dict[str, Column]:
    """All that a rule may read, by name."""
    return own_values(cells) | {"age": age, "time": time}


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
    with jax.named_scope(CHOICES):
        return _mapped(function, values, keys, dt)


@jax.jit  # so that an event which calls its function several times traces it once
def _mapped(function: Parametrized, values: dict[str, Column], keys: Array, dt: Scalar) -> PyTree:
    def one(values: dict[str, Array], key: Array) -> PyTree:
        return for_types(function, values["type"])(values, key, dt)

    return jax.vmap(one, in_axes=(-1, 0), out_axes=-1)(values, keys)
