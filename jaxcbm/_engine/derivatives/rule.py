"""A whole run as one function that JAX can differentiate, batch and compile."""

import functools
from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import custom_vmap, sequential_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Bool, Float, PyTree

from ..._core.arrays import replace
from ..._core.checks import is_traced
from ..._core.gradients.guards import when_differentiated
from ..._core.population.tissue import Tissue
from ..._events.interface.times import Times
from ..compiling import loop_jit
from ..devices import agreed, on_each_device
from ..loop.frames import Frame
from ..loop.loop import Outputs, Recording, Summary, WholeRun, whole_run
from ..problem import Problem
from .amplification import report_explosion
from .checks import differentiated, warn_of_model
from .influence import Influence
from .linear_map import linear_map, no_second_derivative
from .replay import floats
from .sweeps import Inputs, Residuals, pull_back, push_forward

T = TypeVar("T")


@functools.partial(jax.jit, static_argnums=3)
def _run(problem: Problem, tissue: Tissue, times: Times, taped: bool) -> WholeRun:
    @on_each_device
    def whole(problem: Problem, times: Times, tissue: Tissue) -> WholeRun:
        return whole_run(problem, tissue, times, taped)

    if not problem.domain.batches:
        return sequential_vmap(whole)(problem, times, tissue)
    return _for_each_member(whole(problem, times, tissue), (problem, times, tissue))


@custom_vmap
def _for_each_member(results: T, inputs: PyTree) -> T:
    """Under `vmap` it repeats the results that all members share. Their tangents differ, and JAX
    needs a value and its tangent to be batched alike."""
    return results


@_for_each_member.def_vmap
def _repeated(size: int, batched: list[PyTree], results: T, inputs: PyTree) -> tuple[T, PyTree]:
    def each(has_members: bool, a: Array) -> Array:
        return a if has_members else jnp.broadcast_to(a, (size, *a.shape))

    repeated = jax.tree.map(each, batched[0], results)
    return _for_each_member(repeated, inputs), jax.tree.map(lambda _: True, results)


@jax.custom_jvp
def differentiable_run(
    problem: Problem, tissue: Tissue, times: Times, made: WholeRun | None
) -> tuple[Outputs, Summary | None]:
    """`made` is the run with its recording, if the host has made it already."""
    run = made or _run(problem, tissue, times, False)
    return run.outputs, run.summary


def _tangent_rule(primals: PyTree, tangents: PyTree) -> tuple[PyTree, PyTree]:
    problem, tissue, times, made = when_differentiated(primals, no_second_derivative)
    moving, moving_cells = differentiated(tangents[:2])
    influence = Influence(problem, tissue, moving, moving_cells)
    if problem.reading is None:  # in an ensemble, `before_members` has warned already
        warn_of_model(problem, influence)
    outputs, summary, recording = made or _run(problem, tissue, times, True)

    def dense(values: Array | None, tangent: Array) -> Array | None:
        if values is None:
            return None
        return jnp.zeros_like(values) if isinstance(tangent, SymbolicZero) else tangent

    cells = jax.tree.map(dense, floats(tissue), tangents[1], is_leaf=lambda x: x is None)
    inputs = jax.tree.leaves(Inputs(eqx.filter(tangents[0], moving), cells))
    varying = eqx.filter(problem, moving)
    smooth = floats(outputs)
    known = Residuals(problem, varying, tissue, times, recording, smooth, influence.values())
    like = jax.tree.leaves(smooth)
    together = None if problem.domain.split else _push_together
    results = linear_map(_push, _pull, known, inputs, like, problem.domain.batches, together)
    zeros = zero_from_primal((outputs, summary), symbolic_zeros=True)
    results = jax.tree.unflatten(jax.tree.structure(smooth), results)
    return (outputs, summary), (eqx.combine(results, zeros[0]), zeros[1])


differentiable_run.defjvp(_tangent_rule, symbolic_zeros=True)


def compile_reverse_sweep(
    problem: Problem, tissue: Tissue, times: Times, recording: Recording, outputs: Outputs
) -> None:
    """Starts to compile the reverse sweep before the run, from the shapes of the run's results.

    We guess that the traced leaves are the differentiated ones. If not, `grad` compiles again.
    """
    moving, moving_cells = jax.tree.map(is_traced, (problem, tissue))
    problem, tissue, times = jax.lax.stop_gradient((problem, tissue, times))
    names = Influence(problem, tissue, moving, moving_cells).values()
    smooth = floats(outputs)
    varying = eqx.filter(problem, moving)
    known = Residuals(problem, varying, tissue, times, recording, smooth, names)
    # JAX transposes within an explicit mesh, and caches what it traces there apart.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        _sweep_backwards.compile_ahead(known, jax.tree.leaves(smooth))


def _push_together(known: Residuals, inputs: list[Array]) -> list[Array]:
    return _push(known, inputs, several=True)


def _push(known: Residuals, inputs: list[Array], several: bool = False) -> list[Array]:
    (frames, score, fields), readings = _sweep_forwards(known, inputs, several)
    limit = known.problem.max_amplification
    if limit is not None and is_traced(readings):
        # Frames from before the explosion keep their derivatives.
        exploded = readings[..., 0] > limit
        frames, fields = _nan_where(exploded, (frames, fields))
        score = _nan_where(exploded[..., -1], score)
    elif limit is not None:
        report_explosion(agreed(known.problem.domain, readings), limit)
    return jax.tree.leaves(Outputs(frames, score, readings[..., -1, :], fields))


def _pull(known: Residuals, cotangents: list[Array]) -> list[Array]:
    inputs, reading = _sweep_backwards(known, cotangents)
    limit = known.problem.max_amplification
    if limit is not None and is_traced(reading):
        inputs = _nan_where(reading[..., 0].max() > limit, inputs)
    elif limit is not None:
        report_explosion(agreed(known.problem.domain, reading), limit)
    if inputs.varying.reading is not None:
        inputs = inputs._replace(varying=replace(inputs.varying, reading=reading))
    return jax.tree.leaves(inputs)


def _nan_where(condition: Bool[Array, "*leading"], tree: T) -> T:
    """`condition` has the first axes of each array."""
    return jax.tree.map(
        lambda a: jnp.where(jnp.expand_dims(condition, range(condition.ndim, a.ndim)), jnp.nan, a),
        tree,
    )


@loop_jit(lambda known: known.problem, static_argnums=2)
def _sweep_forwards(
    known: Residuals, inputs: list[Array], several: bool
) -> tuple[Frame, Float[Array, "*devices frames 3"]]:
    """With `several`, inputs and results have a first axis over tangents. The run itself does not
    depend on those, so `vmap` makes it only once."""
    structure = jax.tree.structure(Inputs(known.varying, floats(known.tissue)))

    def sweep(inputs: list[Array]) -> tuple[Frame, Float[Array, "*devices frames 3"]]:
        return _sweep(push_forward, known, *jax.tree.unflatten(structure, inputs))

    return jax.vmap(sweep)(inputs) if several else sweep(inputs)


@loop_jit(lambda known: known.problem)
def _sweep_backwards(
    known: Residuals, cotangents: list[Array]
) -> tuple[Inputs, Float[Array, "*devices 3"]]:
    outputs = jax.tree.unflatten(jax.tree.structure(known.outputs), cotangents)
    inputs, reading = _sweep(pull_back, known, None, outputs)
    if known.problem.domain.split:  # each device holds its own cells' share
        inputs = inputs._replace(varying=jax.tree.map(lambda a: a.sum(0), inputs.varying))
    return inputs, reading


def _sweep(sweep: Callable[..., T], known: Residuals, shared: PyTree, own: PyTree) -> T:
    """`sweep(known, shared, own)` on each device, with that device's part of `known` and `own`."""

    @on_each_device
    def local(problem: Problem, shared: PyTree, own: PyTree) -> T:
        varying, times, shared = shared
        tissue, recording, outputs, own = own
        part = Residuals(problem, varying, tissue, times, recording, outputs, known.names)
        return sweep(part, shared, own)

    by_device = (known.tissue, known.recording, known.outputs, own)
    return local(known.problem, (known.varying, known.times, shared), by_device)
