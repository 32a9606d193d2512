"""LAMMPS with tabulated forces and Brownian dynamics, on several cores through OpenMP."""

import ctypes
import os
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxcbm as cbm

from ..workloads import CYCLE, SEPARATION, SORTING_POTENTIAL, Growth, Workload

CORES = len(os.sched_getaffinity(0))
POINTS = 2000  # of a force table
SETUP = """
units lj
dimension {dimension}
atom_style atomic
atom_modify map array
boundary f f {z_boundary}
region box block {low} {high} {low} {high} {z_range}
create_box 2 box
mass * 1
pair_style table linear {points}
pair_coeff * * {like} FORCE
pair_coeff 1 2 {unlike} FORCE
neighbor {skin} bin
neigh_modify every 1 delay 0 check yes
fix 1 all brownian {temperature} {seed} rng {noise} gamma_t 1.0
timestep {dt}
"""


class Setting(NamedTuple):
    dt: float
    skin: float
    threads: int = CORES
    batch: int = 1  # steps between two rounds of divisions, each of which restarts LAMMPS's run


class Lammps:
    """Cells of two types, between which the attraction is multiplied by `adhesion`."""

    def __init__(
        self,
        potential: cbm.Potential,
        positions: np.ndarray,
        room: float,
        setting: Setting,
        noise: float = 0.0,
        adhesion: float = 1.0,
        seed: int = 0,
    ) -> None:
        for library in Path(sys.prefix, "lib").glob("libmpi.so.12"):
            ctypes.CDLL(str(library), ctypes.RTLD_GLOBAL)
        from lammps import lammps

        threads = ["-sf", "omp", "-pk", "omp", str(setting.threads)] * (setting.threads > 1)
        self.engine = lammps(cmdargs=["-screen", "none", "-log", "none", *threads])
        self.dimension = positions.shape[1]
        low = positions.min() - room
        high = positions.max() + room
        flat = self.dimension == 2
        with tempfile.TemporaryDirectory() as folder:
            commands = SETUP.format(
                dimension=self.dimension,
                z_boundary="p" if flat else "f",
                z_range="-0.5 0.5" if flat else f"{low} {high}",
                low=low,
                high=high,
                points=POINTS,
                like=_force_table(Path(folder, "like"), potential, 1.0),
                unlike=_force_table(Path(folder, "unlike"), potential, adhesion),
                temperature=noise or 1.0,
                noise="gaussian" if noise else "none",
                seed=seed + 1,
                skin=setting.skin,
                dt=setting.dt,
            )
            self.engine.commands_string(commands)
        self.add(positions)

    def add(self, points: np.ndarray) -> None:
        n = len(points)
        first = self.engine.get_natoms() + 1
        points = np.pad(points, [(0, 0), (0, 3 - self.dimension)])
        self.engine.create_atoms(n, list(range(first, first + n)), [1] * n, points.ravel().tolist())

    def run(self, steps: int) -> None:
        if steps > 0:
            self.engine.command(f"run {steps} post no")

    def rows(self) -> np.ndarray:
        """Where each cell lies in LAMMPS's arrays, by id."""
        n = self.engine.get_natoms()
        rows = np.empty(n, int)
        rows[self.engine.numpy.extract_atom("id")[:n] - 1] = np.arange(n)
        return rows

    def divide(self, mothers: np.ndarray, directions: np.ndarray) -> None:
        x = self.engine.numpy.extract_atom("x")
        rows = self.rows()[mothers]
        x[rows] -= SEPARATION / 2 * directions
        self.add(x[rows] + SEPARATION * directions)

    def finish(self) -> np.ndarray:
        """The positions by id."""
        final = self.engine.numpy.extract_atom("x")[self.rows(), : self.dimension]
        self.engine.close()
        return final


def _force_table(path: Path, potential: cbm.Potential, adhesion: float) -> Path:
    r = np.linspace(1e-3, float(potential.cutoff), POINTS)
    pull = np.asarray(potential.force(r))
    pull = np.where(pull > 0, adhesion * pull, pull)
    energy = np.cumsum(pull) * (r[1] - r[0])
    rows = np.stack([np.arange(1, POINTS + 1), r, energy, -pull], 1)
    header = f"FORCE\nN {POINTS} R {r[0]} {r[-1]}\n"
    np.savetxt(path, rows, "%d %.17g %.17g %.17g", header=header, comments="")
    return path


def run(case: Workload, dt: float, skin: float) -> tuple[float, np.ndarray]:
    """Divisions by a timetable: the time without start-up, and the final positions by id."""
    cells = Lammps(cbm.potentials.Cubic(), case.positions, 4, Setting(dt, skin))
    start = time.perf_counter()
    now = 0
    steps = np.rint(case.times / dt).astype(int)
    for step in np.unique(steps):
        cells.run(step - now)
        cells.divide(case.mothers[steps == step], case.directions[steps == step])
        now = step
    cells.run(round(case.t_end / dt) - now)
    return time.perf_counter() - start, cells.finish()


def grow(case: Growth, setting: Setting, seed: int = 0) -> tuple[float, np.ndarray]:
    """Division on each cell's clock, at the nearest round of divisions. Returns as `run` does."""
    rng = np.random.default_rng(seed)
    x = case.positions()
    # A larger box would cost it time, since it clears all its bins at each search.
    final = case.until_cells or len(x) * 2 ** (case.t_end / CYCLE[0])
    room = 0.6 * (final ** (1 / 3) - len(x) ** (1 / 3)) + 4
    cells = Lammps(cbm.potentials.Cubic(case.mu), x, room, setting)
    due = rng.uniform(size=len(x)) * rng.normal(*CYCLE, len(x))
    start = time.perf_counter()
    last_step = round(case.t_end / setting.dt)
    step = 0
    while step < last_step and len(due) < (case.until_cells or np.inf):
        # The run goes on without a restart through the rounds in which no cell divides.
        rounds = max(round((due.min() / setting.dt - step) / setting.batch), 1)
        steps = min(rounds * setting.batch, last_step - step)
        cells.run(steps)
        step += steps
        mothers = np.flatnonzero(due <= min((step + setting.batch / 2) * setting.dt, case.t_end))
        directions = rng.normal(size=(len(mothers), 3))
        cells.divide(mothers, directions / np.linalg.norm(directions, axis=1, keepdims=True))
        due = np.append(due, due[mothers] + rng.normal(*CYCLE, len(mothers)))
        due[mothers] += rng.normal(*CYCLE, len(mothers))
    return time.perf_counter() - start, cells.finish()


def sort(setting: Setting, seed: int = 0) -> tuple[float, np.ndarray, np.ndarray]:
    """The sorting scenario: the time without start-up, and the final positions and types."""
    x = cbm.lattices.honeycomb(20, 20)
    cells = Lammps(SORTING_POTENTIAL, x, 15, setting, noise=0.05, adhesion=0.1, seed=seed)
    types = np.random.default_rng(seed).permutation(len(x)) % 2
    start = time.perf_counter()
    cells.run(round(10 / setting.dt))
    cells.engine.numpy.extract_atom("type")[cells.rows()] = types + 1
    cells.run(round(100 / setting.dt))
    return time.perf_counter() - start, cells.finish(), types
