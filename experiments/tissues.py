"""Measures stored runs of the tumour and sorting scenarios."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.spatial import KDTree

import jaxcbm as cbm

from .common import RESULTS, print_table


def unlike_boundary(cells: cbm.Cells) -> float:
    x, types = np.asarray(cells.positions), np.asarray(cells.type)
    a, b = KDTree(x).query_pairs(1.0, output_type="ndarray").T
    return float(np.sqrt(1 - np.sum((x[a] - x[b]) ** 2, 1))[types[a] != types[b]].sum())


def layers(cells: cbm.Cells) -> cbm.Cells:
    layer = np.where(cells["dead"], 2, np.asarray(cells["activity"]) == 0)
    return cbm.Cells(
        cells.positions, cells.radius, layer, type_names=["dividing", "quiescent", "necrotic"]
    )


def tumor(path: str, out: Path) -> None:
    run = cbm.load(path)
    radius = np.array(
        [np.sqrt(5 / 3) * cbm.losses.radius_of_gyration(frame) for frame in run.frames]
    )
    figure, (left, right) = plt.subplots(
        1, 2, figsize=(11, 5), layout="constrained", width_ratios=(3, 2)
    )
    cbm.plot.cells(layers(run.final), ax=left, units=run.units)
    right.plot(run.ts, radius, "o", label="simulated")
    early = np.polyfit(run.ts[:4], np.log(radius[:4]), 1)
    right.plot(
        run.ts, np.exp(np.polyval(early, run.ts)), ":", label="exponential through the first frames"
    )
    right.set(xlabel="time (h)", ylabel="radius (diameters)", ylim=(0, 1.2 * radius[-1]))
    right.legend()
    figure.savefig(out / "tumor.png", dpi=100)
    speeds = np.diff(radius) / np.diff(run.ts)
    print_table(
        ["t", "radius", "its growth per hour"],
        list(zip(run.ts[1:].tolist(), radius[1:].tolist(), speeds.tolist(), strict=True)),
    )
    print(
        f"{len(run.final):,} cells; dividing, quiescent and necrotic: "
        f"{np.bincount(layers(run.final).type)}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tumor", metavar="DIR")
    parser.add_argument(
        "--sorting", metavar="DIR", nargs="+", default=[], help="a run, and its control"
    )
    parser.add_argument("--out", type=Path, default=RESULTS)
    args = parser.parse_args()
    args.out.mkdir(exist_ok=True)
    if args.tumor:
        tumor(args.tumor, args.out)
    for path in args.sorting:
        lengths = [unlike_boundary(frame) for frame in cbm.load(path).frames]
        print(
            f"{path}: the unlike boundary is {lengths[2]:.1f} at labelling and {lengths[-1]:.1f} "
            "at the end"
        )


if __name__ == "__main__":
    main()
