"""SRFE on the paper's 2,198-cell case, beside CBMOS."""

import subprocess
import sys

import numpy as np

import jaxcbm as cbm

from .common import CUBIC, best_times, print_table, timed
from .peers import cbmos_peer
from .workloads import divided_cube


def run() -> cbm.Solution:
    return cbm.simulate(CUBIC, cbm.Cells(divided_cube(13)), 4.0, cbm.SRFE())


def main() -> None:
    theirs, x, steps = cbmos_peer.run(divided_cube(13), 4.0)
    (warm,) = best_times([run], 10)
    command = [sys.executable, "-c", "from experiments.against_cbmos import run; run()"]
    cold = timed(lambda: subprocess.check_call(command))[0]
    rows = [
        ("CBMOS 0.3.0", steps, theirs, 1.0),
        ("jaxcbm, warm", len(run().steps), warm, round(theirs / warm)),
    ]
    rows.append(
        ("jaxcbm, new process with imports and compilation", len(run().steps), cold, theirs / cold)
    )
    print_table(["", "steps", "time (s)", "speed-up"], rows)
    print(f"The final positions differ by {np.abs(run().final.positions - x).max():.1e}.")


if __name__ == "__main__":
    main()
