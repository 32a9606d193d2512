"""The cost of a step and of a neighbour build, beside jax.grad of the summed energy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.spatial import KDTree

import jaxcbm as cbm
from jaxcbm._core.arrays import replace
from jaxcbm._engine.host import driver
from jaxcbm._engine.loop.neighbors import rebuild_table
from jaxcbm._engine.prepare import setup
from jaxcbm._engine.prepare.capacity import first_capacity

from .common import CUBIC, best_times, in_new_process, peak_bytes, print_table, timed, tuned_jit
from .workloads import divided_cube

TOL = 1e-5  # small, so that the table outlasts the run and only steps are timed


def cells_of(n: int) -> cbm.Cells:
    return cbm.Cells(cbm.lattices.ball(n, jitter=0.02))


def plain_srfe_step(x: np.ndarray) -> Any:
    """What one would first write: jax.grad of V over an (N, K) table that is ready."""
    distance, table = KDTree(x).query(x, 40, distance_upper_bound=1.65)
    width = np.isfinite(distance).sum(1).max()
    used, table = (
        np.isfinite(distance[:, 1:width]),
        np.minimum(table[:, 1:width], len(x) - 1).astype(np.int32),
    )

    @tuned_jit
    def step(x: jax.Array, table: jax.Array, used: jax.Array) -> jax.Array:
        def energy(x: jax.Array) -> jax.Array:
            r = jnp.sqrt(jnp.where(used, jnp.sum((x[table] - x[:, None]) ** 2, 2), 4))
            u = jnp.minimum(r - 1.5, 0)
            return jnp.sum(5.7 * (u**4 / 4 + u**3 / 6)) / 2

        gradient, product = jax.linearize(jax.grad(energy), x)
        return x - jnp.sqrt(2 * TOL / jnp.abs(product(gradient)).max()) * gradient

    arguments = jax.device_put((x, table, used))
    return lambda: step(*arguments)


def neighbor_build(cells: cbm.Cells) -> Any:
    problem, tissue, times = setup.prepare(CUBIC, cells, setup.Options(1.0, cbm.SRFE()))
    problem = replace(problem, capacity=first_capacity(problem, tissue, None, True))
    state = [driver.Run.start(problem, tissue, times, driver.Observer()).state]
    build = tuned_jit(rebuild_table, donate_argnums=1)

    def again() -> Any:
        state[0] = build(problem, state[0])
        return state[0]

    return again


def scaling(n: int) -> tuple[float, float]:
    """Seconds per cell and step, and bytes per cell beyond what the compiled code takes."""
    cbm.simulate(CUBIC, cells_of(20_000), 1e-3, cbm.SRFE(TOL))
    before, cells = peak_bytes(), cells_of(n)
    cbm.simulate(CUBIC, cells, 1e-3, cbm.SRFE(TOL))
    seconds, solution = min(
        (timed(lambda: cbm.simulate(CUBIC, cells, 0.05, cbm.SRFE(TOL))) for _ in range(2)),
        key=lambda run: run[0],
    )
    return seconds / len(solution.steps) / n, (peak_bytes() - before) / n


def main() -> None:
    n = 100_000
    cells, divided = cells_of(n), cbm.Cells(divided_cube(46))
    runs = [lambda: cbm.simulate(CUBIC, cells, 0.1, cbm.SRFE(TOL))]
    runs += [
        lambda s=solver: cbm.simulate(CUBIC, divided, 1.0, s)
        for solver in (cbm.SRFES(), cbm.MRFE())
    ]
    steps = [len(run().steps) for run in runs]
    *whole, plain, build = best_times(
        [*runs, plain_srfe_step(np.asarray(cells.positions)), neighbor_build(cells)]
    )
    srfe, srfes, mrfe = np.array(whole) / steps
    rows = [
        ("SRFE step through `simulate`", srfe, "1"),
        ("`jax.grad` of the summed V, ready table", plain, f"{plain / srfe:.2f} SRFE steps"),
        ("neighbour build", build, f"{build / srfe:.2f} SRFE steps"),
        ("SRFES step, one division, to t = 1", srfes, "1"),
        ("MRFE step, m = 14, same case", mrfe, f"{mrfe / srfes:.2f} SRFES steps"),
    ]
    print_table(
        ["100,000 cells", "ns per cell", "ratio"], [(a, round(t / n * 1e9), c) for a, t, c in rows]
    )
    sizes = [(f"{n:,}", *in_new_process(scaling, n)) for n in (100_000, 1_000_000)]
    print_table(
        ["cells", "ns per cell and SRFE step", "bytes per cell"],
        [(n, round(t * 1e9), round(b)) for n, t, b in sizes],
    )


if __name__ == "__main__":
    main()
