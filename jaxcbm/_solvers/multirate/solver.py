"""The default solver: multirate over whole cells."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._core.arrays import already_known, max_norm, put, take
from ..._core.bound import Bound
from ..._core.typing import Count, Flag, Mask, Scalar, Slots, Vectors
from ..._mechanics.system import System
from ..bounds import MAX_MOVE, Adaptive
from ..fast_set import FastSet, FastVectors, no_substeps, select_rows
from ..ladder import round_down
from ..solver import Limits, Reach, SolverTraits, Step, Substeps, Work
from .control import SUBSTEPS, choose_step, fast_slots
from .step_limits import MultirateState, StepLimits, state_after, step_limits

MARGIN = 0.02  # in diameters: pairs of fast cells so far out of range follow the sub-steps too
GROUP = 4  # of sub-steps that a GPU takes between two questions


class _Progress(NamedTuple):
    """Of the sub-steps."""

    taken: Count
    elapsed: Scalar
    next_size: Scalar
    position: FastVectors
    velocity: FastVectors
    sizes: Float[Array, " substeps"]
    moves: Float[Array, "substeps d rows"]
    done: Flag


class Multirate(Adaptive):
    """The default: a long Euler step for most cells, and sub-steps for those that need them.

    Steps and sub-steps are damped, so gradients are accurate. Both ends of a pair get the same
    impulse, so the centre of gravity stays.

    Args:
        tol: the estimated error of one step or sub-step, in diameters. Default: 0.005.
    """

    def traits(self) -> SolverTraits:
        return SolverTraits(
            stages=False,
            substeps=SUBSTEPS,
            fast_slots=fast_slots,
            reach=lambda system, x, state: Reach(x, MARGIN * system.diameter),
            newborn=lambda state: jax.tree.map(jnp.zeros_like, state),
            pair_numbers=7,
        )

    def init(self, x: Vectors) -> MultirateState:
        zeros = jnp.zeros_like(x[0])
        return MultirateState(jnp.zeros_like(x), zeros, zeros, zeros)

    def step(self, system: System, x: Vectors, state: MultirateState, limits: Limits) -> Step:
        domain = system.domain
        cells = step_limits(system, x, state, limits, self.tol)
        size, fast = choose_step(system, cells, limits)
        blank = no_substeps(x, SUBSTEPS, limits.capacity)

        def number(mask: Mask) -> Scalar:
            return domain.sum(mask).astype(x.dtype)

        zero = jnp.zeros((), x.dtype)
        jacobian = number(cells.exact) / jnp.maximum(number(system.present), 1)
        work = Work(zero + 1, jacobian, zero, zero, zero)

        def one_level() -> Step:
            end = x + size.dt * cells.velocity
            return Step(end, size, work=work, substeps=blank, fast=jnp.int32(0))

        def two_levels() -> Step:
            rows, needed = select_rows(system, fast, limits.capacity)
            fast_set = FastSet(system, rows, x, cells.velocity, MARGIN, with_stiffness=True)
            long = size.at_most(_held_pairs_limit(fast_set, rows, cells), Bound.STABILITY)
            done = self._substeps(fast_set, long.dt, cells, blank)
            # If the sub-steps stopped early, the long step ends where they did.
            long = long.at_most(done.elapsed, Bound.ACCURACY)
            members = number(fast & system.free)
            taken = done.taken.astype(x.dtype)
            force = 1 + taken * (members / number(system.free))
            return Step(
                put(x + long.dt * cells.velocity, rows, done.position),
                long,
                work=work._replace(force=force, fine=len(x) * members, substeps=taken),
                substeps=Substeps(rows, done.sizes, done.moves),
                fast=needed,
            )

        step = lax.cond(domain.any(fast), two_levels, one_level)
        return step._replace(state=state_after(system, cells, step.position - x, step.size.dt))

    def _substeps(self, fast: FastSet, dt: Scalar, cells: StepLimits, blank: Substeps) -> _Progress:
        """Up to `dt`, or less if the sub-steps run out or a cell has moved too far."""
        domain = fast.system.domain
        diameter = fast.system.diameter

        def substep(now: _Progress) -> _Progress:
            left = dt - now.elapsed
            last = left <= now.next_size
            h = jnp.minimum(left, now.next_size)
            y = now.position + h * now.velocity
            done = last | (now.taken + 1 == SUBSTEPS)
            done |= ~(domain.max(max_norm(y - fast.start)) < MAX_MOVE * diameter)
            # After the last sub-step nothing reads the velocity, or the size that follows from it.
            velocity = domain.kernels.apart(~done, lambda: fast.velocity(y))
            # The change of velocity measures the error of the sub-step just taken.
            acceleration = domain.max(max_norm(velocity - now.velocity)) / h
            accurate = round_down(jnp.sqrt(2 * self.tol * diameter / acceleration), cells.unit)
            return _Progress(
                taken=now.taken + 1,
                elapsed=jnp.where(last, dt, now.elapsed + h),
                next_size=jnp.minimum(accurate, jnp.minimum(2 * h, cells.stable)),
                position=y,
                velocity=velocity,
                sizes=now.sizes.at[now.taken].set(h),
                moves=now.moves.at[now.taken].set(h * now.velocity),
                done=done,
            )

        start = _Progress(
            taken=jnp.int32(0),
            elapsed=jnp.zeros_like(dt),
            next_size=cells.short.dt,
            position=fast.start,
            velocity=fast.first_velocity,
            sizes=blank.sizes,
            moves=blank.moves,
            done=jnp.array(False),
        )
        return domain.kernels.repeat(lambda now: ~now.done, substep, start, GROUP)

    def replay(
        self, system: System, x: Vectors, state: MultirateState, limits: Limits, taken: Step
    ) -> Step:
        """The forces and moves are known from the step itself, so only derivatives are computed."""
        path = taken.substeps
        assert path is not None
        velocity = system.velocity_under(already_known(system.force(x), taken.state.force))
        slow_end = x + taken.size.dt * velocity

        @jax.checkpoint
        def two_levels(
            system: System, x: Vectors, velocity: Vectors, end: Vectors
        ) -> tuple[Vectors, Array]:
            fast = FastSet(system, path.rows, x, velocity, MARGIN)

            @jax.checkpoint
            def substep(
                y: FastVectors, known: tuple[Scalar, FastVectors]
            ) -> tuple[FastVectors, FastVectors]:
                h, known_move = known
                move = lax.cond(h > 0, lambda: fast.move(y, *known), lambda: jnp.zeros_like(y))
                return y + already_known(move, known_move), move

            first = path.sizes[0] * fast.first_velocity
            y, moves = lax.scan(substep, fast.start + first, (path.sizes[1:], path.moves[1:]))
            return put(end, path.rows, y), jnp.concatenate([first[None], moves])

        def one_level(
            system: System, x: Vectors, velocity: Vectors, end: Vectors
        ) -> tuple[Vectors, Array]:
            return end, jnp.zeros_like(path.moves)

        operands = (system, x, velocity, slow_end)
        end, moves = lax.cond(path.sizes[0] > 0, two_levels, one_level, *operands)
        return Step(end, taken.size, substeps=path._replace(moves=moves))


def _held_pairs_limit(fast: FastSet, rows: Slots, cells: StepLimits) -> Scalar:
    """A fast cell's pairs with slow ones take the long step, so they must be stable at its size."""
    exact, stiffness = take((cells.exact, cells.stiffness), rows)
    held = jnp.maximum(jnp.where(fast.system.free, stiffness, 0) - fast.stiffness, 0)
    stable = 2 / jnp.abs(held)
    # Only a new stiffness may shorten the step, since an old one may be a daughter's.
    stable = jnp.where(exact, stable, jnp.maximum(stable, cells.last))
    return jnp.maximum(round_down(fast.system.domain.min(stable), cells.unit), cells.short.dt)
