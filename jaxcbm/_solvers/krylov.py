"""GMRES for the implicit steps. The residual is checked here, as JAX's always reports success."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import gmres

from .._core.arrays import dot
from .._core.devices.domain import Domain
from .._core.typing import Count, Flag, Scalar, Vectors

Operator = Callable[[Vectors], Vectors]
RESTARTS = 200
# The iterations so far, the basis, the Hessenberg matrix, the coefficients and the residual's size.
_Cycle = tuple[Count, Array, Array, Array, Scalar]


def norm(domain: Domain, v: Vectors) -> Scalar:
    return jnp.sqrt(domain.sum(v * v))


def one_cycle(
    domain: Domain, operator: Operator, b: Vectors, tolerance: Scalar, size: int
) -> Vectors:
    """At most `size` iterations for a symmetric operator, to a residual of `tolerance`."""
    # Normalised, since JAX's thresholds for breakdown are absolute.
    scale = norm(domain, b)
    safe = jnp.where(scale > 0, scale, 1)
    if domain.split:
        return scale * _split_cycle(domain, operator, b / safe, tolerance / safe, size)

    def opaque(v: Vectors) -> Vectors:
        # gmres transposes its operator, which JAX cannot do through the loops over tiles.
        return lax.custom_linear_solve(lambda u: u, v, lambda _, u: operator(u), symmetric=True)

    solution, _ = gmres(
        opaque,
        b / safe,
        tol=0.0,
        atol=tolerance / safe,
        restart=size,
        maxiter=1,
        solve_method="incremental",
    )
    return scale * solution


def solve(domain: Domain, operator: Operator, b: Vectors) -> Vectors:
    """To near machine precision relative to b, however small b is; NaN if that fails."""
    tolerance = float(jnp.finfo(b.dtype).eps) ** 0.7 * norm(domain, b)

    def restart(carry: tuple[Vectors, Vectors, Count]) -> tuple[Vectors, Vectors, Count]:
        x = carry[0] + one_cycle(domain, operator, carry[1], tolerance / 2, 20)
        return x, b - operator(x), carry[2] + 1

    def unsolved(carry: tuple[Vectors, Vectors, Count]) -> Flag:
        return (norm(domain, carry[1]) > tolerance) & (carry[2] < RESTARTS)

    x, residual, _ = lax.while_loop(unsolved, restart, (jnp.zeros_like(b), b, jnp.int32(0)))
    return jnp.where(norm(domain, residual) <= tolerance, x, jnp.nan)


def _split_cycle(
    domain: Domain, operator: Operator, b: Vectors, tolerance: Scalar, size: int
) -> Vectors:
    """GMRES for a unit b with inner products summed over devices, which JAX's cannot do."""
    target = jnp.zeros(size + 1, b.dtype).at[0].set(norm(domain, b))

    def extend(carry: _Cycle) -> _Cycle:
        k, basis, hessenberg = carry[:3]
        w = operator(basis[k])
        column = jnp.zeros(size + 1, b.dtype)
        # Gram–Schmidt twice, which keeps the basis orthogonal to rounding.
        for _ in range(2):
            overlap = domain.add(dot(basis, w, 2))
            w -= dot(overlap, basis)
            column += overlap
        length = norm(domain, w)
        hessenberg = hessenberg.at[:, k].set(column.at[k + 1].set(length))
        q, r = jnp.linalg.qr(hessenberg)
        y = jnp.where(jnp.arange(size) <= k, dot(q.T, target), 0)
        y = lax.linalg.triangular_solve(r, y[:, None], left_side=True)[:, 0]
        basis = basis.at[k + 1].set(w / jnp.where(length > 0, length, 1))
        return k + 1, basis, hessenberg, y, jnp.linalg.norm(dot(hessenberg, y) - target)

    start = (
        jnp.int32(0),
        jnp.zeros((size + 1, *b.shape), b.dtype).at[0].set(b),
        jnp.eye(size + 1, size, -1, b.dtype),  # keeps the unused columns independent
        jnp.zeros(size, b.dtype),
        target[0],
    )
    _, basis, _, y, _ = lax.while_loop(lambda c: (c[0] < size) & (c[4] > tolerance), extend, start)
    return dot(y, basis[:size])
