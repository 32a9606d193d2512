"""The record of births and deaths."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._core.arrays import arange, put, ranks, replace
from .._core.reductions import count

DEATH = -2  # in place of a parent


class Ledger(eqx.Module):
    next_id: Array
    latest: Array  # the exact time of the last division or death
    # The rest is each device's own.
    size: Array
    ids: Array
    parents: Array
    times: Array
    log_likelihood: Array

    def record(self, mask: Array, ids: Array, parents: Any, times: Array) -> "Ledger":
        rank = ranks(mask)
        index = jnp.where(mask, self.size + rank, len(self.ids) + arange(len(mask)))
        new = (ids, jnp.broadcast_to(jnp.int32(parents), ids.shape), times)
        ids, parents, times = put((self.ids, self.parents, self.times), index, new)
        return replace(self, size=self.size + count(mask), ids=ids, parents=parents, times=times)
