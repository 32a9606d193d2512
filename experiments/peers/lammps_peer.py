"""LAMMPS with a tabulated force and noiseless Brownian dynamics, on all cores through OpenMP."""

import ctypes
import os
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from ..workloads import Workload

SETUP = """
units lj
atom_style atomic
atom_modify map array
boundary f f f
region box block {low} {high} {low} {high} {low} {high}
create_box 1 box
mass 1 1
pair_style table linear 2000
pair_coeff 1 1 {table} CUBIC 1.5
neighbor {skin} bin
neigh_modify every 1 delay 0 check yes
fix 1 all brownian 1.0 1 rng none gamma_t 1.0
timestep {dt}
"""


def run(case: Workload, dt: float, skin: float) -> tuple[float, np.ndarray]:
    """The time without start-up, and the final positions by id."""
    for library in Path(sys.prefix, "lib").glob("libmpi.so.12"):
        ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
    from lammps import lammps

    threads = str(len(os.sched_getaffinity(0)))
    engine = lammps(
        cmdargs=["-screen", "none", "-log", "none", "-sf", "omp", "-pk", "omp", threads]
    )
    r = np.linspace(1e-3, 1.5, 2000)
    rows = np.stack(
        [
            np.arange(1, 2001),
            r,
            5.7 * ((r - 1.5) ** 4 / 4 + (r - 1.5) ** 3 / 6),
            -5.7 * (r - 1.5) ** 2 * (r - 1),
        ],
        1,
    )
    with tempfile.TemporaryDirectory() as folder:
        table = Path(folder, "cubic.table")
        np.savetxt(
            table, rows, "%d %.17g %.17g %.17g", header="CUBIC\nN 2000 R 0.001 1.5\n", comments=""
        )
        box = {"low": case.positions.min() - 4, "high": case.positions.max() + 4}
        engine.commands_string(SETUP.format(table=table, skin=skin, dt=dt, **box))

    def add(points: np.ndarray) -> None:
        n, first = len(points), engine.get_natoms() + 1
        engine.create_atoms(n, list(range(first, first + n)), [1] * n, points.ravel().tolist())

    def atoms() -> tuple[np.ndarray, np.ndarray]:
        n = engine.get_natoms()
        rows = np.empty(n, int)
        rows[engine.numpy.extract_atom("id")[:n] - 1] = np.arange(n)
        return engine.numpy.extract_atom("x"), rows

    add(case.positions)
    start, now, steps = time.perf_counter(), 0, np.rint(case.times / dt).astype(int)
    for step in np.unique(steps):
        if step > now:
            engine.command(f"run {step - now} post no")
        x, rows = atoms()
        mothers, half = rows[case.mothers[steps == step]], 0.15 * case.directions[steps == step]
        x[mothers] -= half
        add(x[mothers] + 2 * half)
        now = step
    engine.command(f"run {round(case.t_end / dt) - now} post no")
    seconds = time.perf_counter() - start
    x, rows = atoms()
    final = x[rows]
    engine.close()
    return seconds, final
