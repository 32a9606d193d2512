"""Solves for the balance of diffusion and absorption, by preconditioned conjugate gradients.

With even absorption in a whole box, the solution is a sum of sine waves, and a few matrix products
give it exactly. That is the preconditioner. The iterations add the cells' uneven uptake and any
curved boundary, and take about as long on a fine grid as on a coarse one.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ..._core.arrays import change_of, select, with_change_of
from ..._core.devices.kernels import Kernels
from ..._core.typing import Count, Flag, Scalar
from .grid import Sides, Voxels, along, moved
from .waves import LONGEST_AXIS, Basis, transformed, waves_along

TOLERANCE = {4: 1e-6, 8: 1e-8}  # of the residual, by the bytes of a number
ITERATIONS = 40  # at most, per voxel along the longest axis
GROUP = 4  # iterations that a GPU takes between two tests of convergence
# Beyond so many voxels the preconditioner is in single precision, which takes half the time. The
# result is as accurate, but its error is then rough, and shows in finite differences.
LARGE = 2**17


class Network(eqx.Module):
    """The voxels of a region, each linked to its neighbours. All numbers are rates."""

    inside: Bool[Array, "*voxels"]
    links: Float[Array, " d"]  # between two voxels, along each axis
    drain: Voxels  # what a voxel loses to absorption and to a held boundary
    beyond_links: Voxels  # the drain, less a plain link to each held boundary
    absorption: Scalar  # the mean
    periodic: tuple[bool, ...] = eqx.field(static=True)
    held: Sides = eqx.field(static=True)

    def loss(self, values: Voxels) -> Voxels:
        """How fast each voxel's value falls, for values that are 0 outside the region."""
        # Differences come first, so that rounding does not drown a slow loss under fast diffusion.
        total = self.beyond_links * values
        for axis, wraps in enumerate(self.periodic):
            for side, way in enumerate((1, -1)):
                total += self._link(axis, side) * (values - moved(values, axis, way, wraps))
        return jnp.where(self.inside, total, 0)

    def _link(self, axis: int, side: int) -> Voxels:
        count = self.inside.shape[axis]
        closed = not (self.periodic[axis] or self.held[axis][side])
        cut = closed & (np.arange(count) == side * (count - 1))
        return along(jnp.where(cut, 0, self.links[axis]), axis, self.inside.ndim)


class _Waves(NamedTuple):
    """The preconditioner."""

    bases: list[Basis]  # for each axis
    lifetimes: Voxels  # of each product of waves, in the time in which a voxel empties
    damping: Voxels  # keeps the waves out of voxels that drain much faster than the mean

    @classmethod
    def of(cls, network: Network, local: bool) -> "_Waves":
        shape = network.inside.shape
        typical = 2 * network.links.sum() + network.absorption
        own = jnp.maximum(2 * network.links.sum() + network.beyond_links, typical)
        damping = jnp.where(network.inside, jnp.sqrt(typical / own), 0)
        dtype = jnp.float32 if math.prod(shape) > LARGE else typical.dtype
        if local or max(shape) > LONGEST_AXIS:
            return cls([], jnp.ones(shape, dtype), damping)
        bases = []
        rates = network.absorption
        for axis, count in enumerate(shape):
            basis, angles = waves_along(
                count, network.periodic[axis], network.held[axis], jnp.float32
            )
            bases.append(basis.astype(dtype))
            decay = 4 * np.sin(angles / 2).astype(typical.dtype) ** 2
            rates += along(network.links[axis] * decay, axis, len(shape))
        return cls(bases, jnp.where(rates > 0, typical / rates, 0).astype(dtype), damping)

    def __call__(self, residual: Voxels) -> Voxels:
        values = (self.damping * residual).astype(self.lifetimes.dtype)
        values = transformed(values, self.bases) * self.lifetimes
        values = transformed(values, [basis.T for basis in self.bases])
        return self.damping * values.astype(residual.dtype)


class _Estimate(NamedTuple):
    values: Voxels
    residual: Voxels
    direction: Voxels
    product: Scalar  # of the last residual and its correction
    number: Count


class Balance(NamedTuple):
    """A network, ready to be solved with any source."""

    network: Network
    waves: _Waves
    kernels: Kernels

    @classmethod
    def of(cls, network: Network, kernels: Kernels, local: bool = False) -> "Balance":
        """A `local` solve does without the waves. It suits voxels that are only weakly linked, and
        keeps the digits of a faint tail, which the waves would drown in their rounding errors."""
        return cls(network, _Waves.of(lax.stop_gradient(network), local), kernels)

    def solve(self, source: Voxels, guess: Voxels | None = None) -> Voxels:
        """The values whose loss equals the `source`, or NaN if they are not found.

        Outside the region the source does not count, and the result is 0.
        """
        known = self._replace(network=lax.stop_gradient(self.network))
        values = known._iterated(*lax.stop_gradient((source, guess)))
        # Implicit differentiation: the derivative solves the same equation, with the derivative of
        # the residual as its source.
        change = lax.custom_linear_solve(
            lambda values: known.network.loss(values),
            change_of(source - self.network.loss(values)),
            lambda _, source: known._iterated(source, None),
            symmetric=True,
        )
        return with_change_of(values, change)

    def _iterated(self, source: Voxels, guess: Voxels | None) -> Voxels:
        network, waves, kernels = self
        source = jnp.where(network.inside, source, 0)
        # A voxel next to a boundary has a large source, and must not hide the others' errors.
        weight = waves.damping**2
        # Scaled, so that the squares of a small cotangent stay within range.
        size = jnp.abs(weight * source).max()
        scale = jnp.where(size > 0, size, 1)
        source = source / scale
        zeros = jnp.zeros_like(source)
        first = zeros if guess is None else jnp.where(network.inside & (size > 0), guess / scale, 0)

        def squared(residual: Voxels) -> Scalar:
            return jnp.sum((weight * residual) ** 2)

        target = TOLERANCE[source.dtype.itemsize] ** 2 * squared(source)

        def going(now: _Estimate) -> Flag:
            return (squared(now.residual) > target) & (now.number < ITERATIONS * max(source.shape))

        def improved(now: _Estimate) -> _Estimate:
            correction = waves(now.residual)
            product = jnp.sum(now.residual * correction)
            direction = correction + product / now.product * now.direction
            loss = network.loss(direction)
            length = product / jnp.sum(direction * loss)
            values = now.values + length * direction
            return _Estimate(
                values, now.residual - length * loss, direction, product, now.number + 1
            )

        residual = source if guess is None else source - network.loss(first)
        # A guess from a field that has since all but gone would only bring its rounding errors.
        better = squared(residual) < squared(source) / float(jnp.finfo(source.dtype).eps) ** 0.5
        first, residual = select(better, (first, residual), (zeros, source))
        start = _Estimate(first, residual, zeros, jnp.ones_like(size), jnp.int32(0))
        end = kernels.repeat(going, improved, start, GROUP)
        return jnp.where(squared(end.residual) <= target, scale * end.values, jnp.nan)
