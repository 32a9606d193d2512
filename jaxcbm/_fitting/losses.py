"""Differentiable comparisons of simulated cells with data. Cells count by `cells.weight`."""

import functools
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike

from .._api.analysis import energy_per_cell
from .._core.arrays import change_of, dot, on_device, replace, with_share_of
from .._core.checks import concrete, is_traced, require, require_count, require_finite, vector
from .._core.numerics.smooth import root
from .._core.population.cells import Cells
from .._core.typing import Number, Scalar
from .._engine.model import Model
from .._engine.solution import Solution
from .._mechanics.user_laws import Custom

Points: TypeAlias = Float[Array, "points d"]
Weights: TypeAlias = Float[Array, " points"]
OtherPoints: TypeAlias = Float[Array, "others d"]
OtherWeights: TypeAlias = Float[Array, " others"]
Cloud: TypeAlias = Cells | Points | Float[np.ndarray, "points d"]

SPHERE_AREA = {1: 2.0, 2: 2 * np.pi, 3: 4 * np.pi}
SEARCH_BLOCK = 256
PACKING = 4  # up to about this many diameters, distances are set by how cells pack


def track_residuals(
    simulated: Solution | Cells | Sequence[Cells], observed: ArrayLike
) -> Float[Array, " residuals"]:
    """Simulated minus observed coordinates as one vector, for a least-squares `fit`.

    Args:
        simulated: a run with a frame at each observed time, its frames, or one `Cells`.
        observed: positions in the model's unit of length, of shape (frames, tracks, d), or (tracks,
            d) for one `Cells`. Track k is the cell with id k. Gaps are NaN, and are left out; under
            `jit` with traced data they give zeros.

    Returns:
        One length for each observed coordinate.
    """
    frames = simulated.frames if isinstance(simulated, Solution) else simulated
    target = vector(observed)
    if isinstance(frames, Cells):
        frames = [frames]
        target = target[None]
    if target.ndim != 3 or len(target) != len(frames) or target.shape[2] != frames[0].dimension:
        raise ValueError(
            f"the observed positions must have shape ({len(frames)} frames, tracks, d), got "
            f"{target.shape}. Simulate with save_at= the times of the observations"
        )
    known = concrete(target)
    if known is not None and np.isnan(known).all():
        raise ValueError("the observed positions are all NaN")
    tracks = np.arange(target.shape[1])
    residuals = []
    for k, frame in enumerate(frames):
        # Padding gets the largest id, so that the ids are sorted for the search.
        ids = jnp.where(frame.alive, frame.ids, jnp.iinfo(jnp.int32).max)
        row = jnp.minimum(jnp.searchsorted(ids, tracks), len(ids) - 1)
        seen = jnp.isfinite(target[k])
        lost = seen.any(1) & (ids[row] != tracks)
        if (gone := concrete(lost)) is not None and gone.any():
            raise ValueError(
                f"track {gone.argmax()} is observed in frame {k}, where the simulation has no cell "
                "with that id. Leave it out, or set it to NaN"
            )
        difference = jnp.where(seen, frame.positions[row] - jnp.where(seen, target[k], 0), 0)
        if is_traced(frame._weight):  # each square counts by its cell's share of the weight
            weight = jnp.where(seen.any(1), frame.weight[row], 0)
            mean = weight.sum() / jnp.maximum(seen.any(1).sum(), 1)
            difference = with_share_of(difference, (weight - mean)[:, None] / 2)
        # Under `jit` a lost track cannot raise an error, so it gives NaN.
        residuals.append(difference * jnp.where(lost, jnp.nan, 1)[:, None])
    stacked = jnp.stack(residuals)
    return stacked.ravel() if known is None else stacked[np.isfinite(known)]


def tracked(simulated: Solution | Cells | Sequence[Cells], observed: ArrayLike) -> Scalar:
    """The mean square of `track_residuals`.

    Args:
        simulated, observed: as for `track_residuals`.

    Returns:
        One number, in length².
    """
    return jnp.sum(track_residuals(simulated, observed) ** 2) / jnp.isfinite(vector(observed)).sum()


def chamfer(a: Cloud, b: Cloud) -> Scalar:
    """The mean squared distance from each point to the nearest of the other cloud, both ways.

    Memory is O(N). Time is O(N log N), but O(N²) under `jit` or `vmap`.

    Args:
        a, b: two clouds of any sizes. Each is `Cells`, or positions of shape (N, d), as lengths.

    Returns:
        One number, in length².
    """
    (x, x_weight), (y, y_weight) = _two_clouds(a, b)

    def one_way(x: Points, weight: Weights, y: OtherPoints, y_weight: OtherWeights) -> Scalar:
        return jnp.sum(weight * jnp.sum((x - y[_nearest(x, y, y_weight > 0)]) ** 2, 1))

    return one_way(x, x_weight, y, y_weight) + one_way(y, y_weight, x, x_weight)


def _nearest(
    x: Points, y: OtherPoints, present: Bool[Array, " others"]
) -> Int[Array | np.ndarray, " points"]:
    """For each x the index of the nearest y. A tree is faster, but cannot take traced values."""
    points, targets, mask = map(concrete, (x, y, present))
    if points is not None and targets is not None and mask is not None:
        from scipy.spatial import KDTree

        return np.flatnonzero(mask)[KDTree(targets[mask]).query(points)[1]]
    x, y = lax.stop_gradient((x, y))

    def search(point: Float[Array, " d"]) -> Int[Array, ""]:
        return jnp.argmin(jnp.where(present, jnp.sum((y - point[None]) ** 2, 1), jnp.inf))

    return lax.map(search, x, batch_size=min(SEARCH_BLOCK, len(x)))


def sliced_wasserstein(a: Cloud, b: Cloud, *, directions: int = 64, seed: int = 0) -> Scalar:
    """The squared Wasserstein distance between the clouds' projections, averaged over directions.

    It has fewer local minima than `chamfer`, and takes O(N log N) also under `jit`.

    Args:
        a, b: two clouds of any sizes. Each is `Cells`, or positions of shape (N, d), as lengths.
        directions: how many to project on. Default: 64.
        seed: of those directions. Default: 0.

    Returns:
        One number, in length².
    """
    require_count("directions", directions)
    (x, x_weight), (y, y_weight) = _two_clouds(a, b)
    axes = np.random.default_rng(seed).standard_normal((directions, x.shape[1]))
    axes = (axes / np.linalg.norm(axes, axis=1, keepdims=True)).astype(x.dtype)
    return _mean_over_axes(x, x_weight, y, y_weight, axes)


@jax.jit
def _mean_over_axes(
    x: Points,
    x_weight: Weights,
    y: OtherPoints,
    y_weight: OtherWeights,
    axes: Float[Array | np.ndarray, "directions d"],
) -> Scalar:
    def ranked(
        points: Points, weight: Weights, axis: Float[Array, " d"]
    ) -> tuple[Float[Array, " points"], Weights]:
        order = jnp.argsort(dot(points, axis))
        return dot(points, axis)[order], jnp.cumsum(weight[order])

    @jax.checkpoint
    def along(axis: Float[Array, " d"]) -> Scalar:
        u, u_mass = ranked(x, x_weight, axis)
        v, v_mass = ranked(y, y_weight, axis)
        # Both quantile functions are constant between these levels, so the integral is a sum.
        levels = jnp.sort(jnp.concatenate([u_mass, v_mass]))
        widths = jnp.diff(levels, prepend=0)
        u, v = (
            jnp.take(w, jnp.searchsorted(m, levels - widths / 2), mode="clip")
            for w, m in ((u, u_mass), (v, v_mass))
        )
        return jnp.sum(widths * (u - v) ** 2)

    return lax.map(along, axes).mean()


def radius_of_gyration(cells: Cloud) -> Scalar:
    """The RMS distance from the centre of gravity.

    Args:
        cells: `Cells`, or positions of shape (N, d), as lengths.

    Returns:
        A length.
    """
    x = _positions(cells)
    weight = _weights(cells, x)
    if is_traced((x, weight)):  # in one piece it compiles once for each number of cells
        return jax.jit(_gyration)(x, weight)
    return _gyration(np.asarray(x), np.asarray(weight))


def _gyration(x: Points | np.ndarray, weight: Weights | np.ndarray) -> Scalar:
    weight = weight / weight.sum()
    return root((weight * _squared_radii(x, weight)).sum())


def radial_density(cells: Cloud, r: ArrayLike, width: float) -> Float[Array, " shells"]:
    """Cells per volume at the distances `r` from the centre of gravity, in Gaussian shells.

    Args:
        cells: `Cells`, or positions of shape (N, d), as lengths.
        r: the distances, as lengths.
        width: the standard deviation of a shell, as a length.

    Returns:
        For each distance the cells per volume, or in 2D per area.
    """
    x, weight = _cloud(cells)
    r = _distances(r, width)
    distance = root(_squared_radii(x, weight))
    counts = jnp.sum(_weights(cells, x)[None] * _shell(distance[None], (r[:, None], width)), 1)
    return counts / _shell_volumes(r, width, x.shape[1])


def pair_correlation(
    cells: Cloud, r: ArrayLike, width: float, *, density: float = 1.0
) -> Float[Array, " shells"]:
    """The mean density of other cells at the distances `r` from a cell, over `density`.

    Shells are Gaussian, and there is no correction for the edge, so compare like with like.

    Args:
        cells: `Cells`, or positions of shape (N, d), as lengths.
        r: the distances, as lengths.
        width: the standard deviation of a shell, as a length.
        density: to divide by, in cells per volume. Default: 1.

    Returns:
        One number for each distance, without a unit.
    """
    x, weight = _cloud(cells)
    r = _distances(r, width)
    points = replace(Cells(x), alive=cells.alive) if isinstance(cells, Cells) else Cells(x)
    reach = float(r.max() + 5 * width)

    def per_cell(kernel: Callable[..., Array], *more: Scalar) -> Float[Array, "shells points"]:
        """Sums over the other cells, as the energies under a potential of that shape."""

        def in_shell(r: Scalar) -> Weights:
            return 2 * energy_per_cell(Model(Custom(kernel, reach, (r, width, *more))), points)

        return jax.vmap(in_shell)(jnp.asarray(r))

    others = per_cell(_shell)
    if isinstance(cells, Cells) and is_traced(cells._weight):
        diameter = lax.stop_gradient(2 * dot(weight, cells.radius))
        by_weight = lax.stop_gradient(per_cell(_shell_by_weight(x.shape[1]), diameter))
        others += by_weight * change_of(cells.weight)[None]
    return dot(others, weight) / _shell_volumes(r, width, x.shape[1]) / density


@functools.cache
def _shell_by_weight(d: int) -> Callable[..., Array]:
    """How a pair's part in a shell changes with its weight, in `d` dimensions.

    Cells that stand for more cells are further apart than those would be. So near pairs have their
    distance scaled back, while far pairs count for more. In between, the factor is that which gives
    a uniform density the same derivative at every distance.
    """

    def kernel(distance: Array, shell: tuple[Scalar, Scalar, Scalar]) -> Array:
        radius, width, diameter = shell
        power = (distance / (PACKING * diameter)) ** 4
        near = jnp.exp(-power)
        counted = 1 - near * (1 - 4 * power / d)
        scaled = near * distance / d * (distance - radius) / width**2
        return _shell(distance, (radius, width)) * (counted + scaled)

    return kernel


def _distances(r: ArrayLike, width: float) -> Float[np.ndarray, " shells"]:
    require("width", width, above=0)
    r = np.atleast_1d(np.array(r, float))
    if r.ndim != 1 or not (r >= 0).all():
        raise ValueError(f"r must be a list of distances, got {r}")
    return r


def _shell(
    distance: Float[Array, "..."], shell: tuple[Float[Array | np.ndarray, "..."], Number]
) -> Float[Array, "..."]:
    radius, width = shell
    return jnp.exp(-(((distance - radius) / width) ** 2) / 2)


def _shell_volumes(
    r: Float[np.ndarray, " shells"], width: float, d: int
) -> Float[np.ndarray, " shells"]:
    s = np.linspace(np.maximum(r - 6 * width, 0), r + 6 * width, 400)
    return np.trapezoid(
        SPHERE_AREA[d] * s ** (d - 1) * np.exp(-(((s - r) / width) ** 2) / 2), s, axis=0
    )


def _squared_radii(
    x: Points | np.ndarray, weight: Weights | np.ndarray
) -> Float[Array | np.ndarray, " points"]:
    return ((x - (weight[:, None] * x).sum(0, keepdims=True)) ** 2).sum(1)


def _cloud(cloud: Cloud) -> tuple[Points, Weights]:
    """Points, and weights that add up to 1 and are 0 on padding."""
    x = jnp.asarray(_positions(cloud))
    weights = _weights(cloud, x)
    return x, weights / weights.sum()


def _positions(cloud: Cloud) -> Points | np.ndarray:
    x = cloud.positions if isinstance(cloud, Cells) else vector(cloud)
    if x.ndim != 2 or not len(x):
        raise ValueError(f"a cloud must have shape (N, d) with N > 0, got {x.shape}")
    if not isinstance(cloud, Cells):
        require_finite("a cloud's positions", x)
    return x


def _weights(cloud: Cloud, x: Points | np.ndarray) -> Weights:
    return cloud.weight if isinstance(cloud, Cells) else on_device(np.ones(len(x), x.dtype))


def _two_clouds(
    a: Cloud, b: Cloud
) -> tuple[tuple[Points, Weights], tuple[OtherPoints, OtherWeights]]:
    first = _cloud(a)
    second = _cloud(b)
    if first[0].shape[1] != second[0].shape[1]:
        raise ValueError(f"the clouds differ in dimension: {first[0].shape} and {second[0].shape}")
    return first, second
