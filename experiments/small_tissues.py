"""A small tissue with default settings, beside an earlier commit. It needs a git checkout.

Each version runs in a process of its own, and they take turns.
"""

import argparse
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np

from .common import print_table

ROOT = Path(__file__).parents[1]
GROWING = (
    "cbm.Model(cbm.potentials.Cubic(), [cbm.CellCycle(24.0, 3.0, stagger=True)]), "
    "cbm.Cells(cbm.lattices.ball(50)), 48.0"
)
RELAXING = (
    "cbm.Model(cbm.potentials.Cubic(mu)), "
    "cbm.Cells(cbm.lattices.ball(100, spacing=0.9, jitter=0.03)), 2.0"
)
# The work, and how often each process repeats it once it is warm.
CASES = {
    "50 cells grow to 200": (f"cbm.simulate({GROWING}).final.positions", 9),
    "32 seeds of it": (f"cbm.ensemble({GROWING}, seeds=32).final.positions", 1),
    "A gradient on 100 cells": (
        f"jax.grad(lambda mu: (cbm.simulate({RELAXING}).final.positions ** 2).mean())(5.7)",
        5,
    ),
}
WORKER = """
import sys, time, jax
jax.config.update("jax_enable_x64", True)
import jaxcbm as cbm
for _ in sys.stdin:
    start = time.perf_counter()
    jax.block_until_ready({})
    print(time.perf_counter() - start, flush=True)
"""


def in_turns(trees: list[Path], work: str, repeats: int) -> np.ndarray:
    """The times, by call and version. The first call is cold."""
    env = {name: value for name, value in os.environ.items() if "COMPILATION_CACHE" not in name}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    command = [sys.executable, "-c", WORKER.format(work)]
    workers = [subprocess.Popen(command, cwd=tree, env=env, **pipes) for tree in trees]

    def seconds(worker: subprocess.Popen) -> float:
        print(file=worker.stdin, flush=True)
        return float(worker.stdout.readline())

    times = np.array([[seconds(worker) for worker in workers] for _ in range(1 + repeats)])
    for worker in workers:
        worker.communicate()
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--commit", default="3b346e7")
    parser.add_argument("--processes", type=int, default=3, help="of each version, for each case")
    args = parser.parse_args()
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        archive = Path(folder, "earlier.tar")
        subprocess.check_call(["git", "archive", "-o", archive, args.commit, "jaxcbm"], cwd=ROOT)
        with tarfile.open(archive) as files:
            files.extractall(folder, filter="data")
        for name, case in CASES.items():
            times = np.array([in_turns([ROOT, Path(folder)], *case) for _ in range(args.processes)])
            for label, part in (("cold", times[:, :1]), ("warm", times[:, 1:])):
                now, earlier = np.median(part, (0, 1)).tolist()
                rows.append([f"{name}, {label}", now, earlier, earlier / now])
    print_table(["", "Now (s)", f"{args.commit} (s)", "Ratio"], rows)


if __name__ == "__main__":
    main()
