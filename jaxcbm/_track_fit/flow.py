"""Integrates the cells of one frame to the next, for a batch of perturbed inputs at once.

Each member of the batch is a "lane", with its own start, force law and random motion. The lanes
share one list of pairs, and lie side by side in memory.
"""

import functools
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from .families import Family, Values
from .movie import Indices, Mask, Movie, Points

Lanes: TypeAlias = Float[np.ndarray, "cells d lanes"]

T = TypeVar("T")

BINS = 1024  # of a table of forces
STIFFEST = 60  # relaxation rate per frame. A stiffer contact looks the same, and costs more steps
POOL = 2**17  # normal numbers for each axis
STRIDE = 7919  # between the draws of two steps
SKIN = 0.1  # diameters that a cell is first expected to move, besides what the caller knows


class ForceTables(NamedTuple):
    """Several laws, as their forces at equal steps of the distance, which end in 0."""

    forces: Float[np.ndarray, "laws curves bins"]
    cutoff: float  # in diameters
    curve_of: Int[np.ndarray, "types types"]
    size_power: int

    @classmethod
    def of(cls, family: Family, laws: list[Values], movie: Movie) -> "ForceTables":
        cutoff = max(map(family.cutoff, laws))
        r = np.arange(BINS + 2) * cutoff / BINS
        forces = np.array([family.forces(values, r) for values in laws])
        steepest = STIFFEST / movie.interval * movie.diameter ** (2 - family.size_power) * r[1]
        excess = np.maximum(np.diff(forces, append=0) - steepest, 0)
        forces += np.cumsum(excess[..., ::-1], -1)[..., ::-1]
        return cls(forces, cutoff, family.curve_of, family.size_power)


class Bodies(NamedTuple):
    """The cells that push each other from one frame to the next.

    A cell that divides does so halfway. Until then its second daughter is `late`, and has no force.

    Attributes:
        litter: newborn sisters share it, and have the second half of the table's curves, if any.
        draw: the place in the pool of normal numbers at which each cell's random motion starts.
        source: the cell at whose position each one is found halfway; mostly itself.
        offset: from there.
    """

    radius: Float[np.ndarray, " cells"]
    kind: Indices
    litter: Indices
    mobile: Mask
    draw: Indices
    late: Mask
    source: Indices
    offset: Points


class _PairList(NamedTuple):
    a: Int[Array | np.ndarray, " pairs"]
    b: Int[Array | np.ndarray, " pairs"]
    row: Int[Array | np.ndarray, " pairs"]  # where its curve starts in a law's table
    bins_per_length: Float[Array | np.ndarray, " pairs"]
    strength: Float[Array | np.ndarray, " pairs"]  # from a unit cell's force to this pair's
    late: Bool[Array | np.ndarray, " pairs"]


@functools.cache
def normal_pool() -> Float[np.ndarray, "pool 3"]:
    """Fixed draws, so that every value of the parameters sees the same random motion."""
    return np.random.default_rng(0).normal(size=(POOL, 3))


class Flow:
    def __init__(self, tables: ForceTables, law_of_lane: Indices, accuracy: float) -> None:
        """A step is at most `accuracy` times as long as the fastest contact takes to relax."""
        self.tables = tables
        self._accuracy = accuracy
        self._forces = jnp.asarray(tables.forces.ravel())
        self._rows = jnp.asarray(law_of_lane * tables.forces[0].size, jnp.int32)
        self._pool = jnp.asarray(normal_pool())
        # The steepest slope at each distance or a little closer, where a cell may soon be.
        slopes = np.maximum(np.diff(tables.forces[0], append=0) * BINS / tables.cutoff, 0)
        self._slopes = np.maximum(
            slopes, slopes[:, np.maximum(np.arange(BINS + 2) - BINS // 32, 0)]
        )

    def __call__(
        self,
        bodies: Bodies,
        starts: Lanes,
        diffusion: Float[np.ndarray, " lanes"],
        dt: float,
        expected: Float[np.ndarray, " cells"],
        steps: int = 0,
    ) -> tuple[Lanes, int]:
        """The positions after `dt`, and the number of steps.

        A lane with negative `diffusion` has the mirror image of the others' random motion.
        `expected` is about how far each cell will move. An earlier number of `steps` is kept if
        it will do, since another would change the random motion.
        """
        n, d, _ = starts.shape
        centre = starts.mean(2)
        reach = np.linalg.norm(starts - centre[..., None], axis=1).max(1)
        reach += expected + SKIN * 2 * bodies.radius
        while True:
            pairs = self._pairs(bodies, centre, reach)
            least = self._steps_for(pairs, centre + bodies.offset, dt)
            steps = steps if least <= steps <= 1.5 * least + 2 else least
            # Few sizes, since each compiles anew.
            size = 2 ** int(np.ceil(np.log2(max(len(pairs.a), 4 * n, 512))))
            kicks = np.sign(diffusion) * np.sqrt(2 * np.abs(diffusion) * dt / steps)
            ends, moved = _integrate(
                _padded((starts, centre, bodies), size // 4),
                _padded(pairs, size),
                (self._forces, self._rows, self._pool, kicks),
                dt / steps,
                steps,
            )
            moved = np.asarray(moved)[:n]
            # No pair is missed as long as each cell stays within its reach.
            if not (moved > reach).any():
                return np.asarray(ends, float)[:n], steps
            reach = np.maximum(reach, 1.3 * moved)

    def _pairs(
        self, bodies: Bodies, centre: Points, reach: Float[np.ndarray, " cells"]
    ) -> _PairList:
        from scipy.spatial import KDTree

        tables = self.tables
        extent = tables.cutoff * bodies.radius + reach
        a, b = KDTree(centre).query_pairs(2 * extent.max(), output_type="ndarray").T
        near = np.linalg.norm(centre[a] - centre[b], axis=1) < extent[a] + extent[b]
        a = a[near]
        b = b[near]
        size = bodies.radius[a] + bodies.radius[b]
        curve = tables.curve_of[bodies.kind[a], bodies.kind[b]]
        sisters = (bodies.litter[a] == bodies.litter[b]) & ~(bodies.late[a] | bodies.late[b])
        curve += sisters * (tables.forces.shape[1] - tables.curve_of.max() - 1)
        return _PairList(
            a,
            b,
            curve * (BINS + 2),
            BINS / (tables.cutoff * size),
            size ** (tables.size_power - 1),
            bodies.late[a] | bodies.late[b],
        )

    def _steps_for(self, pairs: _PairList, x: Points, dt: float) -> int:
        """An even number, from an estimate of the fastest relaxation."""
        n, d = x.shape
        bins = np.linalg.norm(x[pairs.a] - x[pairs.b], axis=1) * pairs.bins_per_length
        stiffness = self._slopes.ravel()[pairs.row + np.minimum(bins, BINS + 1).astype(int)]
        stiffness *= pairs.strength * pairs.bins_per_length * self.tables.cutoff / BINS
        total = sum(np.bincount(end, stiffness, n) for end in (pairs.a, pairs.b))
        rate = 2 * max(np.max(total) / d, stiffness.max(initial=0))
        return 2 * max(int(np.ceil(rate * dt / self._accuracy / 2)), 1)


def _padded(arrays: T, size: int) -> T:
    def padded(array: np.ndarray) -> np.ndarray:
        result = np.zeros((size, *array.shape[1:]), array.dtype)
        result[: len(array)] = array
        return result

    return jax.tree.map(padded, arrays)


@jax.jit
def _integrate(
    cells: tuple[Array, Array, Bodies],
    pairs: _PairList,
    shared: tuple[Array, Array, Array, Array],
    h: Array,
    steps: Array,
) -> tuple[Array, Array]:
    """Heun's method. Also returns how far each cell has been from its centre, in any lane."""
    starts, centre, bodies = cells
    forces, rows, pool, kicks = shared
    mobile = bodies.mobile[:, None, None]
    d = starts.shape[1]

    def squared(vectors: Array) -> Array:
        return functools.reduce(jnp.add, (vectors[:, k] * vectors[:, k] for k in range(d)))

    def velocity(x: Array, strength: Array) -> Array:
        apart = x[pairs.b] - x[pairs.a]
        r = jnp.sqrt(squared(apart) + 1e-30)
        place = jnp.minimum(r * pairs.bins_per_length[:, None], BINS)
        below = place.astype(jnp.int32)
        index = below + pairs.row[:, None].astype(jnp.int32) + rows[None]
        low, high = (forces.at[index + k].get(mode="promise_in_bounds") for k in (0, 1))
        pull = ((low + (place - below) * (high - low)) * strength[:, None] / r)[:, None] * apart
        return jnp.where(mobile, jnp.zeros_like(x).at[pairs.a].add(pull).at[pairs.b].add(-pull), 0)

    def step(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        x, farthest = carry
        x = jnp.where(k == steps // 2, x[bodies.source] + bodies.offset[..., None], x)
        strength = jnp.where(pairs.late & (k < steps // 2), 0, pairs.strength)
        draws = pool[(bodies.draw + STRIDE * k) % POOL, :d]
        kick = jnp.where(mobile, draws[..., None] * kicks[None, None], 0)
        first = velocity(x, strength)
        guess = x + h * first + kick
        for stage in (x, guess):
            farthest = jnp.maximum(farthest, squared(stage - centre[..., None]))
        return x + h / 2 * (first + velocity(guess, strength)) + kick, farthest

    ends, farthest = lax.fori_loop(0, steps, step, (starts, jnp.zeros_like(starts[:, 0])))
    return ends, jnp.sqrt(farthest.max(1))
