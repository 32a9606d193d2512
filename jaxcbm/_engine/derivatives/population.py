"""The derivative of a step for a population gradient. See docs/populations.md.

A cell of the weight w stands for w cells. It has their volume, the area with which they push, and
their drag. Its position has the derivative of the tissue round it, and not that of its own path.
That derivative obeys a linear equation, which we solve over each step on the contacts at the step's
end. So it does not matter which solver took the step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._core.arrays import change_of, replace, select, with_change_of
from ..._core.numerics.reductions import count
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, PerCell, Scalar, Vectors
from ..._events.interface.traits import Divide
from ..._mechanics.assembly import without_polarity
from ..._mechanics.elastic import Elastic, Material, as_derivative
from ..._mechanics.system import System
from ..._solvers.chebyshev.solver import STABLE
from ..._solvers.chebyshev.stages import SPANS, Plan, Stage, closing, drifted, entry, pushed
from ..._solvers.solver import Limits, Solver, SolverState, Step
from ..problem import Problem

MOST_REPEATS = 2**14  # of a plan within one step. A step that needs more has a NaN derivative


class _Medium(NamedTuple):
    """What resists a change during one step. Nothing in it has a derivative."""

    system: System
    position: Vectors
    elastic: Elastic
    plan: Plan
    repeats: Count  # of the plan, where the most stages do not span the step


def with_material(problem: Problem, system: System, tissue: Tissue) -> System:
    if tissue.weight is None or tissue.borrowed is None:
        return system
    dividing = jnp.minimum(lax.stop_gradient(tissue.pace), 1) * problem.has_outcome(Divide)
    weight = with_change_of(tissue.weight, -tissue.borrowed)
    return replace(system, material=Material(weight, dividing))


def population_step(
    solver: Solver, system: System, x: Vectors, state: SolverState, limits: Limits, taken: Step
) -> Step:
    """In place of `solver.replay`. `system` has its material."""
    assert system.material is not None
    weight = system.material.weight
    dt = taken.size.dt
    whole = lax.stop_gradient(replace(system, material=None))
    start, state = lax.stop_gradient((x, state))
    # Polar terms are left out. Their exact derivative could grow unchecked where the cells flow.
    system, held = map(without_polarity, (system, whole))
    end = system.positions(taken.position)
    shift = change_of(system.positions(x))

    # The law's own parameters act as they do on each pair, and walls as they do on each cell.
    pairs_alone = replace(held, forces=replace(system.forces, external=()), state=system.state)
    pair_force, stiffness = lax.stop_gradient(pairs_alone).force_and_stiffness(end)
    pair_force = with_change_of(pair_force, pairs_alone.force(end))
    force = pair_force / weight[None] - system._external.gradient(end + shift)
    velocity = system.velocity_under(force)
    if system.forces.external:
        stiffness += held.external_stiffness(end)
    if limits.noise is not None:
        free = solver.replay(_without_forces(whole), start, state, limits, taken)
        velocity += system.positions(free.position) / dt

    elastic = system._elastic(end)
    power = system.forces.law.potential.size_power
    d = elastic.dimension
    scaling = change_of((power - 1) * jnp.log(system.radius) + (d - 1) / d * weight)
    push = elastic.force_derivative(shift, system._swelling(elastic), scaling)
    push += held.drag[None] * change_of(velocity)
    medium = _Medium(held, end, elastic, *_plan(held, stiffness, dt))
    shift += as_derivative(_yielded, _yielded, medium, push, system.graph.mode)

    # The value is only computed if an event's derivative depends on where the step ended.
    limits = limits._replace(noise=lax.stop_gradient(limits.noise))
    step = solver.replay(whole, start, state, limits, taken)
    unturned = jnp.pad(shift, ((0, len(x) - len(shift)), (0, 0)))
    return step._replace(position=step.position + unturned)


def _without_forces(system: System) -> System:
    table = system.graph.table.without_pairs()
    forces = replace(system.forces, external=())
    return replace(system, forces=forces, graph=replace(system.graph, table=table), drive=None)


def _plan(system: System, stiffness: PerCell, dt: Scalar) -> tuple[Plan, Count]:
    """The fewest Chebyshev stages that are stable over `dt`, and how often to take them."""
    needed = dt * system.domain.max(stiffness) / STABLE
    # In a batch, a member that has failed goes through its neighbours' steps with any values.
    needed = jnp.where(needed < MOST_REPEATS * float(SPANS[-1]), needed, jnp.nan)
    repeats = jnp.maximum(jnp.ceil(needed / float(SPANS[-1])), 1)
    stages = 1 + count(jnp.asarray(SPANS[:-1], dt.dtype) < needed / repeats)
    plan = Plan(dt / repeats / entry(SPANS, stages, dt), stages, stages)
    return plan, jnp.where(repeats >= 1, repeats, 1).astype(jnp.int32)


def _yielded(medium: _Medium, push: Vectors) -> Vectors:
    """How far the cells move within the step under a constant further force.

    That is the mobility times a polynomial in the operator and the mobility. Both are symmetric, so
    this map is its own transpose.
    """
    system, position, elastic, plan, repeats = medium
    mobility = system.mobility[None]

    def velocity(y: Vectors) -> Vectors:
        return mobility * (push + elastic.force(y) + system._external.product(position, y))

    def turn(k: Count, last: Stage) -> Stage:
        """Stage k of all, after the `last`, which has been pushed."""
        number = k % plan.taken
        anew = Stage(closing(last, plan, None), jnp.zeros_like(push))
        stage = select(number == 0, anew, drifted(last, number, plan, None))
        return pushed(stage, velocity(stage.position), plan)

    rest = Stage(jnp.zeros_like(push), jnp.zeros_like(push))
    first = pushed(rest, mobility * push, plan)
    return closing(lax.fori_loop(jnp.int32(1), repeats * plan.taken, turn, first), plan, None)
