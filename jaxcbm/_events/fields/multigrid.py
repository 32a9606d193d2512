"""Solves for the balance of diffusion and absorption, by conjugate gradients with multigrid.

The grid is a network. Each voxel is linked to its neighbours, and perhaps to a boundary, and
absorbs in proportion to its value. Such a network stays one when blocks of voxels are merged, which
gives the coarser grids whatever the boundary's shape or the strength of the uptake.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import lax

from ..._core.arrays import change_of, with_change_of
from ..._core.typing import Count, Flag, Scalar
from .grid import Voxels

DAMPING = 0.85  # of a Jacobi sweep
MOST_ITERATIONS = 200
TOLERANCE = {4: 1e-6, 8: 1e-9}  # of the residual, by the bytes of a number


class Network(eqx.Module):
    """All are rates. A voxel that has none is not part of the network."""

    links: tuple[Voxels, ...]  # along each axis, to the next voxel; the last one's go to the first
    held: Voxels  # the links to a boundary
    absorption: Voxels
    periodic: tuple[bool, ...] = eqx.field(static=True)

    def loss(self, values: Voxels) -> Voxels:
        """The rate at which each voxel's value falls, if the boundary is held at 0."""
        # Differences come first, so that rounding does not drown a slow loss under fast diffusion.
        total = (self.held + self.absorption) * values
        for axis, link in enumerate(self.links):
            total += link * (values - self._moved(values, axis, -1))
            total += self._moved(link, axis, 1) * (values - self._moved(values, axis, 1))
        return total

    def diagonal(self) -> Voxels:
        total = self.held + self.absorption
        for axis, link in enumerate(self.links):
            total += link + self._moved(link, axis, 1)
        return total

    def coarser(self) -> "Network":
        """The links between two blocks add up, and are twice as long."""
        links = []
        for axis, link in enumerate(self.links):
            count = link.shape[axis]
            lasts = lax.slice_in_dim(link, 1, count, 2, axis)
            if count % 2:  # the last block is one voxel wide
                lasts = jnp.concatenate([lasts, lax.slice_in_dim(link, count - 1, count, 1, axis)], axis)
            others = [k for k in range(link.ndim) if k != axis]
            # A link from a lone block to itself carries nothing.
            links.append(_merged(lasts, others) * (0.5 if count > 2 else 0))
        axes = range(self.held.ndim)
        held = _merged(self.held, axes) / 2
        return Network(tuple(links), held, _merged(self.absorption, axes), self.periodic)

    def _moved(self, values: Voxels, axis: int, way: int) -> Voxels:
        return moved(values, axis, way, self.periodic[axis])


def moved(values: Voxels, axis: int, way: int, periodic: bool = False) -> Voxels:
    """Each value one voxel further along the axis, with zeros coming in unless it is periodic."""
    if periodic:
        return jnp.roll(values, way, axis)
    widths = [(way, -way, 0) if k == axis else (0, 0, 0) for k in range(values.ndim)]
    return lax.pad(values, jnp.zeros((), values.dtype), widths)


def _merged(values: Voxels, axes: Sequence[int]) -> Voxels:
    """The sums over pairs of voxels, along each of the axes."""
    for axis in axes:
        count = values.shape[axis]
        widths = [(0, count % 2 if k == axis else 0) for k in range(values.ndim)]
        even = jnp.pad(values, widths)
        values = sum(lax.slice_in_dim(even, k, None, 2, axis) for k in (0, 1))  # type: ignore[assignment]
    return values


def _spread(coarse: Voxels, shape: tuple[int, ...]) -> Voxels:
    """Each block's value in all its voxels."""
    apart = [size for count in coarse.shape for size in (count, 2)]
    doubled = lax.broadcast_in_dim(coarse, apart, range(0, len(apart), 2))
    return lax.slice(doubled.reshape([2 * n for n in coarse.shape]), (0,) * len(shape), shape)


class _Level(NamedTuple):
    network: Network
    inverse: Voxels  # of the diagonal, and 0 outside the network


class _Iterate(NamedTuple):
    values: Voxels
    residual: Voxels
    direction: Voxels
    product: Scalar  # of the last residual and its correction
    number: Count


class Balance(NamedTuple):
    """A network, ready to be solved with any source."""

    network: Network
    levels: list[_Level]  # down to one voxel. They have no derivative

    @classmethod
    def of(cls, network: Network) -> "Balance":
        grids = [lax.stop_gradient(network)]
        while grids[-1].held.size > 1:
            grids.append(grids[-1].coarser())
        diagonals = (grid.diagonal() for grid in grids)
        inverses = (jnp.where(diagonal > 0, 1 / diagonal, 0) for diagonal in diagonals)
        return cls(network, list(map(_Level, grids, inverses)))

    def solve(self, source: Voxels, guess: Voxels | None = None) -> Voxels:
        """The values whose loss equals the `source`, or NaN if they are not found.

        The source must be 0 outside the network, and so is the result.
        """
        values = self._iterated(*lax.stop_gradient((source, guess)))
        # The iterations are not differentiated. A change of the equation is one more source.
        change = lax.custom_linear_solve(
            self.levels[0].network.loss,
            change_of(source - self.network.loss(values)),
            lambda _, source: self._iterated(source, None),
            symmetric=True,
        )
        return with_change_of(values, change)

    def _iterated(self, source: Voxels, guess: Voxels | None) -> Voxels:
        network, inverse = self.levels[0]
        # Scaled, so that the squares of a small cotangent stay within range.
        size = jnp.abs(inverse * source).max()
        scale = jnp.where(size > 0, size, 1)
        source = source / scale
        zeros = jnp.zeros_like(source)
        first = zeros if guess is None else jnp.where((inverse > 0) & (size > 0), guess / scale, 0)

        def squared(residual: Voxels) -> Scalar:
            return jnp.sum((inverse * residual) ** 2)

        target = TOLERANCE[source.dtype.itemsize] ** 2 * squared(source)

        def going(now: _Iterate) -> Flag:
            return (squared(now.residual) > target) & (now.number < MOST_ITERATIONS)

        def improved(now: _Iterate) -> _Iterate:
            correction = _cycle(self.levels, now.residual)
            product = jnp.sum(now.residual * correction)
            direction = correction + product / now.product * now.direction
            loss = network.loss(direction)
            length = product / jnp.sum(direction * loss)
            values = now.values + length * direction
            return _Iterate(values, now.residual - length * loss, direction, product, now.number + 1)

        residual = source if guess is None else source - network.loss(first)
        start = _Iterate(first, residual, zeros, jnp.ones_like(size), jnp.int32(0))
        end = lax.while_loop(going, improved, start)
        return jnp.where(squared(end.residual) <= target, scale * end.values, jnp.nan)


def _cycle(levels: Sequence[_Level], residual: Voxels) -> Voxels:
    """A V-cycle. It is symmetric and positive, as conjugate gradients need."""
    network, inverse = levels[0]
    if len(levels) == 1:
        return inverse * residual
    smoothed = functools.partial(jnp.multiply, DAMPING * inverse)
    values = smoothed(residual)
    left = _merged(residual - network.loss(values), range(values.ndim))
    values += jnp.where(inverse > 0, _spread(_cycle(levels[1:], left), values.shape), 0)
    return values + smoothed(residual - network.loss(values))
