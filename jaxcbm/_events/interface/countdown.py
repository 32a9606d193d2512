"""A timer for each cell, which runs at a rate that may change from step to step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._core.gradients.dependence import continuous
from ..._core.typing import PerCell, Scalar


class Countdown(NamedTuple):
    """A timer for each cell, to be kept in an event's state.

    With a time as the amount and a pace as the rate, it is a clock that can be slowed. With an
    amount drawn from the exponential distribution of mean 1, it ends at random at that rate.
    """

    left: PerCell
    rest: PerCell  # what rounding has taken from `left`, which adds up in float32
    ended: PerCell  # when it ran out, or inf. A crowded outcome may be applied a step later

    @classmethod
    def started(cls, amount: PerCell) -> "Countdown":
        """Starts one for each cell.

        Args:
            amount: a rate times a time, of shape (slots,). With inf it never ends.

        Returns:
            A `Countdown`.
        """
        return cls(amount, jnp.zeros_like(amount), jnp.full_like(amount, jnp.inf))

    def end(self, rate: PerCell, t: Scalar) -> PerCell:
        """When each will run out, or inf. For `Event.due`.

        Args:
            rate: at which they run from now on, per time.
            t: the time now.

        Returns:
            Times, of shape (slots,).
        """
        foreseen = jnp.where(rate > 0, t + self.left / jnp.where(rate > 0, rate, 1), jnp.inf)
        return jnp.where(jnp.isfinite(self.ended), self.ended, foreseen)

    @continuous()
    def after(self, rate: PerCell, t: Scalar, dt: Scalar) -> "Countdown":
        """The timers after a step. For `Event.after_step`.

        Args:
            rate: at which they ran, per time.
            t, dt: the step's start and length, as times.

        Returns:
            A new `Countdown`.
        """
        rate = lax.stop_gradient(rate)
        end = self.end(rate, t)
        used = rate * dt + self.rest
        left = self.left - used
        rest = jnp.where(jnp.isfinite(left), used - (self.left - left), 0)
        return Countdown(left, rest, jnp.where(end <= t + dt, end, jnp.inf))
