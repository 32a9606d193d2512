"""Checks of user input that also work on values being differentiated or traced."""

import contextlib
import contextvars
import difflib
import functools
import inspect
import numbers
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import overload

import jax
import numpy as np
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from .errors import SimulationWarning

LARGEST_COUNT = 2**31 - 1  # compiled code counts in 32 bits
_resuming = contextvars.ContextVar("resuming", default=False)


class Deferred:
    """A parameter that is worked out during a run, so that no check before it knows its value."""


def is_traced(tree: PyTree) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_staging() -> bool:
    """Whether operations are being recorded (jit, scan) instead of run."""
    return is_traced(jax.device_put(np.False_))


def concrete(value: object) -> np.ndarray | None:
    """The value in NumPy, also under an eager `grad`; None under `jit` or `vmap`."""
    if is_traced(value):
        value = jax.lax.stop_gradient(value)
        if is_traced(value):
            return None
    return np.asarray(value)


def require(
    name: str,
    value: object,
    *,
    above: float | None = None,
    at_least: float | None = None,
    infinite: bool = False,
) -> None:
    """Raise unless `value`, a number or a table of numbers by type, is in range."""
    if value is None or isinstance(value, str | bytes | list | tuple | dict):
        raise TypeError(f"{name} must be a number, got {value!r}")
    for leaf in () if isinstance(value, Deferred) else jax.tree.leaves(value):
        number = concrete(leaf)
        if np.ndim(leaf) != 0 or (number is not None and number.dtype.kind not in "iuf"):
            raise TypeError(f"{name} must be a single number, got {leaf!r}")
        if number is None:
            continue
        if np.isnan(number) or (np.isinf(number) and not infinite):
            raise ValueError(f"{name} must be finite, got {number}")
        if above is not None and number <= above:
            raise ValueError(f"{name} must be greater than {above:g}, got {number}")
        if at_least is not None and number < at_least:
            bound = "not be negative" if at_least == 0 else f"be at least {at_least:g}"
            raise ValueError(f"{name} must {bound}, got {number}")


def require_count(
    name: str, value: object, at_least: int = 1, at_most: float = LARGEST_COUNT
) -> None:
    if not isinstance(value, numbers.Integral) or isinstance(value, bool):
        raise TypeError(f"{name} must be a whole number, got {value!r}")
    if int(value) < at_least:
        raise ValueError(f"{name} must be at least {at_least}, got {value}")
    if int(value) > at_most:
        raise ValueError(f"{name} must be at most {at_most:,}, got {value:,}")


def require_finite(name: str, values: object) -> None:
    array = concrete(values)
    if array is None:
        return
    if array.dtype.kind not in "iufb":
        raise TypeError(f"{name} must be numbers, got {array.dtype} values")
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        value = np.atleast_1d(array)[tuple(where)]
        cause = "NaN" if np.isnan(value) else "infinite"
        raise ValueError(f"{name} must be finite, but entry {where[0]} is {cause}")


@overload
def vector(values: None) -> None: ...


@overload
def vector(values: ArrayLike) -> Float[jax.Array | np.ndarray, " d"]: ...


def vector(values: ArrayLike | None) -> Float[jax.Array | np.ndarray, " d"] | None:
    """Numbers as one floating-point array, and None as None."""
    if values is None:
        return None
    return jax.numpy.asarray(values) * 1.0 if is_traced(values) else np.asarray(values, float)


def require_vector(name: str, values: ArrayLike, dimension: int) -> None:
    require_finite(name, values)
    if np.shape(values) != (dimension,):
        raise ValueError(
            f"{name} must have {dimension} components like the cells, got shape {np.shape(values)}"
        )


def require_choice(name: str, value: object, choices: Iterable[object]) -> None:
    choices = list(choices)
    if value not in choices:
        raise ValueError(f"unknown {name} {value!r}. {suggestion(value, choices)}")


def suggestion(word: object, choices: Iterable[object]) -> str:
    names = {str(choice).lower(): choice for choice in choices}
    close = difflib.get_close_matches(str(word).lower(), names, 1)
    if close:
        return f"Did you mean {names[close[0]]!r}?"
    return f"Choose from: {', '.join(map(str, names.values()))}."


@contextlib.contextmanager
def resuming() -> Iterator[None]:
    token = _resuming.set(True)
    try:
        yield
    finally:
        _resuming.reset(token)


def refuse_unless_stored(message: str) -> None:
    """For a mistake that an earlier release let through: a run that it stored must still go on."""
    if not _resuming.get():
        raise ValueError(message)
    warn(f"{message}. This stored run goes on as it began")


def warn(message: str) -> None:
    """Warn at the first frame outside the package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_code.co_filename.startswith(str(Path(__file__).parents[1])):
        frame = frame.f_back
        level += 1
    warnings.warn(message, SimulationWarning, stacklevel=level)


@functools.cache
def warn_once(message: str) -> None:
    """For what holds of the machine or the model, and so would be said again for every run."""
    warn(message)


def flag_arguments(function: Callable[..., object]) -> list[str]:
    """The names of the arguments that are declared as flags."""
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.annotation in (bool, bool | None)]


def require_flags(function: Callable[..., object], arguments: Mapping[str, object]) -> None:
    """Python would take any text for True, even "False"."""
    for name in flag_arguments(function):
        given = arguments.get(name)
        known = None if given is None else concrete(given)
        if known is not None and (known.ndim or known.item() not in (False, True)):
            refuse_unless_stored(f"{name} must be True or False, got {given!r}")
