"""A whole run as one function that JAX can differentiate, batch and compile."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_batching import sequential_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from .._core.derivative_guards import when_differentiated
from .._core.tissue import Tissue
from .compiling import loop_jit
from .gradient_checks import warn_of_model
from .linear_map import linear_map, no_second_derivative
from .loop import Outcome, Tape, run
from .placement import on_each_device
from .state import Problem, State
from .sweeps import floats, pull_back, push_forward

Taped = tuple[Outcome, tuple[Tape, State]]


class _Residuals(NamedTuple):
    problem: Problem
    varying: Any  # the problem's leaves that have tangents
    tissue: Tissue
    times: Array
    iterations: Array
    tape: Tape
    final: State
    outputs: Any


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
    return floats(outcome.frames), outcome.log_likelihood


def _tangent_rule(primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
    problem, tissue, times, done = when_differentiated(primals, no_second_derivative)
    warn_of_model(problem)
    outcome, (tape, final) = done or _run(problem, tissue, times, True)
    moving = jax.tree.map(lambda t: not isinstance(t, SymbolicZero), tangents[0])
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
    )
    inputs = jax.tree.leaves((eqx.filter(tangents[0], moving), cells))
    results = linear_map(_push, _pull, residuals, inputs, jax.tree.leaves(outputs))
    frames, score = jax.tree.unflatten(jax.tree.structure(outputs), results)
    zeros = zero_from_primal(outcome, symbolic_zeros=True)
    return outcome, zeros._replace(frames=eqx.combine(frames, zeros.frames), log_likelihood=score)


differentiable_run.defjvp(_tangent_rule, symbolic_zeros=True)


@loop_jit(lambda known: known.problem)
def _push(known: _Residuals, inputs: list[Array]) -> list[Array]:
    @on_each_device
    def sweep(problem: Problem, shared: Any, own: Any) -> Any:
        frames, scores = push_forward(problem, shared[0], own[0], shared[1], (shared[2], own[1]))
        return frames, scores[-1]

    structure = jax.tree.structure((known.varying, floats(known.tissue)))
    parameters, cells = jax.tree.unflatten(structure, inputs)
    return jax.tree.leaves(
        sweep(known.problem, (known.varying, known.times, parameters), (known.tissue, cells))
    )


@loop_jit(lambda known: known.problem)
def _pull(known: _Residuals, cotangents: list[Array]) -> list[Array]:
    @on_each_device
    def sweep(problem: Problem, shared: Any, own: Any) -> Any:
        (varying, times), (tissue, iterations, tape, final, (frames, score)) = shared, own
        scores = jnp.zeros(len(times), score.dtype).at[-1].set(score)
        return pull_back(problem, varying, tissue, times, iterations, tape, final, (frames, scores))

    outputs = jax.tree.unflatten(jax.tree.structure(known.outputs), cotangents)
    own = (known.tissue, known.iterations, known.tape, known.final, outputs)
    parameters, cells = sweep(known.problem, (known.varying, known.times), own)
    if known.problem.domain.split:
        parameters = jax.tree.map(lambda a: a.sum(0), parameters)
    return jax.tree.leaves((parameters, cells))
