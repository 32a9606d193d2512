"""One run's population gradient beside secants that are averaged over seeds.

All slopes are of logarithms by logarithms, so that the parameters' units do not matter.
"""

import argparse
import functools
import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

from .common import RESULTS, in_new_process, peak_bytes, print_table, remembered, timed
from .populations import POPULATIONS, Population, ball, starving

STEP = 0.12  # of a secant, to each side
FLAT = 0.02  # below this norm of the slopes, an error as a share of them means nothing
STATISTICS = ("log count", "log radius")


def secants(case: Population, seeds: range) -> np.ndarray:
    """By seed, statistic and parameter."""

    def change(move: np.ndarray, seed: int) -> np.ndarray:
        return case.statistics(move, seed) - case.statistics(-move, seed)

    moves = STEP * np.eye(len(case.parameters))
    changes = [[change(move, seed) for move in moves] for seed in seeds]
    return np.transpose(changes, (0, 2, 1)) / (2 * STEP)


def known_secants(number: int) -> np.ndarray:
    case = list(POPULATIONS.values())[number]
    return remembered(f"secants-{number}", lambda: secants(case, range(100, 100 + case.seeds)))


def gradient(case: Population, seed: int) -> np.ndarray:
    statistics = functools.partial(case.statistics, seed=seed)
    return np.asarray(jax.jacrev(statistics)(np.zeros(len(case.parameters))))


def shares(errors: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    return np.linalg.norm(errors, axis=-1) / np.maximum(np.linalg.norm(slopes, axis=-1), 1e-12)


def accuracy(numbers: list[int], runs: int, out: Path) -> None:
    rows = []
    figure, axes = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
    for number in numbers:
        name, case = list(POPULATIONS.items())[number]
        sample = known_secants(number)
        slopes = sample.mean(0)
        stderr = sample.std(0, ddof=1) / np.sqrt(len(sample))
        gradients = np.array([gradient(case, seed) for seed in range(runs)])
        errors = shares(gradients - slopes, slopes)
        end = case.run(np.zeros(len(case.parameters)), 0).final
        row = [name, f"{len(case.cells):,} to {len(end):,}"]
        for k, ax in enumerate(axes):
            error = f"{np.median(errors[:, k]):.1%} ({errors[:, k].max():.1%})"
            if np.linalg.norm(slopes[k]) < FLAT:
                error = f"no slope; off by {np.abs(gradients - slopes)[:, k].max():.3f}"
            row.append(error)
            ax.errorbar(slopes[k], gradients[0, k], xerr=stderr[k], fmt="o", label=name)
        rows.append([*row, ", ".join(f"{share:.1%}" for share in shares(stderr, slopes))])
        print(name, list(case.parameters), "secants", slopes, "gradient", gradients[0], sep="\n")
    print_table(["Model", "Cells", *STATISTICS, "The secants' own error"], rows)
    for ax, title in zip(axes, STATISTICS, strict=True):
        ax.axline((0, 0), slope=1, color="gray", linestyle=":")
        ax.set(title=f"Slopes of the {title}", xlabel="mean secant", ylabel="one run's gradient")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(out / "population-gradients.png", dpi=100)


def large_spheroid(t_end: float) -> list[float]:
    """The cells at the end, the seconds of a run and of its gradient, and the peak in GB."""
    parameters = {"cycle": 24.0, "uptake": 2.0, "quiescent": 0.3, "necrotic": 0.22, "mu": 5.7}
    model = functools.partial(starving, medium=32.0, points=41)
    case = Population(model, parameters, ball(5000, 3), t_end)
    start = np.zeros(len(parameters))
    both, slopes = timed(lambda: jax.grad(lambda u: case.statistics(u)[1])(start))
    peak = peak_bytes() / 1e9
    forward, end = timed(lambda: case.run(start, 0).final)
    print(dict(zip(parameters, slopes.tolist(), strict=True)), file=sys.stderr)
    return [len(end), forward, both, peak]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", type=int, default=range(len(POPULATIONS)))
    parser.add_argument("--runs", type=int, default=5, help="whose gradients are each compared")
    parser.add_argument("--memory", action="store_true", help="grow past 100,000 cells instead")
    parser.add_argument("--out", type=Path, default=RESULTS)
    args = parser.parse_args()
    args.out.mkdir(exist_ok=True)
    if args.memory:
        header = ["Cells", "Run (s)", "Gradient, cold (s)", "Peak (GB)"]
        print_table(header, [in_new_process(large_spheroid, 124.0)])
    else:
        accuracy(args.models, args.runs, args.out)


if __name__ == "__main__":
    main()
