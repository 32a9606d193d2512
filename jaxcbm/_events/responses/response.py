"""Responses: a signal raises or lowers a behaviour, by a Hill curve."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from ..._core.checks import concrete, require, require_choice, require_finite, suggestion, warn
from ..._core.functions.cell import AXES, Cell
from ..._core.population.by_type import Lookup
from ..._core.population.states import DEAD_BY, IN_PHASE
from ..._core.population.tissue import Tissue
from ..._core.typing import Number, Parameter, Scalar
from ..._mechanics.system import System
from ..contacts.sums import NeighborSum
from ..dying.death import Death, dying, prepared_shrink_time, require_shrink_time
from ..fields.substance import Substance, require_substance
from ..interface.cell_view import example_values
from ..interface.context import Context, Setting
from ..interface.curves import GRADIENT, SIGNED, Curve, curves_for, responded, shortest_interval
from ..interface.event import Event
from ..interface.quantity import Quantity
from ..interface.traits import Changes, Die, Traits
from ..rules.chances import step_for
from .fates import Fates

DEATHS = ("death", "necrosis")
CHANGE = "change to "
EXCHANGES = ("secretion", "uptake")
CONTACT = "contact with "
OF_TYPE = "neighbors of type "
BY_WAY = "neighbors dead by "
# The signals that are sums over neighbours, besides those that name a type or a way to die.
SUMS = {
    "contact with live cell": "contact * (not other.dead)",
    "contact with dead cell": "contact * other.dead",
    "living neighbors": "not other.dead",
    "dead neighbors": "other.dead",
    # The overlaps of 12 neighbours in PhysiCell's reference packing add up to the divisor.
    "PhysiCell pressure": "max(1 - distance / (own.radius + other.radius), 0)**2 / 0.02728882067",
}
UNSEEN_REMAINS = 0.1  # share of their shrink time, at most
FASTEST = 4  # a division rate of so many times the cycle's own is too fast for the default steps


class Response(Curve):
    """A signal raises or lowers a behaviour: from its base towards `to`, by a Hill curve.

    With the odds S = (signal / half_max) ** power, the behaviour is (base + S · to) / (1 + S).
    Signals that act the same way add their terms to both sums, and those that lower it act last.

    Args:
        signal: a per-cell value such as a substance, x, y, z, volume, age or time; or "NAME
            gradient", "contact with TYPE", "contact with live cell" or "contact with dead cell"; a
            count within the potential's range, as "neighbors of type TYPE", "living neighbors",
            "dead neighbors" or "neighbors dead by WAY"; or a formula.
        raises, lowers: one of them names the behaviour. "division", "death", "necrosis" and "change
            to TYPE" are rates per time. So are the name of a `WayToDie`, and "NAME exit" for a
            `Phase`. Other events offer more, such as "speed" or "NAME uptake". Default: None.
        to: the behaviour's value at a strong signal, in its own unit. Only a free curve keeps the
            default, None.
        half_max: the signal at which it is halfway there, in the signal's unit. Default: None.
        power: how steep the curve is. Default: 2.
        base: the behaviour's value without any signal. By default it is the model's own: one over
            the cycle's mean, the rate of `Death`, and so on, or 0 where the model has none.
        type: the one cell type that responds. By default all do.
        phase: the name of the one `Phase` in which cells respond. By default they always do.
        interval: the longest time between two looks at the signal. By default as for `Nutrient`.
            Steps are shorter where deaths or changes of type are likely within it.
        shrink_time: for "death" and "necrosis", as in `Death`. By default a death takes that of
            `Death`, and else the cell is removed at once.
        default_shrink_time: the same, but only if no other event or response says what becomes of
            these dead. Default: None.
        thickness: for a secretion or uptake among discs in 2D: `to` and `base` are those of a ball
            in a layer this thick, as a length. The model's own `thickness` takes its place.
            Default: None.
        name: by which a scenario's values know this response. By default it has none.
        knots, values: in place of `to` and `half_max`, a free curve: rising levels of the signal,
            and the behaviour at each, in their own units. It is straight in between and level
            beyond, and may both rise and fall. Other responses take it as their base.
            Default: None.

    Example:
        >>> hypoxia = cbm.Response("oxygen", lowers="necrosis", base=0.2, to=0.0, half_max=4.0)
    """

    shrink_time: Number | None = eqx.field(default=None, kw_only=True)
    default_shrink_time: Number | None = eqx.field(default=None, kw_only=True)

    def __check_init__(self) -> None:
        if (self.raises is None) == (self.lowers is None):
            raise ValueError("a Response names one behaviour, as either raises= or lowers=")
        if not isinstance(self.signal, str) or not isinstance(self.raises or self.lowers, str):
            raise TypeError("a Response's signal and behaviour must be given as text")
        least = None if self.behavior.startswith(SIGNED) else 0
        given = [part is not None for part in (self.to, self.half_max, self.knots, self.values)]
        if given not in ([True, True, False, False], [False, False, True, True]):
            raise TypeError(
                "a Response needs to and half_max, or for a free curve knots and values"
            )
        if self.is_free:
            self._check_knots(least)
        else:
            require("to", self.to, at_least=least)
            require("half_max", self.half_max, above=0)
        require("power", self.power, above=0)
        if self.base is not None:
            require("base", self.base, at_least=least)
        if self.thickness is not None:
            require("thickness", self.thickness, above=0)
            if self.behavior.rpartition(" ")[2] not in (*EXCHANGES, "release"):
                raise ValueError(
                    f"only a secretion or uptake has a thickness, not {self.behavior!r}"
                )
        if self.interval is not None:
            require("interval", self.interval, above=0)
        for time in jax.tree.leaves((self.shrink_time, self.default_shrink_time)):
            require_shrink_time(time)
            if self.behavior not in DEATHS:
                raise ValueError(
                    f"only a death or necrosis has a shrink_time, not {self.behavior!r}"
                )

    def _check_knots(self, least: float | None) -> None:
        assert self.knots is not None and self.values is not None
        shape = np.shape(self.knots)
        if len(shape) != 1 or shape[0] < 2 or np.shape(self.values) != shape:
            raise ValueError("a free curve needs two or more knots, and a value for each")
        require_finite("knots", self.knots)
        require_finite("values", self.values)
        knots, values = map(concrete, (self.knots, self.values))
        if knots is not None and (np.diff(knots) <= 0).any():
            raise ValueError(f"the knots must rise, got {knots.tolist()}")
        if values is not None and least is not None and values.min() < least:
            raise ValueError(f"{self.behavior!r} cannot be negative, got {values.min():g}")
        if self.base is not None:
            raise ValueError("a free curve's values are the behaviour itself, so it takes no base")

    def traits(self) -> Traits:
        stays = self.default_shrink_time if self.shrink_time is None else self.shrink_time
        return Traits(
            columns={self.signal: 0.0} if self._summand else {},
            outcomes=(dying(stays),) if self.behavior in DEATHS else (),
            changes=Changes.TYPE if self.behavior.startswith(CHANGE) else Changes.NOTHING,
            slows=self.behavior == "division" or self.behavior.endswith(" exit"),
        )

    def prepare(self, setting: Setting) -> Sequence[Event]:
        """Responses with the same behaviour act together, so the first prepares them all.

        One of `Traits.behaviors` needs nothing here, since its `Quantity` holds its responses.
        """
        if setting.number > 1:
            return []
        responses = [event for event in setting.events if isinstance(event, Response)]
        for response in responses:
            response._check_signal(setting)
            response._check_phase(setting)
            response._check_direction(_own_base(response.behavior, setting), setting)
        summands = {r.signal: r._summand for r in responses if r._summand}
        # Several responses may declare the same sum, which is then no clash of names.
        alone = dataclasses.replace(setting, events=())
        events = [NeighborSum(name, text).prepare(alone)[0] for name, text in summands.items()]
        if division := [r for r in responses if r.behavior == "division"]:
            events.append(_pacing(division, setting))
        if random_responses(setting):
            events.append(fates_of(setting))
        return events

    @property
    def _summand(self) -> str:
        """The formula of a signal that is a sum over neighbours."""
        if self.signal.startswith(OF_TYPE):
            return f"other.type == {self.signal.removeprefix(OF_TYPE)!r}"
        if self.signal.startswith(BY_WAY):
            return f"other.dead and other[{DEAD_BY + self.signal.removeprefix(BY_WAY)!r}]"
        if self.signal in SUMS or not self.signal.startswith(CONTACT):
            return SUMS.get(self.signal, "")
        return f"contact * (other.type == {self.signal.removeprefix(CONTACT)!r} and not other.dead)"

    def _check_signal(self, setting: Setting) -> None:
        values = example_values(setting)
        known = [name for name, value in values.items() if not value.ndim]
        known += [*AXES[: setting.dimension], "volume"]
        if self.signal.startswith(CONTACT) and self.signal not in SUMS:
            setting.types.index(self.signal.removeprefix(CONTACT))
        elif self.signal.startswith(OF_TYPE):
            setting.types.index(self.signal.removeprefix(OF_TYPE))
        elif self.signal.startswith(BY_WAY):
            require_choice("way to die", self.signal.removeprefix(BY_WAY), _named_ways(setting))
        elif self.signal not in known and self.signal.endswith(GRADIENT):
            require_substance(self.signal.removesuffix(GRADIENT), setting)
        elif self.signal not in known and not re.search(r"[+*/%(\[<>=]| - ", self.signal):
            if self.signal in ("pressure", "contacts"):
                raise ValueError(f"the signal {self.signal!r} needs cbm.Pressure() in the model")
            contacts = [*SUMS, *(CONTACT + name for name in setting.types.names)]
            raise ValueError(
                f"unknown signal {self.signal!r}. {suggestion(self.signal, known + contacts)}"
            )

    def _check_phase(self, setting: Setting) -> None:
        if self.phase is None:
            return
        columns = (name for event in setting.events for name in event.traits().read_only)
        phases = [name.removeprefix(IN_PHASE) for name in columns if name.startswith(IN_PHASE)]
        if not phases:
            raise ValueError("a response with phase= needs a PhasedCycle among the model's events")
        require_choice("phase", self.phase, phases)
        if self.behavior == "division" or self.behavior.endswith(" exit"):
            # A cell that had just entered the phase would run on unchecked until the next step.
            raise ValueError(
                f'to gate or hasten one phase, name "{self.phase} exit" without phase='
            )

    def _check_direction(self, own: Parameter, setting: Setting) -> None:
        """A response that led the wrong way, or nowhere, would be a silent mistake."""
        curves = [c for c in curves_for(self.behavior, setting.events) if self._meets(c, setting)]
        if sum(curve.is_free for curve in curves) > 1 and self.is_free:
            raise ValueError(f"two free curves set {self.behavior!r}. Make one a Hill curve")
        if any(curve.is_free for curve in curves):
            return
        given = [curve.base for curve in curves if curve.base is not None]
        base = given[-1] if given else own
        for other in given if self.base is not None else ():
            ours, theirs = (self._for_its_types(value, setting) for value in (self.base, other))
            if ours is not None and theirs is not None and (ours != theirs).all():
                raise ValueError(f"two responses give {self.behavior!r} different values of base=")
        if callable(base):
            return
        to, start = (self._for_its_types(value, setting) for value in (self.to, base))
        if to is None or start is None:
            return
        among_discs = setting.dimension == 2 and "volume" not in example_values(setting)
        if self.thickness is not None and among_discs and not given and start.any():
            warn(
                f"a response converts its {self.behavior!r} from balls to discs, but starts from "
                "the model's own rate, which is not converted. Give the model a thickness, or the "
                "response a base="
            )
        if self.lowers and any(curve.raises for curve in curves):
            return
        if self.lowers and (start <= to).all() or self.raises and (start > to).all():
            verb = "lower" if self.lowers else "raise"
            of_type = "" if self.type is None else f" in {self.type!r} cells"
            problem = (
                f"{self.signal!r} cannot {verb} {self.behavior!r} to {to.max():g}{of_type}, since "
                f"it starts from {start.max():g}"
            )
            if (start == to).all() and (self.base is not None or start.any()):
                warn(f"{problem}. That response has no effect")
            else:
                raise ValueError(f"{problem}. Give base=, its value without the signal")

    def _meets(self, other: Curve, setting: Setting) -> bool:
        kinds = {setting.types.index(c.type) for c in (self, other) if c.type is not None}
        return len(kinds) < 2 and len({self.phase, other.phase} - {None}) < 2

    def _for_its_types(self, parameter: Parameter, setting: Setting) -> np.ndarray | None:
        resolved = setting.resolve(parameter)
        values = concrete(resolved.table if isinstance(resolved, Lookup) else resolved)
        if values is None or not values.ndim or self.type is None:
            return values
        return values[min(setting.types.index(self.type), len(values) - 1)]


def _own_base(behavior: str, setting: Setting) -> Parameter:
    """The model's value for a behaviour, before any response."""
    events = setting.events
    substance, _, exchange = behavior.rpartition(" ")
    offered = {name: base for event in events for name, base in event.traits().behaviors.items()}
    if behavior in offered:
        return offered[behavior]
    if behavior == "division":
        return _division_rate(setting)
    if behavior in DEATHS:
        return next((e.rate for e in events if isinstance(e, Death) and behavior == "death"), 0.0)
    if behavior.startswith(CHANGE):
        setting.types.index(behavior.removeprefix(CHANGE))
        return 0.0
    if substance and exchange in EXCHANGES:
        require_substance(substance, setting)
    if behavior in ("speed", "persistence"):
        raise ValueError(f"a response in {behavior} needs Motility among the model's events")
    known = ["division", *DEATHS, *offered, *(CHANGE + name for name in setting.types.names)]
    raise ValueError(f"unknown behaviour {behavior!r}. {suggestion(behavior, known)}")


def _division_rate(setting: Setting) -> Parameter:
    """One over the time between a cell's divisions, at its full pace."""
    traits = [event.traits() for event in setting.events]
    for own in traits:
        if own.cycle is not None:
            return jax.tree.map(lambda mean: 1 / mean, own.cycle)
    for own in traits:
        if own.growth_rate is not None:
            return jax.tree.map(lambda rate: rate / math.log(2), own.growth_rate)
    raise ValueError(
        "a response in division sets the pace of a CellCycle or of Growth, so the model needs one. "
        'For divisions at random, as in PhysiCell, add CellCycle(mean, distribution="exponential")'
    )


def _pacing(responses: Sequence[Response], setting: Setting) -> Event:
    natural = _division_rate(setting)
    for response in responses:
        most = response.to if response.values is None else response.values.max()
        to, rate = (response._for_its_types(value, setting) for value in (most, natural))
        if to is not None and rate is not None and (to > FASTEST * rate).all():
            warn(
                f"a response gives division the rate {to.max():g}, but the model's own is "
                f"{rate.max():g}, and sets the steps. Give the cycle a mean near "
                f"{1 / to.max():.3g}, and the response a base="
            )

    def pace(cell: Cell, params: PyTree) -> Scalar:
        own = params["rate"]
        divides = jax.lax.stop_gradient(own) > 0
        factor = responded(cell, own, params["responses"]) / jnp.where(divides, own, 1)
        return jnp.where(divides, factor, 1)

    params = {"rate": natural, "responses": responses}
    factor = Quantity.computed("division", pace, params, setting)
    return _Pacing(factor, setting.resolve(shortest_interval(responses)))


class _Pacing(Event):
    factor: Quantity
    interval: Scalar
    label: ClassVar[str] = "Response"

    def traits(self) -> Traits:
        return Traits(changes=Changes.UNCHECKED, order=1)

    def at_step_start(
        self, cells: Tissue, state: None, system: System, context: Context
    ) -> tuple[Tissue, None]:
        return cells.slowed(self.factor(cells, context)), None

    def longest_step(self, cells: Tissue, state: None, system: System, context: Context) -> Scalar:
        return self.interval


def _named_ways(setting: Setting) -> list[str]:
    outcomes = (outcome for event in setting.events for outcome in event.traits().outcomes)
    return list(dict.fromkeys(o.name for o in outcomes if isinstance(o, Die) and o.name))


def random_responses(setting: Setting) -> list[Response]:
    """Those in a way to die, or in a change of type."""
    deaths = (*DEATHS, *_named_ways(setting))
    responses = (event for event in setting.events if isinstance(event, Response))
    return [r for r in responses if r.behavior in deaths or r.behavior.startswith(CHANGE)]


def fates_of(setting: Setting, own_interval: Number | None = None) -> Event:
    """The one event that draws all `random_responses`, and all changes of type."""
    responses = random_responses(setting)
    offered = (name for event in setting.events for name in event.traits().behaviors)
    behaviors = [response.behavior for response in responses]
    behaviors = list(dict.fromkeys(behaviors + [b for b in offered if b.startswith(CHANGE)]))
    named = tuple(way for way in _named_ways(setting) if way in behaviors)
    ways = tuple(way for way in DEATHS if way in behaviors and way not in named)
    for response in responses:
        if response.behavior in named and response.shrink_time is not None:
            raise ValueError(
                f"the WayToDie {response.behavior!r} says what becomes of its dead, so a response "
                "in it takes no shrink_time"
            )
    changes = [behavior for behavior in behaviors if behavior.startswith(CHANGE)]
    rates = tuple(Quantity.of(b, _own_base(b, setting), setting) for b in (*ways, *named, *changes))
    changing = (e for e in setting.events if isinstance(e, Substance) and not e.steady)
    probes = [substance._probe(setting) for substance in changing if not substance.by_voxel]
    shrink_times = setting.resolve(tuple(_shrink_time(way, responses, setting) for way in ways))
    interval = setting.resolve(shortest_interval(responses) if responses else own_interval)
    if any(isinstance(event, Substance) and event.release is not None for event in setting.events):
        # Remains release nothing in the step in which their death is drawn.
        for time in jax.tree.leaves(jax.lax.stop_gradient(shrink_times)):
            interval = step_for(1 / time, UNSEEN_REMAINS, interval)
    return Fates(
        rates=rates,
        ways=ways,
        shrink_times=shrink_times,
        named=named,
        targets=tuple(setting.types.index(change.removeprefix(CHANGE)) for change in changes),
        probes=tuple(probe for probe in probes if any(r.reads(*probe.columns) for r in rates)),
        interval=interval,
    )


def _shrink_time(way: str, responses: Sequence[Response], setting: Setting) -> Number | None:
    times = [r.shrink_time for r in responses if r.behavior == way and r.shrink_time is not None]
    if len({float(time) for time in map(concrete, times) if time is not None}) > 1:
        raise ValueError(f"the responses in {way} must have the same shrink_time, got {times}")
    times += [e.shrink_time for e in setting.events if isinstance(e, Death) and way == "death"]
    defaults = (r.default_shrink_time for r in responses if r.behavior == way)
    times += [time for time in defaults if time is not None]
    return prepared_shrink_time(times[0] if times else 0.0, setting)
