"""The hooks through which an event takes part in a run. Each has a default that does nothing."""

import dataclasses
import enum
import math
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from .._core import random
from .._core.by_type import Types, resolve
from .._core.domain import Domain
from .._core.tissue import Tissue
from .._mechanics.system import System


@dataclasses.dataclass(frozen=True)
class Setting:
    """What an event may know when it is prepared for a run. Traced values are None."""

    types: Types
    dtype: Any
    dimension: int
    cells: int
    tissue: Tissue  # the first cells
    diameter: float | None
    t_start: float | None
    state: dict[str, Any]  # one cell's example of every per-cell value
    events: tuple["Event", ...]
    scored: bool  # whether the run reports the log-likelihood of its random draws
    label: str = ""  # tells this event from the others

    def resolve(self, tree: Any) -> Any:
        return resolve(tree, self.types, self.dtype)

    @property
    def grows(self) -> bool:
        return any(event._grows for event in self.events)


class Context(NamedTuple):
    t: Array
    t_start: Array
    step: Array
    seed: Array
    diameter: Array
    accuracy: Array  # √(tol / 0.005), which scales the longest steps; inf for a fixed step
    domain: Domain

    def draws(self, purpose: str, ids: Array, counter: Array | int) -> random.Stream:
        return random.stream(self.seed, purpose, ids, counter)


class Fate(enum.Enum):
    DIVIDE = enum.auto()
    DIE = enum.auto()
    VANISH = enum.auto()  # a dead cell's remains


class Effect(NamedTuple):
    """One way in which numbers act, for telling what a derivative holds and what it leaves out."""

    result: str  # a per-cell value, or for a discrete effect what it decides
    values: tuple[str, ...] = ()  # the per-cell values that it depends on
    parameters: dict[str, Any] = {}  # and the model's numbers, by name
    discrete: bool = False


def named(owner: str, part: Any, *names: str) -> dict[str, Any]:
    return {f"{owner}'s {name}": getattr(part, name) for name in names}


class Event(eqx.Module):
    _fate: ClassVar[Fate | None] = None  # what `_fate_time` schedules
    _ticks: ClassVar[bool] = False
    _senses: ClassVar[bool] = False
    _gates: ClassVar[bool] = False
    _grows: ClassVar[bool] = False
    _repeatable: ClassVar[bool] = False  # whether a model may hold several

    def _state(self, dimension: int) -> dict[str, Any]:
        """The per-cell values that the event needs, with one cell's starting value."""
        return {}

    def _turnover_time(self) -> Any:
        """The time in which the event renews the tissue, for the fastest type of cell."""
        return math.inf

    def _bind(self, setting: Setting) -> tuple["Event", ...]:
        """The event ready for compiled code, perhaps as several simpler ones."""
        return (setting.resolve(self),)

    def _changes(self) -> frozenset[str]:
        """Which of "radius", "fixed" and "anything" the bound event may change."""
        return frozenset()

    def _effects(self) -> list[Effect]:
        return []

    def _renew(self, cells: Tissue, birth: Array, context: Context, first: bool) -> Tissue:
        """Starts the life of the first cells, or of both cells of a division."""
        return cells

    def _retype(self, tissue: Tissue, old_types: Array, context: Context) -> Tissue:
        """After a rule may have changed types."""
        return tissue

    def _fate_time(self, tissue: Tissue, context: Context) -> Array:
        """Per cell. Steps end on these times unless they crowd."""
        raise NotImplementedError

    def _tick_time(self, ticks: Array, context: Context) -> Array:
        """The time of the next tick. Steps always end on it."""
        raise NotImplementedError

    def _tick(self, tissue: Tissue, ticks: Array, context: Context) -> tuple[Tissue, Array]:
        """The changed cells, and a status. `OUTSIDE_FIELD` is reported, and stops nothing."""
        raise NotImplementedError

    def _sense(self, tissue: Tissue, system: System) -> Tissue:
        """Before each step, with a valid neighbour table."""
        return tissue

    def _activity(self, tissue: Tissue) -> Array:
        """Between 0 and 1; the product over all gates scales growth and cycle clocks."""
        raise NotImplementedError

    def _longest_step(self, tissue: Tissue, context: Context) -> Array | None:
        return None

    def _flow(self, tissue: Tissue, dt: Array, context: Context) -> Tissue:
        """The continuous change over one step."""
        return tissue

    def _log_likelihood(self, cells: Tissue, end: Array, met: Array, context: Context) -> Any:
        """Of the event's draws for lives that are seen up to `end`; `met` where its fate came."""
        return 0


def activity(tissue: Tissue) -> Array:
    return jnp.where(tissue.active, tissue.state.get("activity", jnp.ones_like(tissue.radius)), 0)


def smooth_step(value: Array, zero_at: Array, one_at: Array) -> Array:
    u = jnp.clip((value - zero_at) / (one_at - zero_at), 0, 1)
    return u * u * (3 - 2 * u)


DISCRETE = "it only decides when something happens, so the result is a step function of it"
RANDOM = (
    "it only shapes random events, so one run has no derivative in it. Use cbm.expectation, which "
    "estimates the derivative of a mean over seeds"
)
