"""What the loop needs to know about devices: collectives, and copies of cells across a border."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .arrays import put, take
from .reductions import any_of, count, largest

T = TypeVar("T")
AXIS = "slabs"


class Domain(eqx.Module):
    """One device (`devices` is None), or a slab of space per device along `axis`."""

    devices: tuple[Any, ...] | None = eqx.field(static=True, default=None)
    axis: int = eqx.field(static=True, default=0)

    @property
    def split(self) -> bool:
        return self.devices is not None

    @property
    def size(self) -> int:
        return len(self.devices or (None,))

    def index(self) -> Array:
        return lax.axis_index(AXIS) if self.split else jnp.int32(0)

    def add(self, value: T) -> T:
        """The elementwise sum over devices."""
        return lax.psum(value, AXIS) if self.split else value

    def largest(self, value: Array) -> Array:
        """The elementwise maximum over devices, where NaN wins."""
        return jnp.max(self.gather(value), axis=0) if self.split else value

    def gather(self, value: Array) -> Array:
        """Every device's value, along a new first axis."""
        return lax.all_gather(value, AXIS) if self.split else value[None]

    def sum(self, values: Array) -> Array:
        return self.add(count(values.ravel()) if values.dtype == bool else jnp.sum(values))

    def max(self, values: Array) -> Array:
        return self.largest(largest(values.ravel()))

    def min(self, values: Array) -> Array:
        return -self.max(-values)

    def any(self, values: Array) -> Array:
        return self.gather(any_of(values)).any()

    def offsets(self, hops: int) -> tuple[int, ...]:
        """The devices that this one talks to, relative to itself."""
        return tuple(o for o in range(-hops, hops + 1) if 0 < abs(o) < self.size)


class Route(eqx.Module):
    """Copies the cells `send[k]` to the slots `receive[k]`, `offsets[k]` devices further on."""

    send: Array
    receive: Array
    offsets: tuple[int, ...] = eqx.field(static=True)
    devices: int = eqx.field(static=True)

    def __call__(self, tree: T) -> T:
        source = tree
        for k, offset in enumerate(self.offsets):
            tree = put(
                tree, self.receive[k], shift(take(source, self.send[k]), offset, self.devices)
            )
        return tree


def shift(tree: T, offset: int, devices: int) -> T:
    """Send values `offset` devices on. A device with no sender gets zeros."""
    pairs = [(i, i + offset) for i in range(devices) if 0 <= i + offset < devices]
    return jax.tree.map(lambda a: lax.ppermute(a, AXIS, pairs), tree)
