"""One turn of the loop: events, the neighbour table, a step.

`iterate` decides and acts. `replay` repeats the acts with the decisions held fixed, and is what
derivatives go through.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax

from ..._core.arrays import if_only, in_place_if, replace
from ..._core.errors import Status
from ..._core.tissue import Tissue
from ..._events import noise
from ..._events.splitting import log_likelihood
from ..._neighbors.neighborhood import SKIN, rearrange, rebuild
from ..._solvers.fast_set import detour
from . import scheduler as agenda
from .state import Core, Dense, Problem, State, add_totals, smooth_values, solver_memory, with_needs
from .step import attempt_step, complete, sense, system_for


def iterate(problem: Problem, state: State) -> State:
    """Ends without a step if events are still due, so that later ones wait their turn."""
    no = jnp.array(False)
    state = state._replace(
        iteration=state.iteration + 1, acted=jnp.zeros_like(state.acted), rebuilt=no, stepped=no
    )
    phases = agenda.phases(problem)
    for phase in phases:
        due = (state.status == Status.RUNNING) & phase.due(state.core)
        state = in_place_if(due, functools.partial(_act, phase), state)
    ready = state.status == Status.RUNNING
    for phase in phases:
        ready &= ~phase.due(state.core)

    clock = state.core.clock
    finished = clock.until(problem.t_end) <= 0
    finished |= problem.domain.sum(state.core.tissue.alive) >= problem.until_cells
    senses = any(event._senses or event._gates for event in problem.events)
    state = _refresh(problem, state, ready & (senses | ~finished))
    ready &= state.status == Status.RUNNING
    if senses:
        state = in_place_if(ready, functools.partial(_sense, problem), state._replace(sensed=no))
    state = in_place_if(ready & ~finished, functools.partial(attempt_step, problem), state)
    return state._replace(status=jnp.where(ready & finished, Status.SUCCESS, state.status))


def replay(problem: Problem, core: Core, known: State, mode: str) -> tuple[Core, Dense]:
    """The iteration that led from `core` to `known`. Only the cells and the ledger are updated."""
    for phase in agenda.phases(problem):
        core = if_only(known.acted[phase.number], lambda core, act=phase.act: act(core).core, core)  # type: ignore[misc]
    built, dense = known.neighborhood, known.dense
    tissue = if_only(known.rebuilt, lambda tissue: rearrange(tissue, built), core.tissue)

    def sensed(tissue: Tissue) -> Tissue:
        return sense(problem, tissue, system_for(problem, tissue, built, mode))

    def stepped(carry: tuple[Tissue, Dense]) -> tuple[Tissue, Dense]:
        tissue = carry[0]
        system, memory = system_for(problem, tissue, built, mode), solver_memory(tissue)
        trace = solver_memory(known.core.tissue) | dense.trace
        step = problem.solver._replay(system, tissue.position, memory, dense.size, trace)
        moved = complete(problem, tissue, step, problem.context(core.clock))
        return moved, Dense(smooth_values(tissue), dense.size, dense.trace | step.trace)

    if any(event._senses or event._gates for event in problem.events):
        tissue = if_only(known.sensed, sensed, tissue)
    tissue, dense = if_only(known.stepped, stepped, (tissue, dense))
    return core._replace(tissue=tissue, clock=known.core.clock), dense


def snapshot(
    problem: Problem, core: Core, dense: Dense, status: Array, time: Array
) -> tuple[Tissue, Array]:
    """The cells at a time within the last step, or as they are if the run is over, and the
    log-likelihood of the run so far."""
    tissue, dt, running = core.tissue, dense.size.dt, status == Status.RUNNING
    context = problem.context(core.clock)
    dt = jnp.where(running, dt, 1)
    elapsed = jnp.clip(dt + core.clock.until(time), 0, dt)
    fraction = elapsed / dt
    now = smooth_values(tissue)
    values = jax.tree.map(
        lambda a, b: jnp.where(jnp.isinf(a), b, a + fraction * (b - a)), dense.before, now
    )
    if "moves" in dense.trace:
        values["position"] += detour(dense.trace, elapsed, fraction, tissue.position)
    if problem.noise is not None:
        values["position"] += noise.bridge(problem, tissue, dt, fraction, context)
    values = jax.tree.map(lambda a, b: jnp.where(running, a, b), values, now)

    score = core.ledger.log_likelihood
    if problem.scored:
        living = tissue.alive & ~tissue.state.get("dead", jnp.array(False))
        score += log_likelihood(problem.events, tissue, living, core.clock.t, -1, context)
    position, radius = values.pop("position"), values.pop("radius")
    public = {name: value for name, value in tissue.state.items() if name[0] != "_"} | values
    return replace(tissue, position=position, radius=radius, state=public), score


def _act(phase: agenda.Phase, state: State) -> State:
    core, status, needs = phase.act(state.core)
    built = state.neighborhood
    if phase.changes_population:
        built = replace(built, valid=jnp.array(False))
    return state._replace(
        core=core,
        neighborhood=built,
        status=lax.convert_element_type(status, jnp.int32),
        needs=with_needs(state.needs, needs),
        acted=state.acted.at[phase.number].set(True),
    )


def _span(problem: Problem, tissue: Tissue) -> Array:
    """The leash is longer for a cell whose last step evaluated forces far from its start."""
    leash = SKIN * problem.forces.law.diameter + 2 * tissue.state.get("_excursion", 0)
    return problem.forces.cutoff() * tissue.radius + leash


def _refresh(problem: Problem, state: State, wanted: Array) -> State:
    tissue, built = state.core.tissue, state.neighborhood
    half_range, span = problem.forces.cutoff() * tissue.radius, _span(problem, tissue)
    slack = built.skin_left(tissue.position, half_range)
    needed = tissue.state.get("_excursion", problem.solver._margin * problem.forces.law.diameter)
    stale = ~(slack >= needed)
    if "_excursion" in tissue.state:
        stale |= built.search_radius - half_range > 4 * (span - half_range)  # needlessly wide
    outdated = wanted & built.valid & problem.domain.any(tissue.alive & stale)

    built = replace(built, valid=built.valid & ~outdated)
    state = state._replace(neighborhood=built)
    return in_place_if(wanted & ~built.valid, functools.partial(_rebuild, problem), state)


def _rebuild(problem: Problem, state: State) -> State:
    tissue, periods = state.core.tissue, problem.forces.law.periods
    half_range = problem.forces.cutoff() * tissue.radius
    span, step = _span(problem, tissue), state.core.clock.steps
    if not problem.solver._leaves_start:
        # Where events end each table after one step, a skin only adds pairs.
        fleeting = state.acted.any() & (step <= state.neighborhood.step + 1)
        bare = half_range + (problem.solver._margin + 1e-3) * problem.forces.law.diameter
        span = jnp.where(fleeting, bare, span)
    built, tissue, needs = rebuild(
        state.neighborhood, tissue, span, periods, problem.domain, problem.capacity
    )
    status = jnp.where(built.valid, state.status, Status.OVERFLOW)
    for period in periods:
        if period is not None:
            wraps = problem.domain.any(state.core.tissue.alive & (4 * half_range > period))
            status = jnp.where(wraps, Status.INVALID_VALUE, status)
    return state._replace(
        core=state.core._replace(tissue=tissue, totals=add_totals(state.core.totals, rebuilds=1)),
        neighborhood=replace(built, step=step),
        status=status,
        needs=with_needs(state.needs, needs._asdict()),
        rebuilt=jnp.array(True),
    )


def _sense(problem: Problem, state: State) -> State:
    tissue = state.core.tissue
    tissue = sense(problem, tissue, system_for(problem, tissue, state.neighborhood, "forward"))
    return state._replace(core=state.core._replace(tissue=tissue), sensed=jnp.array(True))
