"""Counts the predicates of loops and branches that a program evaluates as it runs.

XLA copies each from a GPU to its host. There is no GPU here, so the traced program runs on the CPU
with a counter passed through it. A loop of fixed length has no predicate: the host counts it.
"""

import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import partial_eval

from jaxcbm._core.gradients.dependence import open_jaxpr, scan_counts

Program = core.Jaxpr | core.ClosedJaxpr
Counted = tuple[Array, list[Array]]


def counted(function: Callable[..., Any], *arguments: Any) -> tuple[Array, Any]:
    """The number of predicates, and `function(*arguments)`."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    count, results = _run(_live(program), jnp.int32(0), jax.tree.leaves(arguments))
    return count, jax.tree.unflatten(jax.tree.structure(shapes), results)


def places(program: core.ClosedJaxpr) -> int:
    """How many loops and branches `counted` would watch."""
    return sum(equation.primitive.name in ("while", "cond") for equation in _all(_live(program)))


def _live(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """Without the code whose results nothing uses, which the compiler drops too."""
    live, _ = partial_eval.dce_jaxpr(closed.jaxpr, [True] * len(closed.out_avals), instantiate=True)
    return core.ClosedJaxpr(live, closed.consts)


def _called(equation: core.JaxprEqn) -> list[Program]:
    """The programs that run when the equation does."""
    params = equation.params
    if equation.primitive.name == "custom_linear_solve":
        return [params["jaxprs"].solve]
    if equation.primitive.name == "jaxcbm_linear_map":
        return [_sweep(equation.primitive, params["spec"], *(v.aval for v in equation.invars))]
    return [p for p in jax.tree.leaves(list(params.values())) if hasattr(p, "eqns")]


@functools.cache
def _sweep(primitive: core.Primitive, spec: object, *shapes: Any) -> Program:
    """A derivative's sweep is only traced when it is lowered."""
    return _live(jax.make_jaxpr(functools.partial(primitive.impl, spec=spec))(*shapes))


def _all(program: Program) -> Iterator[core.JaxprEqn]:
    for equation in program.eqns:
        yield equation
        for inner in _called(equation):
            yield from _all(inner)


def _decides(equation: core.JaxprEqn) -> bool:
    inner = itertools.chain([equation], *map(_all, _called(equation)))
    return any(e.primitive.name in ("while", "cond") for e in inner)


def _run(program: Program, count: Array, arguments: Sequence[Array]) -> Counted:
    jaxpr = open_jaxpr(program)
    values = [*getattr(program, "consts", ()), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], values, strict=True))

    def value(variable: core.Var | core.Literal) -> Array:
        return variable.val if isinstance(variable, core.Literal) else known[variable]

    for equation in jaxpr.eqns:
        inputs = list(map(value, equation.invars))
        if _decides(equation):
            count, results = _control(equation, count, inputs)
        else:
            names = [core.Var(v.aval) for v in equation.invars]
            alone = [equation.replace(invars=names)]
            one = jaxpr.replace(constvars=[], invars=names, outvars=equation.outvars, eqns=alone)
            results = jax.core.eval_jaxpr(one, [], *inputs)
        known.update(zip(equation.outvars, results, strict=True))
    return count, list(map(value, jaxpr.outvars))


def _control(equation: core.JaxprEqn, count: Array, inputs: list[Array]) -> Counted:
    params = equation.params
    match equation.primitive.name:
        case "cond":
            ways = [functools.partial(_run, way) for way in params["branches"]]
            return lax.switch(inputs[0], ways, count + 1, inputs[1:])
        case "while":
            return _while(params, count, inputs)
        case "scan":
            fixed, carried = itertools.accumulate(scan_counts(params))

            def row(now: Counted, given: list[Array]) -> tuple[Counted, list[Array]]:
                count, made = _run(params["jaxpr"], now[0], [*inputs[:fixed], *now[1], *given])
                return (count, made[: carried - fixed]), made[carried - fixed :]

            first = (count, inputs[fixed:carried])
            end, rows = lax.scan(row, first, inputs[carried:], params["length"], params["reverse"])
            return end[0], end[1] + rows
        case "custom_linear_solve":
            sizes = params["const_lengths"]
            inputs = inputs[sizes.matvec + sizes.vecmat :][: sizes.solve] + inputs[sum(sizes) :]
    (called,) = _called(equation)
    return _run(called, count, inputs)


def _while(params: dict[str, Any], count: Array, inputs: list[Array]) -> Counted:
    tests, turns = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]

    def asked(count: Array, carry: list[Array]) -> tuple[Array, Counted]:
        count, (going,) = _run(params["cond_jaxpr"], count + 1, inputs[:tests] + carry)
        return going, (count, carry)

    def turn(now: tuple[Array, Counted]) -> tuple[Array, Counted]:
        going, (count, old) = now
        count, new = _run(params["body_jaxpr"], count, inputs[tests:turns] + old)
        # Under `vmap` the test has an answer for each member, and those that have ended stay.
        stay = (~jnp.expand_dims(going, range(going.ndim, jnp.ndim(a))) for a in old)
        return asked(count, list(map(jnp.where, stay, old, new)))

    return lax.while_loop(lambda now: now[0].any(), turn, asked(count, inputs[turns:]))[1]
