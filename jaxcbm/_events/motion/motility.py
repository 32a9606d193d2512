"""Persistent random crawling."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from ..._core.arrays import arange, namespace
from ..._core.checks import concrete, require
from ..._core.gradients.guards import no_derivative
from ..._core.numerics import random
from ..._core.numerics.smooth import unit_or_zero
from ..._core.population.by_type import all_values, is_keyed
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Labels, Mask, Number, Parameter, PerCell, Scalar, Vectors
from ..._mechanics.system import System
from ..fields.medium import gradient_name
from ..fields.substance import require_substance
from ..interface.context import Context, Setting
from ..interface.curves import SENSITIVITY, curves_for
from ..interface.event import Event, Update
from ..interface.quantity import Quantity, Rate, checked_rate, shortest_interval_of
from ..interface.traits import DISCRETE, Changes, Traits

BIAS = "bias to "  # starts the name of a behaviour that steers towards a substance
MOST_LEGS = 32  # of a path within one step
CHANCES = 8  # to turn, per shortest persistence time


class Heading(NamedTuple):
    direction: Vectors


class Bias(eqx.Module):
    weight: Quantity
    towards: dict[
        str, Quantity | None
    ]  # the sensitivity to each column of gradients, or None for 1
    unit_gradients: Parameter | None = None

    def direction(self, cells: Tissue, context: Context) -> Vectors:
        total = jnp.zeros_like(cells.position)
        for column, sensitivity in self.towards.items():
            gradient = cells.columns[column]
            if self.unit_gradients is not None:
                is_unit = cells.by_type(self.unit_gradients)[None] > 0
                gradient = jnp.where(is_unit, unit_or_zero(gradient), gradient)
            total += (
                gradient if sensitivity is None else sensitivity(cells, context)[None] * gradient
            )
        return unit_or_zero(total)


class Motility(Event):
    """Free cells crawl, and now and then turn to a random direction.

    Turns fall on a grid of times, so the paths do not depend on the solver's steps.

    Args:
        speed: in length per time: a number, a `ByType`, or a formula or function of one cell.
        persistence: the mean time between turns: a number or a `ByType`.
        bias: from 0 to 1, the weight of the direction that `towards` gives against the random one.
            It is given as `speed` is. Default: None.
        towards: a sensitivity for each substance, given as `speed` is: {"oxygen": 1.0}. The bias
            follows the sum of their gradients, each times its sensitivity. Default: None.
        unit_gradients: 1 to scale each of those gradients to the length 1 first, or 0 not to. It
            may be a `ByType`. By default 0.
        holds_course: whether a cell only takes up a new speed or bias when it turns. It then rests
            until its first turn, and again after a change of type. By default it follows its
            signals at every step.
        turn_every: the time between two chances to turn, each of which ends a step. It is cut to
            twice the shortest persistence, except that a cell which holds its course then takes the
            mean of several turns. By default it is an eighth of that persistence.
    """

    speed: Rate
    persistence: Parameter
    bias: Rate | None
    towards: dict[str, Rate] | None
    unit_gradients: Parameter | None
    holds_course: bool | None = eqx.field(static=True)
    turn_every: Number | None

    def __init__(
        self,
        speed: Rate | str,
        persistence: Parameter,
        *,
        bias: Rate | str | None = None,
        towards: Mapping[str, Rate | str] | None = None,
        unit_gradients: Parameter | None = None,
        holds_course: bool | None = None,
        turn_every: Number | None = None,
    ) -> None:
        if (bias is None) != (not towards) or not isinstance(towards, Mapping | None):
            raise ValueError('bias= and towards= go together, as in towards={"oxygen": 1.0}')
        self.speed = checked_rate("speed", speed)
        self.persistence = persistence
        self.bias = None if bias is None else checked_rate("bias", bias)
        self.towards = {
            name: checked_rate(f"the sensitivity to {name!r}", sensitivity, signed=True)
            for name, sensitivity in (towards or {}).items()
        } or None
        self.unit_gradients = unit_gradients
        self.holds_course = holds_course
        self.turn_every = turn_every

    def __check_init__(self) -> None:
        require("persistence", self.persistence, above=0)
        if self.turn_every is not None:
            if is_keyed(self.turn_every):
                raise TypeError("turn_every must be one number for all types")
            require("turn_every", self.turn_every, above=0)
        require_bias(self.bias)
        if any(concrete(flag) not in (0, 1) for flag in jax.tree.leaves(self.unit_gradients)):
            raise ValueError(f"unit_gradients must be 0 or 1, got {self.unit_gradients}")

    def traits(self) -> Traits:
        behaviors = {"speed": self.speed, "persistence": self.persistence}
        if self.towards:
            behaviors["bias"] = self.bias
            behaviors |= {SENSITIVITY + name: value for name, value in self.towards.items()}
        return Traits(changes=Changes.NOTHING, drives=True, repeatable=False, behaviors=behaviors)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        persistence = no_derivative(self.persistence, "persistence", DISCRETE)
        biases = self._biases(setting)
        speed = Quantity.of("speed", self.speed, setting)
        curves = curves_for("persistence", setting.events)
        # A response only leads from its base towards `to`, so no cell's is shorter than these.
        bounds = (persistence, [(curve.base, curve.to, curve.least) for curve in curves])
        shortest = all_values(no_derivative(bounds, "persistence", DISCRETE)).min()
        require("the persistence that a response leads to", shortest, above=0)
        tick = shortest / CHANCES
        legs = 1
        if self.turn_every is not None:
            asked = no_derivative(self.turn_every, "turn_every", DISCRETE)
            if self.holds_course and (ratio := concrete(asked / (2 * shortest))) is not None:
                legs = min(math.ceil(ratio - 1e-6), MOST_LEGS)
            tick = namespace(asked, shortest).minimum(asked, 2 * shortest * legs)
        varies = is_keyed(persistence) or curves or self.turn_every is not None
        turning = (
            setting.resolve(tick),
            Quantity.of("persistence", persistence, setting) if varies else None,
        )
        if self.holds_course:
            return [_Holding(speed, *turning, biases, legs)]
        if not (biases or speed.interval is not None or callable(self.speed)):
            return [_Crawling(speed, *turning)]
        return [_Sensing(speed, *turning, biases)]

    def _biases(self, setting: Setting) -> tuple[Bias, ...]:
        """Its own, and those of the model's `Chemotaxis` events."""
        biases = [
            Bias(Quantity.of(name, weight, setting), {gradient_name(name.removeprefix(BIAS)): None})
            for event in setting.events
            for name, weight in event.traits().behaviors.items()
            if name.startswith(BIAS)
        ]
        if not self.towards or self.bias is None:
            return tuple(biases)
        sensitivities: dict[str, Quantity | None] = {}
        for name, sensitivity in self.towards.items():
            require_substance(name, setting)
            behavior = SENSITIVITY + name
            sensitivities[gradient_name(name)] = Quantity.of(behavior, sensitivity, setting)
        unit = setting.resolve(no_derivative(self.unit_gradients, "unit_gradients", DISCRETE))
        return (*biases, Bias(Quantity.of("bias", self.bias, setting), sensitivities, unit))


def require_bias(bias: Rate | None) -> None:
    for value in map(concrete, () if callable(bias) else jax.tree.leaves(bias)):
        if value is not None and abs(value) > 1:
            raise ValueError(f"bias must lie between -1 and 1, got {value}")


def _turns(
    cells: Tissue, chances: PerCell | int, count: Count, context: Context
) -> tuple[Mask, Vectors]:
    """The cells that turn now, and a random direction for each."""
    dtype = context.t.dtype
    # With this chance, the velocity's correlations add up to exactly the persistence time.
    turns = context.draws("turn", cells.ids, count).uniform(dtype, 1)[0] < 2 / (2 * chances + 1)
    drawn = context.draws("heading", cells.ids, count).normal(dtype, len(cells.position))
    return turns, random.unit(drawn)


class _Crawling(Event):
    speed: Quantity
    tick: Scalar  # the time between two chances to turn
    persistence: Quantity | None  # None if it is `CHANCES` ticks for all
    label: ClassVar[str] = "Motility"

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING, drives=True)

    def at_birth(self, cells: Tissue, state: Heading | None, context: Context) -> Heading:
        return state or Heading(jnp.zeros_like(cells.position))

    def update_time(self, count: Count, context: Context) -> Scalar:
        return context.t_start + count.astype(context.t.dtype) * self.tick

    def update(self, cells: Tissue, state: Heading, count: Count, context: Context) -> Update:
        turns, drawn = _turns(cells, self._chances(cells, context), count, context)
        direction = jnp.where(turns[None] | (count == 0), drawn, state.direction)
        return Update(self._driven(cells, direction, context), Heading(direction))

    def _chances(self, cells: Tissue, context: Context) -> PerCell | int:
        """To turn, within each cell's persistence time."""
        return CHANCES if self.persistence is None else self.persistence(cells, context) / self.tick

    def _driven(self, cells: Tissue, direction: Vectors, context: Context) -> Tissue:
        return cells.replace(drive=self.speed(cells, context)[None] * direction)


class _Sensing(_Crawling):
    """Crawling that follows signals, and so is worked out anew before each step."""

    biases: tuple[Bias, ...]

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING, drives=True, order=1)

    def at_step_start(
        self, cells: Tissue, state: Heading, system: System, context: Context
    ) -> tuple[Tissue, Heading]:
        direction = self._steering(cells, context)(state.direction)
        return self._driven(cells, direction, context), state

    def longest_step(
        self, cells: Tissue, state: Heading, system: System, context: Context
    ) -> Scalar | None:
        rates = [rate for bias in self.biases for rate in (bias.weight, *bias.towards.values())]
        return shortest_interval_of([self.speed, *rates])

    def _steering(self, cells: Tissue, context: Context) -> Callable[[Vectors], Vectors]:
        """From a random direction to the one that a cell takes."""
        if not self.biases:
            return lambda direction: direction
        weights = [bias.weight(cells, context)[None] for bias in self.biases]
        rest = jnp.maximum(1 - sum(map(jnp.abs, weights)), 0)
        pairs = zip(self.biases, weights, strict=True)
        pulls = [weight * bias.direction(cells, context) for bias, weight in pairs]
        return lambda direction: unit_or_zero(sum(pulls, direction * rest))


class Course(NamedTuple):
    velocity: Vectors  # since the last turn
    mean: Vectors  # until the next update


class _Holding(_Sensing):
    """Crawling that only heeds signals at a turn.

    An update draws the `legs` of each cell's path until the next, and the cell takes the straight
    way to their end. So it spreads as far as it should, however briefly it persists.
    """

    legs: int = eqx.field(static=True)

    def at_birth(self, cells: Tissue, state: Course | None, context: Context) -> Course:  # type: ignore[override]
        return state or Course(jnp.zeros_like(cells.position), jnp.zeros_like(cells.position))

    def update(self, cells: Tissue, state: Course, count: Count, context: Context) -> Update:  # type: ignore[override]
        speed = self.speed(cells, context)[None]
        steered = self._steering(cells, context)
        chances = self._chances(cells, context) * self.legs

        # A loop of its own, or each number would be drawn anew in every kernel that reads it.
        numbers = count * self.legs + arange(self.legs)
        turns, drawn = lax.map(lambda number: _turns(cells, chances, number, context), numbers)
        velocities = [state.velocity]
        for turned, new in zip(turns, jax.vmap(steered)(drawn), strict=True):
            velocities.append(jnp.where(turned[None], speed * new, velocities[-1]))
        course = Course(velocities[-1], jnp.stack(velocities[1:]).mean(0))
        return Update(cells.replace(drive=course.mean), course)

    def at_step_start(  # type: ignore[override]
        self, cells: Tissue, state: Course, system: System, context: Context
    ) -> tuple[Tissue, Course]:
        return cells.replace(drive=state.mean), state

    def after_type_change(
        self, cells: Tissue, state: Course, old_types: Labels, context: Context
    ) -> Course:
        return Course(*(jnp.where((cells.type == old_types)[None], own, 0) for own in state))
