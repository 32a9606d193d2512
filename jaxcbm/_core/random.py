"""Random numbers keyed by (seed, purpose, cell id, counter), whatever slot or device a cell is in.

Draws are made in float32, so that a seed gives the same history in both precisions.
"""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .arrays import squared_norm


def key_for(seed: Array, purpose: str) -> Array:
    data = jnp.stack([jnp.asarray(seed, jnp.uint32), np.uint32(zlib.crc32(purpose.encode()))])
    return jax.random.wrap_key_data(data, impl="threefry2x32")


def cell_keys(key: Array, ids: Array, counter: Array | int) -> Array:
    if np.ndim(counter) == 0:
        return jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(key, counter), ids)
    return jax.vmap(lambda i, c: jax.random.fold_in(jax.random.fold_in(key, c), i))(ids, counter)


def uniform(keys: Array, dtype: Any, shape: tuple[int, ...] = ()) -> Array:
    """Strictly between 0 and 1, with the cell axis last."""
    bits = jax.vmap(lambda key: jax.random.bits(key, shape, jnp.uint32), out_axes=-1)(keys)
    return ((bits >> 9).astype(dtype) + 0.5) / 2**23


def normal(keys: Array, dtype: Any, shape: tuple[int, ...] = ()) -> Array:
    return to_normal(uniform(keys, dtype, shape))


def to_normal(uniforms: Array) -> Array:
    return jax.lax.erf_inv((2 * uniforms - 1).astype(jnp.float32)).astype(uniforms.dtype) * 2**0.5


def unit(vectors: Array) -> Array:
    return vectors / jnp.sqrt(squared_norm(vectors))
