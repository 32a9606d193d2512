"""Markers for values whose derivative would silently come out wrong."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, PyTree

from ..checks import is_traced, warn
from ..errors import GradientError
from ..typing import Flag, Scalar

T = TypeVar("T")
POPULATION = 'For the slope of a count or size, give gradient="population" and use cells.weight'
SECANTS = (
    "For the slope of a statistic, take differences between runs with the parameter 10% to 25% "
    "higher and lower, on the same seeds"
)


class Doubt(NamedTuple):
    """Why a derivative is not the slope that the user is after."""

    message: str
    exploded: bool  # if so, it may be sound at other values; a missing effect is missing at all


_collector: contextvars.ContextVar[list[Doubt] | None] = contextvars.ContextVar(
    "doubts", default=None
)


def report(doubt: Doubt) -> None:
    collected = _collector.get()
    if collected is None:
        warn(doubt.message)
    else:
        collected.append(doubt)


@contextlib.contextmanager
def collecting_doubts() -> Iterator[list[Doubt]]:
    """For a caller that takes many derivatives, and will warn once itself."""
    collected: list[Doubt] = []
    token = _collector.set(collected)
    try:
        yield collected
    finally:
        _collector.reset(token)


def when_differentiated(tree: T, action: Callable[[], None]) -> T:
    """The same values; `action` runs if a derivative with respect to any is asked for."""
    if not is_traced(tree):
        return tree

    @jax.custom_jvp
    def identity(value: T) -> T:
        return value

    def rule(primals: tuple[T], tangents: tuple[T]) -> tuple[T, T]:
        if not isinstance(tangents[0], SymbolicZero):
            action()
        return primals[0], tangents[0]

    identity.defjvp(rule, symbolic_zeros=True)
    return jax.tree.map(lambda leaf: identity(leaf) if is_traced(leaf) else leaf, tree)


def is_differentiated(tree: PyTree) -> bool:
    """Whether a derivative in any of these numbers is being taken just now. One that is taken later
    of a program that `jit` or `scan` is recording does not count."""
    seen: list[None] = []
    when_differentiated(tree, lambda: seen.append(None))
    return bool(seen)


def no_derivative(tree: T, name: str, reason: str) -> T:
    """Makes a derivative in these numbers raise a `GradientError`.

    Args:
        tree: any numbers.
        name, reason: for the message, what they are and why they have no derivative.

    Returns:
        The same numbers, to be used in their place.
    """

    def refuse() -> None:
        raise GradientError(f"cannot differentiate with respect to {name}: {reason}")

    return when_differentiated(tree, refuse)


@jax.custom_jvp
def unknown_derivative_if(condition: Flag, value: Float[jax.Array, "..."]) -> Scalar:
    """Zero, with a derivative in `value` that is NaN if `condition` holds. For use under `jit`."""
    return jax.numpy.zeros((), value.dtype)


unknown_derivative_if.defjvps(
    None,
    lambda tangent, zero, condition, value: (
        tangent * jax.numpy.where(condition, jax.numpy.nan, zero)
    ).sum(),
)
