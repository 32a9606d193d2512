"""`jaxcbm selftest`: checks this machine and times it, in tables to paste into a report."""

import argparse
import platform
import time
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from .. import lattices
from .._api.ensemble import ensemble
from .._api.simulate import simulate
from .._core.checks import require_count
from .._core.population.cells import Cells
from .._core.typing import Number, Scalar
from .._engine.devices import default_device, usable_cores
from .._engine.model import Model
from .._engine.solution import Solution
from .._events.cycle.cell_cycle import CellCycle
from .._kernels.choice import kernels_for
from .._mechanics.laws import Cubic
from .._solvers.chebyshev.solver import Chebyshev
from . import hardware
from .known_answers import CYCLE, MU, Devices, all_checks

CPU_CELLS = 20_000
GPU_CELLS = 500_000
MEMBERS = 128


def selftest(args: argparse.Namespace) -> int:
    if args.cells is not None:
        require_count("--cells", args.cells, 0)
    devices = hardware.set_up(args, args.precision, splits=True)
    device = default_device()
    _show(_machine(device, devices, args.precision))
    _show("\n| Check | Error | Allowed | |\n| --- | --- | --- | --- |")
    failed = 0
    for check in all_checks(devices):
        verdict = "ok" if check.passed else "FAILED"
        _show(f"| {check.name} | {check.error:.2g} | {check.allowed:.2g} | {verdict} |")
        failed += not check.passed
    usual = CPU_CELLS if kernels_for(device).kernels.on_host else GPU_CELLS
    cells = usual if args.cells is None else args.cells
    if cells:
        _show("\n| Run | Steps | First time, s | Again, s | ns per cell and step |")
        _show("| --- | --- | --- | --- | --- |")
        for row in _speeds(cells, devices):
            _show(row)
    _show(
        f"\n{failed} of the checks FAILED. Do not trust this set-up's results."
        if failed
        else "\nAll checks passed."
    )
    return int(failed > 0)


def _show(text: str) -> None:
    if jax.process_index() == 0:
        print(text, flush=True)


def _machine(device: jax.Device, devices: Devices, precision: str) -> str:
    choice = kernels_for(device)
    name = device.device_kind
    if choice.kernels.on_host:
        name = f"CPU ({platform.machine()}, {usable_cores()} cores)"
    parts = [name, precision]
    if devices:
        parts.append(f"split over {len(devices)} devices")
    return f"{hardware.versions()}\n{', '.join(parts)}\nKernels: {choice}"


def _speeds(n: int, devices: Devices) -> Iterator[str]:
    def growing(cycle: Number = CYCLE) -> Model:
        return Model(Cubic(MU), [CellCycle(cycle, 3.0, stagger=True)])

    many = Cells(lattices.ball(n, jitter=0.02))
    fewer = many[: max(n // 10, 1)]
    few = many[:100]

    def size(cycle: Number) -> tuple[Scalar, Solution]:
        run = simulate(growing(cycle), fewer, CYCLE, Chebyshev(), gradient="population")
        return jnp.sum(run.final.weight[:, None] * run.final.positions**2), run

    def with_gradient() -> Solution:
        return jax.block_until_ready(jax.grad(size, has_aux=True)(CYCLE))[1]

    yield _timed(
        f"{n:,} cells, a quarter of a cycle, default solver",
        lambda: simulate(growing(), many, CYCLE / 4, devices=devices),
    )
    yield _timed(
        f"{n:,} cells, one cycle, Chebyshev",
        lambda: simulate(growing(), many, CYCLE, Chebyshev(), devices=devices),
    )
    yield _timed(
        f"{MEMBERS} tissues of {len(few)} cells, one cycle, Chebyshev",
        lambda: ensemble(growing(), few, CYCLE, Chebyshev(), seeds=MEMBERS),
    )
    yield _timed(f"{len(fewer):,} cells, one cycle, with a population gradient", with_gradient)


def _timed(name: str, run: Callable[[], Solution]) -> str:
    """The first time includes compiling, or loading what an earlier command has compiled."""
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        solution = jax.block_until_ready(run())
        seconds.append(time.perf_counter() - start)
    steps = np.asarray(solution.stats.steps)
    cells = np.asarray(solution.steps.cells, float)
    # An ensemble's log is padded after each member's last step.
    work = cells[np.arange(cells.shape[-1]) < steps[..., None]].sum()
    first, again = seconds
    return f"| {name} | {steps.max():,} | {first:.1f} | {again:.2f} | {1e9 * again / work:,.1f} |"
