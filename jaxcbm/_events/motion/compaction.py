"""A pull towards the tissue's centre, which stands for its surface tension."""

from collections.abc import Sequence

import jax.numpy as jnp

from ..._core.checks import require
from ..._core.gradients.dependence import continuous
from ..._core.population.by_type import all_values
from ..._core.population.tissue import Tissue
from ..._core.typing import Parameter, Scalar
from ..._mechanics.system import System
from ..interface.context import Context, Setting
from ..interface.event import Event
from ..interface.traits import Changes, Traits

STRAIN = 0.05  # the share by which the pull may shrink a loose tissue in one step


class Compaction(Event):
    """Keeps a spheroid round and free of cavities: cells drift to its centre at rate · distance.

    In a packed tissue this only raises the pressure, as a surface tension would, and moves nothing.
    Where dead cells shrink or vanish, it closes the gaps.

    Args:
        rate: per unit of time. It should exceed the rate at which the core loses its volume.
    """

    rate: Parameter

    def __check_init__(self) -> None:
        require("the rate of compaction", self.rate, at_least=0)

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING, repeatable=False, drifts=True, order=1)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        if any(period is not None for period in setting.periods or ()):
            raise ValueError("Compaction pulls towards a centre, which a periodic model lacks")
        return [setting.resolve(self)]

    @continuous()
    def at_step_start(
        self, cells: Tissue, state: None, system: System, context: Context
    ) -> tuple[Tissue, None]:
        rate = jnp.where(cells.free, cells.by_type(self.rate), 0)
        position = jnp.where(cells.free[None], cells.position, 0)
        # With these weights the pulls add up to no force, so the tissue as a whole stays in place.
        pull = cells.weighted(rate * jnp.where(cells.free, cells.drag, 0))
        total = context.domain.sum(pull)
        moment = context.domain.add((position * pull[None]).sum(1))
        center = moment / jnp.where(total > 0, total, 1)
        return cells.drifting(rate[None] * (center[:, None] - position)), None

    def longest_step(self, cells: Tissue, state: None, system: System, context: Context) -> Scalar:
        """The drift is held during a step, and no solver's error estimate sees it change."""
        return STRAIN * context.accuracy / all_values(self.rate).max()
