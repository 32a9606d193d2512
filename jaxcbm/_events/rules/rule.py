"""Events that the user writes as plain JAX functions of one cell."""

from collections.abc import Callable, Mapping, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, PyTree

from ..._core.arrays import namespace
from ..._core.checks import require, require_choice
from ..._core.functions.cell import Cell
from ..._core.functions.formula import Assignments
from ..._core.functions.user_function import as_pytree
from ..._core.gradients.guards import no_derivative
from ..._core.population.cells import state_values
from ..._core.typing import Number, Parameter, Scalar
from ..dying.death import dying, prepared_shrink_time, require_shrink_time
from ..interface.cell_view import bind_cell_function, example_values
from ..interface.context import Setting
from ..interface.curves import Curve
from ..interface.event import Event
from ..interface.times import Times, event_times, padded_times, prepared_times
from ..interface.traits import DISCRETE, Changes, Traits
from .chances import (
    INTERPLAY,
    SCORE,
    chance_outputs,
)
from .kinetics import share_relaxed
from .prepared import AtTimes, EveryStep, Flags, PreparedRule, RandomRule

READ_ONLY = ("id", "age", "time", "dead", "activity")
NewValues = Mapping[str, ArrayLike]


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
        kept = {
            *READ_ONLY,
            "volume",
            *(name for event in setting.events for name in event.traits().read_only),
        }
        writable = [name for name in examples if name not in kept]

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

        function, outputs = bind_cell_function(checked, self.params, setting, kind is EveryStep)
        separation = setting.resolve(self.separation) if "divide" in outputs else None
        shrink_time = prepared_shrink_time(self.shrink_time, setting) if "die" in outputs else None
        names = tuple(sorted(outputs))
        labels = (setting.kind_label, setting.label)
        shrink_time = setting.resolve(shrink_time)
        return [kind(function, names, *labels, separation, shrink_time, setting.grows, timing)]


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
        (rule,) = self._prepared(EveryStep, max_step, self.function, setting)
        assert isinstance(rule, EveryStep)
        if SCORE not in rule.outputs:
            return [rule]
        others = [event for event in setting.events if event is not self]
        retyped = any(isinstance(e, Curve) and Changes.TYPE in e.traits().changes for e in others)
        retypes = "type" in rule.outputs and any(isinstance(e, Rule | Curve) for e in others)
        rivals = INTERPLAY in rule.outputs or retyped or retypes
        return [RandomRule(rule, max_chance, rivals)]

    def relaxed_share(self, setting: Setting, dt: Scalar) -> Number:
        (rule,) = self._prepared(EveryStep, None, self.function, setting)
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
        return self._prepared(AtTimes, times, lambda c, _, p: self.function(c, p), setting)
