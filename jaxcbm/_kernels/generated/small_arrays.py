"""JAX's primitives on the small arrays in one pair's function: a vector, or a little network."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from . import arithmetic
from .statements import Statements, Unwritable, Written, require_size

REDUCTIONS = {"sum": "add", "prod": "mul", "max": "max", "min": "min", "and": "and", "or": "or"}


def _broadcast(
    text: Statements, x: Written, shape: tuple[int, ...], broadcast_dimensions: Any, **_: Any
) -> Written:
    require_size(math.prod(shape))
    aligned = np.ones(len(shape), int)
    aligned[list(broadcast_dimensions)] = x.numbers.shape
    return x.moved(np.broadcast_to(x.numbers.reshape(aligned), shape))


def _reshape(text: Statements, x: Written, new_sizes: Any, dimensions: Any, **_: Any) -> Written:
    ordered = x.numbers if dimensions is None else x.numbers.transpose(dimensions)
    return x.moved(ordered.reshape(new_sizes))


def _slice(
    text: Statements, x: Written, start_indices: Any, limit_indices: Any, strides: Any
) -> Written:
    steps = strides or (1,) * x.numbers.ndim
    return x.moved(x.numbers[tuple(map(slice, start_indices, limit_indices, steps))])


def _pad(text: Statements, x: Written, filler: Written, padding_config: Any) -> Written:
    numbers = x.numbers
    for axis, (low, high, interior) in enumerate(padding_config):
        # Where each element goes. Negative padding drops those that fall outside.
        length = numbers.shape[axis]
        places = low + (1 + interior) * np.arange(length)
        size = low + high + length + interior * max(length - 1, 0)
        kept = (places >= 0) & (places < size)
        rows = np.moveaxis(numbers, axis, 0)
        padded = np.full((size, *rows.shape[1:]), filler.numbers)
        padded[places[kept]] = rows[kept]
        numbers = np.moveaxis(padded, 0, axis)
    return x.moved(numbers)


def _reduce(operation: str, text: Statements, x: Written, axes: Any, **_: Any) -> Written:
    first = np.moveaxis(x.numbers, list(axes), range(len(axes)))
    if first.size == 0:
        raise Unwritable("reduces an empty array")
    parts = map(x.moved, first.reshape(-1, *first.shape[len(axes) :]))
    return functools.reduce(functools.partial(arithmetic.RULES[operation], text), parts)


def _cumulative_sum(text: Statements, x: Written, axis: int, reverse: bool) -> Written:
    way = slice(None, None, -1 if reverse else 1)
    sums = np.moveaxis(x.numbers, axis, 0)[way].copy()
    for k in range(1, len(sums)):
        sums[k] = arithmetic.RULES["add"](text, x.moved(sums[k - 1]), x.moved(sums[k])).numbers
    return x.moved(np.moveaxis(sums[way], 0, axis))


def _dot(
    text: Statements,
    left: Written,
    right: Written,
    dimension_numbers: Any,
    preferred_element_type: Any,
    **_: Any,
) -> Written:
    contracted, batched = dimension_numbers
    dtype = preferred_element_type or left.dtype

    def arranged(x: Written, side: int) -> np.ndarray:
        """With the contracted axes first, then those of the batch, then the rest."""
        named = [*contracted[side], *batched[side]]
        return np.moveaxis(arithmetic.convert(text, x, dtype).numbers, named, range(len(named)))

    a = arranged(left, 0)
    b = arranged(right, 1)
    common = len(contracted[0]) + len(batched[0])
    a, b = (
        np.expand_dims(a, tuple(range(a.ndim, a.ndim + b.ndim - common))),
        np.expand_dims(b, tuple(range(common, a.ndim))),
    )
    products = text.each(dtype, "{0} * {1}", Written(a, dtype), Written(b, dtype))
    return _reduce("add", text, products, range(len(contracted[0])))


def _joined(join: Any, axis: int, parts: tuple[Written, ...]) -> Written:
    return parts[0].moved(join([part.numbers for part in parts], axis))


RULES: dict[str, Callable[..., Written | list[Written]]] = {
    **{f"reduce_{name}": functools.partial(_reduce, op) for name, op in REDUCTIONS.items()},
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda text, *parts, dimension: _joined(np.concatenate, dimension, parts),
    "cumsum": _cumulative_sum,
    "dot_general": _dot,
    "pad": _pad,
    "reshape": _reshape,
    "rev": lambda text, x, dimensions: x.moved(np.flip(x.numbers, dimensions)),
    "slice": _slice,
    "split": lambda text, x, sizes, axis: [
        x.moved(part) for part in np.split(x.numbers, np.cumsum(sizes)[:-1], axis)
    ],
    "squeeze": lambda text, x, dimensions: x.moved(x.numbers.squeeze(tuple(dimensions))),
    "stack": lambda text, *parts, axis: _joined(np.stack, axis, parts),
    "transpose": lambda text, x, permutation: x.moved(x.numbers.transpose(permutation)),
    "unstack": lambda text, x, axis: list(map(x.moved, np.moveaxis(x.numbers, axis, 0))),
}
