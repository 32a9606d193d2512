"""Numbers of cells, and the boundary between their types."""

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
from .._core.typing import Number, Parameter, Scalar
from .._engine.model import Model
from .._engine.solution import Solution
from .._mechanics.potential import Distances, Potential
from .sample import CELLS_PER_AGENT, one_frame, sample_of

STATES = ("living", "cycling", "arrested", "dead")
TOUCHING = 1.1  # in sums of two radii: up to here a contact counts in full
APART = 1.4  # and from here not at all, which is short of a dense packing's second neighbours


def count(cells: Cells | Solution, type: TypeKey | None = None, state: str | None = None) -> Scalar:
    """The number of cells. An agent that stands for several cells counts as that many.

    Args:
        cells: one frame, or a run for its final cells.
        type: a type's name or number. By default all count.
        state: "living", "dead", "cycling" or "arrested". A living cell counts as cycling by its
            activity, and as arrested by the rest. By default all count, the dead too.

    Returns:
        One number, which need not be whole.
    """
    frame = one_frame(cells)
    sample = sample_of(frame, type)
    xp = namespace(sample, frame.state)
    number = sample.weight * xp.asarray(frame.state.get(CELLS_PER_AGENT, 1), sample.weight.dtype)
    if state is None:
        return on_device(xp.asarray(number.sum()))
    require_choice("state", state, STATES)
    cycling = xp.where(sample.activity > 1, 1, sample.activity)
    shares = (1 - sample.dead, cycling, 1 - sample.dead - cycling, sample.dead)
    return on_device(xp.asarray((number * shares[STATES.index(state)]).sum()))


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
