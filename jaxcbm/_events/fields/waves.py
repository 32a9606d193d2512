"""The sine waves that fit a grid. Diffusion, and any other even blur, only scales each of them."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float

LONGEST_AXIS = 8192  # beyond which the waves' matrix would be too large, and we do without them
Basis = Float[Array, "waves voxels"]


def waves_along(
    count: int, periodic: bool, held: tuple[bool, bool], dtype: DTypeLike
) -> tuple[Basis, Float[np.ndarray, " waves"]]:
    """The waves that fit an axis, and by what angle each advances from voxel to voxel.

    A wave is 0 on a held face and flat on a closed one.
    """
    quarters = 4 * np.arange(count) if periodic else 2 * np.arange(count) + sum(held)
    # The phases are reduced as whole numbers, which keeps them exact on a long axis.
    turn = 8 * count
    phases = jnp.outer(quarters.astype(np.int32), jnp.arange(1, 2 * count, 2, jnp.int32)) % turn
    shift = math.pi / 4 if periodic else math.pi / 2 * held[0]
    waves = jnp.cos(phases.astype(dtype) * (2 * math.pi / turn) - shift)
    return waves / jnp.linalg.norm(waves, axis=1, keepdims=True), quarters * math.pi / (2 * count)


def transformed(values: Float[Array, "*voxels"], bases: list[Basis]) -> Float[Array, "*voxels"]:
    """Each product takes the last axis and puts it first, so no array is ever transposed."""
    for basis in reversed(bases):
        values = jnp.tensordot(basis, values, (1, values.ndim - 1), precision=lax.Precision.HIGHEST)
    return values
