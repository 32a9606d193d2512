"""Fits the cubic force to tracked nuclei of an embryo, and tests the fit on a step it has not seen.

The data are Hiroshi Koyama's (github.com/hfkoyama/cell_cell_interaction_force, CC0). Give the paths
of nuclei_t001.dat and nuclei_t002.dat, which each hold two consecutive frames.
"""

import argparse
from typing import Any

import jax.numpy as jnp
import numpy as np

import jaxcbm as cbm

from .common import print_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+")
    tracks = cbm.read_tracks(parser.parse_args().files, radius="auto")
    x, radius = tracks.positions, float(tracks.cells.radius[0])
    moves = np.diff(x, axis=0)
    # Pair forces cannot move the centre of gravity.
    relative = moves - moves.mean(1, keepdims=True)
    print(
        f"{tracks}, radius {radius:.1f}. Drift is {1 - np.sum(relative**2) / np.sum(moves**2):.0%} "
        "of the squared motion.\n"
    )

    def residuals(params: dict[str, Any], steps: list[int]) -> Any:
        model = cbm.Model(cbm.potentials.Cubic(**params))
        runs = [
            cbm.simulate(model, cbm.Cells(x[k], radius), 1.0, cbm.Multirate(1e-4)) for k in steps
        ]
        return jnp.stack(
            [run.final.positions - x[k] - relative[k] for run, k in zip(runs, steps, strict=True)]
        )

    def explained(params: dict[str, Any], steps: list[int]) -> str:
        return f"{1 - np.sum(residuals(params, steps) ** 2) / np.sum(relative[steps] ** 2):.1%}"

    every, rows = list(range(len(moves))), []
    for start in ({"mu": 0.05}, {"mu": 0.05, "s": 1.1}):
        for steps in [every, *([k] for k in every if len(every) > 1)]:
            bounds = {"s": (0.3, 1.5)} if "s" in start else None
            result = cbm.fit(
                lambda p, steps=steps: residuals(p, steps), start, positive=True, bounds=bounds
            )
            values = ", ".join(
                f"{n} = {result.params[n]:.3f} ± {result.stderr[n]:.3f}" for n in start
            )
            others = [k for k in every if k not in steps]
            unseen = explained(result.params, others) if others else ""
            rows.append(
                (
                    " and ".join(str(k + 1) for k in steps),
                    values,
                    result.status,
                    explained(result.params, steps),
                    unseen,
                )
            )
    print_table(
        ["steps fitted", "parameters", "status", "explained there", "in the other step"], rows
    )


if __name__ == "__main__":
    main()
