"""Finds which inputs of a user's function reach each output, and whether through a choice.

JAX gives a comparison, a rounding or an argmax the derivative zero. Whatever reaches an output by
way of one has an effect that the derivative leaves out.
"""

import contextlib
import functools
import operator
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend import core

STEP_FUNCTIONS = ("floor", "ceil", "round", "sign", "rem")
COMPARISONS = ("lt", "le", "gt", "ge")
CALLS = ("jit", "pjit", "closed_call", "remat2", "checkpoint")
# Functions of JAX's own that compare inside, but whose result is continuous.
CONTINUOUS = {*dir(jax.nn), "_interp", "hypot", "sinc", "norm", "nan_to_num", "expm"} - {"one_hot"}

# The names of scopes in a trace. The innermost says whether a comparison counts as a choice.
NO_CHOICES = "without choices"
CHOICES = "with choices"

Program = core.Jaxpr | core.ClosedJaxpr
_Atom = core.Var | core.Literal


class Dependence(NamedTuple):
    """Names of inputs."""

    smooth: frozenset[str] = frozenset()
    chosen: frozenset[str] = frozenset()  # those that act through a choice

    def __or__(self, other: "Dependence") -> "Dependence":
        return Dependence(self.smooth | other.smooth, self.chosen | other.chosen)

    def as_choice(self) -> "Dependence":
        return Dependence(chosen=self.smooth | self.chosen)


@contextlib.contextmanager
def continuous() -> Iterator[None]:
    """Marks code that compares or rounds, but whose result does not jump, such as interpolation.

    Without it, a gradient warns of each such choice. Use it in `with`, or as `@continuous()`.

    Returns:
        A context manager.
    """
    with jax.named_scope(NO_CHOICES):
        yield


def dependences(
    jaxpr: core.Jaxpr, inputs: Sequence[Dependence], choosing: bool = True
) -> list[Dependence]:
    """What each output depends on. `inputs` says that of the constants, then the arguments."""
    known = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: _Atom) -> Dependence:
        return Dependence() if isinstance(variable, core.Literal) else known[variable]

    comparisons = {e.outvars[0]: e.invars for e in jaxpr.eqns if e.primitive.name in COMPARISONS}
    for equation in jaxpr.eqns:
        operands = [read(variable) for variable in equation.invars]
        if _picks_what_it_compares(equation, comparisons):
            operands[0] = Dependence()
        scopes = re.findall(f"{CHOICES}|{NO_CHOICES}", str(equation.source_info.name_stack))
        results = _through(equation, operands, scopes[-1] == CHOICES if scopes else choosing)
        known.update(zip(equation.outvars, results, strict=True))
    return [read(variable) for variable in jaxpr.outvars]


def open_jaxpr(function: Program) -> core.Jaxpr:
    return function.jaxpr if isinstance(function, core.ClosedJaxpr) else function


def inner_programs(equation: core.JaxprEqn) -> list[Program]:
    """The bodies of a call, a loop or a branch."""
    return [p for p in jax.tree.leaves(list(equation.params.values())) if hasattr(p, "eqns")]


def scan_counts(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's inputs are constant, and how many of the next are carried."""
    if "num_consts" in params:  # up to JAX 0.10
        return params["num_consts"], params["num_carry"]
    constants, carried, _ = params["ft_in"].unpack()
    return len(constants), len(carried)


def _picks_what_it_compares(
    equation: core.JaxprEqn, comparisons: Mapping[core.Var, Sequence[_Atom]]
) -> bool:
    """`where(a > b, a, b)` is a maximum, which has a kink but no jump."""
    if equation.params.get("name") != "_where" or isinstance(equation.invars[0], core.Literal):
        return False

    def identities(variables: Sequence[_Atom]) -> set[core.Var | float]:
        return {float(v.val) if isinstance(v, core.Literal) else v for v in variables}

    return identities(comparisons.get(equation.invars[0], ())) == identities(equation.invars[1:])


def _through(
    equation: core.JaxprEqn, operands: list[Dependence], choosing: bool
) -> list[Dependence]:
    name = equation.primitive.name
    merged = _union(operands)
    inner = inner_programs(equation)
    is_nan_test = name == "ne" and equation.invars[0] is equation.invars[1]
    if name in ("stop_gradient", "is_finite") or is_nan_test:
        # The user has asked for no derivative, or only guards against invalid numbers.
        merged = Dependence()
    elif name in STEP_FUNCTIONS and choosing:
        merged |= merged.as_choice()
    elif name.startswith("custom_") or equation.params.get("name") in CONTINUOUS:
        pass  # it has a derivative of its own
    elif name in CALLS:
        return _called(inner[0], operands, choosing)
    elif inner:
        # In a loop or a branch, we take every operand to reach every result.
        for body in inner:
            merged |= _union(_called(body, [merged] * len(body.invars), choosing))
    discrete = merged.as_choice() if choosing else Dependence(chosen=merged.chosen)
    return [merged if _is_float(result) else discrete for result in equation.outvars]


def _called(function: Program, operands: list[Dependence], choosing: bool) -> list[Dependence]:
    jaxpr = open_jaxpr(function)
    return dependences(jaxpr, [Dependence()] * len(jaxpr.constvars) + operands, choosing)


def _union(parts: Sequence[Dependence]) -> Dependence:
    return functools.reduce(operator.or_, parts, Dependence())


def _is_float(variable: _Atom) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)  # type: ignore[attr-defined]
