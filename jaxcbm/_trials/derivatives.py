"""The derivatives of one run's measures in a scenario's values, from its population gradient."""

import functools
import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._core.arrays import replace
from .._core.checks import is_traced
from .._core.errors import GradientError
from .._core.gradients.guards import collecting_doubts
from .._core.population.cells import Cells
from .._core.population.tissue import Tissue
from .._core.typing import Number
from .._engine.derivatives.checks import guard_cutoff
from .._engine.derivatives.influence import Influence
from .._engine.host.driver import Observer
from .._engine.host.results import as_cells, padded_by_id
from .._engine.host.sharding import join
from .._engine.host.transformed import differentiated_outputs, without_derivatives
from .._engine.loop.loop import Outputs
from .._engine.prepare.capacity import first_capacity
from .._engine.problem import Problem
from .._events.interface.times import Times
from .._fitting.objective import prefers_reverse
from .._measures.columns import Column
from .._measures.measuring import measured
from .._measures.windows import Periods
from .buffers import Buffers

# What JAX raises where code asks for the value of a number that has a derivative.
UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)
Prepare = Callable[[Mapping[str, Number]], tuple[Problem, Tissue, Times]]  # from traced values
Summarise = Callable[[Float[Array, "frames measures"]], Float[Array, " ..."]]


class Measuring(NamedTuple):
    """What is taken of each frame of a run, and the results that are made of that."""

    columns: tuple[Column, ...]
    type_names: tuple[str, ...]
    periodic: Periods
    summarise: Summarise
    results: int  # how many numbers that gives


def require_derivative(prepare: Prepare, values: Mapping[str, float]) -> None:
    """Raises if the model alone shows that a derivative in these values would miss an effect."""

    def inspected(values: Mapping[str, Array]) -> None:
        problem, tissue, _ = prepare(values)
        tissue = guard_cutoff(problem, tissue)
        moving = jax.tree.map(is_traced, (problem, tissue))
        problem, tissue = lax.stop_gradient((problem, tissue))
        problem = replace(problem, capacity=first_capacity(problem, tissue, None, True))
        Influence(problem, tissue, *moving).report_missing_effects()

    numbers = {name: jnp.asarray(value, float) for name, value in values.items()}
    try:
        with collecting_doubts() as doubts, warnings.catch_warnings():
            # Equinox says this of a number that an event takes as fixed, which is refused below.
            warnings.filterwarnings("ignore", "A JAX array is being set as static")
            jax.jvp(inspected, (numbers,), (numbers,))
    except GradientError:
        raise
    except (TypeError, ValueError) as error:
        raise GradientError("the model needs it as a plain number") from error
    for doubt in doubts:
        raise GradientError(doubt.message)


def derivative(
    prepare: Prepare, values: Mapping[str, float], measuring: Measuring, buffers: Buffers
) -> tuple[Float[np.ndarray, " ..."], Float[np.ndarray, "... values"]]:
    """The results, and their slopes in the `values`."""
    columns, names, periodic, summarise, size = measuring
    reverse = prefers_reverse(size, len(values))

    def results(numbers: Float[Array, " values"]) -> tuple[Array, Array]:
        problem, tissue, ends = prepare(dict(zip(values, numbers, strict=True)))
        capacity = first_capacity(problem, tissue, buffers.capacity, True)
        problem = replace(problem, capacity=capacity)
        plain = without_derivatives((problem, tissue, ends))
        assert plain is not None
        outputs, _, solution = differentiated_outputs(
            problem, tissue, plain, names, Observer(), taped=reverse
        )
        buffers.keep(solution.capacity)
        found = summarise(_measured(outputs, periodic, columns, names))
        return found, found

    jacobian = (jax.jacrev if reverse else jax.jacfwd)(results, has_aux=True)
    try:
        with collecting_doubts():  # `require_derivative` has seen them
            slopes, found = jacobian(jnp.array(list(values.values()), float))
    except UNTRACEABLE as error:
        raise GradientError("a measure of your own cannot be traced by JAX") from error
    # A mean over no cells is NaN, and has no slope.
    if not np.isfinite(np.asarray(slopes)[np.isfinite(found)]).all():
        raise GradientError("the derivative was not finite")
    return np.asarray(found, float), np.asarray(slopes, float)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _measured(
    outputs: Outputs, periodic: Periods, columns: tuple[Column, ...], names: tuple[str, ...]
) -> Float[Array, "frames measures"]:
    """On all slots, so that it compiles once however many cells each frame has."""

    def of_frame(frame: tuple) -> Float[Array, " measures"]:  # type: ignore[type-arg]
        tissue, fields = frame
        cells: Cells = as_cells(padded_by_id(tissue.slots, tissue, jnp.array(True)), fields, names)
        return jnp.asarray(measured(cells, columns, periodic))

    return lax.map(of_frame, (join(outputs.frames), jax.tree.map(lambda a: a[0], outputs.fields)))
