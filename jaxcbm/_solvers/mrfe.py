"""Algorithm III of Lötstedt and Mathias."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import length, put, take
from .._core.capacity import Capacity
from .._core.checks import require_count
from .._mechanics.system import System
from .fast_set import FastSet, empty_trace, select_rows
from .solver import Adaptive, Bound, Limit, PerCell, Size, Step, Work, rings, stability_limit


class MRFE(Adaptive):
    """Multirate forward Euler: coordinates whose error would exceed `tol` take `m` sub-steps.

    It does not conserve the centre of gravity.
    """

    m: int = eqx.field(static=True, default=14)

    _leaves_start = True

    def __check_init__(self) -> None:
        require_count("m", self.m)

    def _empty_trace(self, x: Any, capacity: Capacity, xp: Any) -> dict[str, Array]:
        fast = xp.zeros((len(x), capacity.fast), bool)
        return empty_trace(x, self.m, capacity, xp) | {"fast": fast}

    def _step(
        self, system: System, x: Array, memory: PerCell, limit: Limit, capacity: Capacity
    ) -> Step:
        velocity = system.velocity(x)
        acceleration, *discs = system.acceleration_and_discs(x, velocity)
        size = self._accurate_size(system, velocity, acceleration, self.m)
        size = limit(size.at_most(stability_limit(system, *discs), Bound.STABILITY))
        # The margin keeps the coordinate that set the step off the fine level where m = 1.
        fast = jnp.abs(acceleration) * size.dt**2 > 2 * self.tol * system.diameter * (1 + 1e-6)
        equations = system.domain.sum(fast)

        def partition() -> tuple[dict[str, Array], Array, Array]:
            members = system.with_neighbors(x, fast.any(0))
            rows, needed = select_rows(system, members, capacity)
            split = {
                "rows": rows,
                "fast": take(fast, rows) & (rows < x.shape[-1])[None],
                "sizes": jnp.full(self.m, size.dt / self.m),
            }
            return empty | split, needed, system.domain.sum(members & system.free)

        empty = self._empty_trace(x, capacity, jnp)
        zero = jnp.int32(0)
        trace, needed, members = lax.cond(equations > 0, partition, lambda: (empty, zero, zero))
        step = self._advance(system, x, velocity, size, trace)
        share = members.astype(x.dtype) / jnp.maximum(system.domain.sum(system.free), 1).astype(
            x.dtype
        )
        substeps = jnp.where(equations > 0, self.m, 0)
        work = Work(1 + (self.m + 1) * share, 1, fine=equations, substeps=substeps)
        work = work._replace(ringing=rings(system, velocity, acceleration, size))
        return step._replace(work=work, fast=needed)

    def _replay(
        self, system: System, x: Array, memory: PerCell, size: Size, trace: dict[str, Array]
    ) -> Step:
        return self._advance(system, x, system.velocity(x), size, trace)

    def _advance(
        self, system: System, x: Array, velocity: Array, size: Size, trace: dict[str, Array]
    ) -> Step:
        rows, fast = trace["rows"], trace["fast"]
        slow_end, still = x + size.dt * velocity, jnp.zeros_like(x[0])

        def two_levels() -> tuple[Array, Array, Array]:
            cells = FastSet(system, rows, x, velocity)

            @jax.checkpoint
            def substep(carry: tuple[Array, Array], dt: Array) -> tuple[Any, Array]:
                move = jnp.where(fast, dt * carry[1], 0)
                return (carry[0] + move, cells.velocity(carry[0] + move)), move

            (y, last), moves = lax.scan(
                substep, (cells.start, cells.first_velocity), trace["sizes"]
            )
            # The slow level uses the force after the sub-steps.
            y += jnp.where(fast, 0, size.dt * last)
            reach = length(jnp.cumsum(moves, 0).swapaxes(0, 1)).max(0)
            return put(slow_end, rows, y), moves, put(still, rows, reach)

        end, moves, excursion = lax.cond(
            trace["sizes"][0] > 0,
            two_levels,
            lambda: (slow_end, jnp.zeros_like(trace["moves"]), still),
        )
        return Step(end, size, trace=trace | {"moves": moves}, excursion=excursion)
