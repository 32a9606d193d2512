"""Figures 1 and 2: two daughters relax."""

import numpy as np

import jaxcbm as cbm

from .study import COLORS, PAIR, TOLS, Study, plot_steps, relative_error, slope

METHODS = (cbm.SRFE, cbm.SRFES, cbm.SRBE)
LIMIT = 1 / (5.7 * 0.25)


def step_sizes(study: Study) -> None:
    for ax, method in zip(study.panels(3, sharey=True), METHODS, strict=True):
        for tol in TOLS:
            plot_steps(ax, study.run(PAIR, 6.0, method(tol)), f"ε = {tol}")
        ax.axhline(LIMIT, color="gray", linestyle="--", label="1/g′(s)")
        ax.set_title(method.__name__)
    ax.legend()
    study.save(1)
    late = study.run(PAIR, 40.0, cbm.SRFE()).steps.dt[-11:-1].mean()
    study.claim(
        "Two cells: SRFE's late steps", f"oscillate round 1/g′(s) = {LIMIT:.3f}", f"mean {late:.3f}"
    )


def convergence(study: Study) -> None:
    times, tols = np.linspace(0, 3, study.size(301, 11)), np.geomspace(1e-4, 5e-2, study.size(9, 3))
    exact, (ax,), orders = (
        study.path(PAIR, times, cbm.Euler(study.size(5e-5, 1e-3))),
        study.panels(1),
        [],
    )
    for method in METHODS:
        errors = [relative_error(study.path(PAIR, times, method(tol)), exact) for tol in tols]
        ax.loglog(tols, errors, "o-", label=method.__name__, color=COLORS[method.__name__])
        orders.append(f"{slope(tols, errors):.2f}")
    ax.loglog(tols, 0.1 * np.sqrt(tols), "k:", label="√ε")
    ax.set(xlabel="ε", ylabel="relative error")
    ax.legend()
    study.save(2)
    study.claim("Two cells: order in ε of SRFE, SRFES, SRBE", "0.5, 0.5, 0.42", ", ".join(orders))
