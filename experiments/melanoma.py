"""Fits the melanoma scenario to one seeding of Browning et al.'s spheroids, and predicts another.

DATA is their Data/ConfocalData.csv, from github.com/ap-browning/Spheroids, with only the rows of
the cell line 983b.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import jaxcbm as cbm

from . import greenspan
from .common import RESULTS, print_table, timed

RADII = ["outer_radius", "inhibited_radius", "necrotic_radius"]
COLUMNS = {"time": "Day", "group": "InitialCondition"} | dict(
    zip(RADII, ("R", "ϕ*R", "η*R"), strict=True)
)
FITTED = "5000"
# Round numbers, with which the spheroid grows far too large.
GENERIC = {
    "CellCycle.mean": 1.5,
    "nutrient.uptake": 100.0,
    "waste.release": 100.0,
    "necrosis.to": 1.0,
    "necrosis.shrink_time": 10.0,
}


def daily_means(path: Path) -> dict[str, pd.DataFrame]:
    rows = pd.read_csv(path)
    radii = pd.DataFrame(
        {"outer": rows["R"], "inhibited": rows["ϕ"] * rows["R"], "necrotic": rows["η"] * rows["R"]}
    )
    groups = radii.groupby(rows["InitialCondition"].astype(str))
    return {name: own.groupby(rows["Day"]).mean() for name, own in groups}


def compare(result: cbm.Calibration, data: Path, out: Path) -> None:
    means = daily_means(data)
    peer = greenspan.fitted(means[FITTED].index.to_numpy(float), means[FITTED].to_numpy())
    print(peer)
    figure = result.plot()
    rows = []
    for ax, (name, own) in zip(figure.axes, result.rms.items(), strict=True):
        days = means[name].index.to_numpy(float)
        radii = means[name].to_numpy()
        misses = peer.radii(days, radii[0, 0]) - radii
        theirs = [*np.sqrt((misses**2).mean(0)), np.sqrt((misses**2).mean())]
        rows += [[name, "jaxcbm", *own.values()], [name, "Greenspan", *map(float, theirs)]]
        role = "fitted" if name == FITTED else "predicted from day 3"
        ax.set_title(f"Seeded with {int(name):,} cells: {role}")
    print_table(["Seeding", "Model", "Outer", "Inhibited", "Necrotic", "All"], rows)
    figure.savefig(out / "melanoma.png", dpi=100)


def mean_radii(scenario: cbm.Scenario, seeds: int, **options: object) -> np.ndarray:
    runs = [scenario.simulate(seed=seed, **options) for seed in range(seeds)]
    print(f"{len(runs[0].final):,} agents at the end", flush=True)
    return np.mean([[cbm.measure.layers(frame) for frame in run.frames] for run in runs], 0)


def resolution(changes: dict[str, float], seeds: int) -> None:
    days = [5.0, 7.0, 10.0, 14.0, 18.0, 21.0]
    coarse = mean_radii(cbm.read_scenario("melanoma"), 8, save_at=days)
    seconds, fine = timed(
        lambda: mean_radii(cbm.read_scenario("melanoma", changes), seeds, save_at=days)
    )
    print(f"With {changes}, {seconds / seeds:.0f} s for each run; as shipped / changed:")
    rows = [
        [
            day,
            *(f"{a:.0f} / {b:.0f} ({b / max(a, 1) - 1:+.1%})" for a, b in zip(*pair, strict=True)),
        ]
        for day, *pair in zip(days, coarse, fine, strict=True)
    ]
    print_table(["Day", *RADII], rows)


def onset() -> None:
    """The inhibited region has just appeared on day 5, and then its radius needs many seeds."""
    rows = []
    for per_agent, seeds in ((8, 40), (4, 20), (1, 8)):
        scenario = cbm.read_scenario("melanoma", {"cells.per_agent": per_agent})
        ends = [scenario.simulate(seed=k, t_end=5.0, save_at=[5.0]).final for k in range(seeds)]
        radii = np.array([cbm.measure.layers(cells).inhibited for cells in ends])
        nutrient = np.mean([cbm.measure.profile(cells, "nutrient", 30.0) for cells in ends])
        error = radii.std(ddof=1) / np.sqrt(seeds)
        rows.append([per_agent, f"{radii.mean():.1f} ± {error:.1f}", f"{nutrient:.4f}"])
    print_table(["Cells per agent", "Inhibited radius on day 5", "Nutrient in the core"], rows)


def steady_size(out: Path) -> None:
    run = cbm.read_scenario("melanoma").simulate(t_end=60.0)
    table = pd.DataFrame(cbm.measure.table(run, [*RADII, "living_count", "dead_count"]))
    print(table.iloc[[7, 18, 27, 42, 57]].round().to_string(index=False))
    distances = np.arange(25, 350, 50)
    for frame in (7, 18, 57):
        for value in ("packing", "dead"):
            shares = np.round(cbm.measure.profile(run.frames[frame], value, distances), 2)
            print(f"day {run.ts[frame]:g}, {value} at {distances} µm: {shares}")
    figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4.5), layout="constrained")
    cbm.plot.cells(run.frames[18], cut="corner", ax=left, units=run.units)
    cbm.plot.layers(run, ax=right)
    figure.savefig(out / "melanoma-steady.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fit", type=Path, metavar="DATA", help="from a generic start")
    parser.add_argument("--single-cells", action="store_true", help="one agent for each cell")
    parser.add_argument("--refined", action="store_true", help="finer grids and steps")
    parser.add_argument("--steady", action="store_true", help="run on to day 60")
    parser.add_argument("--out", type=Path, default=RESULTS)
    args = parser.parse_args()
    args.out.mkdir(exist_ok=True)
    if args.fit:
        options = {"fit_on": FITTED, "columns": COLUMNS, "out": args.out / "melanoma"}
        seconds, result = timed(
            lambda: cbm.calibrate("melanoma", args.fit, GENERIC, progress=True, **options)
        )
        print(
            f"{result}\n{seconds / 60:.1f} minutes, less any runs that were already in the folder"
        )
        compare(result, args.fit, args.out)
    if args.single_cells:
        resolution({"cells.per_agent": 1}, 2)
        onset()
    if args.refined:
        resolution({"nutrient.points": 40, "waste.points": 40, "solver.tol": 0.005}, 4)
    if args.steady:
        steady_size(args.out)


if __name__ == "__main__":
    main()
