"""Steady diffusion with uptake inside a ball, on a Cartesian grid."""

import itertools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Float, Int

from .._core.typing import Vectors

Grid = Float[Array, "*points"]


def stencil(
    position: Vectors, points: int
) -> tuple[Int[Array, "corners slots"], Float[Array, "corners slots"]]:
    """The grid nodes round each position, and their multilinear weights.

    Positions are measured from the ball's centre in units of its radius, so the grid spans -1 to 1.
    """
    place = jnp.clip((position + 1) / 2 * (points - 1), 0, points - 1)
    corner = jnp.minimum(jnp.floor(place), points - 2)
    corners = np.array(list(itertools.product((0, 1), repeat=len(position))), np.int32)[:, :, None]
    fraction = (place - corner)[None]
    weights = jnp.where(corners == 1, fraction, 1 - fraction).prod(1)
    strides = (points ** np.arange(len(position))[::-1]).astype(np.int32)[None, :, None]
    return ((corner.astype(jnp.int32)[None] + corners) * strides).sum(1, dtype=jnp.int32), weights


def depletion(absorption: Grid, source: Grid) -> Grid:
    """Solves −Δu + k·u = s with u = 0 on the sphere, for k and s in 1 / spacing². NaN if it fails.

    Next to the sphere a link is shortened to end on it, which keeps the operator symmetric and the
    solution second order (Gibou, Fedkiw, Cheng and Kang, 2002).
    """
    d = absorption.ndim
    points = len(absorption)
    dtype = absorption.dtype
    axes = jnp.meshgrid(*[jnp.linspace(-1, 1, points, dtype=dtype)] * d, indexing="ij")
    room = 1 - sum(x * x for x in axes)
    inside = room > 1e-3 / points
    diagonal = absorption
    for x, way in itertools.product(axes, (-1, 1)):
        to_sphere = (jnp.sqrt(jnp.abs(room + x * x)) - way * x) * (points - 1) / 2
        diagonal += 1 / jnp.where(inside, jnp.minimum(to_sphere, 1), 1)

    def operator(u: Grid) -> Grid:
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

    def solve(matvec: Callable[[Grid], Grid], b: Grid) -> Grid:
        # Normalised, so that a small cotangent is solved as accurately as a large one.
        size = jnp.max(jnp.abs(b))
        b = b / jnp.where(size > 0, size, 1)
        u = cg(matvec, b, tol=tolerance, maxiter=40 * points, M=lambda r: r / scaling)[0]
        error = jnp.linalg.norm((matvec(u) - b).ravel())
        rounding = 16 * float(jnp.finfo(dtype).eps) * jnp.linalg.norm((scaling * u).ravel())
        return jnp.where(
            error <= 10 * tolerance * jnp.linalg.norm(b.ravel()) + rounding, size * u, jnp.nan
        )

    return lax.custom_linear_solve(operator, jnp.where(inside, source, 0), solve, symmetric=True)
