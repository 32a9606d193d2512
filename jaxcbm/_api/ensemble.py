"""Many runs in one compiled call, and the derivative of a mean over seeds."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import PartitionSpec
from jaxtyping import Float, Int, PyTree, UInt32

from .._core.arrays import cast, dot, namespace, replace
from .._core.capacity import Capacity
from .._core.checks import concrete, is_traced, require_count
from .._core.devices.domain import AXIS, Domain
from .._core.errors import SimulationError, Status
from .._core.population.cells import Cells
from .._core.population.tissue import Tissue
from .._core.typing import Count, Number, Scalar
from .._engine.compiling import loop_jit, signature, with_present_settings
from .._engine.derivatives.checks import guard_cutoff
from .._engine.derivatives.member_warnings import after_members, before_members
from .._engine.devices import default_device, mesh_of, usable_cores
from .._engine.host.results import traced_solution, warn_of_leaving
from .._engine.host.sharding import shard
from .._engine.host.transformed import run_traced, without_derivatives
from .._engine.model import Model
from .._engine.prepare.capacity import first_capacity, grown, most_cells, multiple
from .._engine.prepare.checks import check_units
from .._engine.prepare.kernels import choose_kernels
from .._engine.prepare.memory import members_that_fit, require_memory
from .._engine.prepare.options import Options, TimeList
from .._engine.prepare.setup import checked_seed, prepare
from .._engine.problem import Problem, Reading
from .._engine.solution import Solution
from .._events.interface.times import Times
from .._kernels.xla.table import SMALL_TABLE
from .._solvers.solver import Solver

T = TypeVar("T")
Seeds = int | Sequence[int] | Array
BATCH_SLOTS = 2**20  # of all members in a batch. So many keep a GPU busy, and more only take memory


class _Models(NamedTuple):
    """With a first axis over the models, of which there may be one for all members."""

    problems: Problem
    first: Tissue
    sharded: Tissue
    times: Times


class _Member(NamedTuple):
    number: Count
    seed: UInt32[Array, ""]
    reading: Reading


class _Static(NamedTuple):
    """The arguments that the compiled program takes as constants."""

    names: tuple[str, ...]  # of the cell types
    most: int | None  # a bound on the cells of one member, if one is known
    devices: tuple[jax.Device, ...] | None
    batch: int  # how many members share their kernels
    can_warn: bool


class _Result(NamedTuple):
    solution: Solution
    log_likelihood: Scalar
    needs: Int[Array, " buffers"]
    time_outside: Float[Array, " updating"]
    reading: Reading


def ensemble(
    model: Model | Sequence[Model],
    cells: Cells,
    t_end: Number,
    solver: Solver | None = None,
    save_at: TimeList | None = (),
    seeds: Seeds | None = None,
    *,
    devices: Sequence[jax.Device] | None = None,
    capacity: Capacity | int | None = None,
    **options: Any,
) -> Solution:
    """Runs one model over several seeds, or a list of models that differ only in their numbers.

    Buffers size themselves as in `simulate`, and `grad` works. On a GPU the members run side by
    side.

    Args:
        model, cells, t_end, solver, save_at, capacity: as for `simulate`, with its defaults.
        seeds: a list, or a number n for range(n). By default every model gets seed 0.
        devices: a list of JAX devices that share out the members. By default one runs them all.
        options: `t_start`, `window`, `until_cells`, `gradient` and `max_amplification`, as for
            `simulate`.

    Returns:
        A `Solution` whose arrays have a first axis over the members. They are padded to one size,
        so use `cells.alive` and `cells.count`. `runs[k]` is member k as an ordinary run.

    Example:
        >>> model = cbm.Model(cbm.potentials.Cubic(), [cbm.Death(rate=0.5)])
        >>> runs = cbm.ensemble(model, cbm.Cells(cbm.lattices.line(20)), t_end=1.0, seeds=4)
        >>> runs.final.count.shape
        (4,)
    """
    return _ensemble(
        model, cells, Options(t_end, solver, save_at, **options), seeds, devices, capacity
    )[0]


def expectation(
    statistic: Callable[[Solution], PyTree[Array]],
    model: Model,
    cells: Cells,
    t_end: Number,
    solver: Solver | None = None,
    save_at: TimeList | None = (),
    seeds: Seeds = 64,
    *,
    devices: Sequence[jax.Device] | None = None,
    capacity: Capacity | int | None = None,
    **options: Any,
) -> PyTree[Array]:
    """The mean of a statistic over seeds, with a derivative in the rates of random events.

    The derivative in cycle lengths, death rates and the rates of `cell.happens` is the
    score-function estimate, with the other seeds' mean as baseline. It is unbiased, and its noise
    falls as 1/√seeds. With `gradient="population"` it comes from `cells.weight` instead, which the
    statistic must then use.

    Args:
        statistic: a JAX function of one padded `Solution`, which returns numbers in any unit.
        model, cells, t_end, solver, save_at, capacity: as for `simulate`, with its defaults.
        seeds: a list, or a number n for range(n). Default: 64.
        devices: a list of JAX devices that share out the members. By default one runs them all.
        options: as for `ensemble`.

    Returns:
        The mean, in the structure of the statistic. It is NaN if a run failed under `jit`.
    """
    settings = Options(t_end, solver, save_at, **options)
    settings = dataclasses.replace(settings, with_likelihood=not settings.population)
    solutions, scores = _ensemble(model, cells, settings, seeds, devices, capacity)
    n = len(scores)
    if n < 2 and settings.with_likelihood:
        raise ValueError(f"an expectation needs two or more seeds for its baseline, got {n}")
    good = jnp.where(jnp.all(solutions.status == Status.SUCCESS), 1, jnp.nan).astype(scores.dtype)

    def mean(values: Array) -> Array:
        values = values.astype(scores.dtype)
        if settings.population:
            return good * values.mean(0)
        advantage = lax.stop_gradient(values - values.mean(0, keepdims=True)) / (n - 1)
        return good * (values.mean(0) + dot(scores - lax.stop_gradient(scores), advantage))

    return jax.tree.map(mean, jax.vmap(statistic)(solutions))


def _ensemble(
    model: Model | Sequence[Model],
    cells: Cells,
    options: Options,
    seeds: Seeds | None,
    devices: Sequence[jax.Device] | None,
    given: Capacity | int | None,
) -> tuple[Solution, Float[Array, " members"]]:
    """With each member's log-likelihood."""
    if np.ndim(options.seed) or options.seed != 0:
        raise TypeError("an ensemble takes seeds=, not seed=")
    models = [model] if isinstance(model, Model) else list(model)
    member_seeds = _checked_seeds(seeds, len(models))
    problems, tissues, times = zip(*(prepare(m, cells, options) for m in models), strict=True)
    tissues = tuple(map(guard_cutoff, problems, tissues))
    if len({jax.tree.structure(member) for member in zip(problems, tissues, strict=True)}) > 1:
        raise ValueError("the models of an ensemble may differ only in their numbers")
    check_units(problems[0], cells)

    eager = without_derivatives((problems, tissues, times, member_seeds)) is not None
    # Running again is cheap enough to size the buffers tightly, unless derivatives compile too.
    plain = eager and not is_traced((problems, tissues))
    firsts = [first_capacity(p, t, given, plain) for p, t in zip(problems, tissues, strict=True)]
    capacity = Capacity(
        **{f.name: max(getattr(c, f.name) for c in firsts) for f in dataclasses.fields(Capacity)}
    )
    bounds = [most_cells(problem, tissues[0].slots) for problem in problems]
    most = None if None in bounds else max(bounds)  # type: ignore[type-var]
    devices = None if devices is None else tuple(devices)
    device = devices[0] if devices else default_device()
    domain = Domain(choose_kernels(device, problems[0].forces, problems[0].events).announced())
    n = len(member_seeds)
    share = math.ceil(n / len(devices or (None,)))
    # Members cannot grow their buffers, so after an overflow all run again with larger ones.
    while True:
        sized = [replace(problem, capacity=capacity, domain=domain) for problem in problems]
        batch = _batch_size(
            sized[0], tissues[0], len(times[0]), is_traced((problems, tissues)), share
        )
        each = zip(sized, tissues, times, strict=True)
        stacked = _stack([_Models(p, tissue, shard(p, tissue), own) for p, tissue, own in each])
        readings = before_members(n, stacked.problems, stacked.first)
        members = _Member(cast(np.arange(n), np.int32), member_seeds, readings)
        static = _Static(cells.type_names, most, devices, batch, eager)
        threads = _threads(sized[0], n) if plain and devices is None else 1
        result = _run_in_threads(threads, stacked, members, static)
        status = concrete(result.solution.status)
        if status is None or (status == Status.SUCCESS).all():
            break
        for k in np.flatnonzero((status != Status.SUCCESS) & (status != Status.OVERFLOW))[:1]:
            t = float(np.asarray(concrete(result.solution.t))[k])
            raise SimulationError(Status(status[k]), t, detail=f"in member {k} of the ensemble")
        capacity = grown(sized[0], np.asarray(result.needs).max(0))
    after_members(stacked.problems.max_amplification, result.reading)
    left = concrete(result.time_outside)
    if eager and left is not None and np.isfinite(left).any():
        for k in np.flatnonzero(np.isfinite(left).any(0)):
            member = left[:, k].argmin()
            warn_of_leaving(problems[0], int(k), left[member, k], f" in member {member}")
    return result.solution, result.log_likelihood


def run_batch(
    prepared: Sequence[tuple[Problem, Tissue, Times]],
    names: Sequence[tuple[str, ...]],
    capacity: Capacity,
    size: int,
) -> Iterator[tuple[int, Solution]]:
    """Runs side by side, up to `size` at a time, all those that differ only in their numbers and in
    their first cells. `names` are those of each one's cell types.

    It yields the runs that succeed, with their numbers. The buffers do not grow.
    """
    shapes: dict[int, list[tuple[int, _Models]]] = {}
    for k, (problem, tissue, times) in enumerate(prepared):
        if tissue.slots <= capacity.cells:
            sized = replace(problem, capacity=first_capacity(problem, tissue, capacity, False))
            capacity = sized.capacity  # all share the first's, and so its code
            sharded = shard(sized, tissue)
            model = _Models(sized, jax.tree.map(lambda a: a[0], sharded), sharded, times)
            shapes.setdefault(hash((signature(model), names[k])), []).append((k, model))
    for alike in shapes.values():
        number, first = alike[0]
        batch = _batch_size(first.problems, first.first, len(first.times), False, size)
        static = _Static(names[number], None, None, batch, False)
        for start in range(0, len(alike), batch):
            numbers, models = zip(*alike[start : start + batch], strict=True)
            stacked = _stack([models[k] for k in _filled_up(len(models), batch)])
            readings = cast(np.zeros((batch, 3)), first.times.dtype)
            members = _Member(cast(np.arange(batch), np.int32), stacked.problems.seed, readings)
            solutions = jax.device_get(_run_members(stacked, members, static).solution)
            for k, number in enumerate(numbers):
                if solutions.status[k] == Status.SUCCESS:
                    yield number, solutions[k]


def _checked_seeds(seeds: Seeds | None, models: int) -> UInt32[Array, " members"]:
    if not models:
        raise ValueError("an ensemble needs at least one model")
    listed: PyTree = [0] * models if seeds is None else seeds
    if np.ndim(listed) == 0:
        require_count("seeds", listed)
        listed = range(listed)
    if not len(listed) or models not in (1, len(listed)):
        raise ValueError(f"{models} models need as many seeds, got {len(listed)}")
    return _stack([checked_seed(seed) for seed in listed])


def _stack(trees: Sequence[T]) -> T:
    return jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *trees)


def _batch_size(problem: Problem, tissue: Tissue, frames: int, taped: bool, members: int) -> int:
    """How many of a device's members run side by side. Raises if not even one fits."""
    require_memory(problem, tissue, frames * members, taped)
    if not problem.domain.batches:
        return 1
    room = members_that_fit(problem, tissue, frames, taped, members)
    most = max(min(room, BATCH_SLOTS // problem.capacity.cells), 1)
    # The batches are made equal, since the last is filled up to the size of the others.
    return math.ceil(members / math.ceil(members / most))


def _threads(problem: Problem, members: int) -> int:
    """A small tissue's kernels keep only one core busy, so its members share out the cores."""
    if problem.domain.batches or problem.capacity.cells > SMALL_TABLE:
        return 1
    return min(usable_cores(), members)


def _run_in_threads(threads: int, models: _Models, members: _Member, static: _Static) -> _Result:
    if threads == 1:
        return _run_members(models, members, static)
    n = len(members.seed)
    numbers = _filled_up(n, threads).reshape(threads, -1)
    shares = [jax.tree.map(lambda a, k=k: np.asarray(a)[k], members) for k in numbers]
    compiler = _run_members.compile_ahead(models, shares[0], static)
    if compiler is not None:
        compiler.join()

    def run(share: _Member) -> _Result:
        return jax.tree.map(np.asarray, _run_members(models, share, static))

    with ThreadPoolExecutor(threads) as pool:
        results = list(pool.map(with_present_settings(run), shares))
    return jax.device_put(jax.tree.map(lambda *parts: np.concatenate(parts)[:n], *results))


def _filled_up(n: int, shares: int) -> Int[np.ndarray, " filled"]:
    """The members' numbers. Each share must get as many, so the last is repeated."""
    return np.minimum(np.arange(multiple(n, shares)), n - 1)


@loop_jit(lambda models: models.problems, static_argnums=2)
def _run_members(models: _Models, members: _Member, static: _Static) -> _Result:
    names, most, devices, batch, can_warn = static

    def run_share(models: _Models, members: _Member) -> _Result:
        def run_one(member: _Member) -> _Result:
            own = jax.tree.map(lambda a: a[0] if len(a) == 1 else a[member.number], models)
            problem = replace(own.problems, seed=member.seed, reading=member.reading)
            outputs, summary = run_traced(problem, own.sharded, own.times)
            return _Result(
                traced_solution(
                    problem, outputs, summary, own.first, own.times, names, most, can_warn
                ),
                outputs.log_likelihood[0],
                summary.needs[0],
                summary.time_outside[0],
                outputs.reading[0],
            )

        # The checkpoints see to it that only one member's or one batch's tapes exist at a time.
        if batch == 1:
            return lax.map(jax.checkpoint(run_one), members)
        size = len(members.seed)
        if batch == size:
            return jax.vmap(run_one)(members)
        batches = jax.tree.map(lambda a: a.reshape(size // batch, batch, *a.shape[1:]), members)
        results = lax.map(jax.checkpoint(jax.vmap(run_one)), batches)
        return jax.tree.map(lambda a: a.reshape(size, *a.shape[2:]), results)

    n = len(members.seed)
    filled = _filled_up(n, batch * len(devices or (None,)))
    members = jax.tree.map(lambda a: a[filled], members)
    if devices is not None:
        everywhere = PartitionSpec()
        each = PartitionSpec(AXIS)
        run_share = jax.shard_map(
            run_share,
            mesh=mesh_of(devices),
            in_specs=(everywhere, each),
            out_specs=each,
            check_vma=False,
        )
    return jax.tree.map(lambda a: a[:n], run_share(models, members))
