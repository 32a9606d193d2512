"""Decides when the neighbour table is built anew, and with what skin."""

import functools

import jax.numpy as jnp
from jaxtyping import PyTree

from ..._core.arrays import replace
from ..._core.errors import Status
from ..._core.population.tissue import Tissue
from ..._core.typing import Flag, PerCell, Scalar
from ..._mechanics.assembly import system_of
from ..._mechanics.sweep import Graph
from ..._mechanics.system import System
from ..._neighbors.neighborhood import SKIN, Neighborhood, rebuild, refilled
from ..._solvers.solver import Reach
from ..problem import Problem
from .state import State, Totals, packed

BARE = 1e-3  # in diameters: the skin of a table for one step, which only covers rounding


def system_for(problem: Problem, tissue: Tissue, built: Neighborhood, mode: str) -> System:
    balls = (built.anchor, built.search_radius)
    wide = problem.solver.traits().reach is not None
    graph = Graph(problem.domain.kernels, built.table, built.halo, mode, balls, wide)
    return system_of(problem.forces, tissue, graph, problem.domain)


def refresh(problem: Problem, state: State, wanted: Flag) -> State:
    """If `wanted`, makes sure that the table holds every pair that the next step can meet."""
    tissue = state.core.tissue
    built = state.neighborhood
    half_range = problem.forces.half_range(tissue)
    reach = _reach(problem, tissue, built)
    # The next step's stages will go about as far as the last one's.
    needed = reach.radius if tissue.displacement is None else tissue.displacement
    stale = ~(built.skin_left(reach.centre, half_range) >= needed)
    # A skin that was widened for a step and is no longer needed only adds pairs.
    if tissue.displacement is not None:
        stale |= built.search_radius - half_range > 4 * _skin(problem, tissue, reach)
    elif problem.solver.traits().reach is not None:
        stale |= built.search_radius - half_range > 2 * _skin(problem, tissue, reach)
    outdated = wanted & problem.domain.any(tissue.alive & stale)
    built = replace(built, valid=built.valid & ~outdated)
    state = state._replace(neighborhood=built)
    rebuilt = functools.partial(rebuild_table, problem)
    return problem.domain.kernels.branch(wanted & ~built.valid, rebuilt, state, large=True)


def _reach(problem: Problem, tissue: Tissue, built: Neighborhood) -> Reach:
    reach = problem.solver.traits().reach
    if reach is None:
        return Reach(tissue.position, 0.0)
    return reach(
        system_for(problem, tissue, built, "forward"), tissue.position, tissue.solver_state
    )


def _skin(problem: Problem, tissue: Tissue, reach: Reach) -> PerCell | Scalar:
    """For a table that may serve several steps."""
    diameter = problem.forces.law.diameter
    if tissue.displacement is not None:
        return SKIN * diameter + 2 * tissue.displacement
    if problem.solver.traits().reach is None:
        return SKIN * diameter
    # Where the solver expects long moves, they would use up any further skin within one step.
    calm = problem.domain.max(jnp.where(tissue.alive, reach.radius, 0)) < SKIN * diameter
    return reach.radius + jnp.where(calm, SKIN / 2, BARE) * diameter


def rebuild_table(problem: Problem, state: State) -> State:
    core = state.core
    law = problem.forces.law
    traits = problem.solver.traits()
    half_range = problem.forces.half_range(core.tissue)
    reach = _reach(problem, core.tissue, state.neighborhood)
    search_radius = half_range + _skin(problem, core.tissue, reach)
    if not traits.stages:
        # Where events end each table after one step, a skin only adds pairs.
        fleeting = state.done.phases.any() & (core.clock.steps <= state.neighborhood.step + 1)
        bare = half_range + reach.radius + BARE * law.diameter
        search_radius = jnp.where(fleeting, bare, search_radius)
    built, tissue, needs = rebuild(
        state.neighborhood,
        core.tissue,
        search_radius,
        law.periods,
        problem.domain,
        problem.capacity,
        anchor=reach.centre,
        many_passes=traits.reach is not None,
    )
    status = jnp.where(built.valid, state.status, Status.OVERFLOW)
    for period in law.periods:
        if period is not None:
            wraps = problem.domain.any(core.tissue.alive & (4 * half_range > period))
            status = jnp.where(wraps, Status.INVALID_VALUE, status)
    totals = core.totals + packed(Totals(rebuilds=1), core.totals.dtype)
    state = state._replace(
        core=core._replace(tissue=tissue, totals=totals),
        neighborhood=replace(built, step=core.clock.steps),
        status=status,
    )
    return state.needing(needs).having_done(rebuilt=jnp.array(True))


def refilled_entries(problem: Problem, state: State, buffer: PyTree) -> PyTree:
    """Those of the table of a `state` that was stored without them."""
    alive = state.core.tissue.alive
    periods = problem.forces.law.periods
    many_passes = problem.solver.traits().reach is not None
    return refilled(state.neighborhood, buffer, alive, periods, problem.domain, many_passes)
