"""A whole run as one function that JAX can differentiate, batch and compile."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from ..._core.arrays import replace
from ..._core.checks import is_traced
from ..._core.derivative_guards import when_differentiated
from ..._core.tissue import Tissue
from ..compiling import loop_jit
from ..devices import agreed, on_each_device
from ..loop.loop import Outcome, Tape, run
from ..loop.state import Problem, State
from .amplification import report_explosion
from .checks import differentiated, warn_of_model
from .influence import influenced_values
from .linear_map import linear_map, no_second_derivative
from .sweeps import floats, pull_back, push_forward

Taped = tuple[Outcome, tuple[Tape, State]]


class _Residuals(eqx.Module):
    problem: Problem
    varying: Any  # the problem's leaves that have tangents
    tissue: Tissue
    times: Array
    iterations: Array
    tape: Tape
    final: State
    outputs: Any
    names: frozenset[str] = eqx.field(static=True)  # the per-cell values that have a derivative


@functools.partial(jax.jit, static_argnums=3)
def _run(problem: Problem, tissue: Tissue, times: Array, taped: bool) -> Any:
    @on_each_device
    def whole(problem: Problem, times: Array, tissue: Tissue) -> Any:
        return run(problem, tissue, times, taped)

    # Under vmap, members run one after another: batching would run every branch at every step.
    return sequential_vmap(whole)(problem, times, tissue)


@jax.custom_jvp
def differentiable_run(
    problem: Problem, tissue: Tissue, times: Array, done: Taped | None
) -> Outcome:
    """`done` is the run with its tape, if the host driver has made it already."""
    return (done or _run(problem, tissue, times, False))[0]


def _outputs(outcome: Outcome) -> Any:
    return floats(outcome.frames), outcome.log_likelihood, outcome.growth


def _tangent_rule(primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
    problem, tissue, times, done = when_differentiated(primals, no_second_derivative)
    moving, moving_cells = differentiated(tangents[:2])
    if problem.growth is None:  # or else an ensemble has warned already
        warn_of_model(problem, moving, moving_cells)
    outcome, (tape, final) = done or _run(problem, tissue, times, True)
    cells = jax.tree.map(
        lambda x, t: None if x is None else jnp.zeros_like(x) if isinstance(t, SymbolicZero) else t,
        floats(tissue),
        tangents[1],
        is_leaf=lambda x: x is None,
    )
    outputs = _outputs(outcome)
    residuals = _Residuals(
        problem,
        eqx.filter(problem, moving),
        tissue,
        times,
        outcome.iterations,
        tape,
        final,
        outputs,
        influenced_values(moving, moving_cells),
    )
    inputs = jax.tree.leaves((eqx.filter(tangents[0], moving), cells))
    results = linear_map(_push, _pull, residuals, inputs, jax.tree.leaves(outputs))
    frames, score, growth = jax.tree.unflatten(jax.tree.structure(outputs), results)
    zeros = zero_from_primal(outcome, symbolic_zeros=True)
    return outcome, zeros._replace(
        frames=eqx.combine(frames, zeros.frames), log_likelihood=score, growth=growth
    )


differentiable_run.defjvp(_tangent_rule, symbolic_zeros=True)


def _push(known: _Residuals, inputs: list[Array]) -> list[Array]:
    (frames, score), readings = _sweep_forwards(known, inputs)
    limit = known.problem.max_amplification
    if limit is not None and is_traced(readings):
        # Frames from before the explosion keep their derivatives.
        exploded = readings[..., 0] > limit
        frames, score = _nan_where(exploded, frames), _nan_where(exploded[..., -1], score)
    elif limit is not None:
        report_explosion(agreed(known.problem.domain, readings), limit)
    return jax.tree.leaves((frames, score, readings[..., -1, :]))


def _pull(known: _Residuals, cotangents: list[Array]) -> list[Array]:
    (parameters, cells), reading = _sweep_backwards(known, cotangents)
    limit = known.problem.max_amplification
    if limit is not None and is_traced(reading):
        parameters, cells = _nan_where(reading[..., 0].max() > limit, (parameters, cells))
    elif limit is not None:
        report_explosion(agreed(known.problem.domain, reading), limit)
    if parameters.growth is not None:
        parameters = replace(parameters, growth=reading)
    return jax.tree.leaves((parameters, cells))


def _nan_where(condition: Array, tree: Any) -> Any:
    """`condition` has the first axes of each array."""
    return jax.tree.map(
        lambda a: jnp.where(jnp.expand_dims(condition, range(condition.ndim, a.ndim)), jnp.nan, a),
        tree,
    )


@loop_jit(lambda known: known.problem)
def _sweep_forwards(known: _Residuals, inputs: list[Array]) -> tuple[Any, Array]:
    @on_each_device
    def sweep(problem: Problem, shared: Any, own: Any) -> Any:
        (varying, times, parameters), (tissue, cells) = shared, own
        (frames, scores), readings = push_forward(
            problem, varying, known.names, tissue, times, (parameters, cells)
        )
        return (frames, scores[-1]), readings

    structure = jax.tree.structure((known.varying, floats(known.tissue)))
    parameters, cells = jax.tree.unflatten(structure, inputs)
    return sweep(known.problem, (known.varying, known.times, parameters), (known.tissue, cells))


@loop_jit(lambda known: known.problem)
def _sweep_backwards(known: _Residuals, cotangents: list[Array]) -> tuple[Any, Array]:
    @on_each_device
    def sweep(problem: Problem, shared: Any, own: Any) -> Any:
        (varying, times), (tissue, iterations, tape, final, (frames, score, _)) = shared, own
        scores = jnp.zeros(len(times), score.dtype).at[-1].set(score)
        return pull_back(
            problem, varying, known.names, tissue, times, iterations, tape, final, (frames, scores)
        )

    outputs = jax.tree.unflatten(jax.tree.structure(known.outputs), cotangents)
    own = (known.tissue, known.iterations, known.tape, known.final, outputs)
    (parameters, cells), reading = sweep(known.problem, (known.varying, known.times), own)
    if known.problem.domain.split:
        parameters = jax.tree.map(lambda a: a.sum(0), parameters)
    return (parameters, cells), reading
