"""Many runs in one compiled call, and the derivative of a mean over seeds."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec

from .._core.arrays import namespace, replace
from .._core.capacity import Capacity
from .._core.cells import Cells
from .._core.checks import concrete, is_traced, require_count
from .._core.domain import AXIS
from .._core.errors import SimulationError, Status
from .._core.tissue import Tissue
from .._engine import devices as placement
from .._engine.derivatives.checks import guard_cutoff
from .._engine.derivatives.member_warnings import after_members, before_members
from .._engine.host import results
from .._engine.host import sharding as layout
from .._engine.host.execution import run_traced, without_derivatives
from .._engine.loop.state import Problem
from .._engine.model import Model
from .._engine.prepare import capacity as sizing
from .._engine.prepare import memory
from .._engine.prepare.options import Options
from .._engine.prepare.problem import check_units, checked_seed, prepare
from .._engine.solution import Solution
from .._solvers.solver import Solver


def ensemble(
    model: Model | Sequence[Model],
    cells: Cells,
    t_end: Any,
    solver: Solver | None = None,
    save_at: Any = (),
    seeds: Any = None,
    *,
    devices: Sequence[Any] | None = None,
    capacity: Capacity | int | None = None,
    **options: Any,
) -> Solution:
    """Runs one model over `seeds`, or a list of models that differ only in their numbers.

    The result is a padded `Solution` whose arrays have a first axis over the members. Buffers size
    themselves as in `simulate`, and `grad` works. `devices` share out the members.

    Args:
        seeds: a list, or a number n for range(n). By default every model gets seed 0.
        options: `t_start`, `window`, `until_cells` and `max_amplification`, as for `simulate`.
    """
    return _ensemble(
        model, cells, Options(t_end, solver, save_at, **options), seeds, devices, capacity
    )[0]


def expectation(
    statistic: Callable[[Solution], Any],
    model: Model,
    cells: Cells,
    t_end: Any,
    solver: Solver | None = None,
    save_at: Any = (),
    seeds: Any = 64,
    *,
    devices: Sequence[Any] | None = None,
    capacity: Capacity | int | None = None,
    **options: Any,
) -> Any:
    """The mean of `statistic(solution)` over seeds. `statistic` sees a padded solution.

    The derivative in cycle lengths and death rates is the score-function estimate, with the other
    seeds' mean as baseline. It is unbiased, and its noise falls as 1/√seeds.
    """
    settings = Options(t_end, solver, save_at, scored=True, **options)
    solutions, scores = _ensemble(model, cells, settings, seeds, devices, capacity)
    n = len(scores)
    if n < 2:
        raise ValueError(f"an expectation needs two or more seeds for its baseline, got {n}")
    good = jnp.where((solutions.status == Status.SUCCESS).all(), 1, jnp.nan).astype(scores.dtype)

    def mean(values: Array) -> Array:
        values = values.astype(scores.dtype)
        advantage = lax.stop_gradient(values - values.mean(0, keepdims=True)) / (n - 1)
        return good * (
            values.mean(0) + jnp.tensordot(scores - lax.stop_gradient(scores), advantage, 1)
        )

    return jax.tree.map(mean, jax.vmap(statistic)(solutions))


def _ensemble(
    model: Any, cells: Cells, options: Options, seeds: Any, devices: Any, given: Any
) -> tuple[Solution, Array]:
    if np.ndim(options.seed) or options.seed != 0:
        raise TypeError("an ensemble takes seeds=, not seed=")
    models = [model] if isinstance(model, Model) else list(model)
    if not models:
        raise ValueError("an ensemble needs at least one model")
    if seeds is not None and np.ndim(seeds) == 0:
        require_count("seeds", seeds)
        seeds = range(seeds)
    seeds = [checked_seed(seed) for seed in ([0] * len(models) if seeds is None else seeds)]
    if not seeds or len(models) not in (1, len(seeds)):
        raise ValueError(f"{len(models)} models need as many seeds, got {len(seeds)}")
    problems, tissues, times = zip(*(prepare(m, cells, options) for m in models), strict=True)
    tissues = tuple(map(guard_cutoff, problems, tissues))
    if len({jax.tree.structure(member) for member in zip(problems, tissues, strict=True)}) > 1:
        raise ValueError("the models of an ensemble may differ only in their numbers")

    firsts = [
        sizing.first_capacity(*member, given, False)
        for member in zip(problems, tissues, strict=True)
    ]
    capacity = Capacity(
        **{f.name: max(getattr(c, f.name) for c in firsts) for f in dataclasses.fields(Capacity)}
    )
    bounds = [sizing.most_cells(problem, tissues[0].slots) for problem in problems]
    most = None if None in bounds else max(bounds)  # type: ignore[type-var]
    devices = None if devices is None else tuple(devices)
    check_units(problems[0], cells)
    eager = without_derivatives((problems, tissues, times, seeds)) is not None
    while True:
        sized = [replace(problem, capacity=capacity) for problem in problems]
        frames = len(times[0]) * len(seeds) // len(devices or (None,))
        memory.require_memory(sized[0], tissues[0], frames, is_traced((problems, tissues)))
        members = _stack([(p, t, layout.deal(p, t)) for p, t in zip(sized, tissues, strict=True)])
        own = (_stack(seeds), before_members(len(seeds), *members[:2]))
        solutions, scores, needs, outside, growth = _run_members(
            members, own, times[0], cells.type_names, most, devices, eager
        )
        status = concrete(solutions.status)
        if status is None or (status == Status.SUCCESS).all():
            after_members(members[0].max_amplification, growth)
            left = concrete(outside)
            if eager and left is not None and np.isfinite(left).any():
                results.warn_of_leaving(left.min(), f" in member {left.argmin()}")
            return solutions, scores
        for k in np.flatnonzero((status != Status.SUCCESS) & (status != Status.OVERFLOW))[:1]:
            t = float(concrete(solutions.t)[k])  # type: ignore[index]
            raise SimulationError(Status(status[k]), t, detail=f"in member {k} of the ensemble")
        capacity = sizing.grown(sized[0], np.asarray(needs).max(0))


def _stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *trees)


@functools.partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _run_members(
    members: tuple[Problem, Tissue, Tissue],
    own: tuple[Array, Array],
    times: Array,
    names: tuple[str, ...],
    most: int | None,
    devices: tuple[Any, ...] | None,
    can_warn: bool,
) -> tuple[Solution, Array, Array, Array, Array]:
    """`own` holds each member's seed and `Problem.growth`."""

    def run_share(members: Any, times: Array, indices: Any, own: Any) -> Any:
        @jax.checkpoint  # so that only one member's tape exists at a time
        def run_one(member: tuple[Array, Any]) -> Any:
            problem, first, dealt = jax.tree.map(lambda a: a[member[0] % len(a)], members)
            problem = replace(problem, seed=member[1][0], growth=member[1][1])
            outcome = run_traced(problem, dealt, times)
            solution = results.traced_solution(
                problem, outcome, first, times, names, most, can_warn
            )
            reports = (outcome.log_likelihood, outcome.needs, outcome.time_outside, outcome.growth)
            return solution, *(report[0] for report in reports)

        return lax.map(run_one, (indices, own))

    n = len(own[0])
    indices = np.minimum(
        np.arange(sizing.multiple(n, len(devices or (None,))), dtype=np.int32), n - 1
    )
    if devices is not None:
        everywhere, each = PartitionSpec(), PartitionSpec(AXIS)
        specs = {"in_specs": (everywhere, everywhere, each, each), "out_specs": each}
        run_share = jax.shard_map(
            run_share, mesh=placement.mesh_of(devices), check_vma=False, **specs
        )  # type: ignore[assignment,call-overload]
    own = jax.tree.map(lambda a: a[indices], own)
    return jax.tree.map(lambda a: a[:n], run_share(members, times, indices, own))
