"""How long a user waits: for a first run, a repeated command, and a large table."""

import compileall
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

import jaxcbm as cbm

from .common import print_table, timed

FIRST = """
import jaxcbm as c
c.simulate(c.Model(c.potentials.Cubic(){}), c.Cells(c.lattices.ball(200)), 2.0{})
"""
# Exits as soon as the compiled loop has returned for the first time.
UNTIL_A_STEP = """
import os, sys
from jaxcbm._engine.host.progress import Progress
from jaxcbm._cli.main import main
Progress.on_pause = lambda *_: os._exit(0)
sys.argv[1:] = "run spheroid --save-every 0.01 --t-end 1 --until-cells 10000".split()
main()
"""


def main() -> None:
    compileall.compile_dir(Path(cbm.__file__).parent, quiet=1)  # as pip does when it installs
    with tempfile.TemporaryDirectory() as folder:
        env = {k: v for k, v in os.environ.items() if k != "JAX_COMPILATION_CACHE_DIR"} | {
            "XDG_CACHE_HOME": folder
        }

        def seconds(*arguments: str) -> float:
            options = {"cwd": folder, "env": env, "stdout": subprocess.DEVNULL}
            return timed(lambda: subprocess.check_call([sys.executable, *arguments], **options))[0]

        def first_time(*arguments: str) -> float:
            shutil.rmtree(Path(folder, "jaxcbm"), ignore_errors=True)  # the cache
            return seconds(*arguments)

        def median(*arguments: str, timer: Callable[..., float] = first_time) -> float:
            return float(np.median([timer(*arguments) for _ in range(5)]))

        rows = [
            ("`import jaxcbm`", median("-c", "import jaxcbm")),
            ("first run of 200 cells with `SRFE`", median("-c", FIRST.format("", ", c.SRFE()"))),
            ("the same with the default solver", median("-c", FIRST.format("", ""))),
            (
                "the same with a `CellCycle` too",
                median("-c", FIRST.format(", [c.CellCycle(1.5, 0.1)]", "")),
            ),
            ("`jaxcbm run spheroid`, first time", first_time("-m", "jaxcbm", "run", "spheroid")),
            ("the command again, up to its first step", median("-c", UNTIL_A_STEP, timer=seconds)),
        ]
        path = Path(folder, "cells.csv")
        np.savetxt(
            path, cbm.lattices.ball(10**6, jitter=0.1), "%.6f", ",", header="x,y,z", comments=""
        )
        rows.append(("`read_cells` of 1,000,000 rows", timed(lambda: cbm.read_cells(path))[0]))
    print_table(["", "seconds"], rows)


if __name__ == "__main__":
    main()
