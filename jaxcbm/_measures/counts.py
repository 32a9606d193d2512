"""Numbers and shares of cells, and the boundary between their types."""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from .._api.analysis import energy_per_cell
from .._core.arrays import namespace, on_device, replace
from .._core.checks import require_choice
from .._core.functions.by_state import ByState
from .._core.numerics.smooth import smooth_step
from .._core.population.by_type import TypeKey
from .._core.population.cells import Cells
from .._core.population.states import DEAD_BY, IN_PHASE, phases_of, ways_of
from .._core.typing import Number, Parameter, PerCell, Scalar
from .._engine.model import Model
from .._engine.solution import Solution
from .._mechanics.potential import Distances, Potential
from .sample import CELLS_PER_AGENT, Sample, one_frame, sample_of

STATES = ("living", "cycling", "arrested", "dead")
TOUCHING = 1.1  # in sums of two radii: up to here a contact counts in full
APART = 1.4  # and from here not at all, which is short of a dense packing's second neighbours


def count(cells: Cells | Solution, type: TypeKey | None = None, state: str | None = None) -> Scalar:
    """The number of cells. An agent that stands for several cells counts as that many.

    Args:
        cells: one frame, or a run for its final cells.
        type: a type's name or number. By default all count.
        state: "living", "dead", "cycling" or "arrested". A living cell counts as cycling by its
            activity, and as arrested by the rest. Or a phase's name for the living cells in it, or
            the name of a way to die for those that died so. Where a name has two meanings, write
            "phase_NAME" or "dead_by_NAME". By default all count, the dead too.

    Returns:
        One number, which need not be whole.
    """
    frame = one_frame(cells)
    if isinstance(type, str) and type not in frame.type_names and type in named_states(frame):
        raise ValueError(f"{type!r} is not a cell type. Write state={type!r}")
    inside, among = membership(frame, sample_of(frame, type), state)
    return on_device(namespace(inside, among).asarray((inside * among).sum()))


def share(cells: Cells | Solution, state: str, *, type: TypeKey | None = None) -> Scalar:
    """The share of the cells that are in a state. An agent counts as the cells it stands for.

    Args:
        cells: one frame, or a run for its final cells.
        state: as for `count`. A phase, "cycling" and "arrested" are shares of the living cells. A
            way to die, "dead" and "living" are shares of all cells.
        type: the name or number of the one cell type to measure. By default all count.

    Returns:
        One number from 0 to 1, or NaN if there are no cells to take a share of.

    Example:
        >>> cells = cbm.Cells(cbm.lattices.line(4), state={"dead": [True, False, False, False]})
        >>> float(cbm.measure.share(cells, "dead"))
        0.25
    """
    frame = one_frame(cells)
    inside, among = membership(frame, sample_of(frame, type), state)
    xp = namespace(inside, among)
    whole = among.sum()
    fraction = (inside * among).sum() / xp.where(whole > 0, whole, 1)
    return on_device(xp.where(whole > 0, fraction, xp.nan))


def select(cells: Cells | Solution, type: TypeKey | None = None, state: str | None = None) -> Cells:
    """The cells of a type or state, for any measure or loss. Unlike `cells[mask]` it keeps all rows
    and sets their weights, so it works under `jit` and keeps a population gradient.

    Args:
        cells: one frame, or a run for its final cells.
        type: a type's name or number. By default all are kept.
        state: as for `count`. By default all are kept.

    Returns:
        `Cells`, in which the other rows are not `alive`.

    Example:
        >>> cells = cbm.Cells(cbm.lattices.line(4), state={"dead": [True, False, False, False]})
        >>> float(cbm.measure.select(cells, state="living").count)
        3.0
    """
    frame = one_frame(cells)
    sample = sample_of(frame, type)
    inside, among = membership(frame, sample, state)
    weight = namespace(inside, among).where(among > 0, inside * sample.weight, 0)
    return replace(frame, alive=on_device(weight != 0), _weight=on_device(weight))


def named_states(cells: Cells) -> dict[str, list[str]]:
    """The per-cell values that each name of a phase or a way to die can mean, short or in full."""
    meanings: dict[str, list[str]] = {}
    for prefix, names in ((IN_PHASE, phases_of(cells)), (DEAD_BY, ways_of(cells))):
        for name in names:
            meanings.setdefault(name, []).append(prefix + name)
    return meanings | {flag: [flag] for flags in meanings.values() for flag in flags}


def membership(cells: Cells, sample: Sample, state: str | None) -> tuple[PerCell, PerCell]:
    """How far each row is in `state`, from 0 to 1, and how many cells it adds to the whole that
    the state is a share of. That whole is all cells, or only the living for a state of theirs."""
    xp = namespace(sample, cells.state)
    number = sample.weight * xp.asarray(cells.state.get(CELLS_PER_AGENT, 1), sample.weight.dtype)
    if state is None:
        return xp.ones_like(number), number
    living = 1 - sample.dead
    if state in ("living", "dead"):
        return (living if state == "living" else sample.dead), number
    if state in ("cycling", "arrested"):
        cycling = xp.where(sample.activity > 1, 1, sample.activity)
        return (cycling if state == "cycling" else 1 - cycling), number * living
    meanings = named_states(cells)
    require_choice("state", state, [*STATES, *meanings])
    flag, *others = meanings[state]
    if others:
        raise ValueError(f"{state!r} is a phase and a way to die. Write {flag!r} or {others[0]!r}")
    inside = xp.asarray(cells.state[flag], number.dtype)
    if flag.startswith(IN_PHASE):
        return inside, number * living
    return inside * sample.dead, number


class _Face(Potential):
    """Its energy is the face that two cells share in the densest packing, if they are `unlike`."""

    unlike: Parameter = dataclasses.field(default_factory=lambda: ByState("own.type != other.type"))
    size_power: ClassVar[int] = 0
    face: ClassVar[float] = 1.0  # for cells of diameter 1

    @property
    def cutoff(self) -> Parameter:
        return APART

    def energy(self, r: Distances) -> Distances:
        return self.unlike * self.face * smooth_step(r, APART, TOUCHING)


class _Edge(_Face):
    size_power = 1
    face = 1 / math.sqrt(3)


class _Area(_Face):
    size_power = 2
    face = math.sqrt(2) / 4


def unlike_boundary(
    cells: Cells | Solution, *, periodic: Sequence[Number | None] | None = None
) -> Scalar:
    """The size of the boundary between cells of unlike types: an area in 3D, and a length in 2D.

    Each such pair adds the face that it would share in the densest packing. It counts in full up to
    1.1 times the sum of the radii, and fades out until 1.4 times that.

    Args:
        cells: one frame, or a run for its final cells.
        periodic: each axis's period, as a length, or None where it is open. By default all are
            open.

    Returns:
        One number, in length² in 3D and in length in 2D.
    """
    frame = one_frame(cells)
    law = (_Face, _Edge, _Area)[frame.dimension - 1]()
    # A pair of fixed cells has no energy, but it has a face.
    loose = replace(frame, fixed=np.zeros(frame.alive.shape, bool), state={})
    shares = energy_per_cell(Model(law, periodic=periodic), loose)
    weight = sample_of(frame).weight
    xp = namespace(shares, weight)
    return on_device(xp.asarray((xp.asarray(shares) * weight).sum()))
