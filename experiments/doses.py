"""Fits synthetic dose series with endpoints only: a Hill curve's interval, and a free curve.

Each well of the data is a run on a seed that no fit uses, counted once with 5% of noise.
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

import jaxcbm as cbm

from .common import RESULTS

COLONY = """
units = { length = "µm", time = "days" }
cells = { lattice = "ball", dimension = 2, n = 200, radius = 8.0 }
model.potential = { kind = "Cubic", mu = 20.0 }
solver = { kind = "Chebyshev", tol = 0.05 }
run.t_end = 2.0
[[model.events]]
kind = "CellCycle"
mean = 2.0
stagger = true
[[model.events]]
kind = "CellValue"
name = "drug"
base = 0.0
[[model.events]]
kind = "Response"
name = "killing"
signal = "drug"
raises = "death"
"""
HILL = {"killing.to": 0.8, "killing.half_max": 3.0}
DOSES = [0.0, 1.0, 2.0, 4.0, 8.0, 30.0]
KNOTS = [0.0, *np.geomspace(0.1, 100, 11).round(2).tolist()]
WELLS = 4
NOISE = 0.05
COLUMNS = "drug.base=dose"


def scenario_with(lines: str) -> cbm.Scenario:
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder) / "colony.toml").write_text(COLONY + lines, "utf-8")
        return cbm.read_scenario(path)


def synthetic(truth: cbm.Scenario, doses: list[float], trial: int) -> dict[str, np.ndarray]:
    dose = np.repeat(doses, WELLS)
    wells = (truth.with_values({"drug.base": level}) for level in dose)
    first = 10_000 + trial * len(dose)
    counts = [
        len(well.simulate(seed=first + k, capacity=768).final) for k, well in enumerate(wells)
    ]
    errors = 1 + NOISE * np.random.default_rng(trial).normal(size=len(dose))
    return {"dose": dose, "time": np.full(len(dose), 2.0), "count": counts * errors}


def coverage(trials: int) -> None:
    truth = scenario_with("to = 1.0\nhalf_max = 1.0").with_values(HILL)
    covered = 0
    for trial in range(trials):
        # Each trial has its own start, off by up to a factor of 2, and its own seeds.
        factors = 2 ** np.random.default_rng([trial, 1]).uniform(-1, 1, 2)
        start = dict(zip(HILL, factors * list(HILL.values()), strict=True))
        own = truth.with_values({"run.seed": 8 * trial})
        result = cbm.calibrate(own, synthetic(truth, DOSES, trial), start, columns=COLUMNS)
        low, high = result.intervals["killing.half_max"]
        covered += low < HILL["killing.half_max"] < high
        print(
            f"trial {trial}: {low:.2f} to {high:.2f}, secants for {list(result.by_secants)}",
            flush=True,
        )
    print(f"The interval holds the half-maximal dose in {covered} of {trials} trials")


def hidden(dose: np.ndarray) -> np.ndarray:
    """A death rate that falls again at high doses, which no Hill curve can follow."""
    return 0.9 * dose**2 / (dose**2 + 1) * (1 - 0.6 * dose**2 / (dose**2 + 20**2))


def free_curve(out: Path) -> None:
    fine = np.geomspace(0.01, 100, 60)
    levels = [0.0, *fine.tolist()]
    truth = scenario_with(f"knots = {levels}\nvalues = {hidden(np.array(levels)).tolist()}")
    flat = scenario_with(f"knots = {KNOTS}\nvalues = {[0.4] * len(KNOTS)}")
    result = cbm.calibrate(flat, synthetic(truth, KNOTS, 0), "killing.values", columns=COLUMNS)
    print(result)
    curve = result.responses["killing.values"]
    miss = np.abs(np.interp(fine, KNOTS, curve["value"]) - hidden(fine)).max() / hidden(fine).max()
    inside = (curve["low"] <= hidden(curve["signal"])) & (hidden(curve["signal"]) <= curve["high"])
    print(f"At most {miss:.1%} of its peak off. The band holds it at {inside.sum()} of 12 knots")
    figure = result.plot_responses()
    figure.axes[0].plot(fine, hidden(fine), "k--", label="hidden curve")
    figure.axes[0].legend(handles=figure.axes[0].lines[-1:], frameon=False)
    figure.savefig(out / "free-curve.png", dpi=90)
    result.plot().savefig(out / "endpoints.png", dpi=90)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=("coverage", "curve"))
    parser.add_argument("--trials", type=int, default=20)
    args = parser.parse_args()
    RESULTS.mkdir(exist_ok=True)
    if args.what == "coverage":
        coverage(args.trials)
    else:
        free_curve(RESULTS)


if __name__ == "__main__":
    main()
