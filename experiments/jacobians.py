"""What a forward-mode Jacobian costs, in runs: the melanoma's count on day 9, by five values."""

import functools

import jax
import jax.numpy as jnp

import jaxcbm as cbm

from .common import best_times, print_table
from .melanoma import GENERIC

SCENARIO = cbm.read_scenario("melanoma")


def final_count(numbers: jax.Array) -> jax.Array:
    scenario = SCENARIO.with_values(dict(zip(GENERIC, numbers, strict=True)))
    options = {"gradient": "population", "max_amplification": None, "capacity": 5120}
    return scenario.simulate(t_end=9.0, save_at=[], **options).final.count


def main() -> None:
    numbers = jnp.array([SCENARIO.values[name] for name in GENERIC])
    functions = [functools.partial(f, numbers) for f in (final_count, jax.jacfwd(final_count))]
    run, jacobian = best_times(functions, 1)
    row = [len(GENERIC), run, jacobian, jacobian / run]
    print_table(["Parameters", "Run (s)", "Jacobian (s)", "In runs"], [row])


if __name__ == "__main__":
    main()
