"""The default solver: multirate over whole cells."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.arrays import already_known, max_norm, put, take
from ..._core.capacity import Capacity
from ..._mechanics.system import System
from ..fast_set import FastSet, empty_trace, select_rows
from ..solver import MAX_MOVE, Adaptive, Bound, Limit, PerCell, Size, Step, Work
from .control import SUBSTEPS, choose_step
from .ladder import round_down
from .step_limits import Survey, empty_memory, remember, survey_cells


class _Substeps(NamedTuple):
    taken: Array
    elapsed: Array
    next_size: Array
    position: Array
    velocity: Array
    sizes: Array
    moves: Array
    done: Array


class Multirate(Adaptive):
    """The default: a long Euler step for most cells, and sub-steps for those that need them.

    Steps and sub-steps keep their estimated error below `tol` diameters and are damped, so
    gradients are accurate. Both ends of a pair get the same impulse, so the centre of gravity
    stays.
    """

    _margin = 0.02
    _notices_jumps = True

    def _empty_memory(self, x: Any) -> PerCell:
        return empty_memory(x)

    def _empty_trace(self, x: Any, capacity: Capacity, xp: Any) -> dict[str, Array]:
        return empty_trace(x, SUBSTEPS, capacity, xp)

    def _step(
        self, system: System, x: Array, memory: PerCell, limit: Limit, capacity: Capacity
    ) -> Step:
        survey = survey_cells(system, x, memory, self.tol)
        size, fast = choose_step(system, survey, limit)
        empty, zero = self._empty_trace(x, capacity, jnp), jnp.zeros((), x.dtype)
        exact, cells = (
            system.domain.sum(m).astype(x.dtype) for m in (survey.exact, system.present)
        )
        work = Work(zero + 1, exact / jnp.maximum(cells, 1), zero, zero, zero)

        def one_level() -> Step:
            return Step(x + size.dt * survey.velocity, size, work, empty, fast=jnp.int32(0))

        def two_levels() -> Step:
            rows, needed = select_rows(system, fast, capacity)
            cells = FastSet(system, rows, x, survey.velocity, self._margin, with_stiffness=True)
            long = size.at_most(_held_pairs_limit(cells, rows, survey), Bound.STABILITY)
            done = self._substeps(cells, long.dt, survey, empty)
            long = long.at_most(done.elapsed, Bound.ACCURACY)
            members, free = (
                system.domain.sum(m).astype(x.dtype) for m in (fast & system.free, system.free)
            )
            substeps = done.taken.astype(x.dtype)
            return Step(
                put(x + long.dt * survey.velocity, rows, done.position),
                long,
                work._replace(
                    force=1 + substeps * (members / free), fine=len(x) * members, substeps=substeps
                ),
                {"rows": rows, "sizes": done.sizes, "moves": done.moves},
                fast=needed,
            )

        step = lax.cond(system.domain.any(fast), two_levels, one_level)
        memory = remember(system, survey, step.position - x, step.size.dt)
        return step._replace(memory=memory)

    def _substeps(
        self, cells: FastSet, dt: Array, survey: Survey, empty: dict[str, Array]
    ) -> _Substeps:
        """Up to `dt`, or less if the sub-steps run out or a cell has moved too far."""
        domain, diameter = cells.system.domain, cells.system.diameter

        def substep(now: _Substeps) -> _Substeps:
            left = dt - now.elapsed
            last = left <= now.next_size
            h = jnp.minimum(left, now.next_size)
            y = now.position + h * now.velocity
            done = last | (now.taken + 1 == SUBSTEPS)
            done |= ~(domain.max(max_norm(y - cells.start)) < MAX_MOVE * diameter)
            velocity = lax.cond(done, lambda: now.velocity, lambda: cells.velocity(y))
            # The change of velocity measures the error of the sub-step just taken.
            acceleration = domain.max(max_norm(velocity - now.velocity)) / h
            accurate = jnp.sqrt(2 * self.tol * diameter / acceleration)
            return _Substeps(
                now.taken + 1,
                jnp.where(last, dt, now.elapsed + h),
                jnp.minimum(round_down(accurate, survey.unit), jnp.minimum(2 * h, survey.stable)),
                y,
                velocity,
                now.sizes.at[now.taken].set(h),
                now.moves.at[now.taken].set(h * now.velocity),
                done,
            )

        start = _Substeps(
            jnp.int32(0),
            jnp.zeros_like(dt),
            survey.short.dt,
            cells.start,
            cells.first_velocity,
            empty["sizes"],
            empty["moves"],
            jnp.array(False),
        )
        return lax.while_loop(lambda now: ~now.done, substep, start)

    def _replay(
        self, system: System, x: Array, memory: PerCell, size: Size, trace: dict[str, Array]
    ) -> Step:
        velocity = system.velocity_under(already_known(system.force(x), trace["force"]))
        slow_end = x + size.dt * velocity

        @jax.checkpoint
        def two_levels(
            system: System, x: Array, velocity: Array, end: Array
        ) -> tuple[Array, Array]:
            cells = FastSet(system, trace["rows"], x, velocity, self._margin)

            @jax.checkpoint
            def substep(y: Array, taken: tuple[Array, Array]) -> tuple[Array, Array]:
                move = lax.cond(
                    taken[0] > 0, lambda: cells.move(y, *taken), lambda: jnp.zeros_like(y)
                )
                return y + already_known(move, taken[1]), move

            first = trace["sizes"][0] * cells.first_velocity
            later = trace["sizes"][1:], trace["moves"][1:]
            y, moves = lax.scan(substep, cells.start + first, later)
            return put(end, trace["rows"], y), jnp.concatenate([first[None], moves])

        def one_level(system: System, x: Array, velocity: Array, end: Array) -> tuple[Array, Array]:
            return end, jnp.zeros_like(trace["moves"])

        end, moves = lax.cond(
            trace["sizes"][0] > 0, two_levels, one_level, system, x, velocity, slow_end
        )
        return Step(end, size, trace={"moves": moves})


def _held_pairs_limit(cells: FastSet, rows: Array, survey: Survey) -> Array:
    """A fast cell's pairs with slow ones take the long step, so they must be stable at its size."""
    free, (exact, stiffness) = cells.system.free, take((survey.exact, survey.stiffness), rows)
    stable = 2 / jnp.abs(jnp.maximum(jnp.where(free, stiffness, 0) - cells.stiffness, 0))
    stable = survey.stability.longest(stable)
    # Only a new stiffness may shorten the step, since an old one may be a daughter's.
    stable = jnp.where(exact, stable, jnp.maximum(stable, survey.stability.last))
    return jnp.maximum(round_down(cells.system.domain.min(stable), survey.unit), survey.short.dt)
