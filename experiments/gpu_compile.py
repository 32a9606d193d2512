"""Compiles the product for an A100, and fails if a program is past its limits. Needs no GPU.

python -m experiments.gpu_compile [CASE ...]
"""

import multiprocessing
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

# Before JAX starts. The workers inherit these.
os.environ |= {"JAX_PLATFORMS": "cpu", "TF_CPP_MIN_LOG_LEVEL": "3"}

import jax  # noqa: E402
import numpy as np  # noqa: E402

from jaxcbm._engine.devices import usable_cores  # noqa: E402

from .common import print_table  # noqa: E402
from .gpu import a100, generated  # noqa: E402
from .gpu.cases import CASES  # noqa: E402
from .gpu.programs import Compiled, compile_for_gpu, on_the_gpu  # noqa: E402
from .gpu.runs import Counts  # noqa: E402
from .peers import cuda_peer  # noqa: E402

jax.config.update("jax_num_cpu_devices", 4)


class Measured(NamedTuple):
    compiled: Compiled
    memory_estimate: float
    counts: Counts


def measure(name: str) -> Measured:
    case = CASES[name]
    os.environ["JAXCBM_KERNELS"] = f"{case.origin},gpu"
    with jax.enable_x64(case.x64), generated.for_an_a100():
        program = case.run.program()
        compiled = compile_for_gpu(program.function, program.shapes, program.donated)
        return Measured(compiled, program.memory_estimate, case.run.counts())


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
        f"more memory than {case.memory:g} bytes": compiled.memory > case.memory,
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


def report(results: dict[str, Measured]) -> None:
    header = ["Program", "Kernels (limit)", "GB, by XLA", "GB, our estimate", "Float atomics"]
    rows = []
    for name, (compiled, estimate, counts) in results.items():
        case = CASES[name]
        more = " + stages" if counts.without_stages else ""
        most = "" if counts.most is None else f"{counts.most:g}{more}"
        memory = (compiled.memory / 1e9, estimate / 1e9)
        predicates = (f"{counts.mean:.1f}{more}", most, f"{case.predicates}{more}")
        kernels = f"{compiled.kernels} ({case.kernels})"
        rows.append((name, kernels, *memory, compiled.float_atomics, *predicates))
    print_table([*header, "Predicates per step", "At most", "Limit"], rows)


def main() -> None:
    names = sys.argv[1:] or list(CASES)
    if not set(names) <= set(CASES):
        raise SystemExit(f"the cases are: {', '.join(CASES)}")
    require_sight()
    with tempfile.TemporaryDirectory() as folder:
        cuda_peer.build(Path(folder), a100.ARCHITECTURE)
    workers = min(usable_cores(), 4)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        results = dict(zip(names, pool.map(measure, names), strict=True))
    report(results)
    found = [fault for name in names for fault in faults(name, results[name])]
    if found:
        raise SystemExit("\n".join(found))


if __name__ == "__main__":
    main()
