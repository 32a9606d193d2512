"""What the cells give to a substance, and take from it."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._core.arrays import length
from ..._core.population.tissue import Tissue
from ..._core.typing import PerCell, Scalar
from ..interface.context import Context
from ..interface.quantity import Quantity
from .spaces import volumes


class Exchange(eqx.Module):
    secretion: Quantity
    uptake: Quantity
    releases: dict[str, Quantity]  # of dead cells, by the per-cell value that marks them

    @property
    def quantities(self) -> list[Quantity]:
        return [self.secretion, self.uptake, *self.releases.values()]

    def rates(self, cells: Tissue, context: Context) -> tuple[PerCell, PerCell]:
        """Each cell's secretion and uptake."""
        secretion, uptake = (
            jnp.where(cells.living, rate(cells, context), 0)
            for rate in (self.secretion, self.uptake)
        )
        for mark, release in self.releases.items():
            releasing = cells.alive & ~cells.living & cells.shown_values()[mark]
            secretion += jnp.where(releasing, release(cells, context), 0)
        return secretion, uptake

    def totals(self, cells: Tissue, context: Context) -> Float[Array, "2"]:
        """The secretion and the uptake of all cells, by their volumes."""
        volume = jnp.where(cells.alive, volumes(cells), 0)
        own = [(volume * rate).sum() for rate in self.rates(cells, context)]
        return context.domain.add(jnp.stack(own))

    def speed(self, cells: Tissue, context: Context) -> Scalar:
        """The mean at which the secreting cells crawl and drift, or those that take up if that is
        higher."""
        velocities = [velocity for velocity in (cells.drive, cells.drift) if velocity is not None]
        if not velocities:
            return jnp.zeros_like(context.t)
        speed = jnp.where(cells.free, length(jnp.stack(velocities).sum(0)), 0)
        rates = jnp.stack(self.rates(cells, context))
        moving, total = context.domain.add(jnp.stack([(rates * speed).sum(1), rates.sum(1)]))
        return (moving / jnp.where(total > 0, total, 1)).max()
