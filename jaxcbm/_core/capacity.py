"""The sizes of the compiled loop's buffers."""

import dataclasses

import jax

from .checks import require_count


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, kw_only=True)
class Capacity:
    """Buffer sizes, per device. An eager run finds its own; a size left at 0 is estimated.

    Attributes:
        cells: cells alive at once.
        neighbors: cells within reach of any one cell.
        batch: divisions or deaths applied together.
        fast: cells that a multirate solver sub-steps together.
        history: births and deaths in the whole run.
        steps: rows of `sol.steps` under `jit` or `vmap`.
        checkpoints: states kept for a reverse derivative. As many again lie between two of them.
        halo, hops: cells sent to another device, and how many devices away they may go.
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


# The buffers that can overflow, in the order in which compiled code reports its needs.
GROWING = ("cells", "neighbors", "batch", "fast", "history", "halo", "hops")
