"""Times this checkout and an earlier commit in turns, each in a process of its own.

python -m experiments.against_commit COMMIT [CASE ...]
"""

import argparse
import contextlib
import functools
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path

import jax
import numpy as np

import jaxcbm as cbm

from . import workloads
from .common import print_table, timed

ROOT = Path(__file__).parents[1]
SMALL = workloads.Growth(50, 48.0)


def relaxed_size(mu: float) -> float:
    cells = cbm.Cells(cbm.lattices.ball(100, spacing=0.9, jitter=0.03))
    return (
        cbm.simulate(cbm.Model(cbm.potentials.Cubic(mu)), cells, 2.0).final.positions ** 2
    ).mean()


CASES: dict[str, Callable[[], object]] = {
    **{
        f"{name}, μ = {mu:g}": functools.partial(case._replace(mu=mu).run, cbm.Chebyshev())
        for name, case in workloads.GROWTH.items()
        for mu in (5.7, 57.0)
    },
    "own law": workloads.own_law,
    "population gradient": lambda: jax.grad(workloads.grown_size, has_aux=True)(24.0, 10_000),
    "rare divisions": lambda: workloads.workload("rare", 27_000).run(),
    "50 to 200": SMALL.run,
    "32 seeds": lambda: cbm.ensemble(SMALL.model(), cbm.Cells(SMALL.positions()), 48.0, seeds=32),
    "small gradient": lambda: jax.grad(relaxed_size)(5.7),
}


def serve(name: str, package: str) -> None:
    """Runs the case once for each line that it reads."""
    assert Path(cbm.__file__).is_relative_to(package), cbm.__file__
    for _ in sys.stdin:
        print(timed(CASES[name])[0], flush=True)


@contextlib.contextmanager
def timer(name: str, package: Path) -> Iterator[Callable[[], float]]:
    """For the jaxcbm in this folder, with an empty cache, so that its first run is cold."""
    code = "import sys; from experiments.against_commit import serve; serve(*sys.argv[1:])"
    command = [sys.executable, "-c", code, name, str(package)]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with tempfile.TemporaryDirectory() as cache:
        settings = os.environ | {"XDG_CACHE_HOME": cache, "PYTHONPATH": str(ROOT)}
        settings.pop("JAX_COMPILATION_CACHE_DIR", None)
        if package != ROOT:  # an earlier commit may not know the switch's value
            settings.pop("JAXCBM_KERNELS", None)
        with subprocess.Popen(command, cwd=package, env=settings, **pipes) as process:

            def seconds() -> float:
                print(file=process.stdin, flush=True)
                return float(process.stdout.readline())

            yield seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commit")
    parser.add_argument("cases", nargs="*", help=f"by default all: {'; '.join(CASES)}")
    parser.add_argument("--repeats", type=int, default=3)
    args = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as earlier:
        archive = subprocess.check_output(["git", "archive", args.commit, "jaxcbm"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", earlier], input=archive, check=True)
        for name in args.cases or CASES:
            with timer(name, Path(earlier)) as old, timer(name, ROOT) as new:
                cold, *turns = [(old(), new()) for _ in range(1 + args.repeats)]
            before, now = np.median(turns, 0).tolist()
            rows.append([name, before, now, before / now, *cold])
    print_table(["", "Before (s)", "Now (s)", "Gain", "Cold before (s)", "Cold now (s)"], rows)


if __name__ == "__main__":
    main()
