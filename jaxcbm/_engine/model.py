"""The public description of a model."""

from collections.abc import Sequence
from typing import TypeVar

import equinox as eqx

from .._core.checks import is_traced, require
from .._core.functions.by_state import as_pair_parameter, has_states
from .._core.population.by_type import is_keyed
from .._core.typing import Number, Parameter
from .._events.interface.event import Attaching, Event
from .._events.polar.polarity import PolarEnergy
from .._mechanics.potential import CellPotential, Potential
from .._mechanics.summed import Sum

T = TypeVar("T")


class Model(eqx.Module):
    """How cells interact and what they do.

    Args:
        potential: a pair potential from `cbm.potentials`, or your own `Potential`. Or a list of
            them, whose forces add up.
        events: divisions, growth, death, rules and so on. By default there are none.
        external: walls and other potentials on single cells, from `cbm.walls`. By default there are
            none.
        adhesion: a factor on the attraction alone, often a `ByPair` or a `ByState`. By default 1.
        noise: the diffusion coefficient D of Brownian motion, in length² per time. By default there
            is none.
        periodic: each axis's period, as a length, or None where it is open. By default all are
            open.
        thickness: makes a 2D model a layer of balls in a medium this thick, as a length. Cells then
            grow, halve, secrete and take up by the volume of a ball. By default they are discs.

    Example:
        >>> events = [cbm.CellCycle(mean=24.0, sd=3.0), cbm.Death(rate=0.005)]  # hours
        >>> model = cbm.Model(cbm.potentials.Cubic(), events, noise=2.0)  # µm² per hour
    """

    potential: Potential
    events: tuple[Event, ...]
    external: tuple[CellPotential, ...]
    adhesion: Parameter | None
    noise: Parameter | None
    periodic: tuple[Number | None, ...] | None
    thickness: float | None = eqx.field(static=True)

    def __init__(
        self,
        potential: Potential | Sequence[Potential],
        events: Sequence[Event] = (),
        *,
        external: Sequence[CellPotential] = (),
        adhesion: Parameter | None = None,
        noise: Parameter | None = None,
        periodic: Sequence[Number | None] | None = None,
        thickness: float | None = None,
    ) -> None:
        if isinstance(potential, list | tuple):
            potential = Sum(potential)
        if not isinstance(potential, Potential):
            raise TypeError(
                f"the potential must come from cbm.potentials, such as Cubic(), got {potential!r}"
            )
        self.potential = potential
        self.events = _all_of(Event, "events", events, "cbm.CellCycle(24.0)")
        self.external = _all_of(CellPotential, "external", external, "cbm.walls.Plane(...)")
        self.adhesion = as_pair_parameter(adhesion)
        self.noise = noise
        if periodic is not None and not hasattr(periodic, "__len__"):
            raise TypeError(f"periodic must list a period or None for each axis, got {periodic!r}")
        self.periodic = None if periodic is None else tuple(periodic)
        if thickness is not None:
            if is_keyed(thickness) or is_traced(thickness):
                raise TypeError("thickness must be one plain number, which has no derivative")
            require("thickness", thickness, above=0)
        self.thickness = None if thickness is None else float(thickness)

        for name, value in (("adhesion", self.adhesion), ("noise", noise)):
            if value is not None:
                require(name, value, at_least=0)
        for period in self.periodic or ():
            if is_keyed(period):
                raise TypeError("a period must be one number for all types")
            if period is not None:
                require("a period", period, above=0)
        for event in self.events:
            if has_states(event) and not isinstance(event, Attaching | PolarEnergy):
                raise TypeError(
                    "ByState only applies to pair potentials, adhesion, Bonds and polar terms"
                )
        kinds = [type(event) for event in self.events if not event.traits().repeatable]
        for kind in kinds:
            if kinds.count(kind) > 1:
                raise ValueError(
                    f"a model takes one {kind.__name__}; use ByType for values that differ by type"
                )


def _all_of(kind: type, name: str, given: Sequence[T], example: str) -> tuple[T, ...]:
    values = (given,) if isinstance(given, kind) else tuple(given)
    for value in values:
        if not isinstance(value, kind):
            raise TypeError(f"{name} must hold values such as {example}, got {value!r}")
    return values  # type: ignore[return-value]
