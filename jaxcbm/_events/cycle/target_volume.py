"""A volume of three parts, which relax to a target in life and break down after death."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._core.arrays import replace, select
from ..._core.checks import concrete, require, require_choice
from ..._core.gradients.dependence import continuous
from ..._core.gradients.guards import no_derivative
from ..._core.numerics.smooth import mean_survival
from ..._core.population.by_type import all_values
from ..._core.population.states import DEAD_BY, IN_PHASE
from ..._core.population.tissue import Tissue
from ..._core.typing import Labels, Number, Parameter, PerCell, Scalar
from ..._mechanics.system import System
from ..interface.context import Context, Setting
from ..interface.event import Event, Update
from ..interface.traits import DISCRETE, Changes, Traits

FLUID = "fluid_fraction"
NUCLEAR = "nuclear_fraction"
SWELLING = "swelling"
BURST = "burst"
LEAST = 1e-4  # share of the target volume that the solids keep, so that no radius reaches 0


class Breakdown(eqx.Module):
    """How the parts of a `TargetVolume` waste away after one way to die.

    Each number may be a `ByType`.

    Args:
        name: of one of the model's `WayToDie`s.
        fluid_rate: per time. The cell loses its fluid at this rate. If it bursts, it first takes in
            this share of its solids' volume per time.
        cytoplasm_rate, nucleus_rate: at which their solids decay, per time.
        bursts_at: the multiple of its volume at death at which a cell bursts. By default it neither
            swells nor bursts.
        burst_rate: at which it loses its fluid from then on, per time. Default: 0.
    """

    name: str = eqx.field(static=True)
    fluid_rate: Parameter
    cytoplasm_rate: Parameter
    nucleus_rate: Parameter
    bursts_at: Parameter | None = None
    burst_rate: Parameter = 0.0

    def __check_init__(self) -> None:
        for key in ("fluid_rate", "cytoplasm_rate", "nucleus_rate", "burst_rate"):
            require(f"the {key} of {self.name}", getattr(self, key), at_least=0)
        if self.bursts_at is not None:
            require("bursts_at", self.bursts_at, at_least=0)


class _Parts(NamedTuple):
    """Volumes."""

    fluid: PerCell
    cytoplasm: PerCell  # its solids
    nucleus: PerCell

    @property
    def solids(self) -> PerCell:
        return self.cytoplasm + self.nucleus


class TargetVolume(Event):
    """Each cell's fluid, cytoplasm and nucleus relax towards a target, each at its own rate.

    The solids of the cytoplasm and the nucleus tend to their shares of `volume`, and the fluid
    tends to `fluid_fraction` of the cell's present volume. `cells["fluid_fraction"]` is the share
    of the fluid, and `cells["nuclear_fraction"]` that of the nucleus. Divisions halve the volume.
    Each number but the interval may be a `ByType`.

    Args:
        volume: the target, in length³. In 2D it is an area, unless the model has a `thickness`.
        fluid_rate, cytoplasm_rate, nucleus_rate: at which each part relaxes, per time.
        fluid_fraction: the fluid's share of the volume, below 1. Default: 0.75.
        nuclear_fraction: the nucleus's share of the volume. Default: 0.2.
        doubled_in: the names of the phases in which the target is twice as large. Default: ().
        dead: a list with a `Breakdown` for each way to die. Other dead cells are left alone.
            `cells["swelling"]` is their volume over that at death, and `cells["burst"]` marks those
            that have burst. Default: ().
        own_targets: whether each first cell takes its own volume as the target, which its line
            keeps until it changes its type. Default: False.
        interval: the longest step, as a time. By default as for `Nutrient`, or shorter if the
            solids relax faster.

    Example:
        >>> size = cbm.TargetVolume(2500.0, 3.0, 0.27, 0.33, doubled_in=["S", "G2"])  # µm, hours
    """

    volume: Parameter
    fluid_rate: Parameter
    cytoplasm_rate: Parameter
    nucleus_rate: Parameter
    fluid_fraction: Parameter = eqx.field(kw_only=True, default=0.75)
    nuclear_fraction: Parameter = eqx.field(kw_only=True, default=0.2)
    doubled_in: Sequence[str] = eqx.field(kw_only=True, static=True, converter=tuple, default=())
    dead: Sequence[Breakdown] = eqx.field(kw_only=True, converter=tuple, default=())
    own_targets: bool = eqx.field(kw_only=True, static=True, default=False)
    interval: Number | None = eqx.field(kw_only=True, default=None)
    _brought: bool = eqx.field(init=False, repr=False, static=True, default=False)

    def __check_init__(self) -> None:
        require("the target volume", self.volume, above=0)
        for key in ("fluid_rate", "cytoplasm_rate", "nucleus_rate", FLUID, NUCLEAR):
            require(key, getattr(self, key), at_least=0)
        fluid, nuclear = (concrete(all_values(getattr(self, key))) for key in (FLUID, NUCLEAR))
        if fluid is not None and fluid.max() >= 1 or nuclear is not None and nuclear.max() > 1:
            raise ValueError(f"{FLUID} must be below 1, and {NUCLEAR} at most 1")
        if not all(isinstance(course, Breakdown) for course in self.dead):
            raise TypeError(f"dead must be a list of cbm.Breakdown, got {self.dead!r}")
        if self.interval is not None:
            require("interval", self.interval, above=0)

    def traits(self) -> Traits:
        columns = {FLUID: 0.0, NUCLEAR: 0.0} | ({SWELLING: 1.0, BURST: False} if self.dead else {})
        return Traits(columns=columns, changes=Changes.RADIUS, repeatable=False)

    def relaxed_share(self, setting: Setting, dt: Scalar) -> Number:
        return all_values((self.cytoplasm_rate, self.nucleus_rate)).max() * dt

    def prepare(self, setting: Setting) -> Sequence[Event]:
        if setting.grows:
            raise ValueError("a model takes either Growth or TargetVolume")
        columns = setting.cells.columns
        ways = [course.name for course in self.dead]
        for kind, prefix, names in (
            ("phase", IN_PHASE, self.doubled_in),
            ("way to die", DEAD_BY, ways),
        ):
            known = [name.removeprefix(prefix) for name in columns if name.startswith(prefix)]
            for name in names:
                require_choice(kind, name, known)
        interval = no_derivative(self.interval, "an interval", DISCRETE)
        return [
            setting.resolve(replace(self, interval=interval, _brought=FLUID in setting.brought))
        ]

    def at_birth(self, cells: Tissue, state: PerCell | None, context: Context) -> Update:
        """The state is each cell's target over that of its type."""
        if state is not None:
            return Update(cells, state)
        if not self._brought:
            shares = {key: cells.by_type(getattr(self, key)) for key in (FLUID, NUCLEAR)}
            cells = cells.with_columns(**shares)
        own = cells.volume / cells.by_type(self.volume)
        return Update(cells, own if self.own_targets else jnp.ones_like(own))

    def after_type_change(
        self, cells: Tissue, state: PerCell, old_types: Labels, context: Context
    ) -> PerCell:
        return jnp.where(cells.type == old_types, state, 1)

    def longest_step(
        self, cells: Tissue, state: PerCell, system: System, context: Context
    ) -> Number | None:
        return self.interval

    @continuous()
    def after_step(
        self, cells: Tissue, state: PerCell, dt: Scalar, context: Context
    ) -> tuple[Tissue, PerCell]:
        # Shares are stored, so that a division or a meal, which only set the radius, keep them.
        volume = cells.volume
        solids = (1 - cells.columns[FLUID]) * volume
        nucleus = cells.columns[NUCLEAR] * solids
        old = _Parts(volume - solids, solids - nucleus, nucleus)
        new = select(cells.living, self._in_life(cells, old, state, dt), old)
        for course in self.dead:
            own = cells.alive & ~cells.living & cells.columns[DEAD_BY + course.name]
            parts, burst = _after_death(course, cells, old, dt)
            new = select(own, parts, new)
            cells = cells.with_columns(**{BURST: cells.columns[BURST] | own & burst})
        solids = jnp.maximum(new.solids, LEAST * cells.by_type(self.volume))
        total = new.fluid + solids
        columns = {FLUID: new.fluid / total, NUCLEAR: new.nucleus / solids}
        if self.dead:
            columns[SWELLING] = jnp.where(cells.living, 1, cells.columns[SWELLING] * total / volume)
        radius = cells.radius * (total / volume) ** (1 / cells.volume_power)
        radius = jnp.where(cells.alive, radius, cells.radius)
        return cells.replace(radius=radius).with_columns(**columns), state

    def _in_life(self, cells: Tissue, old: _Parts, scale: PerCell, dt: Scalar) -> _Parts:
        numbers = (self.volume, self.fluid_fraction, self.nuclear_fraction)
        volume, fluid_share, nuclear_share = map(cells.by_type, numbers)
        target = (1 - fluid_share) * volume * scale
        for phase in self.doubled_in:
            target *= jnp.where(cells.columns[IN_PHASE + phase], 2, 1)

        def relaxed(now: PerCell, share: PerCell, rate: Parameter) -> PerCell:
            return now + (now - share * target) * jnp.expm1(-cells.by_type(rate) * dt)

        cytoplasm = relaxed(old.cytoplasm, 1 - nuclear_share, self.cytoplasm_rate)
        nucleus = relaxed(old.nucleus, nuclear_share, self.nucleus_rate)
        # d(fluid)/dt = rate · (share · (fluid + solids) − fluid), with the step's mean solids.
        flow = cells.by_type(self.fluid_rate) * dt
        decay = flow * (1 - fluid_share)
        drawn_in = flow * fluid_share * (old.solids + cytoplasm + nucleus) / 2
        fluid = old.fluid * jnp.exp(-decay) + drawn_in * mean_survival(decay)
        return _Parts(fluid, cytoplasm, nucleus)


def _after_death(
    course: Breakdown, cells: Tissue, old: _Parts, dt: Scalar
) -> tuple[_Parts, jax.Array]:
    """The parts, and whether each cell has burst by the step's end."""
    cytoplasm = old.cytoplasm * jnp.exp(-cells.by_type(course.cytoplasm_rate) * dt)
    nucleus = old.nucleus * jnp.exp(-cells.by_type(course.nucleus_rate) * dt)
    flow = cells.by_type(course.fluid_rate) * dt
    if course.bursts_at is None:
        return _Parts(old.fluid * jnp.exp(-flow), cytoplasm, nucleus), jnp.zeros_like(cells.alive)
    drawn_in = flow * (old.solids + cytoplasm + nucleus) / 2
    largest = cells.by_type(course.bursts_at) * cells.volume / cells.columns[SWELLING]
    room = largest - old.fluid - cytoplasm - nucleus
    burst = cells.columns[BURST] | (room <= drawn_in)
    # The share of the step for which it swells. With it the burst's time has a derivative.
    within = burst & ~cells.columns[BURST] & (room > 0)
    share = jnp.where(within, room / jnp.where(within, drawn_in, 1), jnp.where(burst, 0, 1))
    kept = jnp.exp(-cells.by_type(course.burst_rate) * (1 - share) * dt)
    return _Parts((old.fluid + share * drawn_in) * kept, cytoplasm, nucleus), burst
