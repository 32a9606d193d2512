"""The Hill curve, in a form that neither overflows nor loses its derivative at 0."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import ArrayLike

TINY = 1e-30  # in half-maxima: what a signal of 0 counts as


def log_odds(signal: ArrayLike, half_max: ArrayLike, power: ArrayLike) -> Array:
    """The logarithm of (signal / half_max) ** power. A negative signal counts as 0."""
    ratio = jnp.asarray(signal) / half_max
    return jnp.log(jnp.where(ratio < 0, 0, ratio) + TINY) * power


def hill(signal: ArrayLike, half_max: ArrayLike, power: ArrayLike) -> Array:
    """Rises from 0 to 1, and is a half at `half_max`."""
    return jax.nn.sigmoid(log_odds(signal, half_max, power))
