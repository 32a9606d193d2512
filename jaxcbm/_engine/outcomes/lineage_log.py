"""The record of births and deaths."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, Int

from ..._core.arrays import arange, put, ranks, replace
from ..._core.numerics.reductions import count
from ..._core.typing import Count, Labels, Mask, PerCell, Scalar

DEATH = -2  # in place of a parent


class LineageLog(eqx.Module):
    next_id: Count
    latest: Scalar  # the exact time of the last division or death
    # The rest is each device's own.
    size: Count
    ids: Int[Array, " history"]
    parents: Int[Array, " history"]
    times: Float[Array, " history"]
    log_likelihood: Scalar

    def record(
        self, mask: Mask, ids: Labels, parents: Labels | int, times: PerCell
    ) -> "LineageLog":
        """With an entry more for each cell in `mask`."""
        index = jnp.where(mask, self.size + ranks(mask), len(self.ids) + arange(len(mask)))
        new = (ids, jnp.broadcast_to(jnp.int32(parents), ids.shape), times)
        ids, parents, times = put((self.ids, self.parents, self.times), index, new)
        return replace(self, size=self.size + count(mask), ids=ids, parents=parents, times=times)
