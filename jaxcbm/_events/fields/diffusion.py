"""Steps of ∂c/∂t = D·Δc − absorption·c + source, and its steady state.

Diffusion, uptake and secretion are solved for together. Splitting them would fail just where cells
live: oxygen crosses a spheroid in seconds, and a step takes an hour.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ..._core.devices.kernels import Kernels
from ..._core.typing import Flag, Scalar
from .balance import Balance
from .grid import Voxels
from .regions import OnSides, Region

SECOND_ORDER = 1 - math.sqrt(0.5)  # the share of a step that each of the two stages is implicit in


def first_stage(sudden: Flag, dtype: jnp.dtype) -> Scalar:
    """The share of the step after which its first stage ends.

    The usual one makes the step L-stable and of second order (Alexander, 1977). After a `sudden`
    change it would overshoot, so there a half gives two backward Euler steps.
    """
    return jnp.where(sudden, 0.5, SECOND_ORDER).astype(dtype)


class Equation(NamedTuple):
    region: Region
    diffusion: Scalar
    absorption: Voxels
    source: Voxels
    kernels: Kernels

    def turnover(self, values: Voxels, boundary: OnSides) -> tuple[Scalar, Scalar, Scalar]:
        """What all voxels together lose and gain per time at these values, and the time in which
        an even field would at first drain away or fill."""
        region = self.region
        drain = region.network(self.diffusion, self.absorption).drain
        gained = jnp.where(region.inside, self.source, 0) + region.inflow(self.diffusion, boundary)
        voxels = region.inside.sum(dtype=drain.dtype)
        filling_time = jnp.maximum(voxels, 1) / drain.sum()
        return jnp.sum(drain * values), gained.sum(), filling_time

    def steady(self, boundary: OnSides, guess: Voxels, local: bool = False) -> Voxels:
        network = self.region.network(self.diffusion, self.absorption)
        balance = Balance.of(network, self.kernels, local)
        return self._solved(balance, self.source, boundary, guess)

    def stepped(
        self, old: Voxels, dt: Scalar, share: Scalar, boundaries: Float[Array, "2 d 2"]
    ) -> Voxels:
        """`share` is from `first_stage`, and `boundaries` are the values at the stages' ends."""
        rate = 1 / (share * dt)
        network = self.region.network(self.diffusion, self.absorption + rate)
        balance = Balance.of(network, self.kernels)

        def stage(last: Voxels, boundary: OnSides) -> tuple[Voxels, None]:
            start = old + (1 - share) / share * (last - old)
            return self._solved(balance, self.source + rate * start, boundary, last), None

        return lax.scan(stage, old, boundaries)[0]

    def _solved(self, balance: Balance, source: Voxels, boundary: OnSides, guess: Voxels) -> Voxels:
        """With no value below 0, and with exactly as much lost as gained, despite any error."""
        region = self.region
        source = jnp.where(region.inside, source, 0) + region.inflow(self.diffusion, boundary)
        values = balance.solve(source, guess)
        values = jnp.where(values < 0, 0, values)
        drain = balance.network.drain
        lost = jnp.sum(drain * values)
        gained = jnp.maximum(source.sum(), 0)
        # Where nothing can be lost, a source has no steady state.
        unbalanced = jnp.where(gained > 0, jnp.nan, 1).astype(lost.dtype)
        sizable = lost > float(jnp.finfo(lost.dtype).tiny) ** 0.5
        factor = jnp.where(sizable, gained / jnp.where(sizable, lost, 1), 1)
        return values * jnp.where(drain.any(), factor, unbalanced)
