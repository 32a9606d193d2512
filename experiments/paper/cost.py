"""Figures 9 and 10 and the table of wall times. Ours are warm."""

import numpy as np

import jaxcbm as cbm

from ..common import best_times, print_table
from ..workloads import divided_cube
from .study import METHODS, Study

PAPER_SECONDS = {
    0.1: (83.58, 216.34, 106.77, 551.63, 86.69),
    0.5: (139.07, 442.93, 332.43, 966.55, 422.95),
    1.0: (167.11, 704.39, 601.08, 1273.63, 892.16),
    5.0: (534.82, 1340.91, 2826.74, 2016.27, 4498.78),
}
NAMES = [method.__name__ for method in METHODS] + ["Euler"]


def one_division(study: Study) -> None:
    x, ends = divided_cube(study.size(13, 4)), study.size((0.25, 0.5, 1, 2, 3, 4), (0.5, 1))
    fixed = cbm.Euler(study.run(x, 0.1, cbm.SRFE()).steps.dt[0])
    forces, jacobians, wall = study.panels(3)
    counts, times = [], []
    for name, solver in zip(NAMES, [method() for method in METHODS] + [fixed], strict=True):
        steps = study.run(x, ends[-1], solver).steps
        forces.plot(steps.t, np.cumsum(steps.force_evaluations), label=name)
        jacobians.plot(steps.t, np.cumsum(steps.jacobian_evaluations))
        seconds = best_times(
            [lambda t=t, s=solver: study.run(x, t, s) for t in ends], study.size(5, 1)
        )
        wall.plot(ends, seconds, "o-")
        counts.append(str(len(steps))), times.append(seconds[-1])
    for ax, label in (
        (forces, "force evaluations"),
        (jacobians, "Jacobian evaluations"),
        (wall, "wall time (s)"),
    ):
        ax.set(xlabel="t", ylabel=label)
    forces.legend()
    study.save(9)
    study.claim(
        "2,198 cells to t = 4: steps of SRFE, SRFES, MRFE, SRBE, fixed",
        "38, 66, 62, 21, 561",
        ", ".join(counts),
    )
    study.claim("The fixed step that matches ε = 0.005", "0.0071", f"{fixed.dt:.4f}")
    study.claim("The fastest method there", "SRFE", NAMES[int(np.argmin(times))])
    study.claim(
        "Time per step, SRBE over SRFE",
        "about 10",
        f"{times[3] / int(counts[3]) / (times[0] / int(counts[0])):.1f}",
    )


def linear_growth(study: Study) -> None:
    x, rows = cbm.lattices.close_packed(study.size(13, 3)), {}
    solvers = [method() for method in METHODS] + [cbm.Euler(0.0078)]
    for gap in study.size((0.1, 0.2, 0.5, 1.0, 2.0, 3.0, 5.0), (0.1,)):
        model = cbm.Model(cbm.potentials.Cubic(), [cbm.Division(gap * np.arange(1, 11))])
        runs = [lambda s=s, m=model, t=10 * gap: study.run(x, t, s, m) for s in solvers]
        rows[gap] = np.array(best_times(runs, study.size(2, 1)))
    (ax,) = study.panels(1)
    for k, name in enumerate(NAMES[:-1]):
        ax.loglog(list(rows), [row[k] / row[-1] for row in rows.values()], "o-", label=name)
    ax.axhline(1, color="gray", linestyle="--")
    ax.set(xlabel="time between divisions", ylabel="wall time over the fixed step's")
    ax.legend()
    study.save(10)

    gaps = [gap for gap in PAPER_SECONDS if gap in rows]
    table = [
        [
            gap,
            *(
                f"{ours:.3f} ({paper:.0f})"
                for ours, paper in zip(rows[gap], PAPER_SECONDS[gap], strict=True)
            ),
        ]
        for gap in gaps
    ]
    (study.out / "paper-table.md").write_text(
        print_table(["time between divisions", *NAMES], table), "utf-8"
    )
    for k, gap, paper in (
        (0, 1.0, "nearly 70%"),
        (0, 5.0, "almost 90%"),
        (1, 1.0, "20%"),
        (1, 5.0, "70%"),
    ):
        if gap in rows:
            study.claim(
                f"{NAMES[k]}'s saving over the fixed step, divisions {gap:g} apart",
                paper,
                f"{1 - rows[gap][k] / rows[gap][-1]:.0%}",
            )
    for k, paper in enumerate(("all tested", "above 0.5", "above 0.5", "3 and more")):
        wins = [gap for gap, row in rows.items() if row[k] < row[-1]]
        study.claim(
            f"Time between divisions at which {NAMES[k]} beats the fixed step",
            paper,
            f"{min(wins):g} and more" if wins else "none",
        )
