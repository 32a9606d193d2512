"""The base of everything that cells do besides pushing."""

import abc
import inspect
from collections.abc import Sequence
from typing import NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from ..._core.checks import require_flags
from ..._core.errors import Status
from ..._core.population.field import Field
from ..._core.population.tissue import Column, Tissue
from ..._core.typing import Count, Flag, Labels, Mask, Number, PerCell, Scalar, Vectors
from ..._mechanics.pairs import Springs
from ..._mechanics.system import System
from .context import Context, Setting
from .traits import Traits

# An event's own values: any pytree of arrays whose last axis runs over the slots, or None.
EventState: TypeAlias = PyTree[Column]


class Update(NamedTuple):
    """What `Event.update` returns. A plain pair of the first two will do there.

    Args:
        cells: a `Tissue`.
        state: the event's own.
        status: `OUTSIDE_FIELD` gives a warning, and any other failure stops the run.
            Default: Status.RUNNING.
        field: the new state of a `FieldEvent`. Default: None.
    """

    cells: Tissue
    state: EventState
    status: Count | Status = Status.RUNNING
    field: PyTree = None


class Event(eqx.Module):
    """The base of all events. Override the methods that yours needs.

    Its fields are its parameters, and have derivatives. Its methods are compiled, and work on all
    cells at once. In each, `cells` is a `Tissue`, `state` is what the event last returned as its
    own, and `context` holds the time and random numbers.
    """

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
            Any arrays whose last axis runs over the cells, or None. To set values of the cells
            too, return `Update(cells, state)`.
        """
        return state

    def before_step(
        self, cells: Tissue, state: EventState, system: System
    ) -> tuple[Tissue, EventState]:
        """As `at_step_start`, for an event that needs no context.

        Args:
            cells: a `Tissue`, with all cells.
            state: what this event last returned as its own.
            system: the forces on the cells.

        Returns:
            The cells, and this event's state.
        """
        return cells, state

    def at_step_start(
        self, cells: Tissue, state: EventState, system: System, context: Context
    ) -> tuple[Tissue, EventState]:
        """Reads forces and neighbours before each step, and again if that step is repeated.

        It may set columns and the drive, and make cells drift or slow them.

        Args:
            cells: a `Tissue`, with all cells.
            state: what this event last returned as its own.
            system: the forces on the cells, and their neighbours for `neighbor_sum`.
            context: the time and the random numbers.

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
        """Says when the event's outcomes befall the cells.

        Args:
            cells: a `Tissue`, with all cells.
            state: what this event last returned as its own.
            context: the time and the random numbers.

        Returns:
            For each of `Traits.outcomes`, the time at which it befalls each cell, or inf.
        """
        raise NotImplementedError(f"{type(self).__name__} lists outcomes, but has no `due`")

    def at_transition(
        self, cells: Tissue, state: EventState, outcome: int, time: PerCell, context: Context
    ) -> tuple[Tissue, EventState]:
        """Brings about a `Transition`. After it, `due` must no longer give this time.

        Args:
            cells: a `Tissue` with some cells. The result is kept for those that are due.
            state: this event's, for these cells.
            outcome: the transition's place in `Traits.outcomes`.
            time: when it was due for each cell, which is within a `window` of `context.t`.
            context: the time and the random numbers.

        Returns:
            The cells, and this event's state.
        """
        raise NotImplementedError(f"{type(self).__name__} lists a Transition, but has no method")

    def at_division(
        self, mothers: Tissue, daughters: Tissue, context: Context
    ) -> tuple[Tissue, Tissue]:
        """Makes the two cells of any division differ. It comes before `at_birth`.

        Args:
            mothers, daughters: a `Tissue` each, in their new places and with their new sizes. Both
                still have the mother's age.
            context: the time and the random numbers.

        Returns:
            The mothers and the daughters.
        """
        return mothers, daughters

    def after_type_change(
        self, cells: Tissue, state: EventState, old_types: Labels, context: Context
    ) -> EventState:
        """Adapts the state to the cells' types, after any event that may have changed them.

        Args:
            cells: a `Tissue`, with the new types.
            state: what this event last returned as its own.
            old_types: each cell's type before.
            context: the time and the random numbers.

        Returns:
            This event's state.
        """
        return state

    def relaxed_share(self, setting: Setting, dt: Scalar) -> Number:
        """Shortens the default of a field `interval` or `max_step` to follow fast kinetics.

        Args:
            setting: as for `prepare`.
            dt: the default that the rest of the model gives, as a time.

        Returns:
            The event's fastest rate of relaxation times `dt`. It is brought down to 0.1.
        """
        return 0.0


class RandomClock(Event):
    """An event whose random draws have a likelihood, from which `expectation` takes derivatives."""

    @abc.abstractmethod
    def log_likelihood(
        self, cells: Tissue, state: EventState, end: PerCell, met: Mask, context: Context
    ) -> PerCell:
        """The log-likelihood of all that the event has drawn for each cell since its birth.

        Args:
            cells: a `Tissue`, with cells that divide, die, or reach the end of the run.
            state: this event's, for these cells.
            end: the time at which that happens.
            met: whether this event is its cause.
            context: the time.

        Returns:
            Shape (slots,).
        """


class RoughPath(Event):
    """An event that moves cells along a path which is not straight within a step, as noise does."""

    @abc.abstractmethod
    def dense_output(
        self, cells: Tissue, move: Vectors, dt: Scalar, fraction: Scalar, context: Context
    ) -> Vectors:
        """Places the cells in a frame that falls within the last step.

        Args:
            cells: a `Tissue`, at the step's end.
            move: from the step's start to its end, as lengths of shape (d, slots).
            dt: the step's length, as a time.
            fraction: the share of it that has passed at the frame.
            context: the time and the random numbers.

        Returns:
            Each cell's offset from the straight line, as lengths of shape (d, slots).
        """


class FieldEvent(Event):
    """An event with a state that belongs to no cell, such as a concentration on a grid.

    That state is any arrays of floats, and every device has a copy. The event finds it in
    `context.fields[name]`, and `update` returns the new one as `Update.field`. A subclass has the
    static fields `name`, and `store` for whether frames hold it as `cells.fields[name]`.
    """

    name: eqx.AbstractVar[str]
    store: eqx.AbstractVar[bool]

    @abc.abstractmethod
    def first_field(self, cells: Tissue, context: Context) -> PyTree:
        """Makes the state at the start.

        Args:
            cells: a `Tissue`, with the first cells.
            context: the time.

        Returns:
            Any arrays of floats.
        """

    @abc.abstractmethod
    def shown(self, field: PyTree, time: Scalar) -> Field:
        """Makes what a frame holds.

        Args:
            field: the state.
            time: of the frame.

        Returns:
            A `cbm.Field`.
        """

    def is_outdated(self, cells: Tissue, context: Context) -> Flag:
        """Whether the cells have changed so much that the next update is due at once.

        Args:
            cells: a `Tissue`, with all cells.
            context: the time and the fields.

        Returns:
            One boolean, the same on all devices.
        """
        return jnp.array(False)

    def heights(self, field: PyTree) -> Float[Array, "..."]:
        """Picks the concentrations, on which an exploding derivative is measured. By default all.

        Args:
            field: the state, or a derivative of it.

        Returns:
            One array.
        """
        return jnp.concatenate([values.ravel() for values in jax.tree.leaves(field)])


class Attaching(Event):
    """An event that ties cells together with springs. A model takes one.

    Its `at_step_start` may change the column "bond_partners". Partners must list each other.
    """

    @abc.abstractmethod
    def springs(self) -> Springs:
        """Gives the energy of a bond.

        Returns:
            `Springs`.
        """

    @abc.abstractmethod
    def first_partners(self, cells: Tissue) -> Column:
        """Makes the bonds at the start.

        Args:
            cells: a `Tissue`, with the first cells.

        Returns:
            The ids of each cell's partners, with -1 for none, of shape (most bonds, slots).
        """


def kind_of(event: Event) -> type[Event]:
    """The built-in class that the event derives from, or else its own.

    It names the event in messages and random streams, so a subclass acts just as its parent does.
    """
    for kind in type(event).__mro__:
        if kind.__module__.startswith("jaxcbm.") and kind.__module__ != __name__:
            return kind
    return type(event)


def overrides(event: Event, method: str, base: type[Event] = Event) -> bool:
    return getattr(type(event), method) is not getattr(base, method)
