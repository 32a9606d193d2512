"""Removing, pinning, releasing and labelling chosen cells."""

from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Int

from ..._core.checks import require
from ..._core.functions.cell import Cell
from ..._core.functions.formula import as_function
from ..._core.functions.user_function import Parametrized
from ..._core.gradients.guards import no_derivative
from ..._core.population.by_type import TypeKey
from ..._core.population.tissue import Tissue
from ..._core.typing import Flag, Number, PerCell
from ..._mechanics.system import System
from ..cycle.division import require_ids
from ..interface.cell_view import bind_cell_function, on_every_cell
from ..interface.context import Context, HasTraits, Setting
from ..interface.event import Event
from ..interface.times import Times, event_times
from ..interface.traits import DISCRETE, Changes, Die, Divide, Traits
from .rule import At

Condition = Callable[[Cell], ArrayLike]


def _verdict(where: Condition, cell: Cell) -> Flag:
    verdict = jnp.asarray(where(cell))
    if verdict.shape or verdict.dtype != bool:
        raise TypeError(
            f"`where` must return one boolean, got {verdict.dtype} of shape {verdict.shape}"
        )
    return verdict


class Remove(Event):
    """Removes every cell for which a condition holds at the end of a step, dead ones too.

    Args:
        where: a JAX function of one cell that returns a boolean, or a formula such as "y > 11".
        max_step: the longest step, as a time, which bounds how late a cell is removed. Its default
            is that of `Rule`.
    """

    where: Condition
    max_step: Number | None

    def __init__(self, where: Condition | str, *, max_step: Number | None = None) -> None:
        if max_step is not None:
            require("max_step", max_step, above=0, infinite=True)
        self.where = as_function("where", where)
        self.max_step = max_step

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        test, _ = bind_cell_function(lambda cell, *_: _verdict(self.where, cell), None, setting)
        numbers = no_derivative((test, setting.resolve(self.max_step)), "a Remove", DISCRETE)
        return [_Removal(*numbers, setting.kind_label)]


class _Removal(Event):
    test: Parametrized
    max_step: Number | None
    label: str = eqx.field(static=True)

    def traits(self) -> Traits:
        return Traits(outcomes=(Die(),), changes=Changes.NOTHING)

    def longest_step(
        self, cells: Tissue, state: None, system: System, context: Context
    ) -> Number | None:
        return self.max_step

    def due(self, cells: Tissue, state: None, context: Context) -> list[PerCell]:
        zero = jnp.zeros_like(context.t)
        chosen = on_every_cell(self.test, cells, zero, context, self.label, context.step)
        return [jnp.where(chosen, context.t, jnp.inf)]


class _Pinning(Event):
    times: Times
    cells: Int[np.ndarray, " chosen"] | None
    where: Condition | None

    _fixes: ClassVar[bool]

    def __init__(
        self,
        times: ArrayLike | Sequence[float],
        cells: ArrayLike | Sequence[int] | None = None,
        where: Condition | str | None = None,
    ) -> None:
        self.times = event_times(f"{type(self).__name__} times", times)
        self.cells = None if cells is None else np.atleast_1d(cells)
        self.where = None if where is None else as_function("where", where)
        if self.cells is not None:
            require_ids(self.cells)

    def traits(self) -> Traits:
        return Traits(changes=Changes.FIXED)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        n = setting.cells.slots
        births = any(map(_may_add_cells, setting.events))
        if self.cells is not None and not births and self.cells.max(initial=-1) >= n:
            raise ValueError(f"unknown cell id {self.cells.max()}: there are {n} cells")

        def change(cell: Cell, _: None) -> dict[str, Array]:
            chosen = jnp.array(True)
            if self.cells is not None:
                chosen = jnp.any(cell.id == self.cells.astype(np.int32))
            if self.where is not None:
                chosen &= _verdict(self.where, cell)
            return {"fixed": jnp.where(chosen, self._fixes, cell.fixed)}

        prepared = At(self.times, change).prepare(setting)
        return no_derivative(prepared, "a pinning condition", DISCRETE)


def _may_add_cells(event: HasTraits) -> bool:
    traits = event.traits()
    divides = any(isinstance(outcome, Divide) for outcome in traits.outcomes)
    return divides or traits.timetable is not None or Changes.UNCHECKED in traits.changes


class Pin(_Pinning):
    """Fixes cells in place at given times.

    Args:
        times: one time or a list, in the unit of time.
        cells: the ids of the cells. By default all.
        where: a further condition: a function of one cell, or a formula such as "y < 0". By default
            there is none.
    """

    _fixes = True


class Release(_Pinning):
    """Lets fixed cells move again at given times.

    Args:
        times: one time or a list, in the unit of time.
        cells: the ids of the cells. By default all.
        where: a further condition: a function of one cell, or a formula such as "y < 0". By default
            there is none.
    """

    _fixes = False


class AssignTypes(Event):
    """At the given times every living cell draws a new type.

    Args:
        times: one time or a list, in the unit of time.
        fractions: the chance of each type, as {"labelled": 0.3, "unlabelled": 0.7}. They add up to
            1.
    """

    times: Times
    fractions: tuple[tuple[TypeKey, float], ...] = eqx.field(static=True)

    def __init__(
        self, times: ArrayLike | Sequence[float], fractions: Mapping[TypeKey, float]
    ) -> None:
        self.times = event_times("AssignTypes times", times)
        self.fractions = tuple(dict(fractions).items())
        for _, fraction in self.fractions:
            require("a fraction", fraction, at_least=0)
        if abs(sum(fraction for _, fraction in self.fractions) - 1) > 1e-6:
            raise ValueError(f"the fractions must add up to 1, got {dict(fractions)}")

    def traits(self) -> Traits:
        return Traits(changes=Changes.TYPE)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        names, fractions = zip(*self.fractions, strict=True)
        types = np.array([setting.types.index(name) for name in names], np.int32)
        thresholds = np.cumsum(fractions, dtype=np.float32)[:-1]

        def change(cell: Cell, _: None) -> dict[str, Array]:
            chance = jax.random.uniform(cell.key, (1,), jnp.float32)
            return {"type": jnp.asarray(types)[jnp.sum(chance >= thresholds)]}

        return At(self.times, change).prepare(setting)
