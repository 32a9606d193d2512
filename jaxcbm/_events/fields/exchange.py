"""What the cells give to a substance, and take from it."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ..._core.arrays import length
from ..._core.population.tissue import Tissue
from ..._core.typing import Mask, PerCell, Scalar
from ..interface.context import Context
from ..interface.quantity import Quantity
from .spaces import volumes


class Exchange(eqx.Module):
    secretion: Quantity
    uptake: Quantity
    releases: dict[str, Quantity]  # of dead cells, by the per-cell value that marks them
    saturation: Scalar | None
    target: Quantity | None
    export: Quantity | None
    dead_uptake: Scalar | None

    @property
    def quantities(self) -> list[Quantity]:
        rates = [self.secretion, self.uptake, self.target, self.export, *self.releases.values()]
        return [rate for rate in rates if rate is not None]

    def exchanging(self, cells: Tissue) -> Mask:
        return cells.alive if self.releases or self.dead_uptake is not None else cells.living

    def rates(self, cells: Tissue, context: Context) -> tuple[PerCell, PerCell]:
        """Each cell's source and sink, in φ · (source − sink · c)."""
        secretion = jnp.where(cells.living, self.secretion(cells, context), 0)
        full = self.uptake(cells, context)
        if self.dead_uptake is None:
            uptake = jnp.where(cells.living, full, 0)
        else:
            uptake = jnp.where(
                cells.living, full, jnp.where(cells.alive, self.dead_uptake * full, 0)
            )
        for mark, release in self.releases.items():
            releasing = cells.alive & ~cells.living & cells.shown_values()[mark]
            secretion += jnp.where(releasing, release(cells, context), 0)
        if self.target is not None:
            uptake += secretion
            secretion *= self.target(cells, context)
        if self.export is not None:
            secretion += jnp.where(cells.living, self.export(cells, context) / cells.volume, 0)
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
