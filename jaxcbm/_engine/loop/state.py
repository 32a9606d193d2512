"""What the loop is given, and what it carries."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._core.capacity import GROWING, Capacity
from ..._core.domain import Domain
from ..._core.errors import Status
from ..._core.tissue import Tissue
from ..._events.division import Schedule
from ..._events.event import Context, Event
from ..._events.lineage_log import Ledger
from ..._mechanics.system import Forces
from ..._neighbors.neighborhood import Neighborhood, empty_neighborhood
from ..._solvers.solver import DEFAULT_TOL, Adaptive, Size, Solver

# The per-step log. Time is the sum of the first two, so that float32 keeps it accurate.
LOG = ("t", "t_rest", "dt", "bound", "cells", "force", "jacobian", "newton", "fine", "substeps")
TOTALS = ("force", "jacobian", "newton", "rejected", "rebuilds", "ringing")
NO_LIMIT = np.iinfo(np.int32).max  # in place of until_cells
SOLVER = "_solver "  # the prefix of a solver's per-cell memory


class Problem(eqx.Module):
    """A model, solver and time span. Every number is a leaf, so a new value compiles nothing."""

    forces: Forces
    events: tuple[Event, ...]
    noise: Any
    solver: Solver
    t_start: Array
    t_end: Array
    window: Array
    step_unit: Array
    open_end: Array
    seed: Array
    leg: Array
    until_cells: Array
    step_times: Array | None
    max_amplification: Array | None
    growth: Array | None  # zeros, whose cotangent reports how a derivative grew
    domain: Domain
    capacity: Capacity
    type_count: int = eqx.field(static=True)
    scored: bool = eqx.field(static=True)

    @property
    def has_fates(self) -> bool:
        return any(event._fate is not None for event in self.events)

    @property
    def schedules(self) -> list[tuple[int, Schedule]]:
        return [(k, event) for k, event in enumerate(self.events) if isinstance(event, Schedule)]

    def context(self, clock: "Clock") -> Context:
        accuracy = jnp.full_like(clock.t, jnp.inf)
        if isinstance(self.solver, Adaptive):
            accuracy = jnp.sqrt(self.solver.tol / DEFAULT_TOL)
        diameter = self.forces.law.diameter
        seed = self.seed ^ self.leg
        return Context(clock.t, self.t_start, clock.steps, seed, diameter, accuracy, self.domain)


class Clock(NamedTuple):
    t: Array
    t_rest: Array  # what rounding took from t
    horizon: Array  # events up to this time are applied before the next step
    steps: Array
    attempts: Array
    retry: Array  # the longest step allowed after one that failed
    t_checked: Array  # at the last check for a stall

    def until(self, time: Array) -> Array:
        return (time - self.t) - self.t_rest

    @property
    def now(self) -> Array:
        """The latest time that counts as t."""
        return self.t + rounding(self.t)


def rounding(time: Array) -> Array:
    return 4 * float(jnp.finfo(time.dtype).eps) * jnp.abs(time)


class Core(NamedTuple):
    """All that a run needs to go on. The rest of `State` can be made anew."""

    tissue: Tissue
    clock: Clock
    ledger: Ledger
    progress: Array  # two counters per event
    totals: Array


class Dense(NamedTuple):
    """The last step, for frames that fall inside it and for derivatives."""

    before: dict[str, Array]
    size: Size
    trace: dict[str, Array]


class State(NamedTuple):
    core: Core
    neighborhood: Neighborhood
    dense: Dense
    status: Array
    needs: Array  # buffer sizes, as in GROWING
    iteration: Array
    # What the last iteration did.
    acted: Array  # per event, and last for the cells' own fates
    rebuilt: Array
    sensed: Array
    stepped: Array
    log: Array


def smooth_values(tissue: Tissue) -> dict[str, Array]:
    """What a frame interpolates within a step."""
    public = {n: v for n, v in tissue.state.items() if n[0] != "_" and v.dtype.kind == "f"}
    return public | {"position": tissue.position, "radius": tissue.radius}


def state_of(problem: Problem, core: Core, xp: Any = jnp) -> State:
    """With `xp` NumPy this runs on the host and compiles nothing."""
    x, capacity = core.tissue.position, problem.capacity
    before = {n: xp.zeros(v.shape, v.dtype) for n, v in smooth_values(core.tissue).items()}
    size = Size(xp.zeros((), x.dtype), xp.zeros((), np.int32))
    return State(
        core=core,
        neighborhood=empty_neighborhood(x, capacity, problem.domain, problem.forces.on_cpu, xp),
        dense=Dense(before, size, problem.solver._empty_trace(x, capacity, xp)),
        status=xp.full((), Status.RUNNING, np.int32),
        needs=xp.zeros(len(GROWING), np.int32),
        iteration=xp.zeros((), np.int32),
        acted=xp.zeros(len(problem.events) + 1, bool),
        rebuilt=xp.zeros((), bool),
        sensed=xp.zeros((), bool),
        stepped=xp.zeros((), bool),
        log=xp.zeros(len(LOG), x.dtype),
    )


def initial_state(problem: Problem, tissue: Tissue) -> State:
    t, dtype, history = problem.t_start, tissue.position.dtype, problem.capacity.history
    zero, none = jnp.zeros((), dtype), jnp.int32(0)
    clock = Clock(t, zero, t, none, none, zero + jnp.inf, t)
    clock = clock._replace(horizon=clock.now)
    birth = jnp.full_like(tissue.radius, t)
    if "_birth" in tissue.state:
        tissue = tissue.with_state(_birth=birth)
    for event in problem.events:
        tissue = event._renew(tissue, birth, problem.context(clock), first=True)
    tissue = with_solver_memory(tissue, problem.solver._empty_memory(tissue.position))
    if problem.solver._leaves_start:
        tissue = tissue.with_state(_excursion=jnp.zeros_like(birth))
    ids = jnp.zeros(history, jnp.int32)
    next_id = problem.domain.sum(tissue.alive)
    ledger = Ledger(next_id, zero - jnp.inf, none, ids, ids, jnp.zeros(history, dtype), zero)
    progress = jnp.zeros((len(problem.events), 2), jnp.int32)
    return state_of(problem, Core(tissue, clock, ledger, progress, jnp.zeros(len(TOTALS), dtype)))


def solver_memory(tissue: Tissue) -> dict[str, Array]:
    return {n.removeprefix(SOLVER): v for n, v in tissue.state.items() if n.startswith(SOLVER)}


def with_solver_memory(tissue: Tissue, memory: dict[str, Array]) -> Tissue:
    return tissue.with_state(**{SOLVER + name: value for name, value in memory.items()})


def with_needs(needs: Array, new: dict[str, Array]) -> Array:
    return jnp.maximum(needs, jnp.stack([jnp.int32(new.get(name, 0)) for name in GROWING]))


def add_totals(totals: Array, **new: Any) -> Array:
    return totals + jnp.stack(
        [jnp.asarray(new.get(name, 0)).astype(totals.dtype) for name in TOTALS]
    )
