"""Makes CPU devices take their collectives in one order.

XLA's CPU runtime lets a collective begin as soon as a loop or branch before it has begun, unless it
needs that loop's result. If the loop holds collectives too, two devices may then meet in different
ones, and the process hangs or crashes. A GPU runs them in order.

So we pass a flag through the traced program. It is always false, which the compiler cannot know.
Each collective's input depends on it, and it then depends on that collective's result.
"""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import partial_eval
from jaxtyping import PyTree

from .._core.devices.domain import AXIS
from .._core.gradients.dependence import Program, inner_programs, open_jaxpr, scan_counts
from .._core.typing import Flag

T = TypeVar("T")
COLLECTIVES = ("psum", "all_gather", "ppermute", "reduce_scatter", "pmax", "pmin", "all_to_all")
_Results = tuple[Flag, list[Array]]


def in_order(function: Callable[..., T], *arguments: PyTree) -> T:
    """`function(*arguments)`, within a `shard_map`. It must not be differentiated afterwards."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    # A collective whose result nothing uses must go now, since the flag would use it.
    jaxpr, _ = partial_eval.dce_jaxpr(
        closed.jaxpr, [True] * len(closed.out_avals), instantiate=True
    )
    flag = lax.axis_index(AXIS) < 0
    _, results = _evaluated(
        core.ClosedJaxpr(jaxpr, closed.consts), flag, jax.tree.leaves(arguments)
    )
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _communicates(equation: core.JaxprEqn) -> bool:
    inner = (e for program in inner_programs(equation) for e in program.eqns)
    return equation.primitive.name.startswith(COLLECTIVES) or any(map(_communicates, inner))


def _evaluated(program: Program, flag: Flag, arguments: Sequence[Array]) -> _Results:
    jaxpr = open_jaxpr(program)
    given = [*getattr(program, "consts", ()), *arguments]
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

    def read(variables: Sequence[core.Var | core.Literal]) -> list[Array]:
        return [v.val if isinstance(v, core.Literal) else known[v] for v in variables]

    def run(equations: list[core.JaxprEqn], change: Callable[[Array], Array]) -> list[Array]:
        """Evaluates the equations, with `change` applied to each of their inputs."""
        made = [v for equation in equations for v in equation.outvars]
        used = (v for equation in equations for v in equation.invars if isinstance(v, core.Var))
        inputs = [v for v in dict.fromkeys(used) if v in known]
        part = jaxpr.replace(constvars=[], invars=inputs, outvars=made, eqns=equations)
        results = jax.core.eval_jaxpr(part, [], *map(change, read(inputs)))
        known.update(zip(made, results, strict=True))
        return results

    for communicates, equations in itertools.groupby(jaxpr.eqns, _communicates):
        if not communicates:
            run(list(equations), lambda value: value)
            continue
        for equation in equations:
            if inner_programs(equation):
                flag, results = _nested(equation, flag, read(equation.invars))
                known.update(zip(equation.outvars, results, strict=True))
                continue
            for result in run([equation], functools.partial(_after, flag)):
                flag &= (jnp.ravel(result)[:1] != 0).any()
    return flag, read(jaxpr.outvars)


def _after(flag: Flag, value: Array) -> Array:
    return jnp.where(flag, jnp.zeros_like(value), value)


def _nested(equation: core.JaxprEqn, flag: Flag, inputs: list[Array]) -> _Results:
    """A branch, a loop or a call, with the flag among its inputs and results."""
    name = equation.primitive.name
    params = equation.params
    if name == "cond":
        branches = [functools.partial(_evaluated, branch) for branch in params["branches"]]
        return lax.switch(inputs[0], branches, flag, inputs[1:])
    if name == "while":
        return _loop(params, flag, inputs)
    if name == "scan":
        return _scan(params, flag, inputs)
    if name == "custom_linear_solve":  # of its four programs only the solver runs
        counts = params["const_lengths"]
        constants = inputs[counts.matvec + counts.vecmat :][: counts.solve]
        return _evaluated(params["jaxprs"].solve, flag, constants + inputs[sum(counts) :])
    (called,) = inner_programs(equation)
    return _evaluated(called, flag, inputs)


def _loop(params: dict[str, Any], flag: Flag, inputs: list[Array]) -> _Results:
    """The test may communicate too, and cannot return the flag. So it is made within the body."""
    for_test = inputs[: params["cond_nconsts"]]
    for_body = inputs[len(for_test) :][: params["body_nconsts"]]

    def tested(flag: Flag, carry: list[Array]) -> tuple[Flag, Flag, list[Array]]:
        flag, (going,) = _evaluated(params["cond_jaxpr"], flag, for_test + carry)
        return going, flag, carry

    def turn(now: tuple[Flag, Flag, list[Array]]) -> tuple[Flag, Flag, list[Array]]:
        return tested(*_evaluated(params["body_jaxpr"], now[1], for_body + now[2]))

    first = tested(flag, inputs[len(for_test) + len(for_body) :])
    return lax.while_loop(lambda now: now[0], turn, first)[1:]


def _scan(params: dict[str, Any], flag: Flag, inputs: list[Array]) -> _Results:
    fixed, carried = scan_counts(params)
    constants = inputs[:fixed]
    rest = inputs[len(constants) :]

    def turn(now: _Results, rows: list[Array]) -> tuple[_Results, list[Array]]:
        flag, results = _evaluated(params["jaxpr"], now[0], constants + now[1] + rows)
        return (flag, results[:carried]), results[carried:]

    start = (flag, rest[:carried])
    (flag, carry), rows = lax.scan(turn, start, rest[carried:], params["length"], params["reverse"])
    return flag, carry + rows
