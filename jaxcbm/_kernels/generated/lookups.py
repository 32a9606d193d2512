"""JAX's primitives that index an array by a value of the pair, such as its types or distance."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import lax

from . import arithmetic
from .statements import Statements, Unwritable, Written


class Indexable(NamedTuple):
    shape: tuple[int, ...]
    read: Callable[[Written], Written]  # the elements at flat int32 indices, which are in bounds


def by_comparisons(text: Statements, array: Written) -> Indexable:
    """For an array that is the pair's own, and so lies in no memory."""

    def read(index: Written) -> Written:
        spread = (np.broadcast_to(n, index.numbers.shape) for n in array.numbers.ravel())
        return arithmetic.select(text, index, *map(array.moved, spread))

    return Indexable(array.numbers.shape, read)


def _window(
    text: Statements, shape: tuple[int, ...], starts: dict[int, Written], sizes: Sequence[int]
) -> tuple[Written, Written]:
    """The flat indices of a window, which is moved into the array, and whether it lay there."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    offsets = np.tensordot(strides, np.indices(sizes), 1)
    first = text.constant(0, np.int32)
    inside = text.constant(True, bool)
    for axis, start in starts.items():
        low, high = (text.constant(end, start.dtype) for end in (0, shape[axis] - sizes[axis]))
        moved = arithmetic.clamp(text, low, start, high)
        inside = text.each(bool, "{0} & {1}", inside, text.compared(moved, "==", start))
        step = arithmetic.convert(text, moved, np.int32)
        first = text.each(np.int32, f"{{0}} + {{1}} * {strides[axis]}", first, step)
    return text.each(np.int32, "{0} + {1}", first, text.constant(offsets, np.int32)), inside


def dynamic_slice(
    text: Statements, array: Indexable, *starts: Written, slice_sizes: Sequence[int]
) -> Written:
    return array.read(_window(text, array.shape, dict(enumerate(starts)), slice_sizes)[0])


def gather(
    text: Statements,
    array: Indexable,
    indices: Written,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Sequence[int],
    mode: lax.GatherScatterMode,
    fill_value: Any,
    **_: Any,
) -> Written:
    if dimension_numbers.operand_batching_dims or not indices.numbers.size:
        raise Unwritable("indexes an array within a `vmap`")
    windows = []
    for row in indices.numbers.reshape(-1, indices.numbers.shape[-1]):
        starts = dict(zip(dimension_numbers.start_index_map, map(indices.moved, row), strict=True))
        index, inside = _window(text, array.shape, starts, slice_sizes)
        window = array.read(index)
        if mode == lax.GatherScatterMode.FILL_OR_DROP:
            window = text.chosen(inside, window, text.constant(fill_value, window.dtype))
        windows.append(window.numbers.squeeze(tuple(dimension_numbers.collapsed_slice_dims)))
    batch = indices.numbers.shape[:-1]
    numbers = np.reshape(windows, (*batch, *windows[0].shape))
    within = range(len(batch), numbers.ndim)
    return window.moved(np.moveaxis(numbers, within, dimension_numbers.offset_dims))


def _hits(text: Statements, array: Written, index: Written) -> Written:
    """For each element of the array, whether it is the one at this flat index."""
    return text.compared(index, "==", np.arange(array.numbers.size).reshape(array.numbers.shape))


def dynamic_update_slice(
    text: Statements, array: Written, update: Written, *starts: Written
) -> Written:
    index, _ = _window(text, array.numbers.shape, dict(enumerate(starts)), update.numbers.shape)
    for place, value in zip(index.numbers.ravel(), update.numbers.ravel(), strict=True):
        array = text.chosen(_hits(text, array, index.moved(place)), update.moved(value), array)
    return array


def scatter_add(
    text: Statements,
    array: Written,
    indices: Written,
    updates: Written,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    **_: Any,
) -> Written:
    """The reverse derivative of a look-up. Each update must be one number."""
    rows = indices.numbers.reshape(-1, indices.numbers.shape[-1])
    if dimension_numbers.operand_batching_dims or updates.numbers.size != len(rows):
        raise Unwritable("adds whole rows into an array")
    shape = array.numbers.shape
    axes = dimension_numbers.scatter_dims_to_operand_dims
    for row, value in zip(rows, updates.numbers.ravel(), strict=True):
        starts = dict(zip(axes, map(indices.moved, row), strict=True))
        index, inside = _window(text, shape, starts, (1,) * len(shape))
        hits = _hits(text, array, index)
        if mode != lax.GatherScatterMode.CLIP:
            hits = text.each(bool, "{0} & {1}", hits, inside)
        added = text.each(array.dtype, "{0} + {1}", array, updates.moved(value))
        array = text.chosen(hits, added, array)
    return array


READING = {"dynamic_slice": dynamic_slice, "gather": gather}  # their first operand is `Indexable`
RULES = {"dynamic_update_slice": dynamic_update_slice, "scatter-add": scatter_add}
