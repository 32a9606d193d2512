"""Removing, pinning and releasing chosen cells."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import replace
from .._core.by_type import TypeKey
from .._core.checks import require
from .._core.derivative_guards import no_derivative
from .._core.tissue import Tissue
from .._core.user_function import as_pytree
from .cell_view import Cell, bind_cell_function, dependences_of, on_every_cell
from .death import Killing
from .division import Division, event_times, require_ids
from .event import DISCRETE, Context, Effect, Event, Setting
from .rules import At, Rule
from .splitting import Dividing


def _verdict(where: Callable[[Cell], Any], cell: Cell) -> Array:
    verdict = jnp.asarray(where(cell))
    if verdict.shape or verdict.dtype != bool:
        raise TypeError(
            f"`where` must return one boolean, got {verdict.dtype} of shape {verdict.shape}"
        )
    return verdict


class Remove(Event):
    """Removes every cell for which `where(cell)` holds at the end of a step, dead ones too.

    Steps are at most `max_step` long, which bounds how late that can be. Its default is `Rule`'s.
    """

    where: Any
    max_step: Any

    _repeatable = True

    def __init__(self, where: Callable[[Cell], Any], *, max_step: Any = None) -> None:
        if max_step is not None:
            require("max_step", max_step, above=0, infinite=True)
        self.where, self.max_step = as_pytree("where", where), max_step

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        test, _ = bind_cell_function(lambda cell, *_: _verdict(self.where, cell), None, setting)
        numbers = no_derivative((test, setting.resolve(self.max_step)), "a Remove", DISCRETE)
        removal = _Removal(*numbers, setting.label)
        return (replace(removal, shrink_time=None),)


class _Removal(Killing):
    test: Any
    max_step: Any
    label: str = eqx.field(static=True)

    def _effects(self) -> list[Effect]:
        verdict, values = dependences_of(self.test)
        reads = tuple(name for name in values if name in verdict.chosen)
        return [Effect(f"which cells {self.label} removes", reads, discrete=True)]

    def _longest_step(self, tissue: Tissue, context: Context) -> Array:
        return self.max_step

    def _fate_time(self, tissue: Tissue, context: Context) -> Array:
        zero = jnp.zeros_like(context.t)
        chosen = on_every_cell(self.test, tissue, zero, context, self.label, context.step)
        return jnp.where(chosen, context.t, jnp.inf)


class _Pinning(Event):
    times: Any
    cells: Any
    where: Any

    _repeatable = True
    _fixes: ClassVar[bool]

    def __init__(
        self, times: Any, cells: Any = None, where: Callable[[Cell], Any] | None = None
    ) -> None:
        self.times = event_times(f"{type(self).__name__} times", times)
        self.cells = None if cells is None else np.atleast_1d(cells)
        self.where = None if where is None else as_pytree("where", where)
        if self.cells is not None:
            require_ids(self.cells)

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        births = any(isinstance(e, Division | At | Rule | Dividing) for e in setting.events)
        if self.cells is not None and not births and self.cells.max(initial=-1) >= setting.cells:
            raise ValueError(f"unknown cell id {self.cells.max()}: there are {setting.cells} cells")

        def change(cell: Cell, _: Any) -> dict[str, Array]:
            chosen = (
                jnp.array(True)
                if self.cells is None
                else jnp.any(cell.id == self.cells.astype(np.int32))
            )
            if self.where is not None:
                chosen &= _verdict(self.where, cell)
            return {"fixed": jnp.where(chosen, self._fixes, cell.fixed)}

        return no_derivative(At(self.times, change)._bind(setting), "a pinning condition", DISCRETE)


class Pin(_Pinning):
    """Fixes cells at the given times: those with ids in `cells` and `where(cell)`, or else all."""

    _fixes = True


class Release(_Pinning):
    """Frees cells at the given times: those with ids in `cells` and `where(cell)`, or else all."""

    _fixes = False


class AssignTypes(Event):
    """At the given times every living cell draws a new type, with the given `fractions` by type."""

    times: Any
    fractions: Any = eqx.field(static=True)

    _repeatable = True

    def __init__(self, times: Any, fractions: Mapping[TypeKey, float]) -> None:
        self.times, self.fractions = (
            event_times("AssignTypes times", times),
            tuple(dict(fractions).items()),
        )
        for _, fraction in self.fractions:
            require("a fraction", fraction, at_least=0)
        if abs(sum(fraction for _, fraction in self.fractions) - 1) > 1e-6:
            raise ValueError(f"the fractions must add up to 1, got {dict(fractions)}")

    def _bind(self, setting: Setting) -> tuple[Event, ...]:
        names, fractions = zip(*self.fractions, strict=True)
        types = np.array([setting.types.index(name) for name in names], np.int32)
        thresholds = np.cumsum(fractions, dtype=np.float32)[:-1]

        def change(cell: Cell, _: Any) -> dict[str, Array]:
            chance = jax.random.uniform(cell.key, (1,), jnp.float32)
            return {"type": jnp.asarray(types)[jnp.sum(chance >= thresholds)]}

        return At(self.times, change)._bind(setting)
