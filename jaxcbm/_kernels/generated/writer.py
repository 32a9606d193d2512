"""Writes the jaxpr of one pair's function as C++.

A value in the jaxpr is one of three kinds:

- A constant, held as a NumPy array. It is written into the text.
- A value that all pairs share, such as a parameter, held as a JAX array. What depends on shared
  values alone is left to XLA, which computes it once. So that part may use any operation, and a
  new value of a parameter builds nothing.
- A value of the pair, which is `Written`.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jaxtyping import PyTree

from ..._core.gradients.dependence import CALLS, Program, open_jaxpr, scan_counts
from . import arithmetic, lookups, small_arrays
from .statements import Statements, Unwritable, Written, lane_type, require_size

Value = np.ndarray | Array | Written
RULES: dict[str, Any] = arithmetic.RULES | small_arrays.RULES | lookups.RULES
# Derivatives are taken before a function is written, so a custom rule no longer matters.
INLINED = (*CALLS, "custom_jvp_call", "custom_vjp_call")


def storable(values: Array) -> Array:
    """Flags lie in memory as whole numbers."""
    return values.astype(np.int32) if values.dtype == bool else values


class Writer:
    def __init__(self) -> None:
        self.text = Statements()
        self._shared: list[Array] = []

    def evaluate(self, program: Program, arguments: Sequence[Value]) -> list[Value]:
        """An open jaxpr takes its constants as its first arguments."""
        jaxpr = open_jaxpr(program)
        given = [*map(jnp.asarray, getattr(program, "consts", ())), *arguments]
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], given, strict=True))

        def read(variable: core.Var | core.Literal) -> Value:
            if isinstance(variable, core.Literal):
                return np.asarray(variable.val, variable.aval.dtype)  # type: ignore[attr-defined]
            return known[variable]

        for equation in jaxpr.eqns:
            results = self._apply(equation, [read(variable) for variable in equation.invars])
            known.update(zip(equation.outvars, results, strict=True))
        return [read(variable) for variable in jaxpr.outvars]

    def written(self, value: Value) -> Written:
        if isinstance(value, Written):
            return value
        if isinstance(value, np.ndarray):
            return self.text.constant(value, value.dtype)
        require_size(value.size)
        name = self._name_of(value)
        forms = (f"in_all_lanes<{{type}}>({name}({k}))" for k in range(value.size))
        stored = self.text.from_forms(storable(value).dtype, forms, value.shape)
        return arithmetic.convert(self.text, stored, value.dtype)

    def shared_operands(self, lines: Sequence[str]) -> tuple[dict[str, Array], list[str]]:
        """The arrays of shared values that these lines read, and the macros by which they do.

        All values of one type go into one array, which XLA then fills with one kernel.
        """
        whole = "\n".join(lines)
        parts: dict[str, list[Array]] = {}
        macros = []
        for number, value in enumerate(self._shared):
            if f"SHARED{number}(" in whole:
                name = f"shared_{lane_type(storable(value).dtype)}"
                earlier = parts.setdefault(name, [])
                first = sum(part.size for part in earlier)
                macros.append(f"#define SHARED{number}(k) a.{name}[{first} + (k)]")
                earlier.append(storable(value).ravel())
        return {name: jnp.concatenate(arrays) for name, arrays in parts.items()}, macros

    def _name_of(self, value: Array) -> str:
        lane_type(value.dtype)
        number = next((k for k, known in enumerate(self._shared) if known is value), None)
        if number is None:
            number = len(self._shared)
            self._shared.append(value)
        return f"SHARED{number}"

    def _indexable(self, value: Value) -> lookups.Indexable:
        if isinstance(value, Written):
            return lookups.by_comparisons(self.text, value)
        array = jnp.asarray(value)
        form = f"gathered<{{type}}>(&{self._name_of(array)}(0), {{0}})"

        def read(index: Written) -> Written:
            stored = self.text.each(storable(array).dtype, form, index)
            return arithmetic.convert(self.text, stored, array.dtype)

        return lookups.Indexable(array.shape, read)

    def _apply(self, equation: core.JaxprEqn, operands: list[Value]) -> Sequence[Value]:
        name = equation.primitive.name
        params = equation.params
        if name in INLINED:
            return self.evaluate(params.get("jaxpr") or params["call_jaxpr"], operands)
        if not any(isinstance(operand, Written) for operand in operands):
            return _left_to_xla(equation, operands)
        if name == "call_hi_primitive":
            return self.evaluate(_expanded(equation), operands)
        if name == "cond":
            return self._branches(params["branches"], *operands)
        if name == "scan":
            return self._unrolled(params, operands)
        if name in lookups.READING:
            array = self._indexable(operands[0])
            indices = map(self.written, operands[1:])
            return [lookups.READING[name](self.text, array, *indices, **params)]  # type: ignore[operator]
        if name not in RULES:
            raise Unwritable(f"uses JAX's operation `{name}`")
        result = RULES[name](self.text, *map(self.written, operands), **params)
        return result if equation.primitive.multiple_results else [result]

    def _branches(
        self, branches: Sequence[Program], which: Value, *operands: Value
    ) -> list[Written]:
        """Lanes may choose differently, so all branches are computed."""
        results = [map(self.written, self.evaluate(branch, operands)) for branch in branches]
        select = functools.partial(arithmetic.select, self.text, self.written(which))
        return [select(*cases) for cases in zip(*results, strict=True)]

    def _unrolled(self, params: dict[str, Any], operands: list[Value]) -> list[Value]:
        """A loop of fixed length, turn by turn."""
        fixed, carried = scan_counts(params)
        require_size(params["length"])
        carry = operands[fixed : fixed + carried]
        stacks = [self.written(stack) for stack in operands[fixed + carried :]]
        way = slice(None, None, -1 if params["reverse"] else 1)
        turns = []
        for k in range(params["length"])[way]:
            rows = [stack.moved(stack.numbers[k]) for stack in stacks]
            results = self.evaluate(params["jaxpr"], [*operands[:fixed], *carry, *rows])
            carry = results[:carried]
            turns.append(list(map(self.written, results[carried:])))
        stack = functools.partial(RULES["stack"], self.text, axis=0)
        return [*carry, *(stack(*rows) for rows in zip(*turns[way], strict=True))]


def _expanded(equation: core.JaxprEqn) -> core.ClosedJaxpr:
    """Newer versions of JAX keep functions such as `searchsorted` whole until they are lowered."""
    in_primitives = equation.primitive.to_lojax
    assert in_primitives is not None
    expand = functools.partial(in_primitives, **equation.params)
    return jax.make_jaxpr(expand)(*(variable.aval for variable in equation.invars))


def _left_to_xla(equation: core.JaxprEqn, operands: list[Value]) -> Sequence[Value]:
    """A constant that only changes its type or shape stays one, which the compiler then folds."""
    result = equation.outvars[0].aval if equation.outvars else None
    passes_on = ("convert_element_type", "broadcast_in_dim", "copy", "stop_gradient")
    if equation.primitive.name in passes_on:
        (value, *_) = operands
        if isinstance(value, np.ndarray) and not value.shape:
            return [np.full(result.shape, value, result.dtype)]  # type: ignore[union-attr]
    results = equation.primitive.bind(*map(jnp.asarray, operands), **equation.params)
    return results if equation.primitive.multiple_results else [results]


def why_unwritable(
    function: Callable[[PyTree, list[Array]], PyTree],
    shared: PyTree[jax.ShapeDtypeStruct],
    own: list[jax.ShapeDtypeStruct],
) -> str | None:
    """What keeps a function of shared values and a pair's own from being written, if anything."""
    program = jax.make_jaxpr(function)(shared, own)

    def write(shared: list[Array]) -> None:
        writer = Writer()
        inputs = [
            writer.text.from_forms(a.dtype, (f"input{k}_{m}" for m in range(a.size)), a.shape)
            for k, a in enumerate(own)
        ]
        outputs = map(writer.written, writer.evaluate(program, [*shared, *inputs]))
        writer.text.needed(number for output in outputs for number in output.numbers.ravel())

    try:
        jax.eval_shape(write, jax.tree.leaves(shared))
    except Unwritable as reason:
        return str(reason)
    return None
