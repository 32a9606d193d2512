"""Small array and pytree helpers. Per-cell arrays have the cell as their last axis."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike
from jaxtyping import Bool, Float, Int, Integer, PyTree, Shaped

from .checks import is_traced
from .numerics.bits import WORD, kth_set_bit, pack, set_bits
from .typing import Count, Flag, Labels, Mask, Scalar, Slots

T = TypeVar("T")
SORTABLE = 1024  # up to here a sort is about as fast as a prefix sum, and compiles much faster


def replace(module: T, **changes: object) -> T:
    """A copy of a module with some fields changed, without running its checks again."""
    values = {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}  # type: ignore[arg-type]
    return unchecked(type(module), **(values | changes))


def unchecked(cls: type[T], /, **values: object) -> T:
    """A module with these fields, made without its `__init__` and its checks."""
    module = object.__new__(cls)
    for name, value in values.items():
        object.__setattr__(module, name, value)
    return module


def namespace(*trees: PyTree) -> ModuleType:
    """NumPy where possible: every eager JAX operation compiles once per shape."""
    return jnp if is_traced(trees) else np


def cast(value: object, dtype: DTypeLike) -> Shaped[Array, "..."]:
    """An array of `dtype`. Unless the value is traced, a NumPy array stands in for JAX's."""
    return namespace(value).asarray(value, dtype)


def on_device(value: Shaped[Array | np.ndarray, "*shape"]) -> Shaped[Array, "*shape"]:
    """A JAX array that stays concrete under `jit` if the value is."""
    if is_traced(value):
        return value  # type: ignore[return-value]
    with jax.ensure_compile_time_eval():
        return jax.device_put(value)


def is_float(value: Array | np.ndarray | np.generic | jax.ShapeDtypeStruct) -> bool:
    return jnp.issubdtype(value.dtype, jnp.floating)


def is_real(leaf: object) -> bool:
    """Whether a leaf of a user's pytree is a floating-point number or array."""
    return isinstance(leaf, float) or (
        isinstance(leaf, np.ndarray | np.generic | Array) and is_float(leaf)
    )


def take(tree: T, index: Int[Array, "..."]) -> T:
    """Cells by index. An index past the end reads the last cell."""
    return jax.tree.map(lambda a: jnp.take(a, index, axis=-1, mode="clip"), tree)


def lookup(values: Shaped[Array, " n"], index: Integer[Array, "*shape"]) -> Shaped[Array, "*shape"]:
    """A 1D gather with no bounds check and no fix-up of negative indices."""
    dimensions = lax.GatherDimensionNumbers((), (0,), (0,))
    return lax.gather(values, index[..., None], dimensions, (1,), mode="promise_in_bounds")


def entry_at(stack: T, index: Count) -> T:
    return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, keepdims=False), stack)


def reorder(tree: T, order: Labels) -> T:
    """As `take`, for all cells.

    It gathers single elements. After a gather of whole columns XLA would store the vectors
    transposed, and turn them back and forth in every step.
    """

    def one(a: Shaped[Array, "*rows slots"]) -> Shaped[Array, "*rows slots"]:
        rows = len(order) * arange(a.size // len(order))[:, None]
        return jnp.take(a.ravel(), rows + order[None], mode="clip").reshape(a.shape)

    return jax.tree.map(one, tree)


def put(tree: T, index: Slots, values: T) -> T:
    """Write cells at distinct indices. An index past the end writes nothing."""
    return jax.tree.map(
        lambda a, v: a.at[..., index].set(v, mode="drop", unique_indices=True), tree, values
    )


def select(condition: Bool[Array, "..."], new: T, old: T) -> T:
    def one(a: Array, b: Array) -> Array:
        # Most of a state is often unchanged, and would only cost time to trace and to copy.
        same = a is b and isinstance(a, Array) and not jnp.ndim(condition)
        return a if same else jnp.where(condition, a, b)

    return jax.tree.map(one, new, old)


def arange(size: int) -> Int[Array, " size"]:
    return jnp.arange(size, dtype=jnp.int32)


def compact(mask: Mask, size: int) -> Slots:
    """Indices of the first `size` set entries, then distinct indices past the end."""
    n = mask.shape[0]
    if size <= n <= SORTABLE:
        return lax.sort(jnp.where(mask, 0, n) + arange(n), is_stable=False)[:size]
    if 4 * size <= n and n % WORD == 0:
        return _compact_few(mask, size)
    rank = jnp.where(mask, jnp.cumsum(mask, dtype=jnp.int32) - 1, size + arange(n))
    return put(n + arange(size), rank, arange(n))


def _compact_few(mask: Mask, size: int) -> Slots:
    """Word by word, which spares a prefix sum and a scatter over all entries."""
    words = pack(mask.reshape(-1, WORD))
    k = arange(size)
    through = jnp.cumsum(set_bits(words), dtype=jnp.int32)
    # The k-th set entry is in the word that follows all words with at most k entries through them.
    ended = jnp.zeros(size, jnp.int32).at[through].add(1, mode="drop", indices_are_sorted=True)
    word = jnp.cumsum(ended, dtype=jnp.int32)
    bits, before = take((words, through - set_bits(words)), word)
    return jnp.where(k < through[-1], word * WORD + kth_set_bit(bits, k - before), len(mask) + k)


def ranks(mask: Mask) -> Labels:
    """For each set entry, how many come before it."""
    if len(mask) <= SORTABLE:
        return inverse(compact(mask, len(mask)), len(mask))
    return jnp.cumsum(mask, dtype=jnp.int32) - 1


def inverse(index: Slots, size: int) -> Labels:
    """For each of `size` cells its place in `index`, or len(index) if it has none."""
    return put(jnp.full(size, len(index), jnp.int32), index, arange(len(index)))


def dot(left: ArrayLike, right: ArrayLike, axes: int = 1) -> Array:
    """Over the last `axes` of one and the first of the other. With `@` a GPU may keep only three
    digits of each float32."""
    return jnp.tensordot(left, right, axes, precision=lax.Precision.HIGHEST)


def squared_norm(
    vectors: Float[Array, " d *cells"] | Sequence[Float[Array, "*cells"]],
) -> Float[Array, "*cells"]:
    """Over the first axis, unrolled so that it fuses with its neighbours."""
    total = vectors[0] * vectors[0]
    for component in list(vectors)[1:]:
        total = total + component * component
    return total


def length(vectors: Float[Array, " d *cells"]) -> Float[Array, "*cells"]:
    """For decisions only: it has no derivative."""
    return jnp.sqrt(squared_norm(lax.stop_gradient(vectors)))


def nearest_image(offset: Float[Array, "*pairs"], period: Scalar | None) -> Float[Array, "*pairs"]:
    """The shortest of the offsets that differ by whole periods."""
    return offset if period is None else offset - period * jnp.round(offset / period)


def max_of(rows: Float[Array, " d *cells"]) -> Float[Array, "*cells"]:
    return functools.reduce(jnp.maximum, rows)


def max_norm(vectors: Float[Array, " d *cells"]) -> Float[Array, "*cells"]:
    return max_of(jnp.abs(vectors))


def if_only(condition: Flag, update: Callable[[T], T], value: T) -> T:
    """The updated value if the condition holds. Unlike `Kernels.branch` it has all derivatives."""
    return lax.cond(condition, update, lambda same: same, value)


@jax.custom_jvp
def already_known(
    value: Float[Array, "*shape"], known: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """`value`, from an earlier evaluation. Only its derivative is computed again."""
    return known


already_known.defjvp(lambda primals, tangents: (primals[1], tangents[0]))


@jax.custom_jvp
def change_of(value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zeros that have the derivative of `value`. A run without derivatives never computes it."""
    return jnp.zeros_like(value)


change_of.defjvp(lambda primals, tangents: (jnp.zeros_like(primals[0]), tangents[0]))


@jax.custom_jvp
def with_change_of(
    value: Float[Array, "*shape"], other: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """`value`, with the derivative of `value + other`."""
    return value


with_change_of.defjvp(lambda primals, tangents: (primals[0], tangents[0] + tangents[1]))


def with_share_of(value: Float[Array, "*shape"], share: Float[Array, "..."]) -> Array:
    """`value`, whose logarithm gains the derivative of `share`."""
    return with_change_of(value, jax.lax.stop_gradient(value) * share)
