"""The compacted cells of a multirate step, on which a sub-step costs O(fast cells)."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.arrays import already_known, compact, take
from .._core.capacity import Capacity
from .._core.reductions import count
from .._mechanics.system import System


class FastSet:
    """The pairs among `rows` follow the sub-steps. All other forces keep their first value."""

    def __init__(
        self,
        system: System,
        rows: Array,
        x: Array,
        velocity: Array,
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

    def velocity(self, y: Array) -> Array:
        return self._held + self.system.velocity(y)

    def move(self, y: Array, h: Array, known: Array) -> Array:
        """A sub-step that has been taken before, for its derivative."""
        system = self.system
        force = already_known(system.force(y), (known / h - self._held) * system.drag[None])
        return h * (self._held + system.velocity_under(force))


def select_rows(system: System, members: Array, capacity: Capacity) -> tuple[Array, Array]:
    """The slots of the members, other devices' included, and how many the fullest device has."""
    members = system.graph.share(members)
    return compact(members, capacity.fast), system.domain.largest(count(members))


def empty_trace(x: Any, substeps: int, capacity: Capacity, xp: Any) -> dict[str, Array]:
    return {
        "rows": x.shape[-1] + xp.arange(capacity.fast, dtype=jnp.int32),
        "sizes": xp.zeros(substeps, x.dtype),
        "moves": xp.zeros((substeps, len(x), capacity.fast), x.dtype),
    }


def detour(trace: dict[str, Array], elapsed: Array, fraction: Array, like: Array) -> Array:
    """How far the sub-stepped cells are from the straight line between the ends of the step."""
    sizes = trace["sizes"]
    taken = jnp.clip((elapsed - (jnp.cumsum(sizes) - sizes)) / jnp.where(sizes > 0, sizes, 1), 0, 1)
    weights = jnp.where(sizes > 0, taken - fraction, 0)
    offsets = (weights[:, None, None] * trace["moves"]).sum(0)
    return jnp.zeros_like(like).at[:, trace["rows"]].set(offsets, mode="drop", unique_indices=True)
