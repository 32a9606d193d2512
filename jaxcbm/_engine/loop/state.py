"""What the loop carries from one iteration to the next."""

from types import ModuleType
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, PyTree

from ..._core.arrays import cast, is_float, replace
from ..._core.capacity import Needs
from ..._core.errors import Status
from ..._core.population.tissue import Column, Tissue, require_per_slot
from ..._core.typing import Count, Flag, Number, PerCell, Scalar, Vectors
from ..._events.interface.context import Context
from ..._events.interface.traits import Transition
from ..._mechanics.assembly import coordinates_of
from ..._neighbors.neighborhood import Neighborhood, empty_neighborhood
from ..._solvers.fast_set import no_substeps
from ..._solvers.solver import StepSize, Substeps
from ..outcomes.lineage_log import LineageLog
from ..outcomes.splitting import with_new_states
from ..problem import Problem


class Clock(NamedTuple):
    t: Scalar
    t_rest: Scalar  # what rounding took from t, so that time stays accurate in float32
    due_until: Scalar  # divisions and deaths up to this time are applied before the next step
    steps: Count
    attempts: Count
    retry: Scalar  # the longest step allowed after one that failed
    t_checked: Scalar  # at the last check for a stall

    def until(self, time: Scalar) -> Scalar:
        return (time - self.t) - self.t_rest

    @property
    def now(self) -> Scalar:
        """The latest time that counts as t."""
        return self.t + rounding(self.t)


def rounding(time: Scalar) -> Scalar:
    return 4 * float(jnp.finfo(time.dtype).eps) * jnp.abs(time)


class LogRow(NamedTuple):
    """One step, as `sol.steps` shows it."""

    t: Number
    t_rest: Number
    dt: Number
    bound: Number
    cells: Number
    force: Number
    jacobian: Number
    newton: Number
    fine: Number
    substeps: Number


class Totals(NamedTuple):
    """The work of a run so far, that of repeated steps included."""

    force: Number = 0
    jacobian: Number = 0
    newton: Number = 0
    rejected: Number = 0
    rebuilds: Number = 0
    ringing: Number = 0


def packed(numbers: LogRow | Totals, dtype: DTypeLike) -> Float[Array, " fields"]:
    """The loop carries these as one array each, since every array costs a kernel of its own."""
    return jnp.stack([jnp.asarray(number).astype(dtype) for number in numbers])


class Core(NamedTuple):
    """All that a run needs to go on. The rest of `State` can be made anew."""

    tissue: Tissue
    clock: Clock
    lineage: LineageLog
    counters: Int[Array, "events 2"]  # the scheduler's
    totals: Float[Array, " fields"]
    fields: dict[str, PyTree]  # the state of each `FieldEvent`, by its name
    # For each event with updates, when it first found cells outside its field, or inf.
    time_outside: Float[Array, " updating"]


def context_at(problem: Problem, core: Core) -> Context:
    return problem.context(core.clock.t, core.clock.steps)._replace(fields=core.fields)


class Smooth(NamedTuple):
    """The values that a frame interpolates within a step."""

    position: Vectors
    radius: PerCell
    activity: PerCell | None
    columns: dict[str, Column]
    weight: PerCell | None


def smooth_values(tissue: Tissue) -> Smooth:
    columns = {name: values for name, values in tissue.columns.items() if is_float(values)}
    return Smooth(tissue.position, tissue.radius, tissue.activity, columns, tissue.weight)


class LastStep(NamedTuple):
    """For frames that fall inside it, and for derivatives."""

    before: Smooth
    size: StepSize
    substeps: Substeps | None
    record: PyTree[Array]


class Done(NamedTuple):
    """What the last iteration did, so that a derivative can do the same."""

    phases: Bool[Array, " phases"]  # by the number of the scheduler's phase
    rebuilt: Flag
    before_step: Flag
    stepped: Flag


class State(NamedTuple):
    core: Core
    neighborhood: Neighborhood
    last_step: LastStep
    status: Count
    needs: Int[Array, " buffers"]  # a packed `Needs`
    iteration: Count
    done: Done
    log_row: Float[Array, " fields"]
    rounds: Count | None  # of outcomes since the last step. None if the model has no transitions

    def needing(self, needs: Needs) -> "State":
        return self._replace(needs=jnp.maximum(self.needs, needs.packed()))

    def with_entries(self, entries: PyTree) -> "State":
        """With other entries in the neighbour table, or with none."""
        table = replace(self.neighborhood.table, entries=entries)
        return self._replace(neighborhood=replace(self.neighborhood, table=table))

    def having_done(self, **flags: Flag) -> "State":
        return self._replace(done=self.done._replace(**flags))


def state_of(problem: Problem, core: Core, xp: ModuleType = jnp) -> State:
    """With everything but `core` blank. With `xp` NumPy this runs on the host."""
    x = core.tissue.position
    capacity = problem.capacity
    traits = problem.solver.traits()

    def zeros(shapes: PyTree) -> PyTree:
        return jax.tree.map(lambda a: xp.zeros(a.shape, a.dtype), shapes)

    rows = jax.eval_shape(coordinates_of, problem.forces, core.tissue)
    last_step = LastStep(
        before=zeros(smooth_values(core.tissue)),
        size=StepSize(xp.zeros((), x.dtype), xp.zeros((), np.int32)),
        substeps=no_substeps(rows, traits.substeps, capacity, xp) if traits.substeps else None,
        record=zeros(jax.eval_shape(traits.record, rows, capacity)),
    )
    flags = (xp.zeros((), bool) for _ in range(3))
    return State(
        core=core,
        neighborhood=empty_neighborhood(
            x, problem.forces.law.periods, capacity, problem.domain, xp
        ),
        last_step=last_step,
        status=xp.full((), int(Status.RUNNING), np.int32),
        needs=xp.zeros(len(Needs._fields), np.int32),
        iteration=xp.zeros((), np.int32),
        done=Done(xp.zeros(len(problem.events) + 1, bool), *flags),
        log_row=xp.zeros(len(LogRow._fields), x.dtype),
        rounds=xp.zeros((), np.int32) if problem.has_outcome(Transition) else None,
    )


def first_tissue(problem: Problem, tissue: Tissue) -> Tissue:
    """The first cells, with the states of the events and of the solver."""
    if tissue.lifetime is not None:
        birth = jnp.full_like(tissue.radius, problem.t_start)
        tissue = tissue.replace(lifetime=tissue.lifetime._replace(birth=birth))
    tissue = with_new_states(problem.events, tissue, problem.context(problem.t_start, jnp.int32(0)))
    solver_state = problem.solver.init(coordinates_of(problem.forces, tissue))
    require_per_slot(f"{type(problem.solver).__name__}.init", solver_state, tissue.slots)
    return tissue.replace(
        solver_state=solver_state,
        displacement=jnp.zeros_like(tissue.radius) if problem.solver.traits().stages else None,
    )


def never_outside(problem: Problem) -> Float[Array, " updating"]:
    """It has one entry at least: XLA shards an empty array anew, and so would compile again."""
    return cast(np.full(max(len(problem.updating), 1), np.inf), problem.t_end.dtype)


def first_fields(problem: Problem, tissue: Tissue) -> dict[str, PyTree]:
    context = problem.context(problem.t_start, jnp.int32(0))
    return {name: e.first_field(tissue, context) for name, e in problem.field_events.items()}


def with_weights(problem: Problem, state: State) -> State:
    """As a population gradient sees it.

    Weights are all 1, so the loop carries none. It is then the same program for either kind of
    gradient, and the compiler rounds it in the same way.
    """
    if not problem.population:
        return state
    core = state.core
    last = state.last_step
    ones = jnp.ones_like(core.tissue.radius)
    return state._replace(
        core=core._replace(tissue=core.tissue.replace(weight=ones, borrowed=jnp.zeros_like(ones))),
        last_step=last._replace(before=last.before._replace(weight=ones)),
    )


def initial_state(problem: Problem, tissue: Tissue) -> State:
    tissue = tissue.replace(weight=None)
    t = problem.t_start
    dtype = tissue.position.dtype
    zero = jnp.zeros((), dtype)
    none = jnp.int32(0)
    clock = Clock(t, zero, t + rounding(t), none, none, zero + jnp.inf, t)
    ids = jnp.zeros(problem.capacity.history, jnp.int32)
    lineage = LineageLog(
        next_id=problem.domain.sum(tissue.alive),
        latest=zero - jnp.inf,
        size=none,
        ids=ids,
        parents=ids,
        times=jnp.zeros(len(ids), dtype),
        log_likelihood=zero,
    )
    counters = jnp.zeros((len(problem.events), 2), jnp.int32)
    tissue = first_tissue(problem, tissue)
    never = jnp.asarray(never_outside(problem))
    totals = packed(Totals(), dtype)
    core = Core(tissue, clock, lineage, counters, totals, first_fields(problem, tissue), never)
    return state_of(problem, core)
