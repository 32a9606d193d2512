"""Compiles the product for an A100, and fails if a program is past its limits. Needs no GPU.

python -m experiments.gpu_compile [CASE ...]
"""

import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from typing import NamedTuple

# Before JAX starts. The workers inherit these.
os.environ |= {"JAX_PLATFORMS": "cpu", "JAXCBM_KERNELS": "gpu", "TF_CPP_MIN_LOG_LEVEL": "3"}

import jax  # noqa: E402
import numpy as np  # noqa: E402

from jaxcbm._engine.compiling import COMMAND_BUFFERS  # noqa: E402
from jaxcbm._engine.devices import usable_cores  # noqa: E402
from jaxcbm._solvers.multirate.solver import GROUP  # noqa: E402

from .common import print_table  # noqa: E402
from .gpu import a100  # noqa: E402
from .gpu.cases import CASES  # noqa: E402
from .gpu.programs import Compiled, compile_for_gpu, left_to_the_host, on_the_gpu  # noqa: E402
from .gpu.runs import Counts  # noqa: E402

jax.config.update("jax_num_cpu_devices", 4)

PREDICATE_SECONDS = 15e-6  # assumed, for a copy to the host and the next launch
ESTIMATED = ("Multirate", "Chebyshev")


class Measured(NamedTuple):
    compiled: Compiled
    memory_estimate: float
    counts: Counts
    force_pass: Compiled | None


def measure(name: str) -> Measured:
    run = CASES[name].run
    program = run.program()
    compiled = compile_for_gpu(program.function, program.shapes, program.donated)
    force_pass = compile_for_gpu(*run.force_pass()) if name in ESTIMATED else None
    return Measured(compiled, program.memory_estimate, run.counts(), force_pass)


def with_command_buffers() -> int:
    program = CASES["Multirate"].run.program()
    return left_to_the_host(program.function, program.shapes, COMMAND_BUFFERS)


def faults(name: str, found: Measured) -> list[str]:
    case = CASES[name]
    compiled = found.compiled
    predicates = found.counts.most or found.counts.mean
    tests = {
        f"{compiled.kernels} kernels, over {case.kernels}": compiled.kernels > case.kernels,
        f"{predicates:g} predicates in a step, over {case.predicates}": predicates
        > case.predicates,
        "float atomics in a forward loop": case.run.forward and compiled.float_atomics,
        "products that may use TF32": compiled.rounded_products,
        "more memory than we estimate": compiled.memory > found.memory_estimate,
        "loops or branches that the count does not see": compiled.decisions > compiled.traced,
    }
    return [f"{name}: {fault}" for fault, holds in tests.items() if holds]


def require_sight() -> None:
    """The checks must find what they look for in a program that has it."""

    def careless(x: jax.Array, index: jax.Array) -> jax.Array:
        return jax.lax.while_loop(lambda y: y.sum() < 1, lambda y: y.at[index].add(y) @ y, x)

    shapes = on_the_gpu((np.zeros((64, 64), np.float32), np.zeros(64, np.int32)))
    found = compile_for_gpu(careless, shapes)
    assert found.float_atomics and found.rounded_products and found.decisions == 1, found
    assert left_to_the_host(careless, shapes, {}) == 1


def report(results: dict[str, Measured]) -> None:
    header = ["Program", "Kernels (limit)", "GB, by XLA", "GB, our estimate", "Float atomics"]
    rows = []
    for name, (compiled, estimate, counts, _) in results.items():
        case = CASES[name]
        more = " + stages" if counts.without_stages else ""
        most = "" if counts.most is None else f"{counts.most:g}{more}"
        memory = (compiled.memory / 1e9, estimate / 1e9)
        predicates = (f"{counts.mean:.1f}{more}", most, f"{case.predicates}{more}")
        kernels = f"{compiled.kernels} ({case.kernels})"
        rows.append((name, kernels, *memory, compiled.float_atomics, *predicates))
    print_table([*header, "Predicates per step", "At most", "Limit"], rows)


def estimate(results: dict[str, Measured]) -> None:
    """The cost analysis counts a turn of the loop with one batch of divisions, one rebuild, and one
    turn of each loop within. Further stages and sub-steps are added as passes over the forces."""
    rows = []
    for name in filter(results.__contains__, ESTIMATED):
        turn, _, counts, force = results[name]
        assert force is not None
        if counts.without_stages:
            passes = counts.stages.mean() - 2
        else:  # sub-steps come in groups, on a table with an eighth of the rows
            passes = (GROUP * np.ceil(counts.stages / GROUP).mean() - 1) / 8
        moved = turn.bytes_accessed + passes * force.bytes_accessed
        flops = turn.flops + passes * force.flops
        predicates = counts.mean + counts.without_stages * counts.stages.mean()
        working = max(moved / a100.BYTES_PER_SECOND, flops / a100.FLOAT64_PER_SECOND)
        waiting = predicates * PREDICATE_SECONDS
        rows.append((name, moved / 1e9, flops / 1e9, 1e3 * working, 1e3 * waiting))
    if rows:
        print("An estimate of a step of a million dividing cells on an A100. Nothing was timed.\n")
        print_table(["Solver", "GB moved", "GFLOP", "ms at peak rates", "ms of waiting"], rows)


def main() -> None:
    names = sys.argv[1:] or list(CASES)
    if not set(names) <= set(CASES):
        raise SystemExit(f"the cases are: {', '.join(CASES)}")
    require_sight()
    workers = min(usable_cores(), 4)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        left = pool.submit(with_command_buffers) if "Multirate" in names else None
        results = dict(zip(names, pool.map(measure, names), strict=True))
    report(results)
    estimate(results)
    found = [fault for name in names for fault in faults(name, results[name])]
    if left is not None:
        print(
            f"With command buffers, Multirate leaves {left.result()} loops or branches to the host."
        )
        found += ["Multirate: command buffers do not hold its loop"] * bool(left.result())
    if found:
        raise SystemExit("\n".join(found))


if __name__ == "__main__":
    main()
