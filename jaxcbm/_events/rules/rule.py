"""Events that the user writes as plain JAX functions of one cell."""

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PyTree

from ..._core.arrays import namespace, replace
from ..._core.checks import require, require_choice
from ..._core.functions.cell import FIELDS, Cell
from ..._core.functions.formula import Assignments
from ..._core.functions.user_function import Parametrized, as_pytree
from ..._core.gradients.guards import no_derivative
from ..._core.population.cells import state_values
from ..._core.population.tissue import Column, Tissue
from ..._core.typing import Count, Mask, Number, Parameter, PerCell, Scalar
from ..._mechanics.system import System
from ..dying.death import dying, prepared_shrink_time, require_shrink_time, shrinking_effects
from ..interface.cell_view import (
    bind_cell_function,
    dependences_of,
    effect_of,
    example_values,
    on_every_cell,
)
from ..interface.context import Context, Setting
from ..interface.curves import Curve
from ..interface.event import Event, RandomClock, Update
from ..interface.times import Times, event_times, padded_times, prepared_times
from ..interface.traits import DISCRETE, Changes, Die, Divide, Effect, Outcome, Traits, named
from .chances import (
    EARLY,
    INTERPLAY,
    RATE,
    SCORE,
    chance_outputs,
    mean_rate,
    step_for,
    time_of,
    typical_rate,
)
from .kinetics import share_relaxed

READ_ONLY = ("id", "age", "time", "dead", "activity")
CHANGES = {"radius": Changes.RADIUS, "fixed": Changes.FIXED, "type": Changes.TYPE}
# A daughter draws nothing for the rest of the step in which she is born. So the growth rate is too
# low by about the chance in a step, an error that builds up with each doubling.
DIVISION_SHARE = 1 / 6  # of `max_chance`
NewValues = Mapping[str, ArrayLike]


class Flags(NamedTuple):
    """The cells that a rule has told to die or divide. None if it never does."""

    die: Mask | None
    divide: Mask | None


class Chances(NamedTuple):
    """The state of a rule that calls `happens`."""

    die: Mask | None
    divide: Mask | None
    score: PerCell  # the log-likelihood of all that it has drawn in the cell's life
    early_die: PerCell | None  # by how long the outcome precedes the last step's end
    early_divide: PerCell | None

    @property
    def flags(self) -> Flags:
        return Flags(self.die, self.divide)


class PreparedRule(Event):
    """A traced user function, whose result changes the cells."""

    function: Parametrized
    outputs: tuple[str, ...] = eqx.field(static=True)
    label: str = eqx.field(static=True)
    separation: Parameter
    shrink_time: Scalar | None
    halves: bool = eqx.field(static=True)

    def traits(self) -> Traits:
        outcomes: list[Outcome] = []
        changes = Changes.UNCHECKED
        for name in self.outputs:
            changes |= CHANGES.get(name, Changes.NOTHING)
        if "die" in self.outputs:
            outcomes.append(Die(self.shrink_time))
        if "divide" in self.outputs:
            outcomes.append(Divide(self.separation, halves=self.halves))
            changes |= Changes.RADIUS if self.halves else Changes.NOTHING
        return Traits(outcomes=tuple(outcomes), changes=changes)

    def at_birth(self, cells: Tissue, state: Flags | None, context: Context) -> Flags:
        no = jnp.zeros_like(cells.alive)
        cleared = Flags(*(no if name in self.outputs else None for name in Flags._fields))
        return cleared if state is None else cleared._replace(die=state.die)

    def due(self, cells: Tissue, state: Flags, context: Context) -> list[PerCell]:
        return [time_of(flag, None, cells, context) for flag in state if flag is not None]

    def _apply(
        self, cells: Tissue, state: Flags, dt: Scalar, context: Context, counter: Count
    ) -> tuple[Tissue, Flags]:
        results = on_every_cell(self.function, cells, dt, context, self.label, counter)
        return self._with_results(cells, state, results)

    def _with_results(
        self, cells: Tissue, state: Flags, results: dict[str, Column]
    ) -> tuple[Tissue, Flags]:
        def new(name: str, old: Column) -> Column:
            living = cells.living.reshape((1,) * (old.ndim - 1) + (-1,))
            return jnp.where(living, results[name], old)

        fields = {name: new(name, getattr(cells, name)) for name in FIELDS if name in results}
        columns = {name: new(name, old) for name, old in cells.columns.items() if name in results}
        flags = {name: new(name, old) for name, old in state._asdict().items() if name in results}
        return cells.replace(**fields).with_columns(**columns), state._replace(**flags)

    def _effects(self) -> list[Effect]:
        outputs, _ = dependences_of(self.function)
        outputs = {
            n: how for n, how in outputs.items() if n not in (RATE, INTERPLAY, *EARLY.values())
        }
        effect = functools.partial(effect_of, self.function, self.label)
        smooth = [effect(name, how.smooth, False) for name, how in outputs.items()]
        labels = {name: repr(name) for name in outputs} | {SCORE: "a rate"}
        division = Effect("position", (), named(self.label, self, "separation"))
        return [division, *shrinking_effects(self.label, self), *smooth] + [
            effect(f"the choice that {self.label} makes for {labels[name]}", how.chosen, True)
            for name, how in outputs.items()
        ]


class _EveryStep(PreparedRule):
    max_step: Scalar

    def longest_step(self, cells: Tissue, state: Flags, system: System, context: Context) -> Scalar:
        return self.max_step

    def after_step(
        self, cells: Tissue, state: Flags, dt: Scalar, context: Context
    ) -> tuple[Tissue, Flags]:
        return self._apply(cells, state, dt, context, context.step)


class _RandomRule(RandomClock):
    """A rule that calls `happens`. Each outcome's chance goes into the cell's weight."""

    rule: _EveryStep
    max_chance: Scalar | None
    # Deaths and divisions have their times, and so compete fairly in a step of any length. Other
    # changes come at its end. Where they compete, the step must follow even a few fast cells.
    has_untimed_rivals: bool = eqx.field(static=True)
    with_likelihood: bool = eqx.field(static=True)

    @property
    def label(self) -> str:
        return self.rule.label

    def traits(self) -> Traits:
        return replace(self.rule.traits(), in_hindsight=True)

    def at_birth(self, cells: Tissue, state: Chances | None, context: Context) -> Chances:
        flags = self.rule.at_birth(cells, state and state.flags, context)
        zeros = jnp.zeros_like(cells.radius)
        early_die, early_divide = (None if flag is None else zeros for flag in flags)
        return Chances(*flags, zeros, state.early_die if state else early_die, early_divide)

    def due(self, cells: Tissue, state: Chances, context: Context) -> list[PerCell]:
        outcomes = ((state.die, state.early_die), (state.divide, state.early_divide))
        return [
            time_of(flag, early, cells, context) for flag, early in outcomes if flag is not None
        ]

    def longest_step(
        self, cells: Tissue, state: Chances, system: System, context: Context
    ) -> Scalar:
        rule = self.rule
        if self.max_chance is None:
            return rule.max_step
        dt = jnp.where(jnp.isfinite(rule.max_step), rule.max_step, 0)

        def rates_at(time: Scalar) -> PerCell:
            # Other draws than the step's own, since its length must not depend on those.
            purpose = f"the rates of {rule.label}"
            then = context._replace(t=time)
            results = on_every_cell(rule.function, cells, dt, then, purpose, context.step)
            return jnp.where(cells.living, results[RATE], 0)

        rates = rates_at(context.t)
        how = dependences_of(rule.function)[0][SCORE]
        if "time" in how.smooth | how.chosen:  # a rate that is about to rise needs a short step
            rates = jnp.maximum(rates, rates_at(context.t + dt))
        rate = mean_rate(rates, cells, context)
        if self.has_untimed_rivals:
            rate = jnp.maximum(rate, typical_rate(rates, rates, rule.max_step, context))
        allowed = self.max_chance * (DIVISION_SHARE if "divide" in rule.outputs else 1)
        return step_for(rate, allowed, rule.max_step)

    def after_step(
        self, cells: Tissue, state: Chances, dt: Scalar, context: Context
    ) -> tuple[Tissue, Chances]:
        rule = self.rule
        results = on_every_cell(rule.function, cells, dt, context, rule.label, context.step)
        score = jnp.where(cells.living, results[SCORE], 0)
        cells, flags = rule._with_results(cells, state.flags, results)
        early = [results.get(name) for name in EARLY.values()]
        return cells.reweighted(score), Chances(*flags, state.score + score, *early)

    def log_likelihood(
        self, cells: Tissue, state: Chances, end: PerCell, met: Mask, context: Context
    ) -> PerCell:
        return state.score

    def _effects(self) -> list[Effect]:
        effects = self.rule._effects()
        (score,) = (effect for effect in effects if effect.result == SCORE)
        choice = f"what `happens` draws in {self.rule.label}"
        missed = score._replace(result=choice, discrete=True, weighted=True)
        effects = [effect for effect in effects if effect is not score]
        return [*effects, score._replace(result="weight"), *[missed] * (not self.with_likelihood)]


class _AtTimes(PreparedRule):
    times: Times

    def update_time(self, count: Count, context: Context) -> Scalar:
        return self.times[count]

    def update(self, cells: Tissue, state: Flags, count: Count, context: Context) -> Update:
        return Update(*self._apply(cells, state, jnp.zeros_like(context.t), context, count))


class _UserEvent(Event):
    function: Callable[..., NewValues]
    params: PyTree
    state: dict[str, ArrayLike]
    separation: Parameter
    shrink_time: Number

    def __check_init__(self) -> None:
        require("separation", self.separation, at_least=0)
        require_shrink_time(self.shrink_time)
        for name, value in self.state.items():
            if name in READ_ONLY:
                raise ValueError(
                    f"{name!r} is the library's own; give the rule's state another name"
                )
            state_values(name, namespace(value).asarray(value)[None], 1, np.float32)

    def traits(self) -> Traits:
        """Until it is traced, we take it that the function may kill."""
        return Traits(columns=self.state, outcomes=(dying(self.shrink_time),))

    def _prepared(
        self,
        kind: Callable[..., PreparedRule],
        timing: Number | None,
        call: Callable[[Cell, Scalar, PyTree], NewValues],
        setting: Setting,
    ) -> Sequence[PreparedRule]:
        examples = example_values(setting) | dict.fromkeys(Flags._fields, np.zeros((), bool))
        writable = [name for name in examples if name not in READ_ONLY]

        def new_values(cell: Cell, dt: Scalar, params: PyTree) -> dict[str, Array]:
            changes = call(cell, dt, params)
            if not isinstance(changes, Mapping):
                raise TypeError(
                    f"a rule must return a dict of new values, got {type(changes).__name__}"
                )
            for name in changes:
                require_choice("value for a rule to set", name, writable)
            return {name: _like(name, value, examples[name]) for name, value in changes.items()}

        def checked(cell: Cell, dt: Scalar, params: PyTree) -> dict[str, Array]:
            values = new_values(cell, dt, params)
            return values | chance_outputs(cell, lambda other: new_values(other, dt, params), dt)

        function, outputs = bind_cell_function(checked, self.params, setting, kind is _EveryStep)
        separation = setting.resolve(self.separation) if "divide" in outputs else None
        shrink_time = prepared_shrink_time(self.shrink_time, setting) if "die" in outputs else None
        names = tuple(sorted(outputs))
        shrink_time = setting.resolve(shrink_time)
        return [
            kind(function, names, setting.label, separation, shrink_time, setting.grows, timing)
        ]


def _as_function(function: object) -> Callable[..., NewValues]:
    if isinstance(function, Mapping):
        return Assignments(function)
    return as_pytree("function", function)


def _like(name: str, value: ArrayLike, example: np.ndarray) -> Array:
    value = jnp.asarray(value)
    if value.shape != example.shape:
        raise ValueError(
            f"a rule gave {name!r} the shape {value.shape} in place of {example.shape}"
        )
    if not np.can_cast(value.dtype, example.dtype, "same_kind"):
        raise TypeError(
            f"a rule gave {name!r} a {value.dtype} value, but it holds {example.dtype}. "
            "For fractions start it at 0.0, not 0"
        )
    return value.astype(example.dtype)


class Rule(_UserEvent):
    """Calls `function(cell, dt, params)` on every living cell after every step.

    The function returns a dict of new values: any of `state`, position, radius, type, fixed and
    drag, and the booleans "divide" and "die".

    Args:
        function: a JAX function of one cell, the step's length and `params`. Or a formula for each
            new value, such as `{"damage": "damage + dt * pressure"}`.
        state: the rule's own per-cell values, as a cell starts with them. Daughters inherit them.
            By default there are none.
        params: any numbers, alone or in lists and dicts, which have derivatives. By default there
            are none.
        max_step: the longest step, as a time, which sets the accuracy of what the rule integrates.
            By default a tenth of the time in which cells relax, which is 0.1 for `Cubic()`.
        max_chance: steps are also so short that `happens` changes at most this share of a type's
            cells in each, and a sixth of it if the rule divides cells. By default 0.03, or no limit
            if you give `max_step`.
        separation: the distance between the two cells of a division, in diameters of the mother.
            Default: 0.3.
        shrink_time: the time for which a cell that it kills stays and shrinks. With 0 it is removed
            at once. Default: 0.

    Example:
        >>> clock = cbm.Rule({"timer": "timer + dt", "die": "timer > 2"}, state={"timer": 0.0})
        >>> model = cbm.Model(cbm.potentials.Cubic(), [clock])
        >>> len(cbm.simulate(model, cbm.Cells(cbm.lattices.line(3)), t_end=3.0).final)
        0
    """

    max_step: Number | None
    max_chance: Number | None

    def __init__(
        self,
        function: Callable[[Cell, Scalar, PyTree], NewValues] | Mapping[str, str],
        state: Mapping[str, ArrayLike] | None = None,
        params: PyTree = None,
        *,
        max_step: Number | None = None,
        max_chance: Number | None = None,
        separation: Parameter = 0.3,
        shrink_time: Number = 0.0,
    ) -> None:
        if max_step is not None:
            require("max_step", max_step, above=0, infinite=True)
        if max_chance is not None:
            require("max_chance", max_chance, above=0, infinite=True)
        self.function = _as_function(function)
        self.state = dict(state or {})
        self.params = params
        self.max_step = max_step
        self.max_chance = max_chance
        self.separation = separation
        self.shrink_time = shrink_time

    def prepare(self, setting: Setting) -> Sequence[Event]:
        limits = no_derivative((self.max_step, self.max_chance), "max_step or max_chance", DISCRETE)
        max_step, max_chance = setting.resolve(limits)
        (rule,) = self._prepared(_EveryStep, max_step, self.function, setting)
        assert isinstance(rule, _EveryStep)
        if SCORE not in rule.outputs:
            return [rule]
        others = [event for event in setting.events if event is not self]
        retyped = any(isinstance(e, Curve) and Changes.TYPE in e.traits().changes for e in others)
        retypes = "type" in rule.outputs and any(isinstance(e, Rule | Curve) for e in others)
        rivals = INTERPLAY in rule.outputs or retyped or retypes
        return [_RandomRule(rule, max_chance, rivals, setting.with_likelihood)]

    def _share_relaxed(self, setting: Setting, dt: Scalar) -> Number:
        (rule,) = self._prepared(_EveryStep, None, self.function, setting)
        return share_relaxed(rule.function, rule.outputs, setting, dt)


class At(_UserEvent):
    """Calls a function on every living cell at given times, as for a treatment or a labelling.

    Args:
        times: one time or a list, in the unit of time.
        function: `function(cell, params)`, which returns a dict of new values as for a `Rule`. Or a
            formula for each new value.
        state: its own per-cell values by name, as a cell starts with them. By default there are
            none.
        params: any numbers, alone or in lists and dicts, which have derivatives. By default there
            are none.
        separation: the distance between the two cells of a division, in diameters of the mother.
            Default: 0.3.
        shrink_time: the time for which a cell that it kills stays and shrinks. With 0 it is removed
            at once. Default: 0.
    """

    times: Times

    def __init__(
        self,
        times: ArrayLike | Sequence[float],
        function: Callable[[Cell, PyTree], NewValues] | Mapping[str, str],
        state: Mapping[str, ArrayLike] | None = None,
        params: PyTree = None,
        *,
        separation: Parameter = 0.3,
        shrink_time: Number = 0.0,
    ) -> None:
        self.function = _as_function(function)
        self.state = dict(state or {})
        self.params = params
        self.times = event_times("event times", times)
        self.separation = separation
        self.shrink_time = shrink_time

    def prepare(self, setting: Setting) -> Sequence[Event]:
        times = prepared_times("event times", self.times, setting)
        times = padded_times(namespace(times).sort(times))
        return self._prepared(_AtTimes, times, lambda c, _, p: self.function(c, p), setting)
