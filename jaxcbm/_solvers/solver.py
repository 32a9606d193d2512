"""The base of all solvers, and what passes between a solver and the loop."""

import abc
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from .._core.bound import Bound
from .._core.capacity import Capacity
from .._core.numerics.random import Noise
from .._core.population.tissue import Column
from .._core.typing import Count, Flag, Number, PerCell, Scalar, Slots, Vectors
from .._mechanics.system import System

DEFAULT_TOL = 0.005
# A solver's own values: any pytree of arrays whose last axis runs over the slots, or None.
SolverState: TypeAlias = PyTree[Column]


class StepSize(NamedTuple):
    """A step's length, and what set it.

    Attributes:
        dt: the length, as a time.
        bound: a `cbm.Bound`.
    """

    dt: Scalar
    bound: Count

    def at_most(self, dt: Number, bound: Bound | Count) -> "StepSize":
        # NaN must win, so that the loop sees it.
        bound = jnp.where(dt < self.dt, jnp.int32(bound), self.bound)
        return StepSize(jnp.minimum(self.dt, dt), bound)


class Limits(NamedTuple):
    """What the loop tells a solver about the next step.

    Attributes:
        elapsed: the time since the run began.
        unit: a time of the model's own, from which a ladder of step sizes can be counted.
    """

    fit: Callable[[StepSize], StepSize]  # `cut`, for a size that already has its bound
    elapsed: Scalar  # the time since the run began
    unit: Scalar  # a time of the model's own, from which a ladder of step sizes can be counted
    capacity: Capacity
    noise: Noise | None = None  # if the solver takes long steps, and the model has any

    def cut(self, dt: Number, bound: Bound = Bound.ACCURACY) -> StepSize:
        """The step to take in place of `dt`: shorter if an event or the end of the run comes first.

        Args:
            dt: the longest step that the solver could take, as a time.
            bound: what set it, for `sol.steps.bound`. Default: Bound.ACCURACY.

        Returns:
            A `StepSize`.
        """
        return self.fit(StepSize(jnp.asarray(dt, self.unit.dtype), jnp.int32(bound)))


class Work(NamedTuple):
    """What a step cost, for `sol.steps`. Evaluations on part of the cells count as fractions.

    Args:
        force: evaluations of the force. Default: 1.
        jacobian: products with its Jacobian. Default: 0.
        newton: iterations of Newton's method. Default: 0.
    """

    force: Number = 1
    jacobian: Number = 0
    newton: Number = 0
    fine: Number = 0  # equations on the fine level
    substeps: Number = 0
    ringing: Flag | bool = False  # whether the step overshot by as much as it corrected


class Substeps(NamedTuple):
    """The path of the cells that took sub-steps. Sub-steps that were not taken have the size 0."""

    rows: Slots
    sizes: Float[Array, " substeps"]
    moves: Float[Array, "substeps d rows"]

    def correction(self, elapsed: Scalar, fraction: Scalar, slots: int) -> Vectors:
        """How far these cells are from the straight line between the ends of the step."""
        sizes = self.sizes
        begun = jnp.cumsum(sizes) - sizes
        taken = jnp.clip((elapsed - begun) / jnp.where(sizes > 0, sizes, 1), 0, 1)
        weights = jnp.where(sizes > 0, taken - fraction, 0)
        offsets = (weights[:, None, None] * self.moves).sum(0)
        zeros = jnp.zeros((len(offsets), slots), offsets.dtype)
        return zeros.at[:, self.rows].set(offsets, mode="drop", unique_indices=True)


class Step(NamedTuple):
    """What a solver returns.

    Args:
        position: at the end of the step, of shape (d, slots).
        size: what `limits.cut` returned.
        stages: all other positions than the start at which it evaluated forces. If a cell was too
            far away there for the neighbour table, the loop widens the table and repeats the step.
            Default: None.
        state: its new state, if it has one. Default: None.
        work: a `Work`, with what the step cost. By default one evaluation of the force.
        converged: False has the step repeated at half the size. Default: True.
        record: any pytree that `replay` needs, of the shapes that `Solver.traits` gives.
            Default: None.
    """

    position: Vectors
    size: StepSize
    stages: Sequence[Vectors] | None = None
    state: SolverState = None
    work: Work = Work()
    converged: Flag | bool = True
    record: PyTree[Array] = None
    # For the built-in solvers.
    displacement: PerCell | None = None  # in place of `stages`: how far each cell was at most
    substeps: Substeps | None = None
    fast: Count | int = 0  # the size of the buffer of fast cells that the step needs


class Reach(NamedTuple):
    """A ball round each cell. The table holds all pairs while the cells stay within theirs."""

    centre: Vectors
    radius: PerCell | Number


class SolverTraits(NamedTuple):
    """What `Solver.traits` returns. The defaults are safe for any solver.

    Args:
        stages: whether it evaluates forces away from a step's start. Default: True.
        record: a function of the positions and the capacity, for a blank `Step.record`. By default
            there is no record.
        vectors: how many arrays like the positions a step holds, for the estimate of memory.
            Default: 0.
        gradient_warning: why its gradients are inaccurate, if they are. Default: None.
        keeps_state: whether its state still holds after forces jump, as at a death or an update.
            Default: False.
        batches_events: whether a new start is so costly that crowded divisions and deaths should
            wait for each other. The defaults that are times then follow the growth, and not the
            relaxation. Default: False.
    """

    stages: bool = True
    record: Callable[[Vectors, Capacity], PyTree[Array]] = lambda x, capacity: None
    vectors: int = 0
    gradient_warning: str | None = None
    keeps_state: bool = False
    batches_events: bool = False
    # For the built-in solvers.
    substeps: int = 0  # the most in a step
    fast_slots: Callable[[int, int, bool], int] = lambda cells, devices, can_grow: 0
    # Where the next step may take each cell. The table's skin then follows that.
    reach: Callable[[System, Vectors, SolverState], Reach] | None = None
    # The state of a divided cell from its mother's. With None, all cells lose theirs at a division.
    newborn: Callable[[SolverState], SolverState] | None = None
    draws_noise: bool = False  # whether it takes `Limits.noise` into its own stages
    pair_numbers: int = 13  # that a GPU's kernels store for each entry of the neighbour table


class Solver(eqx.Module):
    """The base of all solvers. A subclass gives `step`, and may override the other methods.

    Its fields are its settings. One with a field `tol`, in diameters, counts as adaptive: events
    and noise then limit its steps too, and a step that moves a cell too far is repeated shorter.
    """

    def traits(self) -> SolverTraits:
        """What the loop must provide for this solver.

        Returns:
            `SolverTraits`.
        """
        return SolverTraits()

    def init(self, x: Vectors) -> SolverState:
        """The solver's own state at the start, and after a division, death or update.

        Args:
            x: the positions, as lengths, of shape (d, slots).

        Returns:
            Any arrays whose last axis runs over the slots, or None.
        """
        return None

    @abc.abstractmethod
    def step(self, system: System, x: Vectors, state: SolverState, limits: Limits) -> Step:
        """Chooses a size, has `limits.cut` shorten it, and moves the cells.

        Args:
            system: gives velocities and their derivatives.
            x: the positions, of shape (d, slots). With polar terms it has d more rows, as `System`
                describes, which a solver moves like the others.
            state: what the last step returned as such.
            limits: on this step's size.

        Returns:
            A `Step`.
        """

    def replay(
        self, system: System, x: Vectors, state: SolverState, limits: Limits, taken: Step
    ) -> Step:
        """Repeats the step that was `taken`, for its derivative. `limits.cut` now gives that size.

        Override it if `step` makes other choices that must stay fixed, or holds a loop of unknown
        length, which JAX cannot reverse.

        Args:
            system, x, state, limits: as for `step`.
            taken: what `step` returned.

        Returns:
            A `Step`, of which the position counts.
        """
        return self.step(system, x, state, limits)


def tolerance(solver: Solver) -> Scalar | None:
    return getattr(solver, "tol", None)
