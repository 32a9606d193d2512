"""Markers for values whose derivative would silently come out wrong."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero

from .checks import is_traced
from .errors import GradientError

T = TypeVar("T")


def when_differentiated(tree: T, action: Callable[[], None]) -> T:
    """The same values; `action` runs if a derivative with respect to any is asked for."""
    if not is_traced(tree):
        return tree

    @jax.custom_jvp
    def identity(value: Any) -> Any:
        return value

    def rule(primals: Any, tangents: Any) -> Any:
        if not isinstance(tangents[0], SymbolicZero):
            action()
        return primals[0], tangents[0]

    identity.defjvp(rule, symbolic_zeros=True)
    return jax.tree.map(lambda leaf: identity(leaf) if is_traced(leaf) else leaf, tree)


def no_derivative(tree: T, name: str, reason: str) -> T:
    def refuse() -> None:
        raise GradientError(f"cannot differentiate with respect to {name}: {reason}")

    return when_differentiated(tree, refuse)


@jax.custom_jvp
def unknown_derivative_if(condition: jax.Array, value: jax.Array) -> jax.Array:
    """Zero, with a derivative in `value` that is NaN if `condition` holds. For use under `jit`."""
    return jax.numpy.zeros((), value.dtype)


unknown_derivative_if.defjvps(
    None,
    lambda tangent, zero, condition, value: (
        tangent * jax.numpy.where(condition, jax.numpy.nan, zero)
    ).sum(),
)
