"""A whole run as one function that JAX can differentiate, batch and compile."""

import functools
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
from ..problem import Problem, Reading
from .amplification import report_explosion
from .checks import differentiated, warn_of_model
from .influence import Influence
from .linear_map import linear_map, no_second_derivative
from .replay import floats
from .sweeps import Inputs, pull_back, push_forward

T = TypeVar("T")


class _Residuals(eqx.Module):
    """What the sweeps know of the run."""

    problem: Problem
    varying: Problem  # the leaves that have tangents
    tissue: Tissue
    times: Times
    recording: Recording
    outputs: Outputs
    names: frozenset[str] = eqx.field(static=True)  # the per-cell values that have a derivative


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
    if problem.reading is None:  # or else an ensemble has warned already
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
    known = _Residuals(problem, varying, tissue, times, recording, smooth, influence.values())
    like = jax.tree.leaves(smooth)
    results = linear_map(_push, _pull, known, inputs, like, problem.domain.batches)
    zeros = zero_from_primal((outputs, summary), symbolic_zeros=True)
    results = jax.tree.unflatten(jax.tree.structure(smooth), results)
    return (outputs, summary), (eqx.combine(results, zeros[0]), zeros[1])


differentiable_run.defjvp(_tangent_rule, symbolic_zeros=True)


def compile_reverse_sweep(
    problem: Problem, tissue: Tissue, times: Times, recording: Recording, outputs: Outputs
) -> None:
    """Starts to compile what `grad` will ask for after the run, of which only the shapes count.

    `problem` and `tissue` hold tracers. If we guess their part wrongly, `grad` compiles its own.
    """
    moving, moving_cells = jax.tree.map(is_traced, (problem, tissue))
    problem, tissue, times = jax.lax.stop_gradient((problem, tissue, times))
    names = Influence(problem, tissue, moving, moving_cells).values()
    smooth = floats(outputs)
    varying = eqx.filter(problem, moving)
    known = _Residuals(problem, varying, tissue, times, recording, smooth, names)
    # JAX transposes within an explicit mesh, and caches what it traces there apart.
    with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
        _sweep_backwards.compile_ahead(known, jax.tree.leaves(smooth))


def _push(known: _Residuals, inputs: list[Array]) -> list[Array]:
    (frames, score, fields), readings = _sweep_forwards(known, inputs)
    limit = known.problem.max_amplification
    if limit is not None and is_traced(readings):
        # Frames from before the explosion keep their derivatives.
        exploded = readings[..., 0] > limit
        frames, fields = _nan_where(exploded, (frames, fields))
        score = _nan_where(exploded[..., -1], score)
    elif limit is not None:
        report_explosion(agreed(known.problem.domain, readings), limit)
    return jax.tree.leaves(Outputs(frames, score, readings[..., -1, :], fields))


def _pull(known: _Residuals, cotangents: list[Array]) -> list[Array]:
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


@loop_jit(lambda known: known.problem)
def _sweep_forwards(
    known: _Residuals, inputs: list[Array]
) -> tuple[Frame, Float[Array, "*devices frames 3"]]:
    @on_each_device
    def sweep(
        problem: Problem,
        shared: tuple[Problem, Times, Problem],
        own: tuple[Tissue, Tissue, Outputs],
    ) -> tuple[Frame, Array]:
        varying, times, parameters = shared
        tissue, cells, outputs = own
        final = outputs.frames.position[-1]
        frames, readings = push_forward(
            problem, varying, known.names, tissue, times, Inputs(parameters, cells), final
        )
        return frames._replace(log_likelihood=frames.log_likelihood[-1]), readings

    structure = jax.tree.structure(Inputs(known.varying, floats(known.tissue)))
    parameters, cells = jax.tree.unflatten(structure, inputs)
    own = (known.tissue, cells, known.outputs)
    return sweep(known.problem, (known.varying, known.times, parameters), own)


@loop_jit(lambda known: known.problem)
def _sweep_backwards(
    known: _Residuals, cotangents: list[Array]
) -> tuple[Inputs, Float[Array, "*devices 3"]]:
    @on_each_device
    def sweep(
        problem: Problem, shared: tuple[Problem, Times], own: tuple[Tissue, Recording, Outputs]
    ) -> tuple[Inputs, Reading]:
        varying, times = shared
        tissue, recording, outputs = own
        scores = jnp.zeros(len(times), times.dtype).at[-1].set(outputs.log_likelihood)
        frames = Frame(outputs.frames, scores, outputs.fields)
        return pull_back(problem, varying, known.names, tissue, times, recording, frames)

    outputs = jax.tree.unflatten(jax.tree.structure(known.outputs), cotangents)
    own = (known.tissue, known.recording, outputs)
    inputs, reading = sweep(known.problem, (known.varying, known.times), own)
    if known.problem.domain.split:  # each device holds its own cells' share
        inputs = inputs._replace(varying=jax.tree.map(lambda a: a.sum(0), inputs.varying))
    return inputs, reading
