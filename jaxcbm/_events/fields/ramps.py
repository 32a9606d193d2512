"""Gives a schedule's times a derivative, by turning each jump into a short ramp.

Moving a jump changes how long cells see the old level in place of the new. That is a difference of
their rates at two levels, which no derivative at either level shows. On a ramp the cells pass
through all levels between, and the slopes there add up to that difference.

The ramp is a staircase whose stairs stay where they are. Moving the jump only changes their
heights, so the rest of the engine needs no derivative in any time.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from ..._core.arrays import change_of
from ..._core.typing import Number
from ..interface.times import Times

# The stairs follow a logistic curve. Near both ends they are thus spaced by factors, and a response
# is resolved even if it saturates at a hundredth of the dose.
LOGITS = np.linspace(-7.5, 7.5, 25)
LEVELS = 1 / (1 + np.exp(-LOGITS))
SHARES = LEVELS * (1 - LEVELS) / (LEVELS * (1 - LEVELS)).sum()  # of the jump, for each stair
# A ramp's length, in intervals of its substance. A population gradient learns of deaths and changes
# of type from the cells that they befall on the ramp, and so needs a longer one.
PATH_LENGTH = 1 / 64
POPULATION_LENGTH = 1 / 8
RESOLVED = 64  # a stair is at least so many times the rounding of its time, or it would be skipped


class Ramped(eqx.Module):
    """Stands in for a `Schedule`."""

    times: Times
    values: Float[Array, " times"]


class Ramp(NamedTuple):
    interval: Number | None
    population: bool

    def applied(
        self, times: Times, values: Float[ArrayLike, " times"], start: float | None
    ) -> Ramped:
        """`start` is that of the run."""
        assert self.interval is not None
        known = lax.stop_gradient(times)
        gaps = jnp.diff(known, prepend=-jnp.inf, append=jnp.inf)
        wanted = self.interval * (POPULATION_LENGTH if self.population else PATH_LENGTH)
        rounding = float(jnp.finfo(known.dtype).eps) * jnp.abs(known)
        wanted = jnp.maximum(wanted, len(LEVELS) * RESOLVED * rounding)
        length = jnp.minimum(wanted, 0.45 * jnp.minimum(gaps[:-1], gaps[1:]))
        first = known - length / 2
        if start is not None:  # a ramp lies wholly within the run, or wholly before it
            before = jnp.minimum(first, start - length)
            first = jnp.where(known < start, before, jnp.maximum(first, start))
        fractions = np.linspace(0, 1, len(LEVELS) + 1, dtype=known.dtype)
        edges = first[:, None] + length[:, None] * fractions[None]

        values = jnp.asarray(values, known.dtype)[:, None]
        old = jnp.concatenate([jnp.zeros_like(values[:1]), values[:-1]])
        # A later jump takes its height times the delay from the integral over the stairs.
        delay = change_of(times)[:, None] * SHARES.astype(known.dtype)[None] / jnp.diff(edges)
        stairs = old + (values - old) * (LEVELS.astype(known.dtype)[None] - delay)
        return Ramped(edges.ravel(), jnp.hstack([stairs, values]).ravel())
