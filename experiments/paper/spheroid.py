"""Figures 3 to 8: one division inside a spheroid."""

import numpy as np

import jaxcbm as cbm

from ..common import CUBIC
from ..workloads import divided_cube
from .study import COLORS, METHODS, TOLS, Study, plot_steps, relative_error, slope

SPHEROID = divided_cube(6)


def step_sizes(study: Study) -> None:
    for ax, method in zip(study.panels(4, 2, sharey=True), METHODS, strict=True):
        runs = [study.run(SPHEROID, 6.0, method(tol)) for tol in TOLS]
        for tol, run in zip(TOLS, runs, strict=True):
            plot_steps(ax, run, f"ε = {tol}")
        ax.set_title(method.__name__)
        if method is cbm.SRFE:
            decades = (np.log10(np.median(run.steps.dt[-11:-1]) / run.steps.dt[0]) for run in runs)
            study.claim(
                "SRFE: decades from first to steady step, ε = 0.01, 0.005, 0.0025",
                "about 1, 1, 1.5",
                ", ".join(f"{d:.1f}" for d in decades),
            )
    ax.legend()
    study.save(3)


def ratio_between_levels(study: Study) -> None:
    ratios, times = study.size((2, 4, 8, 14, 20), (14,)), np.linspace(0, 1, study.size(101, 6))
    exact = study.path(SPHEROID, times, cbm.Euler(study.size(5e-4, 5e-3)))
    steps, fine, error = study.panels(3)
    largest, two_level = [], []
    for k, m in enumerate(ratios):
        record = study.run(SPHEROID, 1.0, cbm.MRFE(m=m)).steps
        starts, dt, equations = (
            (record.t - record.dt)[:-1],
            record.dt[:-1],
            record.fine_equations[:-1],
        )
        steps.semilogy(starts, dt, f"C{k}--")
        steps.semilogy(starts[equations > 0], dt[equations > 0] / m, f"C{k}.-")
        fine.plot(starts, equations, ".-", label=f"m = {m}")
        errors = np.abs(study.path(SPHEROID, times, cbm.MRFE(m=m)) - exact).max((1, 2))
        error.plot(times, errors)
        largest.append(f"{errors.max():.4f}")
        two_level.append(str((equations > 0).sum()))
    for ax, label in (
        (steps, "Δτ₁ (dashed) and Δτ₀"),
        (fine, "equations on the fine level"),
        (error, "error"),
    ):
        ax.set(xlabel="t", ylabel=label)
    fine.legend()
    study.save(4)
    study.claim(f"MRFE: steps with two levels, m = {ratios}", "only a few", ", ".join(two_level))
    study.claim(f"MRFE: largest error, m = {ratios}", "falls for m ≥ 4", ", ".join(largest))

    # Each m compiles anew, so the curves come from the step-size rule, and the dots from runs.
    cells, m, (ax,) = cbm.Cells(SPHEROID), np.arange(1, 41), study.panels(1)
    acceleration = float(np.abs(cbm.jacobian_product(CUBIC, cells, cbm.force(CUBIC, cells))).max())
    stable = -2 / float(cbm.gershgorin(CUBIC, cells)[0])
    for k, tol in enumerate(TOLS):
        ax.plot(
            m, np.minimum(np.sqrt(2 * tol * m / acceleration), stable), f"C{k}", label=f"ε = {tol}"
        )
        ax.plot(
            ratios,
            [study.run(SPHEROID, 0.1, cbm.MRFE(tol, r)).steps.dt[0] for r in ratios],
            f"C{k}o",
        )
    ax.set(xlabel="m", ylabel="first Δτ₁")
    ax.legend()
    study.save(5)
    study.claim(
        "MRFE: least m whose first step is the stability limit, ε = 0.005",
        "14",
        str(int(np.ceil(stable**2 * acceleration / 0.01))),
    )


def dependence_on_size(study: Study) -> None:
    sides, directions = (
        study.size((2, 3, 4, 5, 6, 8, 10), (2, 4)),
        np.random.default_rng(0).normal(size=(study.size(5, 1), 3)),
    )
    counts, (first, steady, fine), last = [side**3 + 1 for side in sides], study.panels(3), {}
    for method in METHODS:
        runs = [
            [study.run(divided_cube(side, way), 10.0, method()).steps for way in directions]
            for side in sides
        ]
        style = {"marker": "o", "label": method.__name__, "color": COLORS[method.__name__]}
        firsts = [np.mean([run.dt[0] for run in row]) for row in runs]
        last[method] = [
            np.mean([np.median(run.dt[:-1][run.t[:-1] > 0.3 * run.t[-2]]) for run in row])
            for row in runs
        ]
        first.semilogx(counts, firsts, **style)
        steady.loglog(counts, last[method], **style)
        if method is cbm.SRFE:
            study.claim(
                "First step, from 9 to 1,001 cells",
                "independent of N",
                f"{min(firsts):.4f} to {max(firsts):.4f}",
            )
        if method is cbm.MRFE:
            equations = [np.mean([run.fine_equations[0] for run in row]) for row in runs]
            fine.semilogx(counts, equations, **style)
            study.claim(
                "MRFE: equations first on the fine level",
                "independent of N; the daughters have 6",
                f"{min(equations):.1f} to {max(equations):.1f}",
            )
    for ax, label in (
        (first, "first Δt"),
        (steady, "steady Δt"),
        (fine, "equations first on the fine level"),
    ):
        ax.set(xlabel="N", ylabel=label)
    first.set_ylim(bottom=0), fine.set_ylim(bottom=0), first.legend()
    study.save(6)
    ratios = (f"{last[cbm.SRBE][-1] / last[method][-1]:.0f}" for method in METHODS[:3])
    study.claim("SRBE's steady step over SRFE's, SRFES's, MRFE's", "about 10", ", ".join(ratios))


def convergence(study: Study) -> None:
    times, tols = np.linspace(0, 3, study.size(301, 31)), np.geomspace(1e-4, 5e-2, study.size(7, 2))
    exact = study.path(SPHEROID, times, cbm.Euler(study.size(5e-4, 5e-3)))
    paths = {
        method: [study.path(SPHEROID, times, method(tol)) for tol in tols] for method in METHODS
    }
    for ax, method in zip(study.panels(4, 2, sharey=True), METHODS, strict=True):
        for tol, path in zip(tols, paths[method], strict=True):
            ax.semilogy(times[1:], np.abs(path - exact).max((1, 2))[1:], label=f"ε = {tol:.2g}")
        ax.set(title=method.__name__, xlabel="t", ylabel="error")
    ax.figure.legend(*ax.get_legend_handles_labels(), loc="outside right upper")
    study.save(7)

    *axes, handover = study.panels(3)
    for ax, (low, high), paper in zip(
        axes,
        ((0, 0.3), (2, 3)),
        ("0.5 for the explicit three", "0.5 below ε = 0.001, near 0, near 0, 0.5"),
        strict=True,
    ):
        inside, orders = (times >= low) & (times <= high), []
        for method in METHODS:
            errors = [relative_error(path[inside], exact[inside]) for path in paths[method]]
            ax.loglog(tols, errors, "o-", label=method.__name__)
            orders.append(f"{slope(tols, errors):.2f}")
        ax.loglog(tols, errors[0] / 3 * np.sqrt(tols / tols[0]), "k:", label="√ε")
        ax.set(title=f"t in [{low}, {high}]", xlabel="ε", ylabel="relative error")
        study.claim(
            f"Spheroid, t in [{low}, {high}]: order in ε of the four methods",
            paper,
            ", ".join(orders),
        )
    for method in (cbm.SRFES, cbm.MRFE):
        records = [study.run(SPHEROID, 3.0, method(tol)).steps for tol in tols]
        ends = [record.t[record.bound == cbm.Bound.ACCURACY].max(initial=0) for record in records]
        handover.semilogx(tols, ends, "o-", color=COLORS[method.__name__])
    handover.set(xlabel="ε", ylabel="end of the accuracy-bound interval")
    axes[0].legend()
    study.save(8)
