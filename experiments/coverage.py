"""How often a calibration's 95% intervals hold the truth, on data from the melanoma scenario.

Each spheroid of the data is a run on a seed that no fit uses, measured with noise on eight days.
The agents are coarse, so that a trial takes about a minute. That makes the runs noisier.
"""

import argparse
import functools
from pathlib import Path

import numpy as np

import jaxcbm as cbm

from .common import print_table, timed
from .melanoma import RADII

PARAMETERS = ["CellCycle.mean", "nutrient.uptake", "waste.release"]
COARSE = {"cells.per_agent": 64, "nutrient.points": 14, "waste.points": 14, "tol": 0.08}
DAYS = [3.0, 4.0, 5.0, 7.0, 9.0, 11.0, 12.0, 14.0]
REPLICATES = 4
NOISE = 8.0  # µm, on each radius


def synthetic(scenario: cbm.Scenario, trial: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(trial)
    seeds = 1000 + REPLICATES * trial + np.arange(REPLICATES)
    runs = [scenario.simulate(save_at=DAYS, seed=int(seed), capacity=2048) for seed in seeds]
    radii = np.array([cbm.measure.layers(frame) for run in runs for frame in run.frames])
    radii = np.where(radii > 0, np.abs(radii + NOISE * random.normal(size=radii.shape)), 0)
    rows = {"time": np.tile(DAYS, REPLICATES), "replicate": np.repeat(seeds, len(DAYS))}
    return rows | dict(zip(RADII, radii.T, strict=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--out", type=Path, help="keeps the runs, so that a repeat continues")
    args = parser.parse_args()
    scenario = cbm.read_scenario("melanoma", COARSE)
    truth = np.array([scenario.values[name] for name in PARAMETERS])
    found = []
    for trial in range(args.trials):
        # Each trial has its own start, off by up to half, and its own seeds.
        start = truth * 1.5 ** np.random.default_rng([trial, 1]).uniform(-1, 1, len(truth))
        own = scenario.with_values(
            {"run.seed": 8 * trial} | dict(zip(PARAMETERS, start, strict=True))
        )
        data = synthetic(scenario, trial)
        out = args.out and args.out / f"trial-{trial}"
        seconds, result = timed(functools.partial(cbm.calibrate, own, data, PARAMETERS, out=out))
        found.append([(result.params[name], *result.intervals[name]) for name in PARAMETERS])
        shown = np.round(found[-1] / truth[:, None], 2).tolist()
        print(
            f"trial {trial}, {result.runs} runs, {seconds:.0f} s, over the truth: {shown}",
            flush=True,
        )
    with np.errstate(divide="ignore"):  # an unbounded interval starts at 0
        value, low, high = np.log(np.transpose(found) / truth[:, None])
    covered = (low < 0) & (high > 0)
    rows = [
        [name, f"{inside.sum()} of {args.trials}", f"{miss:.1%}", f"{width:.1%}"]
        for name, inside, miss, width in zip(
            PARAMETERS,
            covered,
            np.sqrt((value**2).mean(1)),
            np.median(high - low, 1) / 2,
            strict=True,
        )
    ]
    print_table(["Parameter", "Covered", "RMS error", "Median half width"], rows)
    print(f"Unbounded: {np.isinf(high).sum(1).tolist()}")
    print(f"All three at once: {covered.all(0).sum()} of {args.trials}")


if __name__ == "__main__":
    main()
