"""The explicit methods with a fixed step."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from .._core.arrays import length
from .._mechanics.system import System
from .solver import FixedStep, PerCell, Size, Step, Work


class Euler(FixedStep):
    """Forward Euler: first order."""


class Heun(FixedStep):
    """Heun's method: second order, two forces per step."""

    _leaves_start = True

    def _replay(
        self, system: System, x: Array, memory: PerCell, size: Size, trace: dict[str, Array]
    ) -> Step:
        move = size.dt * system.velocity(x)
        end = x + (move + size.dt * system.velocity(x + move)) / 2
        return Step(end, size, Work(force=2), excursion=length(move))


class Midpoint(FixedStep):
    """The explicit midpoint method: second order, two forces per step."""

    _leaves_start = True

    def _replay(
        self, system: System, x: Array, memory: PerCell, size: Size, trace: dict[str, Array]
    ) -> Step:
        half = size.dt / 2 * system.velocity(x)
        end = x + size.dt * system.velocity(x + half)
        return Step(end, size, Work(force=2), excursion=length(half))


class AdamsBashforth(FixedStep):
    """Two-step Adams–Bashforth: second order, one force per step. It restarts after an event."""

    def _empty_memory(self, x: Any) -> PerCell:
        return {"velocity": jnp.zeros_like(x), "dt": jnp.zeros_like(x[0])}

    def _replay(
        self, system: System, x: Array, memory: PerCell, size: Size, trace: dict[str, Array]
    ) -> Step:
        velocity, dt, last = system.velocity(x), size.dt, memory["dt"]
        # After a much shorter step, or none, the old velocity says nothing about the curvature.
        usable = last > dt / 100
        weight = jnp.where(usable, dt / (2 * jnp.where(usable, last, 1)), 0)[None]
        end = x + dt * (velocity + weight * (velocity - memory["velocity"]))
        return Step(end, size, memory={"velocity": velocity, "dt": jnp.full_like(last, dt)})
