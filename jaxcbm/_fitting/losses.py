"""Differentiable comparisons of simulated cells with data."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from .._api.analysis import energy
from .._core.arrays import replace
from .._core.cells import Cells
from .._core.checks import concrete, require, require_count, require_finite, vector
from .._engine.model import Model
from .._engine.solution import Solution
from .._mechanics.user_laws import Custom

Cloud = Cells | Array | np.ndarray
SPHERE_AREA = {1: 2.0, 2: 2 * np.pi, 3: 4 * np.pi}
SEARCH_BLOCK = 256


def track_residuals(simulated: Solution | Cells | Sequence[Cells], observed: Any) -> Array:
    """Simulated minus observed coordinates as one vector, for a least-squares `fit`.

    `observed` has the shape (frames, tracks, d), or (tracks, d) for one `Cells`. Track k is the
    cell with id k. Gaps are NaN, and are left out; under `jit` with traced data they give zeros.
    """
    frames = simulated.frames if isinstance(simulated, Solution) else simulated
    observed = vector(observed)
    if isinstance(frames, Cells):
        frames, observed = [frames], observed[None]
    if (
        observed.ndim != 3
        or len(observed) != len(frames)
        or observed.shape[2] != frames[0].dimension
    ):
        raise ValueError(
            f"the observed positions must have shape ({len(frames)} frames, tracks, d), got "
            f"{observed.shape}. Simulate with save_at= the times of the observations"
        )
    known = concrete(observed)
    if known is not None and np.isnan(known).all():
        raise ValueError("the observed positions are all NaN")
    residuals = []
    for k, frame in enumerate(frames):
        ids, tracks = (
            jnp.where(frame.alive, frame.ids, jnp.iinfo(jnp.int32).max),
            np.arange(observed.shape[1]),
        )
        row = jnp.minimum(jnp.searchsorted(ids, tracks), len(ids) - 1)
        seen = jnp.isfinite(observed[k])
        lost = seen.any(1) & (ids[row] != tracks)
        if (gone := concrete(lost)) is not None and gone.any():
            raise ValueError(
                f"track {gone.argmax()} is observed in frame {k}, where the simulation has no cell "
                "with that id. Leave it out, or set it to NaN"
            )
        difference = jnp.where(seen, frame.positions[row] - jnp.where(seen, observed[k], 0), 0)
        residuals.append(difference * jnp.where(lost, jnp.nan, 1)[:, None])
    stacked = jnp.stack(residuals)
    return stacked.ravel() if known is None else stacked[np.isfinite(known)]


def tracked(simulated: Solution | Cells | Sequence[Cells], observed: Any) -> Array:
    """The mean square of `track_residuals`."""
    return jnp.sum(track_residuals(simulated, observed) ** 2) / jnp.isfinite(vector(observed)).sum()


def chamfer(a: Cloud, b: Cloud) -> Array:
    """The mean squared distance from each point to the nearest of the other cloud, both ways.

    Memory is O(N). Time is O(N log N), but O(N²) under `jit` or `vmap`.
    """
    (x, x_weight), (y, y_weight) = _two_clouds(a, b)

    def one_way(x: Array, weight: Array, y: Array, y_weight: Array) -> Array:
        return jnp.sum(weight * jnp.sum((x - y[_nearest(x, y, y_weight > 0)]) ** 2, 1))

    return one_way(x, x_weight, y, y_weight) + one_way(y, y_weight, x, x_weight)


def _nearest(x: Array, y: Array, present: Array) -> Any:
    points, targets, mask = concrete(x), concrete(y), concrete(present)
    if points is not None and targets is not None and mask is not None:
        from scipy.spatial import KDTree

        return np.flatnonzero(mask)[KDTree(targets[mask]).query(points)[1]]
    x, y = lax.stop_gradient((x, y))

    def search(point: Array) -> Array:
        return jnp.argmin(jnp.where(present, jnp.sum((y - point[None]) ** 2, 1), jnp.inf))

    return lax.map(search, x, batch_size=min(SEARCH_BLOCK, len(x)))


def sliced_wasserstein(a: Cloud, b: Cloud, *, directions: int = 64, seed: int = 0) -> Array:
    """The squared Wasserstein distance between the clouds' projections, averaged over directions.

    It has fewer local minima than `chamfer`, and takes O(N log N) also under `jit`.
    """
    require_count("directions", directions)
    (x, x_weight), (y, y_weight) = _two_clouds(a, b)
    axes = np.random.default_rng(seed).standard_normal((directions, x.shape[1]))
    axes = (axes / np.linalg.norm(axes, axis=1, keepdims=True)).astype(x.dtype)
    return _mean_over_axes(x, x_weight, y, y_weight, axes)


@jax.jit
def _mean_over_axes(x: Array, x_weight: Array, y: Array, y_weight: Array, axes: Array) -> Array:
    def ranked(points: Array, weight: Array, axis: Array) -> tuple[Array, Array]:
        order = jnp.argsort(points @ axis)
        return (points @ axis)[order], jnp.cumsum(weight[order])

    @jax.checkpoint
    def along(axis: Array) -> Array:
        (u, u_mass), (v, v_mass) = ranked(x, x_weight, axis), ranked(y, y_weight, axis)
        levels = jnp.sort(jnp.concatenate([u_mass, v_mass]))
        widths = jnp.diff(levels, prepend=0)
        u, v = (
            jnp.take(w, jnp.searchsorted(m, levels - widths / 2), mode="clip")
            for w, m in ((u, u_mass), (v, v_mass))
        )
        return jnp.sum(widths * (u - v) ** 2)

    return lax.map(along, axes).mean()


def radius_of_gyration(cells: Cloud) -> Array:
    """The RMS distance from the centre of gravity."""
    x, weight = _cloud(cells)
    return _safe_root(jnp.sum(weight * _squared_radii(x, weight)))


def radial_density(cells: Cloud, r: Any, width: float) -> Array:
    """Cells per volume at the distances `r` from the centre of gravity, in Gaussian shells."""
    (x, weight), r = _cloud(cells), _distances(r, width)
    distance, present = _safe_root(_squared_radii(x, weight)), (weight > 0).astype(x.dtype)
    counts = jnp.sum(present[None] * _shell(distance[None], (r[:, None], width)), 1)
    return counts / _shell_volumes(r, width, x.shape[1])


def pair_correlation(cells: Cloud, r: Any, width: float, *, density: float = 1.0) -> Array:
    """The mean density of other cells at the distances `r` from a cell, over `density`.

    Shells are Gaussian, and there is no correction for the edge, so compare like with like.
    """
    (x, weight), r = _cloud(cells), _distances(r, width)
    points = replace(Cells(x), alive=cells.alive) if isinstance(cells, Cells) else Cells(x)
    reach = float(r.max() + 5 * width)
    pairs = jax.vmap(lambda r: energy(Model(Custom(_shell, reach, (r, width))), points))(r)
    return (
        2
        * pairs
        / (weight > 0).sum().astype(x.dtype)
        / _shell_volumes(r, width, x.shape[1])
        / density
    )


def _distances(r: Any, width: float) -> np.ndarray:
    require("width", width, above=0)
    r = np.atleast_1d(np.array(r, float))
    if r.ndim != 1 or not (r >= 0).all():
        raise ValueError(f"r must be a list of distances, got {r}")
    return r


def _shell(distance: Any, shell: tuple[Any, Any]) -> Array:
    return jnp.exp(-(((distance - shell[0]) / shell[1]) ** 2) / 2)


def _shell_volumes(r: np.ndarray, width: float, d: int) -> np.ndarray:
    s = np.linspace(np.maximum(r - 6 * width, 0), r + 6 * width, 400)
    return np.trapezoid(
        SPHERE_AREA[d] * s ** (d - 1) * np.exp(-(((s - r) / width) ** 2) / 2), s, axis=0
    )


def _squared_radii(x: Array, weight: Array) -> Array:
    return jnp.sum((x - (weight @ x)[None]) ** 2, 1)


def _safe_root(value: Array) -> Array:
    return jnp.where(value == 0, 0, jnp.sqrt(jnp.where(value == 0, 1, value)))


def _cloud(cloud: Cloud) -> tuple[Array, Array]:
    """Points, and weights that add up to 1 and are 0 on padding."""
    x = cloud.positions if isinstance(cloud, Cells) else vector(cloud)
    if x.ndim != 2 or not len(x):
        raise ValueError(f"a cloud must have shape (N, d) with N > 0, got {x.shape}")
    if not isinstance(cloud, Cells):
        require_finite("a cloud's positions", x)
    x = jnp.asarray(x)
    present = (
        jnp.asarray(cloud.alive, x.dtype) if isinstance(cloud, Cells) else jnp.ones(len(x), x.dtype)
    )
    return x, present / present.sum()


def _two_clouds(a: Cloud, b: Cloud) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    first, second = _cloud(a), _cloud(b)
    if first[0].shape[1] != second[0].shape[1]:
        raise ValueError(f"the clouds differ in dimension: {first[0].shape} and {second[0].shape}")
    return first, second
