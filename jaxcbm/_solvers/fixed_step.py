"""The explicit methods with a fixed step."""

from typing import NamedTuple

import jax.numpy as jnp

from .._core.bound import Bound
from .._core.checks import require
from .._core.typing import Number, PerCell, Vectors
from .._mechanics.system import System
from .solver import Limits, Solver, SolverTraits, Step, Work


class FixedStep(Solver):
    dt: Number

    def __check_init__(self) -> None:
        require("dt", self.dt, above=0)

    def traits(self) -> SolverTraits:
        return SolverTraits(pair_numbers=4)


class Euler(FixedStep):
    """Forward Euler with steps of the time `dt`: first order.

    Args:
        dt: the length of a step, in the unit of time.
    """

    def traits(self) -> SolverTraits:
        return super().traits()._replace(stages=False)

    def step(self, system: System, x: Vectors, state: None, limits: Limits) -> Step:
        size = limits.cut(self.dt, Bound.FIXED)
        return Step(x + size.dt * system.velocity(x), size)


class Heun(FixedStep):
    """Heun's method with steps of the time `dt`: second order, two forces per step.

    Args:
        dt: the length of a step, in the unit of time.
    """

    def step(self, system: System, x: Vectors, state: None, limits: Limits) -> Step:
        size = limits.cut(self.dt, Bound.FIXED)
        move = size.dt * system.velocity(x)
        end = x + (move + size.dt * system.velocity(x + move)) / 2
        return Step(end, size, stages=[x + move], work=Work(force=2))


class Midpoint(FixedStep):
    """The explicit midpoint method with steps of the time `dt`: second order, two forces each.

    Args:
        dt: the length of a step, in the unit of time.
    """

    def step(self, system: System, x: Vectors, state: None, limits: Limits) -> Step:
        size = limits.cut(self.dt, Bound.FIXED)
        middle = x + size.dt / 2 * system.velocity(x)
        end = x + size.dt * system.velocity(middle)
        return Step(end, size, stages=[middle], work=Work(force=2))


class LastVelocity(NamedTuple):
    velocity: Vectors
    dt: PerCell  # of the step that it began; 0 if there was none


class AdamsBashforth(FixedStep):
    """Two-step Adams–Bashforth with steps of the time `dt`: second order, one force per step.

    It restarts after an event.

    Args:
        dt: the length of a step, in the unit of time.
    """

    def traits(self) -> SolverTraits:
        return super().traits()._replace(stages=False)

    def init(self, x: Vectors) -> LastVelocity:
        return LastVelocity(jnp.zeros_like(x), jnp.zeros_like(x[0]))

    def step(self, system: System, x: Vectors, state: LastVelocity, limits: Limits) -> Step:
        size = limits.cut(self.dt, Bound.FIXED)
        dt = size.dt
        velocity = system.velocity(x)
        # After a much shorter step, or none, the old velocity says nothing about the curvature.
        usable = state.dt > dt / 100
        weight = jnp.where(usable, dt / (2 * jnp.where(usable, state.dt, 1)), 0)[None]
        end = x + dt * (velocity + weight * (velocity - state.velocity))
        return Step(end, size, state=LastVelocity(velocity, jnp.full_like(state.dt, dt)))
