"""Functions whose derivatives stay finite where the plain ones jump or blow up."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import ArrayLike, Float

from ..arrays import max_norm, namespace
from ..typing import Number, Vectors
from . import random


def smooth_step(
    value: Float[Array, "*shape"], zero_at: Number, one_at: Number
) -> Float[Array, "*shape"]:
    u = namespace(value, zero_at, one_at).clip((value - zero_at) / (one_at - zero_at), 0, 1)
    return u * u * (3 - 2 * u)


def root(value: Float[ArrayLike, "*shape"], degree: int = 2) -> Float[Array, "*shape"]:
    """Its derivative at 0 is 0 rather than infinite. NaN stays NaN."""
    none = jnp.asarray(value) <= 0
    safe = jnp.where(none, 1, value)
    return jnp.where(none, 0, jnp.sqrt(safe) if degree == 2 else safe ** (1 / degree))


def unit_or_zero(vectors: Vectors) -> Vectors:
    """Scaled first, since the square of a gradient in mol per litre may be too small to hold."""
    size = lax.stop_gradient(max_norm(vectors))
    sizable = (size > float(jnp.finfo(size.dtype).tiny) ** 0.8)[None]
    scaled = jnp.where(sizable, vectors, 1) * jnp.where(sizable, 1 / size[None], 1)
    return jnp.where(sizable, random.unit(scaled), 0)


def mean_survival(decay: Array) -> Array:
    """(1 − exp(−decay)) / decay: the share that is left of what came in evenly during a step."""
    sizable = ~(decay < 1e-4)
    return jnp.where(sizable, -jnp.expm1(-decay) / jnp.where(sizable, decay, 1), 1 - decay / 2)
