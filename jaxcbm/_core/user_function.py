"""A user's function as a pytree.

The function is traced once per call of `simulate`. What it closes over becomes leaves, so
gradients reach it, and compiled code is keyed by what it computes: a fresh lambda compiles
nothing, and a changed global is not missed.
"""

from collections.abc import Callable, Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core

from .arrays import is_real
from .by_type import Types, is_keyed, resolve
from .dependence import Dependence, dependences

CLOSURE = "closure"  # stands for all values that a function takes from its surroundings


class _Program:
    def __init__(self, jaxpr: Any, outputs: Any, names: tuple[str, ...], arguments: Any) -> None:
        self.jaxpr, self.outputs = jaxpr, outputs
        self.names = names  # of the parameters, for messages
        self.arguments = arguments  # their structure
        self.key = (str(jaxpr), outputs, names, arguments, tuple(_embedded_values(jaxpr)))

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Program) and self.key == other.key


def _embedded_values(jaxpr: Any) -> Iterator[bytes]:
    """The constants that a jaxpr's text rounds or leaves out."""
    for variable in [*jaxpr.outvars, *(v for equation in jaxpr.eqns for v in equation.invars)]:
        if isinstance(variable, core.Literal):
            yield np.asarray(variable.val).tobytes()
    for equation in jaxpr.eqns:
        for inner in jax.tree.leaves(list(equation.params.values())):
            for constant in getattr(inner, "consts", ()):
                yield np.asarray(constant).tobytes()
            if hasattr(inner, "eqns"):
                yield from _embedded_values(getattr(inner, "jaxpr", inner))


class Parametrized(eqx.Module):
    """A traced `function(params, *arguments)` of one cell or pair, with its parameters."""

    program: _Program = eqx.field(static=True)
    constants: list[Any]
    shared: list[Any]
    by_type: list[Any]  # look-up tables, until `for_types` turns them into values

    def __call__(self, *arguments: Any) -> Any:
        return self._apply(self.by_type, arguments)

    def elementwise(self, r: Array) -> Array:
        return jnp.vectorize(lambda r, *values: self._apply(list(values), (r,)))(r, *self.by_type)

    def parameters(self) -> dict[str, Any]:
        """By the names that the user knows them by."""
        values = dict(zip(self.program.names, self.shared + self.by_type, strict=True))
        return values | {CLOSURE: self.constants}

    def dependences(self, arguments: list[Dependence]) -> Any:
        """In the structure of the outputs, given that of each array among the arguments."""
        names = [CLOSURE] * len(self.constants) + list(self.program.names)
        inputs = [Dependence(frozenset({name})) for name in names] + arguments
        return jax.tree.unflatten(self.program.outputs, dependences(self.program.jaxpr, inputs))

    def _apply(self, by_type: list[Any], arguments: tuple[Any, ...]) -> Any:
        flat = jax.tree.leaves((self.shared, by_type, arguments))
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *flat)
        return jax.tree.unflatten(self.program.outputs, results)


def bind_function(
    function: Callable[..., Any], params: Any, types: Types, dtype: Any, *examples: Any
) -> tuple[Parametrized, Any]:
    """Traces `function(params, *examples)`; also returns the shapes of its outputs."""
    leaves, structure = jax.tree.flatten(params, is_keyed)
    keyed = [i for i, leaf in enumerate(leaves) if is_keyed(leaf)]
    numbers = [i for i, leaf in enumerate(leaves) if is_real(leaf)]
    shared, by_type = resolve(
        [[leaves[i] for i in part] for part in (numbers, keyed)], types, dtype
    )

    # A new closure each time, because JAX caches traces by the function's identity.
    def flat(shared: list[Any], by_type: list[Any], arguments: tuple[Any, ...]) -> Any:
        values = dict(zip(numbers + keyed, shared + by_type, strict=True))
        filled = [values.get(i, leaf) for i, leaf in enumerate(leaves)]
        return function(jax.tree.unflatten(structure, filled), *arguments)

    shapes = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype),
        (shared, [np.zeros((), dtype)] * len(keyed), examples),
    )
    closed, outputs = jax.make_jaxpr(flat, return_shape=True)(*shapes)
    paths = [path for path, _ in jax.tree.leaves_with_path(params, is_keyed)]
    names = tuple("params" + jax.tree_util.keystr(paths[i]) for i in numbers + keyed)
    program = _Program(
        closed.jaxpr, jax.tree.structure(outputs), names, jax.tree.structure(examples)
    )
    return Parametrized(program, list(closed.consts), shared, by_type), outputs


def as_pytree(name: str, function: Any) -> Any:
    """A callable that can be a field of a module which is passed through `jit`."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}")
    return function if isinstance(function, eqx.Module) else jax.tree_util.Partial(function)
