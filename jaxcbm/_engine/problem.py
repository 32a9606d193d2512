"""What the loop is given."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, UInt32

from .._core.capacity import Capacity
from .._core.devices.domain import Domain
from .._core.typing import Count, Scalar
from .._events.interface.context import Context
from .._events.interface.event import Event, FieldEvent, overrides
from .._events.interface.times import Times
from .._events.interface.traits import Changes, Outcome, Timetable
from .._events.polar.polarity import Polar
from .._mechanics.system import Forces
from .._solvers.solver import DEFAULT_TOL, Solver, tolerance
from .outcomes.changes import changes_of
from .outcomes.due import outcomes_of

NO_LIMIT = np.iinfo(np.int32).max  # in place of until_cells
# The factor by which a derivative was amplified, and the times from and to which it built up.
Reading = Float[Array, " 3"]


class Problem(eqx.Module):
    """A model, solver and time span. Every number is a leaf, so a new value compiles nothing."""

    forces: Forces
    events: tuple[Event, ...]  # as prepared
    solver: Solver
    t_start: Scalar
    t_end: Scalar
    window: Scalar
    step_unit: Scalar
    open_end: Scalar
    seed: UInt32[Array, ""]
    leg: UInt32[Array, ""]
    until_cells: Count
    step_times: Times | None
    max_amplification: Scalar | None
    reading: Reading | None  # in an ensemble: zeros, whose cotangent is the reverse sweep's reading
    domain: Domain
    capacity: Capacity
    type_count: int = eqx.field(static=True)
    with_likelihood: bool = eqx.field(static=True)
    population: bool = eqx.field(static=True)  # whether its derivative is the population's

    @property
    def outcomes(self) -> list[Outcome]:
        """The ways in which cells divide, die or change at times of their own."""
        return outcomes_of(self.events)

    def has_outcome(self, kind: type) -> bool:
        return any(isinstance(outcome, kind) for outcome in self.outcomes)

    @property
    def timetables(self) -> dict[int, Timetable]:
        """By their place among the events."""
        found = enumerate(event.traits().timetable for event in self.events)
        return {k: timetable for k, timetable in found if timetable is not None}

    @property
    def updating(self) -> dict[int, Event]:
        """The events with scheduled updates, by their place."""
        return {
            k: event
            for k, event in enumerate(self.events)
            if overrides(event, "update") or overrides(event, "update_time")
        }

    @property
    def acts_before_step(self) -> bool:
        methods = ("before_step", "at_step_start")
        senses = any(overrides(event, method) for event in self.events for method in methods)
        return senses or self.forces.law.springs is not None

    @property
    def has_polarity(self) -> bool:
        polar_events = any(isinstance(event, Polar) for event in self.events)
        return polar_events or self.forces.polar is not None

    @property
    def field_events(self) -> dict[str, FieldEvent]:
        """By their names."""
        return {event.name: event for event in self.events if isinstance(event, FieldEvent)}

    @property
    def changes(self) -> Changes:
        return changes_of(self.events)

    def context(self, t: Scalar, step: Count) -> Context:
        tol = tolerance(self.solver)
        accuracy = jnp.full_like(t, jnp.inf) if tol is None else jnp.sqrt(tol / DEFAULT_TOL)
        seed = self.seed ^ self.leg
        diameter = self.forces.law.diameter
        return Context(t, self.t_start, step, seed, diameter, tol, accuracy, self.domain)
