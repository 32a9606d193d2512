"""Crawling along the polarity."""

from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp

from ..._core.checks import require
from ..._core.gradients.dependence import continuous
from ..._core.numerics.smooth import root
from ..._core.population.by_type import all_values
from ..._core.population.polarity import POLARITY
from ..._core.population.tissue import Tissue
from ..._core.typing import Parameter, Scalar
from ..._mechanics.assembly import unit_polarity
from ..._mechanics.system import System
from ..interface.context import Context, Setting
from ..interface.event import Event
from ..interface.quantity import Quantity, Rate, checked_rate, shortest_interval_of
from ..interface.traits import Changes, Traits
from .polarity import Polar

SPEED = "crawling speed"
STRIDE = 0.05  # in diameters: how far a cell crawls in the longest step, at the default tolerance
WANDER = 0.02  # the share of the persistence time that such a step may take


class PolarCrawling(Polar):
    """Free cells crawl along their polarity, which also wanders at random.

    With `Alignment(same_way=True)` they follow their neighbours, and with `ContactTurning` they
    turn away from them.

    Args:
        speed: in length per time: a number, a `ByType`, or a formula or function of one cell.
            Responses change it as "crawling speed".
        persistence: the time in which a lone cell's direction loses all but 1/e of its correlation:
            a number or a `ByType`. By default polarities do not wander.

    Example:
        >>> flock = [cbm.PolarCrawling(20.0, persistence=2.0), cbm.Alignment(1.0, same_way=True)]
    """

    speed: Rate
    persistence: Parameter | None

    def __init__(self, speed: Rate | str, persistence: Parameter | None = None) -> None:
        self.speed = checked_rate("speed", speed)
        if persistence is not None:
            require("persistence", persistence, above=0, infinite=True)
        self.persistence = persistence

    def traits(self) -> Traits:
        behaviors = {SPEED: self.speed}
        return Traits(changes=Changes.NOTHING, drifts=True, repeatable=False, behaviors=behaviors)

    def reach(self) -> None:
        return None

    def prepare(self, setting: Setting) -> Sequence[Event]:
        speed = Quantity.of(SPEED, self.speed, setting)
        return [_Crawling(speed, setting.resolve(self.persistence))]


class _Crawling(Polar):
    speed: Quantity
    persistence: Parameter | None
    label: ClassVar[str] = "PolarCrawling"

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING, drifts=True, order=1)

    def reach(self) -> None:
        return None

    def at_step_start(
        self, cells: Tissue, state: None, system: System, context: Context
    ) -> tuple[Tissue, None]:
        speed = jnp.where(cells.active, self.speed(cells, context), 0)
        return cells.drifting(speed[None] * unit_polarity(cells)), None

    def longest_step(
        self, cells: Tissue, state: None, system: System, context: Context
    ) -> Scalar | None:
        """The velocity is held during a step, and no solver's error estimate sees it turn."""
        speed = jnp.where(cells.active, jnp.abs(self.speed(cells, context)), 0)
        limits = [STRIDE * context.diameter * context.accuracy / context.domain.max(speed)]
        if self.persistence is not None:
            limits.append(WANDER * context.accuracy * all_values(self.persistence).min())
        return shortest_interval_of([self.speed], *limits)

    @continuous()
    def after_step(
        self, cells: Tissue, state: None, dt: Scalar, context: Context
    ) -> tuple[Tissue, None]:
        """Diffusion on a circle or sphere, along great circles."""
        if self.persistence is None:
            return cells, None
        p = unit_polarity(cells)
        d = len(p)
        draws = context.normal(cells, "wandering", d)
        across = draws - p * (draws * p).sum(0)[None]
        size = jnp.sqrt((across * across).sum(0) + jnp.finfo(p.dtype).tiny ** 0.5)
        spread = root(2 * dt / ((d - 1) * cells.by_type(self.persistence)))
        angle = jnp.where(cells.active, spread * size, 0)
        turned = jnp.cos(angle)[None] * p + (jnp.sin(angle) / size)[None] * across
        return cells.with_columns(**{POLARITY: turned}), None
