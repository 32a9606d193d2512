"""Fits the oxygen scenario to one cell line at two constant levels, and predicts its switches.

DATA holds the daily means of Murphy et al.'s spheroids, with the columns line, group, time and the
three radii. The groups are named as the scenario's conditions.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import jaxcbm as cbm

from .common import RESULTS, print_table
from .melanoma import RADII

CONSTANT = ["21%", "2%"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, metavar="DATA")
    parser.add_argument("line")
    args = parser.parse_args()
    rows = pd.read_csv(args.data)
    rows = rows[rows["line"] == args.line]
    out = RESULTS / f"oxygen-{args.line}"
    result = cbm.calibrate("oxygen", rows, True, fit_on=CONSTANT, out=out, progress=True)
    print(result)
    data, model = (
        t.set_index(["group", "time"])[RADII] for t in (rows, pd.DataFrame(result.prediction))
    )
    misses = model - data
    is_fitted = misses.index.get_level_values("group").isin(CONSTANT)
    errors = [
        float(np.sqrt(np.mean(misses[part].to_numpy() ** 2))) for part in (is_fitted, ~is_fitted)
    ]
    print_table(["Line", "RMS where fitted (µm)", "In the switches"], [[args.line, *errors]])


if __name__ == "__main__":
    main()
