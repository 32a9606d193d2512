"""The solver for long runs: how long its steps are, and where they end early."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._core.arrays import length
from ..._core.bound import Bound
from ..._core.capacity import Capacity
from ..._core.numerics.reductions import count
from ..._core.typing import Count, Flag, PerCell, Scalar, Vectors
from ..._mechanics.system import System
from ..bounds import Adaptive
from ..ladder import round_down
from ..solver import DEFAULT_TOL, Limits, Reach, SolverTraits, Step, StepSize, Work
from .derivative import repeat_stages
from .reach import LARGEST, Forecast, forecast_after, reach_of
from .stages import SPANS, Plan, Stage, closing, closing_weight, drifted, entry, opening, pushed

STABLE = 3.6  # τ·λ, of the 4 that stability allows, since cells stiffen as they move
FIRST = 0.15  # dt·λ of the first step
RAMP = 0.25  # the longest step grows from there by this share of the time elapsed
FIRST_MOVE = 0.25  # in diameters: the longest move of a step of one stage
WILD = 0.5  # in diameters: a last move that is longer shows an unstable step


class ChebyshevState(NamedTuple):
    origin: Vectors
    skin: PerCell
    drawn: PerCell  # the weight with which the last step ended in this one's first random draw

    @property
    def forecast(self) -> Forecast:
        return Forecast(self.origin, self.skin)


class _LookAhead(NamedTuple):
    taken: Count
    stage: Stage  # the last one taken
    ahead: Stage  # the next one, whose forces are still to be evaluated
    out_of_reach: Flag  # whether any cell would lie outside its `Reach` in that stage


class Chebyshev(Adaptive):
    """For long runs, and runs with noise: long steps, with as many stages as stiffness needs.

    It keeps a tissue's statistics accurate, such as its radius and its contacts per cell, but not
    the paths of single cells. Ten times the stiffness costs about three times the work.

    Args:
        tol: a number without unit, whose root scales the steps and the default `window`. It does
            not bound the error of a step. To check a result, run again with a quarter of it.
            Default: 0.005.
    """

    def traits(self) -> SolverTraits:
        return SolverTraits(
            stages=False,
            record=_blank_plan,
            vectors=6,
            reach=self._reach,
            newborn=_newborn,
            keeps_state=True,
            batches_events=True,
            draws_noise=True,
            pair_numbers=4,
        )

    def init(self, x: Vectors) -> ChebyshevState:
        zeros = jnp.zeros_like(x[0])
        return ChebyshevState(lax.stop_gradient(x), zeros, zeros)

    def step(self, system: System, x: Vectors, state: ChebyshevState, limits: Limits) -> Step:
        domain = system.domain
        noise = limits.noise
        reach = self._reach(system, x, state)
        force, stiffness = system.force_and_stiffness(x)
        velocity = system.velocity_under(force)
        size, plan = self._planned(system, x, velocity, stiffness, limits)

        def looked_ahead(taken: Count, stage: Stage) -> _LookAhead:
            ahead = drifted(stage, taken, plan, noise)
            beyond = length(system.positions(ahead.position) - reach.centre) > reach.radius
            if len(x) > system.dimension:  # a polarity's stiffness changes as it turns
                turn = length((ahead.position - x)[system.dimension :])
                beyond |= turn > LARGEST * self._scale * system.diameter
            return _LookAhead(taken, stage, ahead, domain.any(system.present & beyond))

        def next_stage(now: _LookAhead) -> _LookAhead:
            stage = pushed(now.ahead, system.velocity(now.ahead.position), plan)
            return looked_ahead(now.taken + 1, stage)

        # The table holds every pair while all cells are within their reach. If one would not be,
        # the step ends at the stage before, so no pair is lost and no work is repeated.
        first = pushed(opening(x, plan, noise, state.drawn), velocity, plan)
        done = lax.while_loop(
            lambda now: (now.taken < plan.planned) & ~now.out_of_reach,
            next_stage,
            looked_ahead(jnp.int32(1), first),
        )
        plan = plan._replace(taken=done.taken)
        spanned = StepSize(plan.stage_time * entry(SPANS, done.taken, x), jnp.int32(Bound.MOVE))
        early = done.taken < plan.planned
        end = closing(done.stage, plan, noise)
        ends = (end, done.stage.move)
        forecast = forecast_after(
            system, x, state.forecast, self._scale, ends, plan, size.dt, noise
        )
        last_move = domain.max(jnp.where(system.present, length(done.stage.move), 0)) / 2
        return Step(
            end,
            StepSize(*(jnp.where(early, a, b) for a, b in zip(spanned, size, strict=True))),
            state=ChebyshevState(*forecast, jnp.where(system.free, closing_weight(plan), 0)),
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
        limits: Limits,
    ) -> tuple[StepSize, Plan]:
        """The step, and the fewest stages that keep it stable."""
        domain = system.domain
        # Cells may run into each other or a wall after the first stage, and must stay stable.
        possible = stiffness
        if system.forces.external:
            reach = jnp.full_like(stiffness, 2 * LARGEST * system.diameter)
            possible += system.stiffness_of_walls_within(x, reach) - system.external_stiffness(x)
        highest = jnp.maximum(domain.max(possible), 2 * system.meeting_stiffness())
        speed = domain.max(jnp.where(system.present, length(velocity), 0))
        moving = 2 * FIRST_MOVE * self._scale * system.diameter / speed
        longest_stage = round_down(jnp.minimum(STABLE / highest, moving), limits.unit)

        cells = jnp.maximum(domain.sum(system.free), 1).astype(x.dtype)
        typical = domain.sum(stiffness) / cells
        ramp = self._fineness * (FIRST / typical + RAMP * limits.elapsed)
        size = limits.cut(round_down(ramp, limits.unit))
        size = size.at_most(longest_stage * float(SPANS[-1]), Bound.STABILITY)
        stages = 1 + count(longest_stage * SPANS[:-1].astype(x.dtype) < size.dt)
        return size, Plan(size.dt / entry(SPANS, stages, x), stages, stages)

    def _reach(self, system: System, x: Vectors, state: ChebyshevState) -> Reach:
        return reach_of(system, x, state.forecast, self._scale)

    @property
    def _fineness(self) -> Scalar:
        return jnp.sqrt(self.tol / DEFAULT_TOL)

    @property
    def _scale(self) -> Scalar:
        """The factor on the allowed moves. Like noise, they scale with the root of the step."""
        return jnp.sqrt(jnp.minimum(self._fineness, 1))


def _newborn(state: ChebyshevState) -> ChebyshevState:
    zeros = jnp.zeros_like(state.drawn)
    return ChebyshevState(state.origin, zeros, zeros)


def _blank_plan(x: Vectors, capacity: Capacity) -> Plan:
    return Plan(jnp.zeros((), x.dtype), jnp.int32(0), jnp.int32(0))
