"""How often the posterior's 90% intervals hold the truth, on synthetic data.

Each specimen of the data is a run on a seed that no fit uses, counted with 5% of noise.
"""

import argparse

import numpy as np

import jaxcbm as cbm

from . import doses
from .common import print_table

# The count shows little but the difference of the two rates, so the posterior is a bent ridge.
TURNOVER = {
    "model.events": [
        {"kind": "CellCycle", "mean": 1.0, "distribution": "exponential"},
        {"kind": "Death", "rate": 0.5},
    ],
    "run.save_every": 0.25,
    'priors."CellCycle.mean"': {"kind": "loguniform", "low": 1.0, "high": 4.0},
    'priors."Death.rate"': {"kind": "loguniform", "low": 0.1, "high": 1.0},
}
DISHES = 4


def ridge(trial: int) -> tuple[dict[str, float], cbm.Calibration]:
    """The truth is drawn from the priors. Four dishes are followed through time."""
    rng = np.random.default_rng(trial)
    truth = {"CellCycle.mean": 4 ** rng.uniform(), "Death.rate": 0.1 ** rng.uniform()}
    scenario = doses.scenario_with("to = 1.0\nhalf_max = 1.0").with_values(TURNOVER)
    seeds = 10_000 + DISHES * trial + np.arange(DISHES)
    table = cbm.sweep(scenario.with_values(truth), {}, seeds, measures="count")
    counts = table["count"] * (1 + doses.NOISE * rng.normal(size=len(table["count"])))
    data = {"time": table["time"], "replicate": table["seed"], "count": counts}
    start = {"CellCycle.mean": (2.0, 1.0, 4.0), "Death.rate": (0.3, 0.1, 1.0)}
    own = scenario.with_values({"run.seed": 20_000 + 3000 * trial})
    return truth, cbm.calibrate(own, data, start, secants=True, posterior=400)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=20)
    args = parser.parse_args()
    held = []
    for trial in range(args.trials):
        truth, fit = ridge(trial)
        ends = {name: np.quantile(fit.posterior[name], [0.05, 0.95]) for name in truth}
        held.append([ends[name][0] < value < ends[name][1] for name, value in truth.items()])
        shown = (
            f"{truth[name]:.2f} in {low:.2f} to {high:.2f}" for name, (low, high) in ends.items()
        )
        doubted = ", not to be trusted" * ("Do not trust" in str(fit))
        print(f"{', '.join(shown)}; {fit.effective_draws:.0f} effective draws{doubted}", flush=True)
    counts = np.sum(held, 0).tolist()
    print_table(["Parameter", f"Held, of {args.trials}"], list(zip(truth, counts, strict=True)))


if __name__ == "__main__":
    main()
