"""The sizes of the compiled loop's buffers."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

from .checks import require_count
from .typing import Count


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Capacity:
    """Buffer sizes, per device. An eager run finds its own; a size left at 0 is estimated.

    Args:
        cells: cells alive at once. Default: 0.
        neighbors: cells that the neighbour table lists for any one cell. Default: 0.
        batch: divisions or deaths applied together. Default: 0.
        fast: cells that a multirate solver sub-steps together. Default: 0.
        history: births and deaths in the whole run. Default: 0.
        steps: rows of `sol.steps` under `jit` or `vmap`. Default: 0.
        checkpoints: states kept for a reverse derivative, usually 32. As many again lie between two
            of them. Unless this is less, a small eager run keeps all its states. Default: 0.
        halo, hops: cells sent to another device, and how many devices away they may go. Default: 0.
    """

    cells: int = 0
    neighbors: int = 0
    batch: int = 0
    fast: int = 0
    history: int = 0
    steps: int = 0
    checkpoints: int = 0
    halo: int = 0
    hops: int = 0

    def __post_init__(self) -> None:
        for name, size in dataclasses.asdict(self).items():
            require_count(f"capacity.{name}", size, 0)


class Needs(NamedTuple):
    """The sizes that compiled code found it needs, of the buffers that can overflow."""

    cells: Count | int = 0
    neighbors: Count | int = 0
    batch: Count | int = 0
    fast: Count | int = 0
    history: Count | int = 0
    halo: Count | int = 0
    hops: Count | int = 0

    def packed(self) -> Int[Array, " buffers"]:
        return jnp.stack([jnp.int32(size) for size in self])
