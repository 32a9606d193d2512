"""How fast a population grows whose cells divide on their own clocks."""

import math

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr
from jaxtyping import Float

Rates = Float[Array, "*cells"]
NEWTON_STEPS = 8
LEAST_SPREAD = 1e-3  # sd / mean. It keeps mean / sd finite, and changes the rate by under 1e-6


def renewal_rate(distribution: str, mean: Rates, sd: Rates) -> Rates:
    """The root λ of the Euler–Lotka equation 2·E[exp(−λT)] = 1, for cycles of the length T.

    It is the growth rate once the cells are out of step with each other.
    """
    if distribution == "exponential":
        return 1 / mean
    if distribution == "fixed":
        return math.log(2) / mean
    if distribution == "gamma":
        return jnp.expm1(math.log(2) * (sd / mean) ** 2) * mean / sd**2
    return _in_units_of_the_mean(jnp.maximum(sd / mean, LEAST_SPREAD)) / mean


def _in_units_of_the_mean(spread: Rates) -> Rates:
    """For a normal distribution that is cut off at 0."""

    def newton_step(rate: Rates, spread: Rates) -> Rates:
        def log_offspring(rate: Rates) -> Rates:
            cut = log_ndtr(1 / spread - rate * spread) - log_ndtr(1 / spread)
            return math.log(2) - rate + (rate * spread) ** 2 / 2 + cut

        value, slope = jax.jvp(log_offspring, (rate,), (jnp.ones_like(rate),))
        return rate - value / lax.stop_gradient(slope)

    # The function falls and is convex, so Newton's method rises from 0 to the root without passing
    # it. One more step from there has the root's derivative.
    held = lax.stop_gradient(spread)
    root = lax.fori_loop(0, NEWTON_STEPS, lambda _, r: newton_step(r, held), jnp.zeros_like(held))
    return newton_step(root, spread)
