"""Runs a function on every device of a split run, and moves its data to and from the host.

On the host every per-device value has a first axis over devices, also if there is only one.
"""

import functools
import os
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from .._core.checks import is_traced
from .._core.devices.domain import AXIS, Domain
from .._kernels.choice import kernels_for
from .collective_order import in_order
from .problem import Problem

T = TypeVar("T")


def default_device() -> jax.Device:
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def single_domain() -> Domain:
    """For a run that is not split, on the device that JAX would choose."""
    return Domain(kernels_for(default_device()).kernels)


def mesh_of(devices: Sequence[jax.Device] | None) -> Mesh:
    return Mesh(np.array(devices), (AXIS,))


def on_each_device(function: Callable[..., T]) -> Callable[..., T]:
    """For `function(problem, shared, own)`: each device has its `own` and gives its own result."""

    @functools.wraps(function)
    def spread(problem: Problem, shared: PyTree, own: PyTree) -> T:
        if problem.domain.devices is None:
            return function(problem, shared, own)
        on_cpu = problem.domain.kernels.on_host

        def local(problem: Problem, shared: PyTree, own: PyTree) -> T:
            arguments = (problem, shared, jax.tree.map(lambda a: a[0], own))
            result = in_order(function, *arguments) if on_cpu else function(*arguments)
            return jax.tree.map(lambda a: jnp.asarray(a)[None], result)

        everywhere = PartitionSpec()
        each = PartitionSpec(AXIS)
        return jax.shard_map(
            local,
            mesh=mesh_of(problem.domain.devices),
            in_specs=(everywhere, everywhere, each),
            out_specs=each,
            check_vma=False,
        )(problem, shared, own)

    return spread


def place(domain: Domain, tree: T) -> T:
    if not domain.split:
        tree = jax.tree.map(lambda a: a[0], tree)
        return tree if is_traced(tree) else jax.device_put(tree)
    sharding = NamedSharding(mesh_of(domain.devices), PartitionSpec(AXIS))

    def send(a: Array) -> Array:
        if is_traced(a):
            return a
        return jax.make_array_from_callback(a.shape, sharding, np.asarray(a).__getitem__, a.dtype)

    return jax.tree.map(send, tree)


def fetch(domain: Domain, tree: T, copy: bool = True) -> T:
    """With a `copy` the device may reuse its buffers. Every process must call this together."""
    if not domain.split:
        # All transfers start at once, so that the host waits once and not for each array.
        return jax.tree.map(lambda a: np.array(a, copy=copy)[None], jax.device_get(tree))
    return jax.tree.map(_collect, tree)


def agreed(domain: Domain, tree: T) -> T:
    """Values that all devices hold alike, without communication."""
    if not domain.split:
        return jax.tree.map(np.array, jax.device_get(tree))
    return jax.tree.map(lambda a: np.array(a.addressable_data(0))[0], tree)


def _collect(array: jax.Array) -> np.ndarray:
    if array.is_fully_addressable:
        return np.array(array)
    # In pieces, so that no device ever holds much more than its own share.
    shards = {shard.index[0].start: np.asarray(shard.data) for shard in array.addressable_shards}
    devices = array.sharding.mesh.devices.ravel()  # type: ignore[attr-defined]
    blank = np.zeros((1, *array.shape[1:]), array.dtype)
    pieces = [
        multihost_utils.broadcast_one_to_all(
            shards.get(k, blank), device.process_index == jax.process_index()
        )
        for k, device in enumerate(devices)
    ]
    return np.concatenate(pieces).astype(array.dtype)


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
