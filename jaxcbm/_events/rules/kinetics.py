"""How fast a rule's own values relax, so that its default step can follow them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from ..._core.arrays import cast, is_float, namespace
from ..._core.checks import is_traced
from ..._core.functions.user_function import Parametrized
from ..._core.population.by_type import for_types
from ..._core.population.tissue import Column, pick
from ..._core.typing import Number, Scalar
from ..interface.cell_view import values_of
from ..interface.context import Setting

SAMPLE = 16  # of the first cells


def share_relaxed(
    function: Parametrized, outputs: tuple[str, ...], setting: Setting, dt: Scalar
) -> Number:
    """The rule's fastest rate times `dt`, at the first cells' values."""
    cells = setting.cells
    if not cells.slots:
        return 0.0
    sample = pick(cells, np.linspace(0, cells.slots - 1, SAMPLE).astype(int))
    start = cast(np.full(SAMPLE, setting.t_start or 0.0), setting.dtype)
    values = values_of(sample, start, namespace(sample).zeros_like(start))
    changed = tuple(name for name in outputs if name in values and is_float(values[name]))
    if not changed:
        return 0.0
    arguments = (function, values, cast(dt, setting.dtype))
    if is_traced(arguments):
        return _share(changed, *lax.stop_gradient(arguments))
    with jax.ensure_compile_time_eval():
        return _share(changed, *arguments)


@functools.partial(jax.jit, static_argnums=0)
def _share(
    changed: tuple[str, ...], function: Parametrized, values: dict[str, Column], dt: Scalar
) -> Scalar:
    def of_cell(values: dict[str, Array]) -> Array:
        flat, unravel = ravel_pytree([values[name] for name in changed])

        def new(flat: Array, dt: Scalar) -> Array:
            given = values | dict(zip(changed, unravel(flat), strict=True))
            results = for_types(function, values["type"])(given, jnp.zeros(2, jnp.uint32), dt)
            return ravel_pytree([results[name] for name in changed])[0]

        # What a step does to the values beyond what a step of no time does. Each entry is paired
        # with its mirror image, which cancels the units of the values and finds oscillations too.
        change = jax.jacfwd(new)(flat, dt) - jax.jacfwd(new)(flat, jnp.zeros_like(dt))
        return jnp.sqrt(jnp.abs(change * change.T))

    shares = jax.vmap(of_cell, in_axes=-1)(values)
    return jnp.where(jnp.isfinite(shares), shares, 0).max()
