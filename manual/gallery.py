"""Runs the built-in scenarios, and draws the gallery's pictures.

python -m manual.gallery [SCENARIO ...]
"""

import sys
from pathlib import Path

import jax
import matplotlib.pyplot as plt

import jaxcbm as cbm

FIGURES = Path(__file__).parents[1] / "docs/figures"
ANIMATED = {"spheroid": {}, "sorting": {"color": "type"}}
STILL = {
    "melanoma": {"color": "activity", "cut": "half"},
    "fucci": {"color": "phase"},
    "delta-notch": {"color": "delta"},
    "crypt": {"color": "activity", "substance": None},
    "immune": {"substance": "chemokine"},
    "therapy": {"color": "type", "cut": "half", "substance": None},
}
HOLLOW = {"cyst": "curvature", "invagination": "type"}  # drawn from outside and inside, by these


def draw(name: str) -> None:
    scenario = cbm.read_scenario(name)
    run = scenario.simulate()
    if name in ANIMATED:
        with plt.rc_context({"savefig.dpi": 70}):
            cbm.plot.animate(run, FIGURES / f"gallery-{name}.gif", fps=4, **ANIMATED[name])
        return
    if name in HOLLOW:
        figure, (outside, inside) = plt.subplots(1, 2, figsize=(12, 5), layout="compressed")
        cbm.plot.cells(run, HOLLOW[name], cut=None, view=(35, 45), ax=outside)
        cbm.plot.cells(run, HOLLOW[name], cut="half", view=(10, 10), ax=inside)
        figure.savefig(FIGURES / f"gallery-{name}.png", dpi=80, bbox_inches="tight")
        return
    periods = scenario.model.periodic
    shown = run.final.wrapped(periods) if periods else run
    figure = cbm.plot.cells(shown, units=run.units, **STILL[name]).figure
    figure.savefig(FIGURES / f"gallery-{name}.png", dpi=80, bbox_inches="tight")


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)  # as the commands do
    cbm.keep_compiled()
    for name in sys.argv[1:] or [*ANIMATED, *STILL, *HOLLOW]:
        draw(name)
