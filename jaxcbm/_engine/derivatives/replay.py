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
from ..._core.tissue import Tissue
from ..._core.typing import Flag, Scalar
from ..._neighbors.neighborhood import rearrange
from ..._solvers.solver import Step
from ..loop import hooks, scheduler
from ..loop.frames import Frame, frame_at
from ..loop.neighbors import system_for
from ..loop.state import Core, LastStep, Smooth, State, context_at, initial_state, smooth_values
from ..loop.step import after_move, limits_of
from ..problem import Problem


def floats(tree: PyTree) -> PyTree:
    return eqx.filter(tree, is_float)


class Carried(NamedTuple):
    """What derivatives flow through from one iteration to the next."""

    cells: Tissue  # only the floats
    log_likelihood: Scalar


class Seen(NamedTuple):
    """What a frame reads: that, and the last step's start and sub-steps."""

    carried: Carried
    before: Smooth
    moves: Float[Array, "substeps d rows"] | None


def carried_by(core: Core) -> Carried:
    return Carried(floats(core.tissue), core.lineage.log_likelihood)


def seen_in(core: Core, last: LastStep) -> Seen:
    moves = None if last.substeps is None else last.substeps.moves
    return Seen(carried_by(core), last.before, moves)


def _with_carried(core: Core, carried: Carried) -> Core:
    lineage = replace(core.lineage, log_likelihood=carried.log_likelihood)
    return core._replace(tissue=eqx.combine(carried.cells, core.tissue), lineage=lineage)


class Replay(NamedTuple):
    """Each piece takes `varying`, the leaves of the problem that have derivatives, first."""

    problem: Problem
    mode: str

    def start(self, tissue: Tissue, varying: Problem, cells: Tissue) -> Carried:
        problem = eqx.combine(varying, self.problem)
        return carried_by(initial_state(problem, eqx.combine(cells, tissue)).core)

    def iteration(
        self, before: State, after: State, varying: Problem, carried: Carried
    ) -> tuple[Seen, Flag]:
        """Also says whether the cells ended in the same slots, as they must."""
        problem = eqx.combine(varying, self.problem)
        core, last = _replayed(problem, _with_carried(before.core, carried), after, self.mode)
        known = after.core.tissue
        return seen_in(core, last), jnp.all(~known.alive | (core.tissue.ids == known.ids))

    def frame(self, state: State, time: Scalar, varying: Problem, seen: Seen) -> Frame:
        problem = eqx.combine(varying, self.problem)
        last = state.last_step._replace(before=seen.before)
        if last.substeps is not None and seen.moves is not None:
            last = last._replace(substeps=last.substeps._replace(moves=seen.moves))
        core = _with_carried(state.core, seen.carried)
        return floats(frame_at(problem, core, last, state.status, time))


def _replayed(problem: Problem, core: Core, known: State, mode: str) -> tuple[Core, LastStep]:
    """The iteration that led from `core` to `known`. Only the cells and the lineage are updated."""
    phases = scheduler.phases(problem)

    def applied(phase: scheduler.Phase, core: Core) -> Core:
        return scheduler.apply_in_turn(phase, phases, core).core

    for phase in phases:
        core = if_only(known.done.phases[phase.number], functools.partial(applied, phase), core)
    built = known.neighborhood
    last = known.last_step
    tissue = if_only(known.done.rebuilt, lambda tissue: rearrange(tissue, built), core.tissue)

    def before_step(tissue: Tissue) -> Tissue:
        return hooks.before_step(problem, tissue, system_for(problem, tissue, built, mode))

    def stepped(start: tuple[Tissue, LastStep]) -> tuple[Tissue, LastStep]:
        tissue = start[0]
        end = known.core.tissue
        taken = Step(
            end.position,
            last.size,
            state=end.solver_state,
            record=last.record,
            substeps=last.substeps,
        )
        system = system_for(problem, tissue, built, mode)
        limits = limits_of(problem, core._replace(tissue=tissue), lambda _: last.size)
        step = problem.solver.replay(system, tissue.position, tissue.solver_state, limits, taken)
        moved = after_move(problem, tissue, step, context_at(problem, core.clock))
        return moved, last._replace(before=smooth_values(tissue), substeps=step.substeps)

    if problem.acts_before_step:
        tissue = if_only(known.done.before_step, before_step, tissue)
    tissue, last_step = if_only(known.done.stepped, stepped, (tissue, last))
    return core._replace(tissue=tissue, clock=known.core.clock), last_step
