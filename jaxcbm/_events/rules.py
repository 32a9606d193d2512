"""Events that the user writes as plain JAX functions of one cell."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import namespace, replace
from .._core.cells import state_values
from .._core.checks import require, require_choice
from .._core.derivative_guards import no_derivative
from .._core.errors import Status
from .._core.tissue import Tissue
from .._core.user_function import Parametrized, as_pytree
from .cell_view import Cell, bind_cell_function, dependences_of, example_values, on_every_cell
from .death import Killing, remains_state, require_shrink_time
from .division import bound_times, event_times, padded
from .event import DISCRETE, Context, Effect, Event, Setting
from .splitting import Dividing

ATTRIBUTES = ("position", "radius", "type", "fixed", "drag")
READ_ONLY = ("id", "age", "time", "dead", "activity")
FLAGS = ("divide", "die")


class _Update(Event):
    """A bound user function, whose result changes the cells."""

    function: Parametrized
    outputs: tuple[str, ...] = eqx.field(static=True)
    label: str = eqx.field(static=True)

    def _changes(self) -> frozenset[str]:
        return frozenset({*self.outputs, "anything"})

    def _effects(self) -> list[Effect]:
        outputs, values = dependences_of(self.function)
        parameters = self.function.parameters()

        def effect(result: str, inputs: frozenset[str], discrete: bool) -> Effect:
            numbers = {f"{self.label}'s {n}": v for n, v in parameters.items() if n in inputs}
            return Effect(result, tuple(n for n in values if n in inputs), numbers, discrete)

        smooth = [effect(name, how.smooth, False) for name, how in outputs.items()]
        return smooth + [
            effect(f"the choice that {self.label} makes for {name!r}", how.chosen, True)
            for name, how in outputs.items()
        ]

    def _update(self, tissue: Tissue, dt: Array, context: Context, counter: Array) -> Tissue:
        living = tissue.alive & ~tissue.state.get("dead", jnp.array(False))
        for name, value in on_every_cell(
            self.function, tissue, dt, context, self.label, counter
        ).items():
            name = _flag(name, self.label) if name in FLAGS else name
            old = getattr(tissue, name) if name in ATTRIBUTES else tissue.state[name]
            new = {name: jnp.where(living.reshape((1,) * (old.ndim - 1) + (-1,)), value, old)}
            tissue = replace(tissue, **new) if name in ATTRIBUTES else tissue.with_state(**new)
        return tissue


class _EveryStep(_Update):
    max_step: Any

    def _longest_step(self, tissue: Tissue, context: Context) -> Array:
        return self.max_step

    def _flow(self, tissue: Tissue, dt: Array, context: Context) -> Tissue:
        return self._update(tissue, dt, context, context.step)


class _AtTimes(_Update):
    times: Array

    _ticks = True

    def _tick_time(self, ticks: Array, context: Context) -> Array:
        return self.times[ticks]

    def _tick(self, tissue: Tissue, ticks: Array, context: Context) -> tuple[Tissue, Array]:
        changed = self._update(tissue, jnp.zeros_like(context.t), context, ticks)
        return changed, jnp.int32(Status.RUNNING)


def _flag(name: str, label: str) -> str:
    return f"_{name} {label}"


def _when_flagged(tissue: Tissue, flag: str, context: Context) -> Array:
    living = ~tissue.state.get("dead", jnp.array(False))
    return jnp.where(tissue.state[flag] & living, context.t, jnp.inf)


class _DivideOnFlag(Dividing):
    flag: str = eqx.field(static=True)

    def _state(self, dimension: int) -> dict[str, Any]:
        return {self.flag: False}

    def _fate_time(self, tissue: Tissue, context: Context) -> Array:
        return _when_flagged(tissue, self.flag, context)

    def _renew(self, cells: Tissue, birth: Array, context: Context, first: bool) -> Tissue:
        return cells.with_state(**{self.flag: jnp.zeros_like(cells.alive)})


class _DieOnFlag(Killing):
    flag: str = eqx.field(static=True)

    def _state(self, dimension: int) -> dict[str, Any]:
        return {self.flag: False}

    def _fate_time(self, tissue: Tissue, context: Context) -> Array:
        return _when_flagged(tissue, self.flag, context)


class _UserEvent(Event):
    function: Any
    params: Any
    state: dict[str, Any]
    separation: Any
    shrink_time: Any

    _repeatable = True

    def __check_init__(self) -> None:
        require("separation", self.separation, at_least=0)
        require_shrink_time(self.shrink_time)
        self._state(0)

    def _state(self, dimension: int) -> dict[str, Any]:
        for name, value in self.state.items():
            if name in READ_ONLY:
                raise ValueError(
                    f"{name!r} is the library's own; give the rule's state another name"
                )
            state_values(name, namespace(value).asarray(value)[None], 1, np.float32)
        return self.state | remains_state(self.shrink_time)

    def _bind_update(
        self, call: Callable[[Cell, Array, Any], Any], setting: Setting
    ) -> tuple[tuple[Parametrized, tuple[str, ...], str], tuple[Event, ...]]:
        """The fields of an `_Update`, and the events that act on its flags."""
        examples = example_values(setting) | dict.fromkeys(FLAGS, np.zeros((), bool))
        writable = [name for name in examples if name not in READ_ONLY]

        def checked(cell: Cell, dt: Array, params: Any) -> dict[str, Array]:
            changes = call(cell, dt, params)
            if not isinstance(changes, Mapping):
                raise TypeError(
                    f"a rule must return a dict of new values, got {type(changes).__name__}"
                )
            for name in changes:
                require_choice("value for a rule to set", name, writable)
            return {name: _like(name, value, examples[name]) for name, value in changes.items()}

        function, outputs = bind_cell_function(checked, self.params, setting)
        fates: tuple[Event, ...] = ()
        if "die" in outputs:
            fates += _DieOnFlag(_flag("die", setting.label), shrink_time=self.shrink_time)._bind(
                setting
            )
        if "divide" in outputs:
            fates += _DivideOnFlag(
                _flag("divide", setting.label), separation=self.separation
            )._bind(setting)
        return (function, tuple(sorted(outputs)), setting.label), fates


def _like(name: str, value: Any, example: Any) -> Array:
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
        state: the rule's own per-cell values, as a cell starts with them. Daughters inherit them.
        max_step: the longest step, which sets the accuracy of what the rule integrates. By default
            a tenth of the time in which cells relax, which is 0.1 for `Cubic()`.
        separation, shrink_time: for the cells that it divides or kills.
    """

    max_step: Any

    def __init__(
        self,
        function: Callable[..., Any],
        state: Mapping[str, Any] | None = None,
        params: Any = None,
        *,
        max_step: Any = None,
        separation: Any = 0.3,
        shrink_time: Any = 0.0,
    ) -> None:
        if max_step is not None:
            require("max_step", max_step, above=0, infinite=True)
        self.function, self.state = as_pytree("function", function), dict(state or {})
        self.params, self.max_step = params, max_step
        self.separation, self.shrink_time = separation, shrink_time

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        fields, fates = self._bind_update(self.function, setting)
        max_step = setting.resolve(no_derivative(self.max_step, "max_step", DISCRETE))
        return (_EveryStep(*fields, max_step), *fates)


class At(_UserEvent):
    """Calls `function(cell, params)` on every living cell at given times; else as `Rule`."""

    times: Any

    def __init__(
        self,
        times: Any,
        function: Callable[..., Any],
        state: Mapping[str, Any] | None = None,
        params: Any = None,
        *,
        separation: Any = 0.3,
        shrink_time: Any = 0.0,
    ) -> None:
        self.function, self.state = as_pytree("function", function), dict(state or {})
        self.params, self.times = params, event_times("event times", times)
        self.separation, self.shrink_time = separation, shrink_time

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        fields, fates = self._bind_update(
            lambda cell, _, params: self.function(cell, params), setting
        )
        times = bound_times("event times", self.times, setting)
        xp, n = namespace(times), len(times)
        times = xp.pad(xp.sort(times), (0, padded(n) - n), constant_values=np.inf)
        return (_AtTimes(*fields, times), *fates)
