"""What an event declares about itself, so that the loop only compiles what a model needs."""

import dataclasses
import enum
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import ArrayLike, Float, Int, PyTree

from ..._core.bound import Bound
from ..._core.typing import Number, Parameter


class Changes(enum.Flag):
    """What an event may change, besides positions, drag and columns.

    Attributes:
        NOTHING: none of these.
        RADIUS, FIXED, TYPE: that value of the cells.
        UNCHECKED: it may set values that are invalid, so all cells are checked after each call.
        ANYTHING: all of these.
    """

    NOTHING = 0
    RADIUS = 1
    FIXED = 2
    TYPE = 4
    UNCHECKED = 8  # to values that may be invalid, so the loop checks all cells after each call
    ANYTHING = RADIUS | FIXED | TYPE | UNCHECKED


@dataclasses.dataclass(frozen=True)
class Divide:
    """The cell divides.

    Args:
        separation: the distance between the two cells, in diameters of the mother. Default: 0.3.
        direction: the axis of division, of shape (d,), or None for a random one. Default: None.
        halves: whether each cell gets half the volume, in place of the mother's radius.
            Default: False.
    """

    separation: Parameter = 0.3
    direction: Float[Array, " d"] | None = None
    halves: bool = False


@dataclasses.dataclass(frozen=True)
class Die:
    """The cell dies.

    Args:
        shrink_time: the time for which it stays and shrinks, or None to remove it at once.
            Default: None.
        rate: the rate at which it befalls a cell, per time, if it does so at random. The remains
            then have its derivative in their weight. Default: None.
        name: of one of the model's `WayToDie`s, which then takes care of the remains. Give
            `shrink_time=inf` with it. Default: None.
    """

    shrink_time: Number | None = None
    rate: Parameter | None = None
    name: str | None = None


@dataclasses.dataclass(frozen=True)
class Transition:
    """The cell changes in some other way, which `Event.at_transition` brings about."""


Outcome = Divide | Die | Transition


class Timetable(NamedTuple):
    """Divisions whose times are known before the run.

    Args:
        times: an array of rising times.
        division: a `Divide`, for how the cells divide.
        cells: an array with the id of each mother. By default they are drawn at random.
        directions: each division's axis, of shape (times, d). By default that of `division`.
        purpose: a name that keeps its random draws apart from others. Default: "mother".
    """

    times: Float[Array, " times"]
    division: Divide
    cells: Int[Array, " times"] | None = None
    directions: Float[Array | np.ndarray, "times d"] | None = None
    purpose: str = "mother"


@dataclasses.dataclass(frozen=True, kw_only=True)
class Traits:
    """What `Event.traits` returns. The defaults are safe for any event.

    Args:
        columns: per-cell values that the user sees, by name, with one cell's value at the start. By
            default there are none.
        outcomes: what it may do to a cell at a time of that cell's own, as `Divide`, `Die` and
            `Transition`. `Event.due` says when. Default: ().
        changes: what it may change. A run is faster with less than `Changes.ANYTHING`.
            Default: Changes.ANYTHING.
        slows: whether it calls `cells.slowed`. Default: False.
        drives: whether it sets `cells.drive`. Default: False.
        cycle: the mean time between a cell's divisions, if the event sets that. Default: None.
        growth_rate: the rate at which it grows a cell's volume, per time, if it does.
            Default: None.
        death_rate: the rate at which it kills cells, per time, if it does. Defaults that are times,
            such as `window`, follow from these three.
        bound: what `sol.steps.bound` says of a step that its `longest_step` has cut.
            Default: Bound.BIOLOGY.
        repeatable: whether a model may hold several events of this class. Default: True.
        in_hindsight: whether `due` gives times within the step that has just ended, as drawn in
            `after_step`. Such outcomes are applied before the next step. Default: False.
        vector_columns: the names of columns that hold a vector, which starts at 0. Default: ().
        read_only: those of its columns that no rule may set. Default: ().
        drifts: whether it calls `cells.drifting`. Default: False.
        behaviors: its rates that a `Response` may change, by name, each with its value without any
            signal. Read them with a `Quantity`. By default there are none.
        timetable: a `Timetable` of divisions. Default: None.
        order: events with a lower number are called first, and equal ones in the model's order.
            Substances have -1, and events that respond to signals have 1. Default: 0.
        choices: decisions that it makes on values behind `stop_gradient`, where tracing cannot see
            them: a description of each, with the names of the per-cell values that it reads.
            "divisions" stands for the rate at which clocks and sizes divide cells. By default there
            are none.
        voxels: the size of its grid, for the estimate of memory. Default: 0.
        outside: the warning for when its `update` reports `Status.OUTSIDE_FIELD`. By default that
            status's own message.
    """

    columns: Mapping[str, ArrayLike] = dataclasses.field(default_factory=dict)
    outcomes: tuple[Outcome, ...] = ()
    changes: Changes = Changes.ANYTHING
    slows: bool = False
    drives: bool = False
    cycle: Parameter | None = None
    growth_rate: Parameter | None = None
    death_rate: Parameter | None = None
    bound: Bound = Bound.BIOLOGY
    repeatable: bool = True
    in_hindsight: bool = False
    vector_columns: tuple[str, ...] = ()
    read_only: tuple[str, ...] = ()
    drifts: bool = False
    behaviors: Mapping[str, PyTree] = dataclasses.field(default_factory=dict)
    timetable: Timetable | None = None
    order: int = 0
    choices: Mapping[str, tuple[str, ...]] = dataclasses.field(default_factory=dict)
    voxels: int = 0
    outside: str | None = None


# Why a derivative is refused.
DISCRETE = "it only decides when something happens, so the result is a step function of it"
RANDOM = (
    "it only shapes random events, so one run has no derivative in it. Use cbm.expectation, which "
    "estimates the derivative of a mean over seeds"
)
