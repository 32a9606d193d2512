"""What the loop needs to know about devices: collectives, and copies of cells across a border."""

from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, Real, Shaped

from ..arrays import put, take
from ..numerics.reductions import any_of, count, largest
from ..typing import Count, Flag
from .kernels import Kernels

T = TypeVar("T")
AXIS = "slabs"


class Domain(eqx.Module):
    """One device (`devices` is None), or a slab of space per device along `axis`.

    `sum`, `max`, `min` and `any` reduce over all devices and give each the same result. Every
    device must make the same calls, so a branch that holds one must depend on such results only.
    They cover all slots, so mask those that hold no cell.
    """

    kernels: Kernels = eqx.field(static=True)
    devices: tuple[jax.Device, ...] | None = eqx.field(static=True, default=None)
    axis: int = eqx.field(static=True, default=0)

    @property
    def split(self) -> bool:
        return self.devices is not None

    @property
    def size(self) -> int:
        return len(self.devices or (None,))

    @property
    def batches(self) -> bool:
        """Whether runs under `vmap` share their kernels. Each then takes every branch that any of
        them takes, which only pays on a GPU."""
        return self.kernels.lockstep and not self.split

    def index(self) -> Count:
        return lax.axis_index(AXIS) if self.split else jnp.int32(0)

    def add(self, value: T) -> T:
        """The elementwise sum over devices."""
        return lax.psum(value, AXIS) if self.split else value

    def largest(self, value: Real[Array, "*shape"]) -> Real[Array, "*shape"]:
        """The elementwise maximum over devices, where NaN wins."""
        return jnp.max(self.gather(value), axis=0) if self.split else value

    def gather(self, value: Shaped[Array, "*shape"]) -> Shaped[Array, " devices *shape"]:
        """Every device's value, along a new first axis."""
        return lax.all_gather(value, AXIS) if self.split else value[None]

    def sum(self, values: Shaped[Array, "..."]) -> Real[Array, ""]:
        """The sum of all elements on all devices.

        Args:
            values: numbers or booleans of any shape, with 0 or False in slots that do not count.

        Returns:
            Shape (), in the unit of `values`. For booleans it is an int32 count of the true ones.
        """
        return self.add(count(values.ravel()) if values.dtype == bool else jnp.sum(values))

    def max(self, values: Real[Array, "..."]) -> Real[Array, ""]:
        """The largest element on any device, or NaN if there is one. It has no derivative.

        Args:
            values: numbers of any shape, with a neutral value such as -inf in slots that do not
                count.

        Returns:
            Shape (), in the unit and dtype of `values`.
        """
        return self.largest(largest(values.ravel()))

    def min(self, values: Real[Array, "..."]) -> Real[Array, ""]:
        """The smallest element on any device, or NaN if there is one. It has no derivative.

        Args:
            values: numbers of any shape, with a neutral value such as inf in slots that do not
                count.

        Returns:
            Shape (), in the unit and dtype of `values`.
        """
        return -self.max(-values)

    def any(self, values: Bool[Array, "... slots"]) -> Flag:
        """Whether any element on any device is true.

        Args:
            values: booleans with at least one axis, False in slots that do not count.

        Returns:
            A boolean of shape ().
        """
        return self.gather(any_of(values)).any()

    def offsets(self, hops: int) -> tuple[int, ...]:
        """The devices that this one talks to, relative to itself."""
        return tuple(o for o in range(-hops, hops + 1) if 0 < abs(o) < self.size)


class Route(eqx.Module):
    """Copies the cells `send[k]` to the slots `receive[k]`, `offsets[k]` devices further on.

    Both lists are padded with slots past the end, to which nothing is written.
    """

    send: Int[Array, "offsets halo"]
    receive: Int[Array, "offsets halo"]
    offsets: tuple[int, ...] = eqx.field(static=True)
    devices: int = eqx.field(static=True)

    def __call__(self, tree: T) -> T:
        # Every send reads the values from before any cell arrived.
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
