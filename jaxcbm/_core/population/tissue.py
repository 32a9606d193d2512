"""The cells as the compiled loop holds them: padded, in spatial order, cell axis last."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Int, PyTree, Shaped

from ..arrays import namespace, replace, with_change_of, with_share_of
from ..typing import Labels, Mask, Parameter, PerCell, Vectors
from .by_type import for_types
from .cells import Cells

Column = Shaped[Array, "*components slots"]
PARTNERS = "bond_partners"  # the column of the ids that a cell is bonded to, with -1 for none
UNIT_VOLUME = {1: 2.0, 2: math.pi, 3: 4 * math.pi / 3}  # of a cell of radius 1, by dimension


class Lifetime(NamedTuple):
    birth: PerCell  # the time of the last division, or of the start
    generation: Labels  # divisions since the start


class Remains(NamedTuple):
    """What becomes of a dead cell. Both are inf while it lives."""

    removal: PerCell
    shrink_time: PerCell


class Tethers(NamedTuple):
    """What the engine knows of a cell's bonds. However far they stretch, the neighbour table must
    hold its partners, and none is further away than their two half lengths and moves together."""

    half_length: PerCell  # of the longest, when it was last measured; 0 without any
    origin: Vectors  # where the cell was then
    strength: PerCell  # always 0. Its derivative is that of the logarithm of the number of bonds


class Tissue(eqx.Module):
    """The cells inside a run, as events see them. The last axis of every array runs over slots.

    The order of the slots changes during a run, and some hold no cell. On several devices, each
    has its own slots. A field is None where the model has no use for it.

    Attributes:
        position: shape (d, slots), in the unit of length.
        radius, type, fixed, drag, ids: as in `Cells`.
        alive: whether the slot holds a cell, living or dead.
        columns: the per-cell values that the user sees in `Cells.state`, by name.
        dead: whether the cell has died and is not yet removed.
        activity: from 0 to 1, the factor on growth and on cycle clocks.
        drive: a velocity of the cell's own, in length per time.
        weight: always 1. Its derivative says how many more cells like this one there would be. It
            is None unless the run has `gradient="population"`.
        thickness: the model's, as a length, if its cells are a layer of balls.
    """

    position: Vectors
    radius: PerCell
    type: Labels
    fixed: Mask
    drag: PerCell
    ids: Labels
    alive: Mask
    columns: dict[str, Column]
    dead: Mask | None = None
    activity: PerCell | None = None
    drive: Vectors | None = None
    # The rest is the engine's. It is here so that it moves, divides and migrates with its cell.
    drift: Vectors | None = None  # a further velocity, which events add up anew before each step
    lifetime: Lifetime | None = None
    remains: Remains | None = None
    tethers: Tethers | None = None
    displacement: PerCell | None = None  # of the last step's stages, which widens the cell's skin
    event_states: tuple[PyTree[Column], ...] = ()
    solver_state: PyTree[Column] = None
    weight: PerCell | None = None
    borrowed: PerCell | None = None  # always 0. Its derivative is the weight that fills no space
    thickness: float | None = eqx.field(static=True, default=None)

    @property
    def slots(self) -> int:
        """The length of every array's last axis."""
        return self.ids.shape[-1]

    @property
    def volume_power(self) -> int:
        """A cell's volume goes with this power of its radius."""
        return len(self.position) if self.thickness is None else 3

    @property
    def volume(self) -> PerCell:
        """Each cell's volume. In 2D that is an area, unless the model has a `thickness`."""
        return UNIT_VOLUME[self.volume_power] * self.radius**self.volume_power

    @property
    def living(self) -> Mask:
        """The slots that hold a cell which has not died."""
        return self.alive if self.dead is None else self.alive & ~self.dead

    @property
    def free(self) -> Mask:
        """The cells that forces move, dead ones too."""
        return self.alive & ~self.fixed

    @property
    def active(self) -> Mask:
        """The cells that grow, divide and die by themselves: those living and not fixed."""
        return self.living & ~self.fixed

    @property
    def pace(self) -> PerCell:
        """The factor on a cell's own rates: its activity, and 0 unless it is active."""
        activity = jnp.ones_like(self.radius) if self.activity is None else self.activity
        return jnp.where(self.active, activity, 0)

    @property
    def birth(self) -> PerCell:
        """The time of each cell's last division, or of the run's start."""
        assert self.lifetime is not None  # a model with events has it
        return self.lifetime.birth

    @property
    def generation(self) -> Labels:
        """How many divisions lie between each cell and the run's start."""
        assert self.lifetime is not None
        return self.lifetime.generation

    def by_type(self, parameter: Parameter) -> PerCell:
        """Each cell's value of an event's parameter.

        Args:
            parameter: a number or a `ByType`.

        Returns:
            Shape (slots,), in the parameter's unit.
        """
        return jnp.broadcast_to(for_types(parameter, self.type), self.ids.shape)

    def replace(self, **fields: PyTree[Column]) -> "Tissue":
        """Changes values of the cells.

        Args:
            fields: new arrays for some of position, radius, type, fixed, drag and drive.

        Returns:
            A new `Tissue`.
        """
        return replace(self, **fields)

    def with_columns(self, **columns: Column) -> "Tissue":
        """Changes per-cell values that the user sees.

        Args:
            columns: new arrays for some of them, by name.

        Returns:
            A new `Tissue`.
        """
        return replace(self, columns=self.columns | columns)

    def slowed(self, factor: PerCell) -> "Tissue":
        """Slows growth and cycle clocks. For `Event.at_step_start`.

        Args:
            factor: on each cell's activity, from 0 to 1.

        Returns:
            A new `Tissue`.
        """
        if self.activity is None:
            raise TypeError("an event that slows cells must say so, with Traits(slows=True)")
        return replace(self, activity=self.activity * factor)

    def drifting(self, velocity: Vectors) -> "Tissue":
        """Adds a velocity for the next step, to dead cells too. For `Event.at_step_start`.

        Args:
            velocity: shape (d, slots), in length per time.

        Returns:
            A new `Tissue`.
        """
        if self.drift is None:
            raise TypeError("an event that makes cells drift must have Traits(drifts=True)")
        return replace(self, drift=self.drift + velocity)

    def reweighted(self, log_factor: PerCell) -> "Tissue":
        """Tells a population gradient of an event's divisions and deaths.

        The weights gain a derivative, and their values stay 1. Without a population gradient this
        does nothing.

        Args:
            log_factor: for each cell, the net growth rate that the event causes, times the step.

        Returns:
            A new `Tissue`.
        """
        if self.weight is None:
            return self
        return replace(self, weight=with_change_of(self.weight, log_factor))

    def weighted(self, values: Column) -> Column:
        """For sums over cells, such as a deposit onto a grid.

        Args:
            values: one for each slot, in any unit.

        Returns:
            The values times the weights.
        """
        if self.weight is None:
            return values
        return with_share_of(values, jnp.broadcast_to(self.weight, values.shape))

    def shown_values(self) -> dict[str, Column]:
        """What the user sees as `Cells.state`."""
        fields = {"dead": self.dead, "activity": self.activity}
        return self.columns | {name: value for name, value in fields.items() if value is not None}

    def shown(self) -> "Tissue":
        """Without what only the loop needs."""
        kept = (self.position, self.radius, self.type, self.fixed, self.drag, self.ids, self.alive)
        return Tissue(*kept, self.columns, self.dead, self.activity, weight=self.weight)


def with_shown_values(tissue: Tissue, values: dict[str, Column]) -> Tissue:
    """The inverse of `Tissue.shown_values`."""
    columns = dict(values)
    dead = columns.pop("dead", None)
    activity = columns.pop("activity", None)
    return replace(tissue, columns=columns, dead=dead, activity=activity)


def tissue_of(cells: Cells) -> Tissue:
    """Ids count the live cells in the order given."""

    def transposed(rows: ArrayLike) -> Column:
        return namespace(rows).asarray(rows).T

    alive = transposed(cells.alive)
    tissue = Tissue(
        position=transposed(cells.positions),
        radius=transposed(cells.radius),
        type=transposed(cells.type),
        fixed=transposed(cells.fixed),
        drag=transposed(cells.drag),
        ids=alive.cumsum(dtype=np.int32) - 1,
        alive=alive,
        columns={},
        weight=None if cells._weight is None else transposed(cells._weight),
    )
    values = jax.tree.map(transposed, cells.state)
    if PARTNERS in values and tissue.slots:
        values[PARTNERS] = _renumbered(values[PARTNERS], transposed(cells.ids), tissue)
    return with_shown_values(tissue, values)


def _renumbered(partners: Column, old_ids: Labels, tissue: Tissue) -> Column:
    """In the tissue's new ids. A partner that is no longer among the cells becomes -1."""
    xp = namespace(partners, old_ids, tissue.alive)
    old = xp.where(tissue.alive, old_ids, -2)
    order = xp.argsort(old)
    slots = order[xp.minimum(xp.searchsorted(old[order], partners), len(old) - 1)]
    return xp.where(old[slots] == partners, xp.asarray(tissue.ids)[slots], -1).astype(np.int32)


def pick(tissue: Tissue, index: Int[np.ndarray, " picked"]) -> Tissue:
    """Cells by a concrete index; -1 gives an empty slot with harmless values."""

    def column(a: Column) -> ArrayLike:
        if a.shape[-1] == 0:
            return np.ones(a.shape[:-1] + index.shape, a.dtype)
        return namespace(a).asarray(a).take(np.maximum(index, 0), axis=-1)

    picked = jax.tree.map(column, tissue)
    return replace(picked, alive=picked.alive & (index >= 0))


def require_per_slot(source: str, state: PyTree, slots: int) -> None:
    for values in jax.tree.leaves(state):
        if np.shape(values)[-1:] != (slots,):
            raise TypeError(
                f"{source} must return arrays whose last axis runs over the {slots} slots, got "
                f"the shape {np.shape(values)}"
            )
