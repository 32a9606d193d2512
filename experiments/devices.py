"""Memory per device and bytes sent per step, read from the compiled loop on CPU devices."""

import math
import re

import jax
import numpy as np

import jaxcbm as cbm
from jaxcbm._core.arrays import replace
from jaxcbm._engine.host import driver
from jaxcbm._engine.prepare import setup
from jaxcbm._engine.prepare.capacity import first_capacity

from .common import CUBIC, print_table


def measure(n: int, count: int) -> tuple[int, int, int, int]:
    """After one real step, so that the buffers are known to be large enough."""
    options = setup.Options(1e-3, cbm.SRFES(), devices=jax.devices()[:count])
    problem, tissue, times = setup.prepare(
        CUBIC, cbm.Cells(cbm.lattices.ball(n, jitter=0.1)), options
    )
    problem = replace(problem, capacity=first_capacity(problem, tissue, None, True))
    run = driver.Run.start(problem, tissue, times, driver.Observer())
    run.finish()
    assert run.status == cbm.Status.SUCCESS
    loop = jax.jit(driver._advance, donate_argnums=2)
    lowered = loop.lower(run.problem, (times[0], np.int32(1)), (run.state, None))
    compiled = lowered.compile()
    memory = compiled.memory_analysis()
    # Transfers inside a step, and inside a rebuild, are told apart by their named scopes.
    sent = {"step": 0, "rebuild": 0}
    for line in compiled.as_text().splitlines():
        found = re.search(r"= ([a-z]+)(\d*)\[([\d,]*)\]\S* collective-permute\(", line)
        if found:
            size = math.prod(map(int, filter(None, found[3].split(",")))) * int(found[2] or 8) // 8
            sent["rebuild" if "/rebuild/" in line else "step"] += size
    total = memory.argument_size_in_bytes + memory.temp_size_in_bytes
    return total, run.problem.capacity.halo, sent["step"], sent["rebuild"]


def main() -> None:
    jax.config.update("jax_num_cpu_devices", 8)
    cases = [(400_000, 1), (400_000, 2), (400_000, 4), (400_000, 8), (50_000, 4), (1_600_000, 4)]
    results = {case: measure(*case) for case in cases}
    rows = [
        (f"{n:,}", count, round(m / 1e6), f"{h:,}", s / 1e6, r / 1e6)
        for (n, count), (m, h, s, r) in results.items()
    ]
    print_table(
        [
            "cells",
            "devices",
            "MB per device",
            "halo slots",
            "MB sent per device and step",
            "per rebuild",
        ],
        rows,
    )
    sizes = sorted(n for n, count in cases if count == 4)
    power = np.polyfit(np.log(sizes), np.log([results[n, 4][2] for n in sizes]), 1)[0]
    print(f"Bytes per step grow as N^{power:.2f}.")


if __name__ == "__main__":
    main()
