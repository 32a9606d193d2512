"""The pieces of a run as smooth functions, which is what JAX differentiates.

The loop decides and acts. Here its acts are repeated with the decisions held fixed: which events
were applied, how the cells were sorted, and how long the step was.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from ..._core.arrays import if_only, is_float, replace
from ..._core.population.tissue import Tissue
from ..._core.typing import Flag, Scalar
from ..._mechanics.assembly import coordinates_of
from ..._mechanics.system import System
from ..._neighbors.neighborhood import rearrange
from ..._solvers.solver import Step
from ..loop import hooks, scheduler
from ..loop.frames import Frame, frame_at
from ..loop.neighbors import system_for
from ..loop.state import (
    Core,
    LastStep,
    Smooth,
    State,
    context_at,
    first_tissue,
    initial_state,
    smooth_values,
    with_weights,
)
from ..loop.step import after_move, limits_of
from ..problem import Problem
from .population import population_step, with_material


def floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, is_float)


class Carried(NamedTuple):
    """What derivatives flow through from one iteration to the next."""

    cells: Tissue  # only the floats
    log_likelihood: Scalar
    fields: dict[str, PyTree]


class Seen(NamedTuple):
    """What a frame reads: that, and the last step's start and sub-steps."""

    carried: Carried
    before: Smooth
    moves: Float[Array, "substeps d rows"] | None


def _carried_by(core: Core) -> Carried:
    return Carried(floats(core.tissue), core.lineage.log_likelihood, core.fields)


def _seen_in(core: Core, last: LastStep) -> Seen:
    moves = None if last.substeps is None else last.substeps.moves
    return Seen(_carried_by(core), last.before, moves)


def _with_carried(core: Core, carried: Carried) -> Core:
    lineage = replace(core.lineage, log_likelihood=carried.log_likelihood)
    tissue = eqx.combine(carried.cells, core.tissue)
    return core._replace(tissue=tissue, lineage=lineage, fields=carried.fields)


class Replay(NamedTuple):
    """Each piece takes `varying`, the leaves of the problem that have derivatives, first."""

    problem: Problem
    mode: str

    def carried_by(self, state: State) -> Carried:
        return self.seen_in(state).carried

    def seen_in(self, state: State) -> Seen:
        state = with_weights(self.problem, state)
        return _seen_in(state.core, state.last_step)

    def start(self, tissue: Tissue, varying: Problem, cells: Tissue) -> Carried:
        problem = eqx.combine(varying, self.problem)
        tissue = eqx.combine(cells, tissue)
        core = initial_state(problem, tissue).core
        if problem.population:  # the loop's first state has no weights, but events may set them
            weighted = tissue.replace(borrowed=jnp.zeros_like(tissue.radius))
            core = core._replace(tissue=first_tissue(problem, weighted))
        return _carried_by(core)

    def iteration(
        self, before: State, after: State, varying: Problem, carried: Carried
    ) -> tuple[Seen, Flag]:
        """Also says whether the cells ended in the same slots, as they must."""
        problem = eqx.combine(varying, self.problem)
        after = with_weights(problem, after)
        core, last = _replayed(problem, _with_carried(before.core, carried), after, self.mode)
        known = after.core.tissue
        return _seen_in(core, last), jnp.all(~known.alive | (core.tissue.ids == known.ids))

    def frame(self, state: State, time: Scalar, varying: Problem, seen: Seen) -> Frame:
        problem = eqx.combine(varying, self.problem)
        last = state.last_step._replace(before=seen.before)
        if last.substeps is not None and seen.moves is not None:
            last = last._replace(substeps=last.substeps._replace(moves=seen.moves))
        core = _with_carried(state.core, seen.carried)
        return floats(frame_at(problem, core, last, state.status, time))


def _replayed(problem: Problem, core: Core, known: State, mode: str) -> tuple[Core, LastStep]:
    """The iteration that led from `core` to `known`. It updates the cells, fields and lineage."""
    phases = scheduler.phases(problem)

    def applied(phase: scheduler.Phase, core: Core) -> Core:
        return scheduler.apply_in_turn(phase, phases, core).core

    for phase in phases:
        core = if_only(known.done.phases[phase.number], functools.partial(applied, phase), core)
    built = known.neighborhood
    last = known.last_step
    tissue = if_only(known.done.rebuilt, lambda tissue: rearrange(tissue, built), core.tissue)

    def system_of(tissue: Tissue) -> System:
        return with_material(problem, system_for(problem, tissue, built, mode), tissue)

    def before_step(tissue: Tissue) -> Tissue:
        return hooks.before_step(problem, tissue, system_of, context_at(problem, core))

    def stepped(start: tuple[Tissue, LastStep]) -> tuple[Tissue, LastStep]:
        tissue = start[0]
        end = known.core.tissue
        taken = Step(
            coordinates_of(problem.forces, end),
            last.size,
            state=end.solver_state,
            record=last.record,
            substeps=last.substeps,
        )
        limits = limits_of(problem, core._replace(tissue=tissue), lambda _: last.size)
        replay = problem.solver.replay
        if problem.population:
            replay = functools.partial(population_step, problem.solver)
        x = coordinates_of(problem.forces, tissue)
        step = replay(system_of(tissue), x, tissue.solver_state, limits, taken)
        moved = after_move(problem, tissue, step, context_at(problem, core))
        return moved, last._replace(before=smooth_values(tissue), substeps=step.substeps)

    if problem.acts_before_step:
        tissue = if_only(known.done.before_step, before_step, tissue)
    tissue, last_step = if_only(known.done.stepped, stepped, (tissue, last))
    return core._replace(tissue=tissue, clock=known.core.clock), last_step
