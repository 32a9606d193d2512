"""Decides when the neighbour table is built anew, and with what skin."""

import functools

import jax.numpy as jnp

from ..._core.arrays import in_place_if, replace
from ..._core.errors import Status
from ..._core.tissue import Tissue
from ..._core.typing import Flag, PerCell
from ..._mechanics.pair_sum import Graph
from ..._mechanics.system import System, system_of
from ..._neighbors.neighborhood import SKIN, Neighborhood, rebuild
from ..problem import Problem
from .state import State, Totals, packed

BARE = 1e-3  # in diameters: the skin of a table for one step, which only covers rounding


def system_for(problem: Problem, tissue: Tissue, built: Neighborhood, mode: str) -> System:
    return system_of(problem.forces, tissue, Graph(built.table, built.halo, mode), problem.domain)


def refresh(problem: Problem, state: State, wanted: Flag) -> State:
    """If `wanted`, makes sure that the table holds every pair that the next step can meet."""
    tissue = state.core.tissue
    built = state.neighborhood
    half_range = problem.forces.cutoff() * tissue.radius
    skin_left = built.skin_left(tissue.position, half_range)
    if tissue.displacement is None:
        stale = ~(skin_left >= _reach(problem, tissue))
    else:
        # The next step's stages will go about as far as the last one's.
        stale = ~(skin_left >= tissue.displacement)
    # A skin that was widened for a step and is no longer needed only adds pairs.
    skin = _search_radius(problem, tissue) - half_range
    stale |= built.search_radius - half_range > (2 if tissue.displacement is None else 4) * skin
    outdated = wanted & problem.domain.any(tissue.alive & stale)
    built = replace(built, valid=built.valid & ~outdated)
    state = state._replace(neighborhood=built)
    return in_place_if(wanted & ~built.valid, functools.partial(rebuild_table, problem), state)


def _reach(problem: Problem, tissue: Tissue) -> PerCell:
    """How far beyond its range the solver wants each cell in the table."""
    return problem.solver.traits().reach(tissue.solver_state) * problem.forces.law.diameter


def _search_radius(problem: Problem, tissue: Tissue) -> PerCell:
    skin = SKIN * problem.forces.law.diameter
    if tissue.displacement is not None:
        skin += 2 * tissue.displacement
    elif problem.solver.traits().long_steps:
        # Cells that need a long reach would use up the usual skin within one step.
        reach = _reach(problem, tissue)
        skin = reach + jnp.where(reach < skin, skin, BARE * problem.forces.law.diameter)
    return problem.forces.cutoff() * tissue.radius + skin


def rebuild_table(problem: Problem, state: State) -> State:
    core = state.core
    law = problem.forces.law
    traits = problem.solver.traits()
    half_range = problem.forces.cutoff() * core.tissue.radius
    search_radius = _search_radius(problem, core.tissue)
    if not traits.stages:
        # Where events end each table after one step, a skin only adds pairs.
        fleeting = state.done.phases.any() & (core.clock.steps <= state.neighborhood.step + 1)
        bare = half_range + _reach(problem, core.tissue) + BARE * law.diameter
        search_radius = jnp.where(fleeting, bare, search_radius)
    built, tissue, needs = rebuild(
        state.neighborhood,
        core.tissue,
        search_radius,
        law.periods,
        problem.domain,
        problem.capacity,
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
