"""Optimises the therapy's schedule by gradients, and counts the runs that CMA-ES needs for as much.

CMA-ES, from the `peers` extra, works on the logarithms of the doses and of their lengths, so each
of its candidates has the right total. All candidates of a generation share a new seed.
"""

import argparse
import time

import cma
import numpy as np
from tqdm import tqdm

import jaxcbm as cbm
from jaxcbm._measures.columns import Column
from jaxcbm._studies.runs import Job, Runs

from .common import RESULTS, print_table, timed

SCENARIO = cbm.read_scenario("therapy")
DAYS = TOTAL = 12.0
FRESH = range(50_000, 50_016)
LOOKS = 6  # generations between two looks at the mean of CMA-ES, which do not count as its runs


def schedule(logs: np.ndarray) -> dict[str, list[float]]:
    doses, lengths = np.exp(np.reshape(logs, (2, -1)))
    lengths *= DAYS / lengths.sum()
    doses *= TOTAL / (doses @ lengths)
    times = np.cumsum(lengths) - lengths
    return {"drug.boundary.times": times.tolist(), "drug.boundary.values": doses.tolist()}


def survivors(runs: Runs, jobs: list[Job]) -> np.ndarray:
    return np.array([rows[-1, 1] for rows in runs(jobs)])


def on_fresh_seeds(runs: Runs, values: dict) -> tuple[float, float]:
    counts = survivors(runs, [Job(values, seed) for seed in FRESH])
    return counts.mean(), counts.std(ddof=1) / np.sqrt(len(counts))


def evolved(runs: Runs, goal: float, most: int, sigma: float) -> None:
    strategy = cma.CMAEvolutionStrategy(np.zeros(24), sigma, {"seed": 1, "verbose": -9})
    seconds = 0.0
    while strategy.countevals < most:
        started = time.perf_counter()
        for _ in range(LOOKS):
            candidates = strategy.ask()
            jobs = [Job(schedule(logs), strategy.countiter) for logs in candidates]
            strategy.tell(candidates, survivors(runs, jobs).tolist())
        seconds += time.perf_counter() - started
        mean, error = on_fresh_seeds(runs, schedule(strategy.mean))
        print(
            f"CMA-ES, {strategy.countevals} runs in {seconds:.0f} s: {mean:.0f} ± {error:.0f}",
            flush=True,
        )
        if mean <= goal:
            return
    print("CMA-ES did not do as well")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--most", type=int, default=1000, help="runs of CMA-ES")
    parser.add_argument("--sigma", type=float, default=0.5, help="its first step")
    args = parser.parse_args()
    options = {"total": "drug.boundary", "out": RESULTS / "therapy", "overwrite": True}
    seconds, best = timed(
        lambda: cbm.optimize(SCENARIO, "living_count", "drug.boundary", **options)
    )
    print(f"{best}\nIn {seconds:.0f} s, with compilation\n", flush=True)
    runs = Runs(SCENARIO, [Column("living_count", "count")], tqdm(disable=True))
    runs.size_buffers_for([Job({}, 0)])
    schedules = {name: {"condition": name} for name in ("flat", "front-loaded")}
    found = {
        name: on_fresh_seeds(runs, v) for name, v in (schedules | {"ours": best.params}).items()
    }
    rows = [[name, f"{mean:.0f} ± {error:.0f}"] for name, (mean, error) in found.items()]
    print_table(["Schedule", "Living cells on day 12"], rows)
    evolved(runs, found["ours"][0], args.most, args.sigma)


if __name__ == "__main__":
    main()
