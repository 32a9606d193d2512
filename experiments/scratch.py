"""The scratch scenario beside the Porous Fisher equation, on Jin et al.'s PC-3 assays.

DATA has the columns group (the number seeded), replicate, time, x and count.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcbm as cbm

from . import porous_fisher
from .common import RESULTS, print_table

FITTED = ["10000", "16000", "20000"]


def profiles(rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
    by_group = rows.groupby(rows["group"].astype(str))
    return {name: own.pivot_table("count", "time", "x") for name, own in by_group}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("--fit", action="store_true", help="fit again, in place of predicting")
    args = parser.parse_args()
    result = cbm.calibrate("scratch", args.data, args.fit, fit_on=FITTED, out=RESULTS / "scratch")
    print(result)
    data = profiles(pd.read_csv(args.data))
    ours = profiles(pd.DataFrame(result.prediction))
    times, x = data[FITTED[0]].index.to_numpy(float), data[FITTED[0]].columns
    values = porous_fisher.fitted([data[name].to_numpy() for name in FITTED], x[1] - x[0], times)
    theirs = {
        name: porous_fisher.solved(values, own.to_numpy()[0], x[1] - x[0], times)
        for name, own in data.items()
    }
    rows = []
    for names in (FITTED, [name for name in data if name not in FITTED]):
        for label, model in (("jaxcbm", ours), ("Porous Fisher", theirs)):
            squares = np.array([np.asarray(model[name]) - data[name] for name in names]) ** 2
            rows.append(
                [", ".join(names), label, *np.sqrt([squares.mean(), squares[:, 1:].mean()])]
            )
    print_table(["Seedings", "Model", "RMS at all times", "After the start"], rows)
    figure = result.plot()
    for ax, name in zip(figure.axes, result.rms, strict=True):
        ax.set_title(f"{int(name):,} cells seeded: {'fitted' if name in FITTED else 'predicted'}")
    figure.savefig(RESULTS / "scratch.png", dpi=90)


if __name__ == "__main__":
    main()
