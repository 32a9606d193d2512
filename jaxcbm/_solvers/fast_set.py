"""The compacted cells of a multirate step, on which a sub-step costs O(fast cells)."""

from types import ModuleType

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._core.arrays import already_known, compact, take
from .._core.capacity import Capacity
from .._core.numerics.reductions import count
from .._core.typing import Count, Mask, Scalar, Slots, Vectors
from .._mechanics.system import System
from .solver import Substeps

FastVectors = Float[Array, "d rows"]


class FastSet:
    """The pairs among `rows` follow the sub-steps. All other forces keep their first value."""

    def __init__(
        self,
        system: System,
        rows: Slots,
        x: Vectors,
        velocity: Vectors,
        margin: float | None = None,
        with_stiffness: bool = False,
    ) -> None:
        self.start = take(x, rows)
        self.system = system.restrict(rows, self.start, margin)
        self.first_velocity = jnp.where(self.system.free[None], take(velocity, rows), 0)
        if with_stiffness:
            force, self.stiffness = self.system.force_and_stiffness(self.start)
        else:
            force = self.system.force(self.start)
        self._held = self.first_velocity - self.system.velocity_under(force)

    def velocity(self, y: FastVectors) -> FastVectors:
        return self._held + self.system.velocity(y)

    def move(self, y: FastVectors, h: Scalar, known: FastVectors) -> FastVectors:
        """A sub-step that has been taken before, for its derivative."""
        system = self.system
        force = already_known(system.force(y), (known / h - self._held) * system.drag[None])
        return h * (self._held + system.velocity_under(force))


def select_rows(system: System, members: Mask, capacity: Capacity) -> tuple[Slots, Count]:
    """The slots of the members, other devices' included, and how many the fullest device has."""
    members = system.graph.share(members)
    return compact(members, capacity.fast), system.domain.largest(count(members))


def no_substeps(x: Vectors, most: int, capacity: Capacity, xp: ModuleType = jnp) -> Substeps:
    return Substeps(
        rows=x.shape[-1] + xp.arange(capacity.fast, dtype=jnp.int32),
        sizes=xp.zeros(most, x.dtype),
        moves=xp.zeros((most, len(x), capacity.fast), x.dtype),
    )
