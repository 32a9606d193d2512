"""A user's function as a pytree.

The function is traced once per call of `simulate`. What it closes over becomes leaves, so
gradients reach it, and compiled code is keyed by what it computes: a fresh lambda compiles
nothing, and a changed global is not missed.
"""

import dataclasses
from collections.abc import Callable, Iterator

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend import core
from jax.tree_util import PyTreeDef
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Float, PyTree

from ..arrays import is_real
from ..gradients.dependence import Dependence, dependences, inner_programs, open_jaxpr
from ..population.by_type import Types, is_keyed, resolve
from ..typing import Parameter


@dataclasses.dataclass(frozen=True, repr=False)
class _Program:
    """A jaxpr that compares equal to any other which computes the same."""

    jaxpr: core.Jaxpr = dataclasses.field(compare=False)
    text: str  # with `embedded`, it stands in for the jaxpr in comparisons
    embedded: tuple[bytes, ...]
    outputs: PyTreeDef  # their structure
    names: tuple[str, ...]  # of the parameters, for messages
    arguments: PyTreeDef  # their structure


def _embedded_values(jaxpr: core.Jaxpr) -> Iterator[bytes]:
    """The constants that a jaxpr's text rounds or leaves out."""
    for variable in [*jaxpr.outvars, *(v for equation in jaxpr.eqns for v in equation.invars)]:
        if isinstance(variable, core.Literal):
            yield np.asarray(variable.val).tobytes()
    for equation in jaxpr.eqns:
        for inner in inner_programs(equation):
            for constant in getattr(inner, "consts", ()):
                yield np.asarray(constant).tobytes()
            yield from _embedded_values(open_jaxpr(inner))


class Parametrized(eqx.Module):
    """A traced `function(params, *arguments)` of one cell or pair, with its parameters."""

    program: _Program = eqx.field(static=True)
    constants: list[ArrayLike]
    shared: list[Parameter]
    by_type: list[Parameter]  # look-up tables, until `for_types` turns them into values

    def __call__(self, *arguments: PyTree) -> PyTree:
        return self._apply(self.by_type, arguments)

    def elementwise(self, r: Float[Array, "*pairs"]) -> Float[Array, "*pairs"]:
        return jnp.vectorize(lambda r, *values: self._apply(list(values), (r,)))(r, *self.by_type)

    def parameters(self) -> dict[str, Parameter]:
        """By the names that the user knows them by."""
        closure = {f"closure's value {k + 1}": value for k, value in enumerate(self.constants)}
        return closure | dict(zip(self.program.names, self.shared + self.by_type, strict=True))

    def dependences(self, arguments: list[Dependence], prefix: str = "") -> PyTree[Dependence]:
        """What each output depends on, given what each array among the arguments depends on."""
        names = [prefix + name for name in self.parameters()]
        inputs = [Dependence(frozenset({name})) for name in names] + arguments
        return jax.tree.unflatten(self.program.outputs, dependences(self.program.jaxpr, inputs))

    def _apply(self, by_type: list[Parameter], arguments: tuple[PyTree, ...]) -> PyTree:
        flat = jax.tree.leaves((self.shared, by_type, arguments))
        results = jax.core.eval_jaxpr(self.program.jaxpr, self.constants, *flat)
        return jax.tree.unflatten(self.program.outputs, results)


def bind_function(
    function: Callable[..., PyTree],
    params: PyTree,
    types: Types,
    dtype: DTypeLike,
    *examples: PyTree,
) -> tuple[Parametrized, PyTree[jax.ShapeDtypeStruct]]:
    """Traces `function(params, *examples)`; also returns the shapes of its outputs."""
    leaves, structure = jax.tree.flatten(params, is_keyed)
    keyed = [i for i, leaf in enumerate(leaves) if is_keyed(leaf)]
    numbers = [i for i, leaf in enumerate(leaves) if is_real(leaf)]
    shared, by_type = resolve(
        [[leaves[i] for i in part] for part in (numbers, keyed)], types, dtype
    )

    # A new closure each time, because JAX caches traces by the function's identity.
    def flat(
        shared: list[Parameter], by_type: list[Parameter], arguments: tuple[PyTree, ...]
    ) -> PyTree:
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
    jaxpr = closed.jaxpr
    returned, given = map(jax.tree.structure, (outputs, examples))
    program = _Program(jaxpr, str(jaxpr), tuple(_embedded_values(jaxpr)), returned, names, given)
    return Parametrized(program, list(closed.consts), shared, by_type), outputs


def as_pytree(name: str, function: object) -> Callable[..., PyTree]:
    """A callable that can be a field of a module which is passed through `jit`."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}")
    return function if isinstance(function, eqx.Module) else jax.tree_util.Partial(function)
