"""Timing, and measuring in a process of its own."""

import json
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxcbm as cbm

jax.config.update("jax_enable_x64", True)

CUBIC = cbm.Model(cbm.potentials.Cubic())
RESULTS = Path("results")


def tuned_jit(function: Callable[..., Any], **options: Any) -> Any:
    """Peers written in JAX get the compiler options that our loops get."""
    from jaxcbm._core.devices.kernels import (
        WIDE_VECTORS,  # here, since earlier commits keep it elsewhere
    )

    return jax.jit(function, compiler_options=WIDE_VECTORS, **options)


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(function())
    return time.perf_counter() - start, result


def best_times(functions: Sequence[Callable[[], Any]], repeats: int = 3) -> list[float]:
    """Warm, and taken in turns, so that a slow spell of the machine hits all alike."""
    for function in functions:
        timed(function)
    rounds = [[timed(function)[0] for function in functions] for _ in range(repeats)]
    return [min(times) for times in zip(*rounds, strict=True)]


def remembered(name: str, compute: Callable[[], Any]) -> np.ndarray:
    """A reference result, which is computed only once."""
    path = RESULTS / f"{name}.json"
    if not path.exists():
        RESULTS.mkdir(exist_ok=True)
        path.write_text(json.dumps(np.asarray(compute()).tolist()))
    return np.array(json.loads(path.read_text()))


def peak_bytes() -> int:
    """Of the GPU if there is one, and else of this process."""
    stats = jax.local_devices()[0].memory_stats()
    if stats:
        return stats["peak_bytes_in_use"]
    status = Path("/proc/self/status")
    if status.exists():  # unlike getrusage, this does not start from the parent's peak
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def in_new_process(
    function: Callable[..., Any], *arguments: Any, timeout: float | None = None
) -> Any:
    """For honest compile times and peak memory. Arguments and result must fit JSON."""
    module = sys.modules[function.__module__].__spec__
    assert module is not None, "run experiments with python -m"
    call = f"print(json.dumps(m.{function.__name__}(*json.loads(sys.argv[1]))))"
    command = [sys.executable, "-c", f"import json, sys, {module.name} as m; {call}"]
    output = subprocess.check_output([*command, json.dumps(arguments)], text=True, timeout=timeout)
    return json.loads(output.splitlines()[-1])


def print_table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """As Markdown, for the docs."""
    cells = [[f"{v:.3g}" if isinstance(v, float) else str(v) for v in row] for row in rows]
    lines = [header, ["---"] * len(header), *cells]
    text = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    print(text, flush=True)
    return text
