"""The derivatives of one run's measures in the parameters, from its population gradient."""

import functools
from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from .._core.arrays import replace
from .._core.capacity import Capacity
from .._core.checks import is_traced
from .._core.errors import GradientError
from .._core.gradients.guards import collecting_doubts
from .._core.population.cells import Cells
from .._engine.derivatives.checks import guard_cutoff
from .._engine.derivatives.influence import Influence
from .._engine.host.driver import Observer
from .._engine.host.results import as_cells, padded_by_id
from .._engine.host.sharding import join
from .._engine.host.transformed import differentiated_outputs, without_derivatives
from .._engine.loop.loop import Outputs
from .._engine.prepare.capacity import first_capacity
from .._fitting.objective import prefers_reverse
from .._measures.columns import Column
from .._measures.measuring import measured
from .._measures.windows import Periods
from .series import Series
from .setups import Job, Setups

# What JAX raises where code asks for the value of a number that has a derivative.
UNTRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.TracerArrayConversionError,
    jax.errors.NonConcreteBooleanIndexError,
)


def require_derivative(setups: Setups, series: Series, job: Job, places: Sequence[str]) -> None:
    """Raises if the model alone shows that a derivative in these values would miss an effect."""

    def inspected(values: Mapping[str, Array]) -> None:
        scenario = setups.scenario(job, values)
        problem, tissue, _ = setups.prepared(scenario, job, series.time[job.group.span])
        tissue = guard_cutoff(problem, tissue)
        moving = jax.tree.map(is_traced, (problem, tissue))
        problem, tissue = lax.stop_gradient((problem, tissue))
        problem = replace(problem, capacity=first_capacity(problem, tissue, None, True))
        Influence(problem, tissue, *moving).report_missing_effects()

    values = {place: jnp.asarray(setups.values(job)[place]) for place in places}
    try:
        with collecting_doubts() as doubts:
            jax.jvp(inspected, (values,), (values,))
    except GradientError:
        raise
    except (TypeError, ValueError) as error:
        raise GradientError("the model needs it as a plain number") from error
    for doubt in doubts:
        raise GradientError(doubt.message)


def derivative(
    setups: Setups, series: Series, job: Job, places: Sequence[str], capacity: Capacity
) -> Float[np.ndarray, "times measures places"]:
    """By the values at these `places`.

    It is taken at the times of the data. In between it only serves the bands, and is interpolated.
    """
    span = job.group.span
    times = series.time[span]
    asked = times[series.asked[span].any(1)]
    # The last time is repeated, so that all groups have as many frames, and share their code.
    most = max(series.asked[group.span].any(1).sum() for group in series.groups)
    frames = np.pad(asked, (0, most - len(asked)), "edge")
    cells = setups.first_cells(job)
    reverse = prefers_reverse(len(asked) * len(series.columns), len(places))

    def measures(numbers: Float[Array, " places"]) -> Float[Array, "asked measures"]:
        scenario = setups.scenario(job, dict(zip(places, numbers, strict=True)))
        problem, tissue, ends = setups.prepared(scenario, job, frames)
        problem = replace(problem, capacity=first_capacity(problem, tissue, capacity, True))
        plain = without_derivatives((problem, tissue, ends))
        assert plain is not None
        outputs, _, _ = differentiated_outputs(
            problem, tissue, plain, cells.type_names, Observer(), taped=reverse
        )
        values = _measured(outputs, scenario.model.periodic, series.columns, cells.type_names)
        return values[: len(asked)]

    numbers = jnp.array([setups.values(job)[place] for place in places], float)
    try:
        with collecting_doubts():  # `require_derivative` has seen them
            slopes = np.asarray((jax.jacrev if reverse else jax.jacfwd)(measures)(numbers), float)
    except UNTRACEABLE as error:
        raise GradientError("a measure of your own cannot be traced by JAX") from error
    if not np.isfinite(slopes).all():
        raise GradientError("the derivative was not finite")
    if asked[0] > times[0]:  # no parameter has acted yet at the start
        asked = np.concatenate([times[:1], asked])
        slopes = np.concatenate([np.zeros_like(slopes[:1]), slopes])
    return np.apply_along_axis(functools.partial(np.interp, times, asked), 0, slopes)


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
