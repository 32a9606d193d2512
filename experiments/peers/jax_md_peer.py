"""JAX-MD's neighbour lists and pair sums, in its fastest format, under forward Euler."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..common import tuned_jit
from ..workloads import Workload


def _mechanics(x: np.ndarray, skin: float, **options: Any) -> tuple[Any, Callable[..., Any], float]:
    from jax_md import partition, smap, space

    def cubic(r: jax.Array, mu: Any = 5.7, **_: Any) -> jax.Array:
        u = jnp.minimum(r - 1.5, 0)
        return mu * (u**4 / 4 + u**3 / 6)

    displacement, shift = space.free()[0], 3 - x.min()
    box = float(x.max() + shift + 3)
    search = partition.neighbor_list(
        displacement, box, 1.5, skin, format=partition.OrderedSparse, **options
    )
    return (
        search,
        jax.grad(smap.pair_neighbor_list(cubic, space.metric(displacement), mu=5.7)),
        shift,
    )


def prepare(case: Workload, dt: float, skin: float) -> Callable[[], np.ndarray]:
    """Shapes are static, so unborn daughters wait on a sparse lattice beside the tissue."""
    n, side = len(case.positions), int(np.ptp(case.positions) / 2)
    waiting = 2.0 * np.stack(
        np.unravel_index(np.arange(len(case.times)), (len(case.times), side, side)), 1
    )
    waiting += case.positions.min(0) + [np.ptp(case.positions[:, 0]) + 4, 0, 0]
    start = np.vstack([case.positions, waiting])
    search, gradient, shift = _mechanics(start, skin, capacity_multiplier=1.6)
    neighbors, due = search.allocate(start + shift), np.rint(case.times / dt).astype(int)

    @tuned_jit
    def run(x: jax.Array, neighbors: Any) -> tuple[jax.Array, Any]:
        def step(k: jax.Array, carry: Any) -> Any:
            x, neighbors = carry
            now = (due == k)[:, None]
            half = jnp.where(now, 0.15 * case.directions, 0)
            x = (
                x.at[n:]
                .set(jnp.where(now, x[case.mothers] + half, x[n:]))
                .at[case.mothers]
                .add(-half)
            )
            neighbors = neighbors.update(x)
            return x - dt * gradient(x, neighbors), neighbors

        return jax.lax.fori_loop(0, round(case.t_end / dt), step, (x, neighbors))

    def final() -> np.ndarray:
        x, used = run(start + shift, neighbors)
        assert not used.did_buffer_overflow
        return np.asarray(x) - shift

    return final


def differentiable(x0: np.ndarray, steps: int, t_end: float, skin: float) -> Callable[[Any], Any]:
    """Final positions as a function of μ, with every step rematerialised in the reverse pass."""
    search, gradient, shift = _mechanics(x0, skin, capacity_multiplier=1.25)
    first = search.allocate(x0 + shift)

    def final(mu: Any) -> jax.Array:
        def step(carry: Any, _: None) -> Any:
            x, neighbors = carry[0], carry[1].update(jax.lax.stop_gradient(carry[0]))
            move = jax.checkpoint(lambda x, mu, near: gradient(x, near, mu=mu))(x, mu, neighbors)
            return (x - t_end / steps * move, neighbors), None

        (x, neighbors), _ = jax.lax.scan(step, (jnp.asarray(x0 + shift), first), length=steps)
        return jnp.where(neighbors.did_buffer_overflow, jnp.nan, x - shift)

    return final
