"""Something that may happen to a cell within a step, at a constant rate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from ..typing import Scalar


class Chance(NamedTuple):
    rate: Array  # NaN if it was negative, which stops the run
    happened: Array
    wait: Array  # from the step's start until it happened, or the whole step if it did not

    @classmethod
    def drawn(cls, rate: Array, dt: Scalar, uniform: Array) -> "Chance":
        # An infinite rate is a certainty, and must not turn into NaN where it meets a wait of 0.
        highest = float(jnp.finfo(dt.dtype).max) ** 0.5
        rate = jnp.where(lax.stop_gradient(rate) < 0, jnp.nan, rate).astype(dt.dtype)
        rate = jnp.where(lax.stop_gradient(rate) > highest, highest, rate)
        known = lax.stop_gradient(rate)
        happened = uniform < -jnp.expm1(-known * dt)
        wait = -jnp.log1p(-uniform) / jnp.where(happened, known, 1)
        return cls(
            rate, happened, lax.stop_gradient(jnp.where(happened, jnp.minimum(wait, dt), dt))
        )

    def log_chance(self, dt: Scalar) -> Array:
        """The log-likelihood of whether it happened."""
        hazard = self.rate * dt
        chance = -jnp.expm1(-jnp.where(self.happened, hazard, 1))
        return jnp.where(self.happened, jnp.log(chance), -hazard)

    def log_density(self) -> Array:
        """The log-likelihood of whether and when it happened."""
        return jnp.log(jnp.where(self.happened, self.rate, 1)) - self.rate * self.wait
