"""The sizes that the steps of `Multirate` and `Chebyshev` may have."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from .._core.typing import Scalar

RUNGS = 8  # per doubling


def round_down(dt: Float[Array, "*sizes"], unit: Scalar) -> Float[Array, "*sizes"]:
    """To a ladder of sizes. Nearby parameters then take the same steps, so the gradient is the
    derivative of what is computed, and rounding errors do not steer the steps.

    `unit` is a time of the model's own, so the ladder is the same in hours and in days.
    """
    # The offset keeps round numbers, which lattices produce, away from the rungs.
    return unit * jnp.exp2((jnp.floor(jnp.log2(dt / unit) * RUNGS - 0.137) + 0.137) / RUNGS)
