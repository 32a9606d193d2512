"""What a forward-mode Jacobian of five values costs, in runs."""

import functools

import jax
import jax.numpy as jnp

import jaxcbm as cbm

from .common import best_times, print_table
from .melanoma import GENERIC

BALL = {"cells.n": 5000, "cells.spacing": 0.9}
GROWING = ["CellCycle.mean", "CellCycle.sd", "potential.mu", "potential.s", "potential.r_a"]


def final_size(
    scenario: cbm.Scenario, names: list[str], end: float, numbers: jax.Array
) -> jax.Array:
    own = scenario.with_values(dict(zip(names, numbers, strict=True)))
    options = {"gradient": "population", "max_amplification": None}
    run = cbm.simulate(
        own.model, own.make_cells(), end, own.solver, t_start=own.run.get("t_start", 0.0), **options
    )
    return cbm.losses.radius_of_gyration(run.final)


def main() -> None:
    cases = {
        "5,000 cells double": (cbm.read_scenario("spheroid", BALL), GROWING, 24.0),
        "The melanoma to day 9": (cbm.read_scenario("melanoma"), list(GENERIC), 9.0),
    }
    rows = []
    for label, (scenario, names, end) in cases.items():
        numbers = jnp.array([scenario.values[name] for name in names])
        size = functools.partial(final_size, scenario, names, end)
        run, jacobian = best_times(
            [functools.partial(f, numbers) for f in (size, jax.jacfwd(size))], 2
        )
        rows.append([label, run, jacobian, jacobian / run])
    print_table(["", "Run (s)", "Jacobian (s)", "In runs"], rows)


if __name__ == "__main__":
    main()
