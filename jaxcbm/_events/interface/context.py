"""What an event may know: when it is prepared for a run, and at a moment of the run."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree, UInt32

from ..._core.devices.domain import Domain
from ..._core.gradients.guards import POPULATION, no_derivative
from ..._core.numerics import random
from ..._core.population.by_type import Types, resolve
from ..._core.population.field import Fields
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Labels, Number, Scalar
from .traits import Traits

GENERATION_STRIDE = 0x9E3779B1  # odd and large, so that generations do not share a purpose


class HasTraits(Protocol):
    def traits(self) -> Traits: ...


@dataclasses.dataclass(frozen=True)
class Setting:
    """What `Event.prepare` is told.

    Attributes:
        cells: the first cells, without padding and with the columns of all events.
        types: `types.index(name)` is the number of a cell type.
        t_start: the time at the start, or None if it is traced.
        events: the model's events, as the user gave them.
        label: a name for this event that no other in the model has, such as "Rule 2".
        population: whether the run has `gradient="population"`.
        with_likelihood: whether it is a run of `expectation`.
        brought: the names of the per-cell values that came with the first cells.
    """

    cells: Tissue
    types: Types
    t_start: float | None
    events: tuple[HasTraits, ...]
    with_likelihood: bool = False
    label: str = ""
    population: bool = False
    fields: Fields = dataclasses.field(default_factory=dict)  # that came with the first cells
    brought: frozenset[str] = frozenset()
    periods: tuple[Number | None, ...] | None = None  # the model's
    # These count a subclass as the built-in event that it derives from, where `label` does not.
    kind: str = ""
    number: int = 1

    @property
    def kind_label(self) -> str:
        return f"{self.kind} {self.number}"

    @property
    def dtype(self) -> np.dtype:
        return self.cells.position.dtype

    @property
    def dimension(self) -> int:
        return len(self.cells.position)

    @property
    def grows(self) -> bool:
        return any(event.traits().growth_rate is not None for event in self.events)

    def require_own_column(self, name: str) -> None:
        """For an event that writes this column, which no other event may then declare."""
        if name in ("time", "key", "volume"):
            raise ValueError(f"{name!r} is the library's own; choose another name")
        traits = [event.traits() for event in self.events]
        if sum(name in (*own.columns, *own.vector_columns) for own in traits) > 1:
            raise ValueError(f"two events of the model give the cells a value named {name!r}")

    def by_population_only(self, tree: PyTree, name: str, reason: str) -> PyTree:
        """Refuses a derivative that only a population gradient would get right.

        Args:
            tree: any numbers.
            name, reason: for the message, what they are and why they have no other derivative.

        Returns:
            The same numbers, to be used in their place.
        """
        return tree if self.population else no_derivative(tree, name, f"{reason}. {POPULATION}")

    def resolve(self, tree: PyTree) -> PyTree:
        """Makes numbers ready for compiled code.

        Args:
            tree: any numbers and `ByType`s, alone or in lists, dicts and modules.

        Returns:
            The same, with arrays of the run's precision.
        """
        return resolve(tree, self.types, self.dtype)


class Context(NamedTuple):
    """The moment at which an event is called.

    Attributes:
        t: the time. For `after_step` it is the time at which the step began.
        t_start: the time at the run's start.
        diameter: the mean diameter of the first cells, which is the unit of `tol`.
        tol: the solver's tolerance, in diameters, or None if its step is fixed.
        domain: its `sum`, `max`, `min` and `any` reduce over the cells of all devices.
        step: how many steps the run has taken.
        fields: the state of each `FieldEvent`, by its name.
    """

    t: Scalar
    t_start: Scalar
    step: Count
    seed: UInt32[Array, ""]
    diameter: Scalar
    tol: Scalar | None
    accuracy: Scalar  # √(tol / its default), which scales the longest steps; inf for a fixed step
    domain: Domain
    caller: str = ""  # the event and method that may draw random numbers, if any
    fields: Mapping[str, PyTree] = {}

    @property
    def leeway(self) -> Scalar:
        """A factor for step limits: √(tol / its default), or 1 if the solver's step is fixed."""
        return jnp.where(jnp.isfinite(self.accuracy), self.accuracy, 1)

    def uniform(self, cells: Tissue, purpose: str, count: int = 1) -> Float[Array, "count slots"]:
        """Random numbers between 0 and 1.

        They are new for each event, each call and each purpose, and do not depend on a cell's slot
        or device. Draw in `at_birth`, `at_division`, `at_step_start`, `after_step` or `update`.

        Args:
            cells: a `Tissue`.
            purpose: any name of yours, which keeps the draws for different ends apart.
            count: how many for each cell. Default: 1.

        Returns:
            Shape (count, slots).
        """
        return self._of_this_step(cells, purpose).uniform(self.t.dtype, count)

    def normal(self, cells: Tissue, purpose: str, count: int = 1) -> Float[Array, "count slots"]:
        """As `uniform`, from the standard normal distribution.

        Args:
            cells: a `Tissue`.
            purpose: any name of yours, which keeps the draws for different ends apart.
            count: how many for each cell. Default: 1.

        Returns:
            Shape (count, slots).
        """
        return self._of_this_step(cells, f"normal {purpose}").normal(self.t.dtype, count)

    def calling(self, events: Sequence[HasTraits], k: int, method: str) -> "Context":
        """For a method of the event at `k`. Events are counted by class, so that adding one of
        another class leaves the draws alone."""
        kind = type(events[k])
        number = sum(type(event) is kind for event in events[:k])
        return self._replace(caller=f"{kind.__name__}.{method} {number}")

    def draws(self, purpose: str, ids: Labels, counter: Array | int) -> random.Stream:
        """Random numbers that follow a count of your own, and so need not depend on the steps.

        Args:
            purpose: any name of yours.
            ids: of the cells.
            counter: a whole number, or one for each cell. The same one gives the same numbers.

        Returns:
            A stream with `uniform(dtype, count)` and `normal(dtype, count)`, which give arrays of
            shape (count, slots).
        """
        return random.stream(self.seed, purpose, ids, counter)

    def _of_this_step(self, cells: Tissue, purpose: str) -> random.Stream:
        if not self.caller:
            raise TypeError(
                "this method is asked again at every step, so a time drawn in it would never come. "
                "Draw in `at_birth`, `after_step` or `update`, and keep the result in the state"
            )
        return by_generation(self.draws(f"{self.caller} {purpose}", cells.ids, self.step), cells)


def by_generation(stream: random.Stream, cells: Tissue) -> random.Stream:
    """A stream that is new for a cell after each of its divisions."""
    shift = cells.generation.astype(jnp.uint32) * jnp.uint32(GENERATION_STRIDE)
    return stream._replace(purpose=stream.purpose + shift[None])
