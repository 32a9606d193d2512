"""Steady diffusion with uptake inside a ball, on a Cartesian grid."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg


def stencil(position: Array, points: int) -> tuple[Array, Array]:
    """The grid nodes round each position, and their multilinear weights. The ball is the unit's."""
    place = jnp.clip((position + 1) / 2 * (points - 1), 0, points - 1)
    corner = jnp.minimum(jnp.floor(place), points - 2)
    corners = np.array(list(itertools.product((0, 1), repeat=len(position))), np.int32)[:, :, None]
    fraction = (place - corner)[None]
    weights = jnp.where(corners == 1, fraction, 1 - fraction).prod(1)
    strides = (points ** np.arange(len(position))[::-1]).astype(np.int32)[None, :, None]
    return ((corner.astype(jnp.int32)[None] + corners) * strides).sum(1, dtype=jnp.int32), weights


def depletion(absorption: Array) -> Array:
    """Solves −Δu + k·u = k with u = 0 on the sphere, for k in 1 / spacing². NaN if it fails.

    Next to the sphere a link is shortened to end on it, which keeps the operator symmetric and the
    solution second order (Gibou, Fedkiw, Cheng and Kang, 2002).
    """
    d, points, dtype = absorption.ndim, len(absorption), absorption.dtype
    axes = jnp.meshgrid(*[jnp.linspace(-1, 1, points, dtype=dtype)] * d, indexing="ij")
    room = 1 - sum(x * x for x in axes)
    inside = room > 1e-3 / points
    diagonal = absorption
    for x, way in itertools.product(axes, (-1, 1)):
        to_sphere = (jnp.sqrt(jnp.abs(room + x * x)) - way * x) * (points - 1) / 2
        diagonal += 1 / jnp.where(inside, jnp.minimum(to_sphere, 1), 1)

    def operator(u: Array) -> Array:
        padded = jnp.pad(jnp.where(inside, u, 0), 1)
        around = sum(
            padded[
                tuple(
                    slice(1 + way * (a == axis), points + 1 + way * (a == axis)) for a in range(d)
                )
            ]
            for axis, way in itertools.product(range(d), (-1, 1))
        )
        return diagonal * u - jnp.where(inside, around, 0)

    tolerance = float(jnp.finfo(dtype).eps) ** 0.65
    scaling = lax.stop_gradient(diagonal)

    def solve(matvec: object, b: Array) -> Array:
        # Normalised, so that a small cotangent is solved as accurately as a large one.
        size = jnp.max(jnp.abs(b))
        b = b / jnp.where(size > 0, size, 1)
        u = cg(matvec, b, tol=tolerance, maxiter=40 * points, M=lambda r: r / scaling)[0]
        error = jnp.linalg.norm((matvec(u) - b).ravel())  # type: ignore[operator]
        rounding = 16 * float(jnp.finfo(dtype).eps) * jnp.linalg.norm((scaling * u).ravel())
        return jnp.where(
            error <= 10 * tolerance * jnp.linalg.norm(b.ravel()) + rounding, size * u, jnp.nan
        )

    return lax.custom_linear_solve(
        operator, jnp.where(inside, absorption, 0), solve, symmetric=True
    )
