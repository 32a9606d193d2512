"""Small array and pytree helpers. Per-cell arrays have the cell as their last axis."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .bits import WORD, kth_set_bit, pack, set_bits
from .checks import is_traced

T = TypeVar("T")
SORTABLE = 1024  # up to here a sort is about as fast as a prefix sum, and compiles much faster


def replace(module: T, **changes: Any) -> T:
    """A copy of a module with some fields changed, without running its checks again."""
    values = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}  # type: ignore[arg-type]
    return unchecked(type(module), **(values | changes))


def unchecked(cls: type[T], /, **values: Any) -> T:
    module = object.__new__(cls)
    for name, value in values.items():
        object.__setattr__(module, name, value)
    return module


def namespace(*trees: Any) -> Any:
    """NumPy where possible: every eager JAX operation compiles once per shape."""
    return jnp if is_traced(trees) else np


def cast(value: Any, dtype: Any) -> Any:
    return namespace(value).asarray(value, dtype)


def on_device(value: Any) -> Array:
    """A JAX array that stays concrete under `jit` if the value is."""
    if is_traced(value):
        return value
    with jax.ensure_compile_time_eval():
        return jax.device_put(value)


def is_float(value: Any) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def is_real(leaf: Any) -> bool:
    """Whether any leaf of a user's pytree is a floating-point number or array."""
    return isinstance(leaf, float) or (
        isinstance(leaf, np.ndarray | np.generic | Array) and is_float(leaf)
    )


def take(tree: T, index: Array) -> T:
    """Cells by index. An index past the end reads the last cell."""
    return jax.tree.map(lambda a: jnp.take(a, index, axis=-1, mode="clip"), tree)


def reorder(tree: T, order: Array) -> T:
    """As `take`, for all cells. After a gather of whole columns XLA would store the vectors
    transposed, and turn them back and forth in every step."""

    def one(a: Array) -> Array:
        rows = len(order) * arange(a.size // len(order))[:, None]
        return jnp.take(a.ravel(), rows + order[None], mode="clip").reshape(a.shape)

    return jax.tree.map(one, tree)


def put(tree: T, index: Array, values: T) -> T:
    """Write cells at distinct indices. An index past the end writes nothing."""
    return jax.tree.map(
        lambda a, v: a.at[..., index].set(v, mode="drop", unique_indices=True), tree, values
    )


def select(condition: Array, new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def arange(size: int) -> Array:
    return jnp.arange(size, dtype=jnp.int32)


def compact(mask: Array, size: int) -> Array:
    """Indices of the first `size` set entries, then distinct indices past the end."""
    n = mask.shape[0]
    if size <= n <= SORTABLE:
        return lax.sort(jnp.where(mask, 0, n) + arange(n), is_stable=False)[:size]
    if 4 * size <= n and n % WORD == 0:
        return _compact_few(mask, size)
    rank = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, size + arange(n))
    return put(n + arange(size), rank, arange(n))


def _compact_few(mask: Array, size: int) -> Array:
    """Word by word, which spares a prefix sum and a scatter over all entries."""
    words, k = pack(mask.reshape(-1, WORD)), arange(size)
    through = jnp.cumsum(set_bits(words), dtype=jnp.int32)
    ended = jnp.zeros(size, jnp.int32).at[through].add(1, mode="drop", indices_are_sorted=True)
    word = jnp.cumsum(ended, dtype=jnp.int32)
    bits, before = take((words, through - set_bits(words)), word)
    return jnp.where(k < through[-1], word * WORD + kth_set_bit(bits, k - before), len(mask) + k)


def ranks(mask: Array) -> Array:
    """For each set entry, how many come before it."""
    if len(mask) <= SORTABLE:
        return inverse(compact(mask, len(mask)), len(mask))
    return jnp.cumsum(mask, dtype=jnp.int32) - 1


def inverse(index: Array, size: int) -> Array:
    """For each of `size` cells its place in `index`, or len(index) if it has none."""
    return put(jnp.full(size, len(index), jnp.int32), index, arange(len(index)))


def squared_norm(vectors: Any) -> Array:
    """Over the first axis, unrolled so that it fuses with its neighbours."""
    total = vectors[0] * vectors[0]
    for component in list(vectors)[1:]:
        total = total + component * component
    return total


def length(vectors: Array) -> Array:
    """For decisions only: it has no derivative."""
    return jnp.sqrt(squared_norm(lax.stop_gradient(vectors)))


def max_of(rows: Array) -> Array:
    return functools.reduce(jnp.maximum, rows)


def max_norm(vectors: Array) -> Array:
    return max_of(jnp.abs(vectors))


def in_place_if(condition: Array, update: Callable[[T], T], value: T) -> T:
    """`lax.cond` copies what it passes through; a loop that runs at most once does not."""
    return lax.while_loop(
        lambda carry: carry[0],
        lambda carry: (jnp.array(False), update(carry[1])),
        (condition, value),
    )[1]


def if_only(condition: Array, update: Callable[[T], T], value: T) -> T:
    """As `in_place_if`, with a reverse derivative."""
    return lax.cond(condition, update, lambda same: same, value)


def kept_apart(condition: Array, function: Callable[[], T]) -> T:
    """The result, or zeros. XLA cannot fuse across a conditional, as it does across a barrier."""
    traced = jax.jit(function)  # so that it is traced once
    shapes = traced.eval_shape()
    return lax.cond(
        condition, traced, lambda: jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
    )


@jax.custom_jvp
def already_known(value: Array, known: Array) -> Array:
    """`value`, from an earlier evaluation. Only its derivative is computed again."""
    return known


already_known.defjvp(lambda primals, tangents: (primals[1], tangents[0]))
