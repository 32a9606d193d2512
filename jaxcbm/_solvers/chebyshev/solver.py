"""The solver for long runs: how long its steps are, and where they end early."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._core.arrays import length
from ..._core.bound import Bound
from ..._core.capacity import Capacity
from ..._core.reductions import count
from ..._core.typing import Count, PerCell, Scalar, Vectors
from ..._mechanics.system import System
from ..bounds import Adaptive
from ..ladder import round_down
from ..solver import DEFAULT_TOL, Limits, SolverTraits, Step, StepSize, Work
from .derivative import repeat_stages
from .stages import SPANS, Plan, Stage, closing, closing_weight, drifted, entry, opening, pushed

STABLE = 3.6  # τ·λ, of the 4 that stability allows, since cells stiffen as they move
FIRST = 0.15  # dt·λ of the first step
RAMP = 0.25  # the longest step grows from there by this share of the time elapsed
# A cell's reach is how far it may go within a step. These are in diameters.
LONGEST_REACH = 0.35  # at the default tolerance
SHORTEST_REACH = 0.02
SPARE_REACH = 1.5  # the next reach over the farthest move of this step
REACH_DECAY = 0.9  # and the least share of this step's that it keeps
FIRST_MOVE = 0.7  # the share of the longest reach that an Euler step may take
WILD = 0.5  # in diameters: a last move that is longer shows an unstable step


class ChebyshevState(NamedTuple):
    """Both are 0 for a cell that has just divided."""

    reach: PerCell  # in diameters
    drawn: PerCell  # the weight with which the last step ended in this one's first random draw


class _Progress(NamedTuple):
    taken: Count
    stage: Stage  # the last one taken
    ahead: Stage  # the next one, whose forces are still to be evaluated
    excess: Scalar  # the greatest distance from the start there, as a share of the cell's reach


class Chebyshev(Adaptive):
    """For long runs, and runs with noise: long steps, with as many stages as stiffness needs.

    It keeps a tissue's statistics accurate, such as its radius and its contacts per cell, but not
    the paths of single cells. Ten times the stiffness costs about three times the work.

    Args:
        tol: a number without unit, whose root scales the steps and the default `window`. It does
            not bound the error of a step. To check a result, run again with a quarter of it.
    """

    def traits(self) -> SolverTraits:
        return SolverTraits(
            stages=False,
            record=_blank_plan,
            vectors=6,
            reach=self._reach,
            notices_divisions=True,
            long_steps=True,
        )

    def init(self, x: Vectors) -> ChebyshevState:
        return ChebyshevState(jnp.zeros_like(x[0]), jnp.zeros_like(x[0]))

    def step(self, system: System, x: Vectors, state: ChebyshevState, limits: Limits) -> Step:
        domain = system.domain
        noise = limits.noise
        reach = self._reach(state) * system.diameter
        force, stiffness = system.force_and_stiffness(x)
        velocity = system.velocity_under(force)
        size, plan = self._planned(system, x, velocity, stiffness, reach, limits)

        def looked_ahead(taken: Count, stage: Stage) -> _Progress:
            ahead = drifted(stage, taken, plan, noise)
            share = jnp.where(system.present, length(ahead.position - x) / reach, 0)
            return _Progress(taken, stage, ahead, domain.max(share))

        def next_stage(now: _Progress) -> _Progress:
            stage = pushed(now.ahead, system.velocity(now.ahead.position), plan)
            return looked_ahead(now.taken + 1, stage)

        # The table holds every pair while all cells are within their reach. If one would not be,
        # the step ends at the stage before, so no pair is lost and no work is repeated.
        first = pushed(opening(x, plan, noise, state.drawn), velocity, plan)
        done = lax.while_loop(
            lambda now: (now.taken < plan.planned) & (now.excess <= 1),
            next_stage,
            looked_ahead(jnp.int32(1), first),
        )
        plan = plan._replace(taken=done.taken)
        spanned = StepSize(plan.stage_time * entry(SPANS, done.taken, x), jnp.int32(Bound.MOVE))
        early = done.taken < plan.planned
        end = closing(done.stage, plan, noise)
        last_move = domain.max(jnp.where(system.present, length(done.stage.move), 0)) / 2
        return Step(
            end,
            StepSize(*(jnp.where(early, a, b) for a, b in zip(spanned, size, strict=True))),
            state=self._state_after(system, state, end - x, early, plan),
            work=Work(force=done.taken, jacobian=1, substeps=done.taken),
            converged=jnp.isnan(size.dt) | (last_move <= WILD * system.diameter),
            record=plan,
        )

    def replay(
        self, system: System, x: Vectors, state: ChebyshevState, limits: Limits, taken: Step
    ) -> Step:
        plan = taken.record
        first = opening(x, plan, limits.noise, lax.stop_gradient(state.drawn))
        last = repeat_stages(system, first, plan, limits.noise)
        return Step(closing(last, plan, limits.noise), taken.size)

    def _planned(
        self,
        system: System,
        x: Vectors,
        velocity: Vectors,
        stiffness: PerCell,
        reach: PerCell,
        limits: Limits,
    ) -> tuple[StepSize, Plan]:
        """The step, and the fewest stages that keep it stable."""
        domain = system.domain
        # Cells may run into each other or a wall after the first stage, and must stay stable.
        possible = stiffness
        if system.forces.external:
            possible += system.stiffness_of_walls_within(x, reach) - system.external_stiffness(x)
        highest = jnp.maximum(domain.max(possible), 2 * system.meeting_stiffness())
        speed = domain.max(jnp.where(system.present, length(velocity), 0))
        moving = 2 * FIRST_MOVE * self._longest_reach * system.diameter / speed
        longest_stage = round_down(jnp.minimum(STABLE / highest, moving), limits.unit)

        cells = jnp.maximum(domain.sum(system.free), 1).astype(x.dtype)
        typical = domain.sum(stiffness) / cells
        ramp = self._fineness * (FIRST / typical + RAMP * limits.elapsed)
        size = limits.cut(round_down(ramp, limits.unit))
        size = size.at_most(longest_stage * float(SPANS[-1]), Bound.STABILITY)
        stages = 1 + count(longest_stage * SPANS[:-1].astype(x.dtype) < size.dt)
        return size, Plan(size.dt / entry(SPANS, stages, x), stages, stages)

    def _state_after(
        self, system: System, state: ChebyshevState, move: Vectors, early: Scalar, plan: Plan
    ) -> ChebyshevState:
        """All cells get the same reach, since a push travels through a tissue within one step."""
        domain = system.domain
        farthest = domain.max(jnp.where(system.present, length(move), 0)) / system.diameter
        before = domain.max(jnp.where(system.present, state.reach, 0))
        reach = jnp.maximum(SPARE_REACH * farthest, jnp.where(early, 2, REACH_DECAY) * before)
        reach = jnp.minimum(jnp.maximum(reach, SHORTEST_REACH), self._longest_reach)
        return ChebyshevState(
            jnp.full_like(state.reach, reach), jnp.where(system.free, closing_weight(plan), 0)
        )

    def _reach(self, state: ChebyshevState) -> PerCell:
        return jnp.where(state.reach > 0, state.reach, self._longest_reach)

    @property
    def _fineness(self) -> Scalar:
        return jnp.sqrt(self.tol / DEFAULT_TOL)

    @property
    def _longest_reach(self) -> Scalar:
        """It shrinks as a step's noise does, which is by the root of the step."""
        return LONGEST_REACH * jnp.sqrt(jnp.minimum(self._fineness, 1))


def _blank_plan(x: Vectors, capacity: Capacity) -> Plan:
    return Plan(jnp.zeros((), x.dtype), jnp.int32(0), jnp.int32(0))
