"""Work against error for every solver, on 8,000 cells with a division every 0.5."""

import argparse
import functools
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import jaxcbm as cbm

from .common import RESULTS, best_times, print_table
from .workloads import workload

TOLS, STEPS = (0.02, 0.005, 0.001, 0.0002, 0.00004), (0.04, 0.02, 0.01, 0.005)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=RESULTS)
    out = parser.parse_args().out
    out.mkdir(exist_ok=True)
    case = workload("many", 8000)
    case = case._replace(
        times=np.arange(10) / 2,
        mothers=case.mothers[:10],
        directions=case.directions[:10],
        t_end=5.0,
    )
    exact, rows = case.run(cbm.Heun(0.002)).final.positions, []
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained", sharex=True)
    for kind in (cbm.Multirate, cbm.SRFE, cbm.SRFES, cbm.MRFE, cbm.SRBE, cbm.Euler, cbm.Heun):
        points = []
        for setting in STEPS if kind in (cbm.Euler, cbm.Heun) else TOLS:
            solution = case.run(kind(setting))
            error = float(np.linalg.norm(solution.final.positions - exact, axis=1).max())
            work = solution.stats.force_evaluations + solution.stats.jacobian_evaluations
            points.append(
                (error, work, best_times([functools.partial(case.run, kind(setting))], 1)[0])
            )
            if setting == (0.01 if kind in (cbm.Euler, cbm.Heun) else 0.005):
                rows.append(
                    (
                        f"`{kind.__name__}({setting})`",
                        len(solution.steps),
                        error,
                        round(work),
                        points[-1][2],
                    )
                )
        errors, *costs = np.transpose(points)
        for ax, cost in zip(axes, costs, strict=True):
            ax.loglog(errors, cost, "o-", label=kind.__name__)
    for ax, label in zip(axes, ("force and Jacobian evaluations", "warm time (s)"), strict=True):
        ax.set(xlabel="largest error (diameters)", ylabel=label)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper")
    figure.savefig(out / "solvers.png", dpi=100)
    print_table(["solver", "steps", "largest error", "evaluations", "time (s)"], rows)


if __name__ == "__main__":
    main()
