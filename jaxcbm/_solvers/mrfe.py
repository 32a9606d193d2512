"""Algorithm III of Lötstedt and Mathias."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from .._core.arrays import length, put, take
from .._core.bound import Bound
from .._core.capacity import Capacity
from .._core.checks import require_count
from .._core.typing import Count, PerCell, Scalar, Vectors
from .._kernels.xla.table import CPU_BLOCK
from .._mechanics.system import System
from .bounds import Adaptive, rings, stability_limit
from .fast_set import FastSet, FastVectors, no_substeps, select_rows
from .solver import Limits, SolverTraits, Step, StepSize, Substeps, Work

FineLevel = Bool[Array, "d rows"]  # the coordinates that take sub-steps


class MRFE(Adaptive):
    """Multirate forward Euler. It does not conserve the centre of gravity.

    Args:
        tol: the error of one step, in diameters. Coordinates that would exceed it take sub-steps.
            Default: 0.005.
        m: the number of sub-steps in a step. Default: 14.
    """

    m: int = eqx.field(static=True, default=14)

    def __check_init__(self) -> None:
        require_count("m", self.m)

    def traits(self) -> SolverTraits:
        return SolverTraits(record=_no_fine_level, substeps=self.m, fast_slots=_fast_slots)

    def step(self, system: System, x: Vectors, state: None, limits: Limits) -> Step:
        velocity = system.velocity(x)
        acceleration, *discs = system.acceleration_and_discs(x, velocity)
        size = self._accurate_size(system, velocity, acceleration, self.m)
        size = limits.fit(size.at_most(stability_limit(system, *discs), Bound.STABILITY))
        # The margin keeps the coordinate that set the step off the fine level where m = 1.
        fast = jnp.abs(acceleration) * size.dt**2 > 2 * self.tol * system.diameter * (1 + 1e-6)
        equations = system.domain.sum(fast)
        blank = no_substeps(x, self.m, limits.capacity)

        def partition() -> tuple[Substeps, FineLevel, Count, Count]:
            members = system.with_neighbors(x, fast.any(0))
            rows, needed = select_rows(system, members, limits.capacity)
            plan = blank._replace(rows=rows, sizes=jnp.full(self.m, size.dt / self.m))
            fine = take(fast, rows) & (rows < x.shape[-1])[None]
            return plan, fine, needed, system.domain.sum(members & system.free)

        def no_partition() -> tuple[Substeps, FineLevel, Count, Count]:
            return blank, _no_fine_level(x, limits.capacity), jnp.int32(0), jnp.int32(0)

        plan, fine, needed, members = lax.cond(equations > 0, partition, no_partition)
        free = jnp.maximum(system.domain.sum(system.free), 1)
        share = members.astype(x.dtype) / free.astype(x.dtype)
        work = Work(
            force=1 + (self.m + 1) * share,
            jacobian=1,
            fine=equations,
            substeps=jnp.where(equations > 0, self.m, 0),
            ringing=rings(system, velocity, acceleration, size),
        )
        return _move(system, x, velocity, size, plan, fine)._replace(work=work, fast=needed)

    def replay(self, system: System, x: Vectors, state: None, limits: Limits, taken: Step) -> Step:
        assert taken.substeps is not None
        return _move(system, x, system.velocity(x), taken.size, taken.substeps, taken.record)


def _move(
    system: System, x: Vectors, velocity: Vectors, size: StepSize, plan: Substeps, fine: FineLevel
) -> Step:
    slow_end = x + size.dt * velocity
    still = jnp.zeros_like(x[0])

    def two_levels() -> tuple[Vectors, Array, PerCell]:
        cells = FastSet(system, plan.rows, x, velocity)

        @jax.checkpoint
        def substep(
            carry: tuple[FastVectors, FastVectors], dt: Scalar
        ) -> tuple[tuple[FastVectors, FastVectors], FastVectors]:
            y, speed = carry
            move = jnp.where(fine, dt * speed, 0)
            return (y + move, cells.velocity(y + move)), move

        (y, last), moves = lax.scan(substep, (cells.start, cells.first_velocity), plan.sizes)
        # The slow level uses the force after the sub-steps.
        y += jnp.where(fine, 0, size.dt * last)
        farthest = length(jnp.cumsum(moves, 0).swapaxes(0, 1)).max(0)
        return put(slow_end, plan.rows, y), moves, put(still, plan.rows, farthest)

    def one_level() -> tuple[Vectors, Array, PerCell]:
        return slow_end, jnp.zeros_like(plan.moves), still

    end, moves, displacement = lax.cond(plan.sizes[0] > 0, two_levels, one_level)
    substeps = plan._replace(moves=moves)
    return Step(end, size, record=fine, displacement=displacement, substeps=substeps)


def _no_fine_level(x: Vectors, capacity: Capacity) -> FineLevel:
    return jnp.zeros((len(x), capacity.fast), bool)


def _fast_slots(cells: int, devices: int, can_grow: bool) -> int:
    return 1024 if can_grow else max(CPU_BLOCK, cells // 4)
