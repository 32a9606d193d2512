"""Runs PhysiCell's projects, and compares results and times with its own.

python -m experiments.physicell agreement PROJECT... --reference reference.csv
python -m experiments.physicell speed PROJECT... --binary PhysiCell/project

A project is a folder with config/PhysiCell_settings.xml. The reference has the columns project,
time, measure, mean and sd. The binary is that of PhysiCell's template project.
"""

import argparse
import csv
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import numpy as np

import jaxcbm as cbm

from .common import print_table, timed
from .peers import physicell_peer

SETTINGS = "config/PhysiCell_settings.xml"
ALLOWED = 0.1  # of PhysiCell's mean
GOAL = 0.05
DEVIATIONS = 3  # of PhysiCell's runs, which are allowed if they are more


def measures(cells: cbm.Cells) -> dict[str, float]:
    dead = np.asarray(cells.state.get("dead", np.zeros(len(cells), bool)))
    types = np.asarray(cells.type)[~dead]
    return {
        **{f"{name}_count": np.sum(types == k) for k, name in enumerate(cells.type_names)},
        "living_count": len(types),
        "dead_count": dead.sum(),
        "radius_of_gyration": np.sqrt(np.var(np.asarray(cells.positions), 0).sum()),
        **{f"field_mean_{name}": np.mean(field.values) for name, field in cells.fields.items()},
    }


class Comparison(NamedTuple):
    measure: str
    time: float
    mean: float  # PhysiCell's, over its seeds
    sd: float
    ours: float

    def is_within(self, share: float) -> bool:
        return abs(self.ours - self.mean) <= max(share * self.mean, DEVIATIONS * self.sd)


def compared(project: Path, reference: Path, seeds: int, until: float = np.inf) -> list[Comparison]:
    with open(reference, newline="", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["project"] == project.name]
    theirs = [(r["measure"], *(float(r[key]) for key in ("time", "mean", "sd"))) for r in rows]
    theirs = sorted(row for row in theirs if row[1] <= until)
    times = sorted({row[1] for row in theirs})
    scenario = cbm.read_scenario(project / SETTINGS)
    runs = (scenario.simulate(seed=seed, t_end=times[-1], save_at=times) for seed in range(seeds))
    ours = [dict(zip(times, map(measures, run.frames), strict=True)) for run in runs]
    return [Comparison(*row, np.mean([run[row[1]][row[0]] for run in ours])) for row in theirs]


def agreement(project: Path, reference: Path, seeds: int) -> list[object]:
    """Prints every comparison, and returns a row that sums them up."""
    comparisons = compared(project, reference, seeds)
    rows = []
    for own in comparisons:
        verdict = "" if own.is_within(GOAL) else "misses the goal"
        shown = [f"{value:.4g}" for value in own[1:]]
        relative = f"{own.ours / own.mean - 1:+.1%}" if own.mean else ""
        rows.append(
            [own.measure, *shown, relative, verdict if own.is_within(ALLOWED) else "too far"]
        )
    print_table([project.name, "Minutes", "PhysiCell", "SD", "jaxcbm", "Apart", ""], rows)
    met = [sum(own.is_within(share) for own in comparisons) for share in (ALLOWED, GOAL)]
    return [project.name, len(rows), *met]


def command_time(settings: Path, folder: Path) -> float:
    """Of the whole command, with whatever earlier calls have compiled in this folder."""
    command = [sys.executable, "-m", "jaxcbm", "run", settings, "--quiet", "--overwrite"]
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(folder / "cache")}
    start = time.perf_counter()
    subprocess.run(
        [*command, "--out", folder / "run"], env=environment, check=True, capture_output=True
    )
    return time.perf_counter() - start


def speed(project: Path, binary: Path) -> list[object]:
    settings = project / SETTINGS
    with tempfile.TemporaryDirectory() as folder:
        first, again = (command_time(settings, Path(folder)) for _ in range(2))
        scenario = cbm.read_scenario(settings)
        warm = [timed(lambda: scenario.simulate().final.positions)[0] for _ in range(2)][-1]
        theirs = physicell_peer.run(binary, settings, Path(folder))
    ours = [f"{seconds:.1f} s (1/{theirs / seconds:.1f})" for seconds in (first, again, warm)]
    return [project.name, f"{theirs:.0f} s", *ours]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("agreement", "speed"))
    parser.add_argument("projects", nargs="+", type=Path)
    parser.add_argument("--reference", type=Path)
    parser.add_argument("--binary", type=Path)
    parser.add_argument("--seeds", type=int, default=12)
    args = parser.parse_args()
    if (args.reference if args.what == "agreement" else args.binary) is None:
        parser.error("agreement needs --reference, and speed needs --binary")
    if args.what == "agreement":
        rows = [agreement(project, args.reference, args.seeds) for project in args.projects]
        print_table(["Project", "Comparisons", "Within 10% or 3 SD", "Within 5% or 3 SD"], rows)
    else:
        rows = [speed(project, args.binary) for project in args.projects]
        print_table(["Project", "PhysiCell", "First command", "Second command", "Warm"], rows)


if __name__ == "__main__":
    main()
