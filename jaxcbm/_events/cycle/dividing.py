"""What all events that divide cells have in common."""

from collections.abc import Sequence

import equinox as eqx
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float

from ..._core.arrays import replace, with_share_of
from ..._core.checks import concrete, require, require_vector, vector
from ..._core.population.tissue import Tissue
from ..._core.typing import Parameter, PerCell
from ..interface.context import Setting
from ..interface.event import Event
from ..interface.traits import Changes, Divide, Traits


class Dividing(Event):
    """Options of every way to divide.

    Args:
        separation: the distance between the two cells, in diameters of the mother.
        direction: the axis of division; random if None.
        conserve_volume: whether each cell gets half the volume; by default, if the model grows.
    """

    separation: Parameter = eqx.field(kw_only=True, default=0.3)
    direction: Float[Array, " d"] | None = eqx.field(kw_only=True, default=None, converter=vector)
    conserve_volume: bool | None = eqx.field(kw_only=True, static=True, default=None)

    def __check_init__(self) -> None:
        require("separation", self.separation, at_least=0)
        require_directions("direction", self.direction)

    def traits(self) -> Traits:
        halves = bool(self.conserve_volume)
        return Traits(
            outcomes=(Divide(self.separation, self.direction, halves),),
            changes=Changes.RADIUS if halves else Changes.NOTHING,
            repeatable=False,
        )

    def prepare(self, setting: Setting) -> Sequence[Event]:
        if self.direction is not None:
            require_vector("direction", self.direction, setting.dimension)
        conserve = setting.grows if self.conserve_volume is None else self.conserve_volume
        return [replace(setting.resolve(self), conserve_volume=conserve)]


def with_volume_as_weight(cells: Tissue, log_volume: PerCell) -> Tissue:
    """Moves the derivative of `log_volume` from the cells' volumes to their weights.

    The tissue is as large as before, but is made of more cells and not of larger ones.
    """
    radius = with_share_of(cells.radius, -log_volume / cells.volume_power)
    return cells.replace(radius=radius).reweighted(log_volume)


def require_directions(name: str, directions: ArrayLike | None) -> None:
    known = None if directions is None else concrete(directions)
    if known is not None and not (np.isfinite(known).all() and np.atleast_1d(known).any(-1).all()):
        raise ValueError(f"{name} must be finite and not of zero length")
