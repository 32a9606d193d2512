"""Named ways to die, each with its own course of the volume."""

import math
from collections.abc import Callable, Mapping, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Float, PyTree

from ..._core.checks import concrete, require, require_choice, require_finite, vector
from ..._core.functions.cell import Cell
from ..._core.functions.formula import as_function
from ..._core.gradients.guards import no_derivative
from ..._core.population.by_type import is_keyed
from ..._core.population.states import DEAD_BY, TIME_DEAD
from ..._core.population.tissue import Tissue
from ..._core.typing import Mask, Number, Parameter, PerCell, Scalar
from ..._mechanics.system import System
from ..interface.context import Context, Setting
from ..interface.event import Event
from ..interface.quantity import Quantity, Rate, checked_rate
from ..interface.traits import DISCRETE, RANDOM, Changes, Die, Traits
from .death import DEAD_RADIUS_CHANGE, Death, Hazard, lingering

RESERVED = ("death", "division", "dead", "speed", "persistence")
UNSEEN = 0.1  # share of its duration for which a dead cell's release may go uncounted


class WayToDie(Event):
    """A named way to die, such as apoptosis. Its dead stay, change their volume, and are removed.

    Cells die in this way at `rate`, by a `Response` that names it, or when a rule sets
    "dead_by_NAME". That value then marks them, and "time_dead" is the time since their death.

    Args:
        name: such as "necrosis".
        duration: the time from death to removal. With inf the dead stay.
        volume: as a share of the volume at death. One number is the share at removal, and a list
            gives pairs (time since death, share). Between them it changes exponentially. Or a
            formula or function of one cell, which reads `time_dead`. Default: 1.
        rate: at which free cells die in this way without any signal, per time. Default: 0.
        releases: for each substance that the dead give off, a rate as for the `secretion` of a
            `Substance`: {"toxin": 2.0}. By default there are none.
        removed_at_random: whether each cell's time to removal is exponential, with `duration` as
            its mean. By default it is the same for all.

    Example:
        >>> apoptosis = cbm.WayToDie("apoptosis", duration=8.0, volume=0.1, rate=0.002)  # hours
        >>> necrosis = cbm.WayToDie("necrosis", 96.0, volume=[(3.0, 2.0), (6.0, 0.5)])
    """

    name: str = eqx.field(static=True)
    duration: Number
    volume: PyTree
    rate: Parameter
    releases: dict[str, Rate] | None
    removed_at_random: bool | None = eqx.field(static=True)

    def __init__(
        self,
        name: str,
        duration: Number,
        volume: ArrayLike | Sequence[Sequence[float]] | str | Callable[[Cell], ArrayLike] = 1.0,
        *,
        rate: Parameter = 0.0,
        releases: Mapping[str, Rate | str] | None = None,
        removed_at_random: bool | None = None,
    ) -> None:
        if not isinstance(name, str) or not name.strip() or name in RESERVED:
            raise ValueError(f'{name!r} cannot name a way to die. Use one such as "apoptosis"')
        if is_keyed(duration) or is_keyed(volume):
            raise TypeError(f"the duration and volume of {name} are the same for all types")
        if not isinstance(releases, Mapping | None):
            raise TypeError(f'releases must be a table such as {{"toxin": 2.0}}, got {releases!r}')
        require(f"the duration of {name}", duration, above=0, infinite=True)
        require(f"the rate of {name}", rate, at_least=0)
        self.name = name
        self.duration = duration
        self.volume = _checked_volume(volume, duration)
        self.rate = rate
        self.removed_at_random = removed_at_random
        self.releases = releases and {  # type: ignore[assignment]
            substance: checked_rate(f"the release of {substance!r}", given)
            for substance, given in releases.items()
        }

    def traits(self) -> Traits:
        releases = (self.releases or {}).items()
        return Traits(
            columns={DEAD_BY + self.name: False, TIME_DEAD: 0.0},
            read_only=(TIME_DEAD,),
            outcomes=(Die(math.inf, name=self.name),),
            changes=Changes.RADIUS | Changes.UNCHECKED,
            death_rate=self.rate,
            behaviors={self.name: self.rate}
            | {f"{substance} release in {self.name}": rate for substance, rate in releases},
        )

    def prepare(self, setting: Setting) -> Sequence[Event]:
        setting.require_own_column(DEAD_BY + self.name)
        behaviors = [name for event in setting.events for name in event.traits().behaviors]
        secreted = [name.removesuffix(" secretion") for name in behaviors if "secretion" in name]
        for substance in self.releases or {}:
            require_choice("substance", substance, secreted)
        duration = setting.by_population_only(
            self.duration, f"the duration of {self.name}", DISCRETE
        )
        share = self.volume if callable(self.volume) else _course(self.volume, duration)
        remains = _Remains(
            self.name,
            setting.resolve(duration),
            Quantity.of(f"{self.name} volume", share, setting),
            releasing=any(" release" in name for name in behaviors),
            at_random=bool(self.removed_at_random),
        )
        responds = Quantity.of(self.name, self.rate, setting).interval is not None
        if responds:  # the responses then kill, with this rate as their base
            return [remains]
        if not any(concrete(rate) != 0 for rate in jax.tree.leaves(self.rate)):
            no_derivative(
                self.rate, f"a rate of 0 for {self.name}", "no cell dies to show its effect"
            )
            return [remains]
        rate = self.rate
        if not setting.with_likelihood:
            rate = setting.by_population_only(rate, f"the rate of {self.name}", RANDOM)
        return [setting.resolve(_AtRandom(rate, self.name)), remains]


def _checked_volume(volume: object, duration: Number) -> PyTree:
    if isinstance(volume, str) or callable(volume):
        return as_function("volume", volume)
    try:
        points = vector(volume)  # type: ignore[call-overload]
    except ValueError:
        points = np.zeros(1)
    if points.ndim and (points.ndim != 2 or points.shape[1] != 2):
        raise ValueError(f"volume must be one share, or pairs (time, share), got {volume!r}")
    require_finite("volume", points)
    known = concrete(points)
    if known is None:
        return points
    if ((known[:, 1] if known.ndim else known) <= 0).any():
        raise ValueError(f"a share of the volume must be above 0, got {volume!r}")
    if known.ndim and (known[0, 0] < 0 or (np.diff(known[:, 0]) <= 0).any()):
        raise ValueError(f"the times in volume must rise from 0, got {known[:, 0].tolist()}")
    if known.ndim and known[0, 0] == 0 and known[0, 1] != 1:
        raise ValueError("at the time 0 the share of the volume is 1. Give it a short time instead")
    if not known.ndim and known != 1 and concrete(duration) == math.inf:
        raise ValueError("cells that are never removed need volume as pairs (time, share)")
    return points


def _course(points: Float[Array, "..."], duration: Number) -> Callable[[Cell], Scalar]:
    def share(cell: Cell) -> Scalar:
        if not points.ndim:
            return jnp.exp(jnp.log(points) * cell[TIME_DEAD] / duration)
        times, shares = jnp.concatenate([jnp.array([[0.0, 1.0]]), points]).T
        return jnp.exp(jnp.interp(cell[TIME_DEAD], times, jnp.log(shares)))

    return share


class _OwnHazard(Hazard):
    """Stored under the place of its event, since a model may have several."""


class _AtRandom(Death):
    way: str = eqx.field(static=True)

    @property
    def label(self) -> str:
        return self.way

    def traits(self) -> Traits:
        return Traits(outcomes=(Die(math.inf, self.rate, self.way),), changes=Changes.NOTHING)

    def at_birth(self, cells: Tissue, state: Hazard | None, context: Context) -> Hazard:
        return _OwnHazard(*self._hazard(cells, f"death by {self.way}", context))


class _Remains(Event):
    label: str = eqx.field(static=True)  # the name of the way to die
    duration: Scalar
    volume: Quantity
    releasing: bool = eqx.field(static=True)  # whether any dead cells release a substance
    at_random: bool = eqx.field(static=True)  # whether they are removed at random

    def traits(self) -> Traits:
        outcomes = (Die(math.inf, name=self.label), Die())
        return Traits(outcomes=outcomes, changes=Changes.RADIUS | Changes.UNCHECKED)

    def at_birth(self, cells: Tissue, state: PerCell | None, context: Context) -> PerCell:
        """The state is the share of its volume that a dead cell has been brought to."""
        return self._share(cells, cells.columns[TIME_DEAD], context)

    def due(self, cells: Tissue, state: PerCell, context: Context) -> list[PerCell]:
        doomed = cells.living & cells.columns[DEAD_BY + self.label]
        duration = self.duration
        if self.at_random:
            duration *= context.draws("removal", cells.ids, 0).exponential(duration.dtype)
        removal = context.t + duration - cells.columns[TIME_DEAD]
        return [
            jnp.where(doomed, context.t, jnp.inf),
            jnp.where(self._own(cells), removal, jnp.inf),
        ]

    def longest_step(
        self, cells: Tissue, state: PerCell, system: System, context: Context
    ) -> Scalar:
        since = jnp.maximum(cells.columns[TIME_DEAD], 1e-30)  # the slope just after death
        share, slope = jax.jvp(
            lambda since: self._share(cells, since, context), (since,), (jnp.ones_like(since),)
        )
        rate = context.domain.max(jnp.abs(slope / share)) / cells.volume_power
        limit = jnp.inf if context.tol is None else DEAD_RADIUS_CHANGE * context.leeway / rate
        # A cell releases nothing in the step in which a response or rule draws its death.
        return jnp.minimum(limit, UNSEEN * self.duration if self.releasing else jnp.inf)

    def after_step(
        self, cells: Tissue, state: PerCell, dt: Scalar, context: Context
    ) -> tuple[Tissue, PerCell]:
        own = self._own(cells)
        before = cells.columns[TIME_DEAD]
        since = jnp.where(own, before + dt, before)
        share = self._share(cells, since, context)
        radius = cells.radius * (share / state) ** (1 / cells.volume_power)
        cells = cells.replace(radius=radius).with_columns(**{TIME_DEAD: since})
        if self.at_random:
            return cells.reweighted((before - since) / self.duration), share
        duration = lax.stop_gradient(self.duration)
        aged = (jnp.clip(time / duration, 0, 1) for time in (before, since))
        return cells.reweighted(lingering(self.duration, *aged)), share

    def _own(self, cells: Tissue) -> Mask:
        return cells.alive & ~cells.living & cells.columns[DEAD_BY + self.label]

    def _share(self, cells: Tissue, since: PerCell, context: Context) -> PerCell:
        """A crowded death or removal is applied a little before or after its exact time."""
        since = jnp.clip(since, 0, lax.stop_gradient(self.duration))
        share = self.volume(cells.with_columns(**{TIME_DEAD: since}), context)
        return jnp.where(self._own(cells), share, 1)
