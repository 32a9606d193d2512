"""The base of everything that cells do besides pushing."""

import abc
import inspect
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self, TypeAlias

import equinox as eqx
from jax import Array
from jaxtyping import Float, PyTree

from ..._core.checks import require_flags
from ..._core.errors import Status
from ..._core.numerics.random import Noise
from ..._core.population.field import Field
from ..._core.population.tissue import Column, Tissue
from ..._core.typing import Count, Flag, Mask, Number, PerCell, Scalar, Vectors
from ..._mechanics.pairs import Springs
from ..._mechanics.system import System
from .context import Context, Setting
from .traits import Effect, Traits

# An event's own values: any pytree of arrays whose last axis runs over the slots, or None.
EventState: TypeAlias = PyTree[Column]


class Update(NamedTuple):
    """What `Event.update` returns. A plain pair of the first two will do."""

    cells: Tissue
    state: EventState
    status: Count | Status = Status.RUNNING  # `OUTSIDE_FIELD` is reported; any other stops the run
    field: PyTree = None  # the new state of a `FieldEvent`


class Event(eqx.Module):
    """The base of all events. Override the methods that yours needs.

    Its fields are its parameters, and have derivatives. Its methods are compiled, and work on all
    cells at once. In each, `cells` is a `Tissue`, `state` is what the event last returned as its
    own, and `context` holds the time and random numbers.
    """

    # Prepared events are called in the order of this number, and then in the model's. So one that
    # makes a signal can come before all that read it, and one that answers signals after them.
    _turn: ClassVar[int] = 0

    def __new__(cls, /, *args: object, **kwargs: object) -> Self:
        # The flags are checked as they were given, since `__init__` may convert them.
        in_order = dict(zip(inspect.signature(cls).parameters, args, strict=False))
        require_flags(cls, in_order | kwargs)
        return super().__new__(cls)

    def traits(self) -> Traits:
        """The columns that the event adds, the ways in which it divides or kills, and so on.

        Returns:
            `Traits`.
        """
        return Traits()

    def prepare(self, setting: Setting) -> Sequence["Event"]:
        """Checks the event against a run, and returns what takes its place in compiled code.

        Args:
            setting: the first cells, their types and the other events.

        Returns:
            A list of events, which by default holds only this one.
        """
        return [setting.resolve(self)]

    def at_birth(self, cells: Tissue, state: EventState, context: Context) -> EventState:
        """The state of both cells of each division, given a copy of their mother's.

        It is also called for the first cells, with None for `state`.

        Args:
            cells: a `Tissue`, with the cells that are born.
            state: their mothers', or None.
            context: the time and the random numbers.

        Returns:
            Any arrays whose last axis runs over the cells, or None.
        """
        return state

    def before_step(
        self, cells: Tissue, state: EventState, system: System
    ) -> tuple[Tissue, EventState]:
        """Reads the mechanics from `system`. It may set columns and the drive, and slow cells.

        Args:
            cells: a `Tissue`, with all cells.
            state: what this event last returned as its own.
            system: the forces on the cells.

        Returns:
            The cells, and this event's state.
        """
        return cells, state

    def longest_step(
        self, cells: Tissue, state: EventState, system: System, context: Context
    ) -> Number | None:
        """Limits the next step.

        Args:
            cells: a `Tissue`, with all cells.
            state: what this event last returned as its own.
            system: the forces on the cells.
            context: the time and the random numbers.

        Returns:
            A time, or None for no limit.
        """
        return None

    def after_step(
        self, cells: Tissue, state: EventState, dt: Scalar, context: Context
    ) -> tuple[Tissue, EventState]:
        """The continuous change over a step.

        Args:
            cells: a `Tissue`, with all cells.
            state: what this event last returned as its own.
            dt: the step's length, as a time.
            context: the time and the random numbers.

        Returns:
            The cells, and this event's state.
        """
        return cells, state

    def update_time(self, count: Count, context: Context) -> Scalar:
        """Plans the next `update`. A step ends on it.

        Args:
            count: how many updates there have been.
            context: the time and the random numbers.

        Returns:
            A time, or inf for never.
        """
        raise NotImplementedError(f"{type(self).__name__} has `update`, but no `update_time`")

    def update(
        self, cells: Tissue, state: EventState, count: Count, context: Context
    ) -> Update | tuple[Tissue, EventState]:
        """A change at a scheduled time.

        Args:
            cells: a `Tissue`, with all cells.
            state: what this event last returned as its own.
            count: how many updates came before this one.
            context: the time and the random numbers.

        Returns:
            The cells, and this event's state.
        """
        raise NotImplementedError(f"{type(self).__name__} has `update_time`, but no `update`")

    def due(self, cells: Tissue, state: EventState, context: Context) -> Sequence[PerCell]:
        """Says when cells divide or die.

        Args:
            cells: a `Tissue`, with all cells.
            state: what this event last returned as its own.
            context: the time and the random numbers.

        Returns:
            For each of `Traits.outcomes`, the time at which it befalls each cell, or inf.
        """
        raise NotImplementedError(f"{type(self).__name__} lists outcomes, but has no `due`")

    def _with_values(self, cells: Tissue, periods: Sequence[Number | None] | None) -> Tissue:
        """The first cells, with any columns that `traits` cannot give without seeing them."""
        return cells

    def _before_step(
        self, cells: Tissue, state: EventState, system: System, context: Context
    ) -> tuple[Tissue, EventState]:
        """In place of `before_step`, for an event that needs the time there."""
        return self.before_step(cells, state, system)

    def _leaving(self) -> str:
        """What it means when its `update` reports `OUTSIDE_FIELD`."""
        return Status.OUTSIDE_FIELD.message

    def _voxels(self) -> int:
        """The size of any grid that it solves on."""
        return 0

    def _share_relaxed(self, setting: Setting, dt: Scalar) -> Number:
        """The share by which a step of `dt` moves its own values towards their balance, at most."""
        return 0.0

    def _timetabled_divisions(self) -> int:
        """How many divisions it makes at given times."""
        return 0

    def _effects(self) -> list[Effect] | None:
        """How its numbers act. With None, the engine traces its methods to find out."""
        return None


class RandomClock(Event):
    """An event that draws the length of each life, and so has a part in a run's likelihood."""

    @abc.abstractmethod
    def log_likelihood(
        self, cells: Tissue, state: EventState, end: PerCell, met: Mask, context: Context
    ) -> PerCell:
        """Of the draws for lives that are seen up to `end`; `met` where this event ended them."""

    def after_type_change(
        self, cells: Tissue, state: EventState, old_types: Column, context: Context
    ) -> EventState:
        return state


class RoughPath(Event):
    """An event that moves cells along a path which is not straight within a step."""

    @abc.abstractmethod
    def dense_output(
        self, cells: Tissue, move: Vectors, dt: Scalar, fraction: Scalar, context: Context
    ) -> Vectors:
        """The path's distance from the straight `move`, at a `fraction` of the last step."""

    def for_solver(self, cells: Tissue, context: Context) -> Noise | None:
        """The next step's noise, if the solver is to draw it."""
        return None


class FieldEvent(Event):
    """An event with a state that belongs to no cell, and of which every device has a copy.

    It finds that state in `context.fields[name]`, and changes it through `Update.field`.
    """

    name: eqx.AbstractVar[str]
    store: eqx.AbstractVar[bool]  # whether frames hold the field
    _turn = -1

    @abc.abstractmethod
    def first_field(self, cells: Tissue, context: Context) -> PyTree:
        """The state at the start."""

    @abc.abstractmethod
    def is_outdated(self, cells: Tissue, context: Context) -> Flag:
        """Whether the cells have changed so much that its next update is due at once."""

    @abc.abstractmethod
    def shown(self, field: PyTree, time: Scalar) -> Field:
        """What a frame at `time` holds of it."""

    @abc.abstractmethod
    def heights(self, field: PyTree) -> Float[Array, "..."]:
        """The concentrations in a state, or their part of a derivative of one."""


class Attaching(Event):
    """An event that ties cells together. It keeps the column `PARTNERS` and `Tissue.tethers`."""

    @abc.abstractmethod
    def springs(self) -> Springs:
        """The term of V between two partners, with its parameters as the user gave them."""


def overrides(event: Event, method: str) -> bool:
    return getattr(type(event), method) is not getattr(Event, method)


def with_state(cells: Tissue, index: int, state: EventState) -> Tissue:
    """With a new state for the event at `index`."""
    states = list(cells.event_states)
    states[index] = state
    return cells.replace(event_states=tuple(states))
