"""Runs of the product, as programs for the GPU's compiler and as counts from the CPU."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import NamedSharding, PartitionSpec

import jaxcbm as cbm
from jaxcbm._core.arrays import replace
from jaxcbm._core.devices.domain import AXIS
from jaxcbm._core.devices.kernels import QUICK
from jaxcbm._engine.devices import agreed, mesh_of, on_each_device, place
from jaxcbm._engine.host import driver
from jaxcbm._engine.host.sharding import shard
from jaxcbm._engine.loop.loop import Carry, advance, empty_log
from jaxcbm._engine.loop.state import LogRow
from jaxcbm._engine.prepare.capacity import first_capacity
from jaxcbm._engine.prepare.memory import bytes_needed
from jaxcbm._engine.prepare.options import Options
from jaxcbm._engine.prepare.setup import prepare

from ..workloads import CYCLE
from . import a100, predicates
from .programs import on_the_gpu

MILLION = 1_000_000
quick_jit = functools.partial(jax.jit, compiler_options=QUICK or None)


class Program(NamedTuple):
    function: Callable[..., Any]
    shapes: tuple[Any, ...]
    donated: tuple[int, ...]
    memory_estimate: float  # the product's own, in bytes


class Counts(NamedTuple):
    """Of a run on the CPU with the GPU's kernels."""

    mean: float  # predicates per step
    most: float | None = None  # in any one step, if the steps are known apart
    without_stages: bool = False  # whether the predicates leave out one for each stage


def growth(mu: Any = 5.7, cycle: Any = CYCLE[0]) -> cbm.Model:
    return cbm.Model(cbm.potentials.Cubic(mu), [cbm.CellCycle(cycle, CYCLE[1], stagger=True)])


def relaxing(cells: int) -> cbm.Model:
    return cbm.Model(cbm.potentials.Cubic())


def tumour(cells: int) -> cbm.Model:
    """The scenario's model, in a ball of medium that holds so many cells."""
    wider = {"Nutrient.radius": 80.0, "Nutrient.points": 97}
    return cbm.read_scenario("tumor", wider if cells > 100_000 else None).model


def epithelium(cells: int) -> cbm.Model:
    polar = [cbm.Bending(0.4), cbm.PolarAdhesion(0.1), cbm.Lumen(0.01)]
    events = [*polar, *growth().events, cbm.DivisionAxis("polarity", across=True)]
    return cbm.Model(cbm.potentials.Cubic(), events)


def ball(n: int) -> cbm.Cells:
    return cbm.Cells(cbm.lattices.ball(n, jitter=0.05))


class Loop(NamedTuple):
    """The loop of `simulate`, compiled for many cells and counted on a smaller tissue."""

    solver: Any
    counted_cells: int
    hours: float
    model: Callable[[int], cbm.Model] = lambda cells: growth()
    devices: int = 1
    cells: int = MILLION
    compiled_hours: float = 1.0  # the buffers are sized for a run of this length
    first: Callable[[int], cbm.Cells] = ball
    forward = True

    def prepared(self, cells: int, neighbors: int = 0) -> tuple[Any, Any, Any]:
        devices = jax.devices()[: self.devices] if self.devices > 1 else None
        hours = self.hours if neighbors else self.compiled_hours
        options = Options(hours, self.solver, devices=devices)
        problem, tissue, times = prepare(self.model(cells), self.first(cells), options)
        capacity = first_capacity(problem, tissue, cbm.Capacity(neighbors=neighbors), True)
        return replace(problem, capacity=capacity), tissue, times

    def program(self) -> Program:
        problem, tissue, times = self.prepared(self.cells)
        first = place(problem.domain, shard(problem, tissue))
        state = jax.eval_shape(driver._start, problem, None, first)
        estimate = bytes_needed(problem, tissue, 1, taped=False)
        until = (times[0], np.int32(1))
        if self.devices == 1:
            shapes = on_the_gpu((problem, until, (state, None)))
            return Program(driver._advance, shapes, (2,), estimate)
        devices = a100.devices(self.devices)
        problem = replace(problem, domain=replace(problem.domain, devices=devices))

        def spread(tree: Any, *axes: str) -> Any:
            how = NamedSharding(mesh_of(devices), PartitionSpec(*axes))
            return jax.tree.map(
                lambda a: jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=how), tree
            )

        shapes = (*spread((problem, until)), (spread(state, AXIS), None))
        return Program(driver._advance, shapes, (2,), estimate)

    def counts(self) -> Counts:
        long_steps = isinstance(self.solver, cbm.Chebyshev)
        problem, tissue, times = self.prepared(self.counted_cells, 128 if long_steps else 64)

        @quick_jit
        @on_each_device
        def iteration(problem: Any, time: Any, state: Any) -> Any:
            def once(problem: Any, state: Any) -> Any:
                return advance(problem, Carry(state, empty_log(problem, 1), None), time, 1).state

            return predicates.counted(once, problem, state)

        domain = problem.domain
        state = driver._start(problem, None, place(domain, shard(problem, tissue)))
        steps = []
        since = 0
        while agreed(domain, state.status) == cbm.Status.RUNNING:
            count, state = iteration(problem, times[-1], state)
            # In a longer chunk, the test that ends this loop is the one that starts the next turn.
            since += int(agreed(domain, count)) - 1
            if agreed(domain, state.done.stepped):
                stages = float(LogRow(*agreed(domain, state.log_row)).substeps)
                steps.append(since - (stages if long_steps else 0))
                since = 0
        status = cbm.Status(int(agreed(domain, state.status)))
        assert status == cbm.Status.SUCCESS, (status, agreed(domain, state.needs))
        return Counts(float(np.mean(steps)), max(steps), long_steps)


class Traced(NamedTuple):
    """A whole run under `jit`, or its gradient, or an ensemble."""

    solver: Any
    cells: int
    counted_cells: int
    hours: float
    gradient: str | None = None
    members: int = 1

    @property
    def forward(self) -> bool:
        return self.gradient is None

    def capacity(self, cells: int) -> cbm.Capacity:
        slots = 2 ** int(np.ceil(np.log2(1.25 * cells * 2 ** (self.hours / CYCLE[0]))))
        return cbm.Capacity(cells=slots, neighbors=96 if self.solver else 64)

    def function(self, cells: int, members: int) -> Callable[[Any], Any]:
        """From the parameters to a result, and the steps of the longest run."""
        given = (ball(cells), self.hours, self.solver)
        options = {"capacity": self.capacity(cells), "gradient": self.gradient or "path"}
        run = cbm.simulate if members == 1 else functools.partial(cbm.ensemble, seeds=members)

        def size(parameters: Any) -> tuple[Any, Any]:
            cycle = parameters[1] if self.gradient == "population" else CYCLE[0]
            solution = run(growth(parameters[0], cycle), *given, **options)
            final = solution.final
            squares = jnp.where(final.alive, final.weight * (final.positions**2).sum(-1), 0)
            return squares.sum(), jnp.max(solution.stats.steps)

        return size if self.forward else jax.grad(size, has_aux=True)

    def program(self) -> Program:
        options = Options(self.hours, self.solver, gradient=self.gradient or "path")
        problem, tissue, _ = prepare(growth(), ball(self.cells), options)
        capacity = first_capacity(problem, tissue, self.capacity(self.cells), False)
        problem = replace(problem, capacity=capacity)
        estimate = bytes_needed(problem, tissue, self.members, not self.forward, self.members)
        function = self.function(self.cells, self.members)
        return Program(function, (on_the_gpu(np.zeros(2)),), (), estimate)

    def counts(self) -> Counts:
        function = self.function(self.counted_cells, min(self.members, 16))
        parameters = np.array([5.7, CYCLE[0]])
        counted = quick_jit(functools.partial(predicates.counted, function))
        count, (result, steps) = counted(parameters)
        assert np.isfinite(result).all()
        return Counts(int(count) / int(steps))
