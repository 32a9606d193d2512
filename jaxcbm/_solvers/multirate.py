"""The default solver: multirate over whole cells."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._core.arrays import max_norm, put, take
from .._core.capacity import Capacity
from .._core.reductions import count, smallest
from .._mechanics.system import System
from .fast_set import FastSet, empty_trace, select_rows
from .protocol import DEFAULT_TOL, MAX_MOVE, Adaptive, Bound, Limit, PerCell, Size, Step, Work

SUBSTEPS = 16
DAMPED = 1.8  # dt·|λ| up to here shrinks every mode, and with it the error of a gradient
STIFFNESS_STEPS, STIFFNESS_MOVE = 4, 0.1  # it is renewed after so many steps, or a move so long
PAIR_WEIGHT = 2  # a held pair errs at both ends, and stiffens as its cells close in
CALM = 1.1  # how much longer than the last step accuracy must allow, to do without A·F
FIRST, RAMP = 0.15, 0.25  # dt·|λ| of the first step, and the growth from there, per time elapsed
SPARE, SPARE_SHARE = 2, 50  # cells within this factor are fast too, if one in so many at most
RUNGS = 8  # step sizes per doubling: see `_round_down`
RATIOS = 2 ** (np.arange(19) / 4)  # the candidates for the long step, over the short one
FAST_SHARE, FAST_MINIMUM = 1 / 8, 64  # the largest fast set
SET_UP_COST, SUBSTEP_COST = 0.2, 0.3  # of a fast set, and of a sub-step of all cells, in steps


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

    Every step and sub-step has a local error of at most `tol` diameters and is damped, so gradients
    are accurate. Both ends of a pair always get the same impulse, so the centre of gravity stays.
    """

    _margin = 0.02

    def _empty_memory(self, x: Any) -> PerCell:
        return {
            "force": jnp.zeros_like(x),
            "dt": jnp.zeros_like(x[0]),
            "stiffness": jnp.zeros_like(x[0]),
            "wear": jnp.zeros_like(x[0]),
        }

    def _empty_trace(self, x: Any, capacity: Capacity, xp: Any) -> dict[str, Array]:
        return empty_trace(x, SUBSTEPS, capacity, xp)

    def _step(
        self, system: System, x: Array, memory: PerCell, limit: Limit, capacity: Capacity
    ) -> Step:
        domain, diameter, last = system.domain, system.diameter, memory["dt"]
        fresh = domain.any(system.present & (last == 0))
        # Stiffness changes slowly, and costs more than the force itself.
        worn = domain.max(memory["wear"])
        renewed = fresh | (worn >= 1)
        force, stiffness = lax.cond(
            renewed,
            lambda: system.force_and_stiffness(x),
            lambda: (system.force(x), memory["stiffness"]),
        )
        velocity = system.velocity_under(force)

        def from_product() -> Array:
            change, largest_pair = system.force_change(x, velocity)
            return jnp.maximum(change, PAIR_WEIGHT * largest_pair)

        # The change of force over the last step gives A·F for free, but not pair by pair. That is
        # enough while no cell needs sub-steps for accuracy, and no event came between.
        recent = max_norm(force - memory["force"]) / jnp.where(last > 0, last, jnp.inf)
        calm_step = domain.min(self._accurate_steps(system, recent))
        exact = fresh | (calm_step < CALM * domain.max(last))
        # A derivative moves even where the cells rest, so these two bounds shrink with tol as well.
        fineness = jnp.sqrt(jnp.minimum(self.tol / DEFAULT_TOL, 1))
        typical = domain.sum(stiffness) / jnp.maximum(domain.sum(system.free), 1).astype(x.dtype)
        ramp = fineness * (FIRST / typical + RAMP * memory["elapsed"])
        accurate = self._accurate_steps(system, lax.cond(exact, from_product, lambda: recent))
        bounds = jnp.stack(
            [accurate, DAMPED * fineness / stiffness, MAX_MOVE * diameter / max_norm(velocity)]
        )
        allowed, least = bounds.min(0), -system.domain.largest(-smallest(bounds))
        short = Size(_round_down(least.min()), jnp.argmin(least).astype(jnp.int32))
        longest = _round_down(jnp.minimum(ramp, jnp.where(exact, jnp.inf, calm_step)))
        size = _cheapest(
            system, allowed, short, lambda s: limit(s.at_most(longest, Bound.ACCURACY))
        )
        # While few cells are involved, it costs next to nothing to take in those near the limit.
        near = exact & (accurate < SPARE * size.dt)
        few = domain.sum(near) * SPARE_SHARE <= domain.sum(system.free)
        fast = (allowed < size.dt) | (near & few & domain.any(allowed < size.dt))
        fast = jnp.where(domain.sum(fast) <= _most_fast(system), fast, allowed < size.dt)
        trace = self._empty_trace(x, capacity, jnp)

        def one_level() -> Step:
            zero = jnp.zeros((), x.dtype)
            work = Work(zero + 1, exact.astype(x.dtype), zero, zero, zero)
            return Step(x + size.dt * velocity, size, work, trace, fast=jnp.int32(0))

        def two_levels() -> Step:
            rows, needed = select_rows(system, fast, capacity)
            cells = FastSet(system, rows, x, velocity, self._margin, with_stiffness=True)
            # The pairs that are held take the long step, so they must be stable at its size.
            held = jnp.where(cells.system.free, take(stiffness, rows), 0) - cells.stiffness
            stable = _round_down(2 / jnp.abs(jnp.maximum(system.domain.max(held), 0)))
            # Only a new stiffness may shorten the step, since an old one may be a daughter's.
            stable = jnp.where(renewed, stable, jnp.maximum(stable, domain.max(last)))
            long = size.at_most(jnp.maximum(stable, short.dt), Bound.STABILITY)
            longest = _round_down(least[Bound.STABILITY])
            done = self._substeps(cells, long.dt, short.dt, longest, trace)
            long = long.at_most(done.elapsed, Bound.ACCURACY)
            members, free = (
                system.domain.sum(m).astype(x.dtype) for m in (fast & system.free, system.free)
            )
            share, substeps = members / free, done.taken.astype(x.dtype)
            return Step(
                put(x + long.dt * velocity, rows, done.position),
                long,
                Work(
                    1 + substeps * share,
                    exact.astype(x.dtype),
                    0 * share,
                    len(x) * members,
                    substeps,
                ),
                {"rows": rows, "sizes": done.sizes, "moves": done.moves},
                fast=needed,
            )

        step = lax.cond(system.domain.any(fast), two_levels, one_level)
        wear = jnp.maximum(
            max_norm(step.position - x) / (STIFFNESS_MOVE * diameter), 1 / STIFFNESS_STEPS
        )
        wear = jnp.where(system.free, wear + jnp.where(renewed, 0, memory["wear"]), 0)
        dt = jnp.where(system.present, step.size.dt, 0)
        return step._replace(
            memory={"force": force, "dt": dt, "stiffness": stiffness, "wear": wear}
        )

    def _accurate_steps(self, system: System, change: Array) -> Array:
        # With the most mobile cell's drag, so that a heavy or fixed cell is fast with its partner.
        acceleration = change * system.domain.max(system.mobility)
        return jnp.sqrt(2 * self.tol * system.diameter / acceleration)

    def _substeps(
        self, cells: FastSet, dt: Array, first: Array, longest: Array, empty: dict[str, Array]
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
                jnp.minimum(_round_down(accurate), jnp.minimum(2 * h, longest)),
                y,
                velocity,
                now.sizes.at[now.taken].set(h),
                now.moves.at[now.taken].set(h * now.velocity),
                done,
            )

        start = _Substeps(
            jnp.int32(0),
            jnp.zeros_like(dt),
            first,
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
        velocity = system.velocity(x)
        slow_end = x + size.dt * velocity

        @jax.checkpoint
        def two_levels(
            system: System, x: Array, velocity: Array, end: Array
        ) -> tuple[Array, Array]:
            cells = FastSet(system, trace["rows"], x, velocity, self._margin)

            @jax.checkpoint
            def substep(y: Array, h: Array) -> tuple[Array, Array]:
                move = lax.cond(h > 0, lambda: h * cells.velocity(y), lambda: jnp.zeros_like(y))
                return y + move, move

            y, moves = lax.scan(substep, cells.start, trace["sizes"])
            return put(end, trace["rows"], y), moves

        def one_level(system: System, x: Array, velocity: Array, end: Array) -> tuple[Array, Array]:
            return end, jnp.zeros_like(trace["moves"])

        end, moves = lax.cond(
            trace["sizes"][0] > 0, two_levels, one_level, system, x, velocity, slow_end
        )
        return Step(end, size, trace=trace | {"moves": moves})


def _round_down(dt: Array) -> Array:
    """To a ladder of sizes. Nearby parameters then take the same steps, so the gradient is the
    derivative of what is computed, and rounding errors do not steer the steps."""
    # The offset keeps round numbers, which lattices produce, away from the rungs.
    return jnp.exp2((jnp.floor(jnp.log2(dt) * RUNGS - 0.137) + 0.137) / RUNGS)


def _most_fast(system: System) -> Array:
    return jnp.maximum(system.domain.sum(system.free) // round(1 / FAST_SHARE), FAST_MINIMUM)


def _cheapest(system: System, allowed: Array, short: Size, limit: Limit) -> Size:
    """The long step with the least work per unit of time."""
    sizes = jax.vmap(lambda dt: limit(Size(dt, short.bound)))(
        short.dt * RATIOS.astype(allowed.dtype)
    )
    fast = count(allowed[None] < sizes.dt[:, None])
    fast = system.domain.add(fast).astype(allowed.dtype)
    cells = jnp.maximum(system.domain.sum(system.free), 1).astype(allowed.dtype)
    substeps = 1 + jnp.minimum(sizes.dt / short.dt, SUBSTEPS)
    work = 1 + jnp.where(fast > 0, SET_UP_COST + SUBSTEP_COST * substeps * fast / cells, 0)
    fits = fast <= _most_fast(system).astype(allowed.dtype)
    best = jnp.argmin(jnp.where(fits, work / sizes.dt, jnp.inf))
    return Size(sizes.dt[best], sizes.bound[best])
