"""The cost of a gradient: against the forward run, and beside JAX-MD at equal error."""

import argparse
import importlib.util
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jaxcbm as cbm

from .common import best_times, in_new_process, peak_bytes, print_table, timed, tuned_jit
from .peers import jax_md_peer


def ours(x: np.ndarray, t_end: float, solver: Any = None) -> Any:
    return lambda mu: cbm.simulate(cbm.Model(cbm.potentials.Cubic(mu)), cbm.Cells(x), t_end, solver)


def against_forward(n: int, t_end: float) -> tuple[int, float, float, float]:
    x = cbm.lattices.ball(n, spacing=0.9, jitter=0.03)

    def loss(mu: Any, t_end: float) -> Any:
        solution = ours(x, t_end)(mu)
        return jnp.mean(solution.final.positions**2), len(solution.steps)

    gradient = jax.value_and_grad(loss, has_aux=True)
    loss(5.7, 0.01), gradient(5.7, 0.01)
    # The forward run is timed on both sides of the gradient, as the machine's speed drifts.
    before, (_, steps) = timed(lambda: loss(5.7, t_end))
    both, after = timed(lambda: gradient(5.7, t_end))[0], timed(lambda: loss(5.7, t_end))[0]
    return steps, (before + after) / 2, both, peak_bytes() / 1e9


def against_jax_md(n: int) -> None:
    """A tissue in which 2% of the cells have just divided. JAX-MD gets the fewest steps that are as
    accurate as ours in the positions."""
    rng, x, t_end = np.random.default_rng(0), cbm.lattices.ball(n, jitter=0.02), 2.0
    mothers, half = rng.choice(n, n // 50, replace=False), rng.normal(size=(n // 50, 3))
    half *= 0.15 / np.linalg.norm(half, axis=1, keepdims=True)
    x[mothers] -= half
    x = np.vstack([x, x[mothers] + 2 * half])

    def with_gradient(final: Any) -> Any:
        return jax.value_and_grad(
            lambda mu: (jnp.mean(((y := final(mu)) - x) ** 2), y), has_aux=True
        )

    def of_solver(solver: Any) -> Any:
        return with_gradient(lambda mu: ours(x, t_end, solver)(mu).final.positions)

    (_, exact), slope = of_solver(cbm.Euler(0.002))(5.7)

    def errors(function: Any) -> tuple[float, float]:
        (_, y), gradient = function(5.7)
        return float(np.sqrt(3 * np.mean((y - exact) ** 2))), float(abs(gradient / slope - 1))

    allowed = errors(of_solver(None))
    # Euler's error does not depend on who computes it.
    steps = next(
        k
        for k in (25, 35, 50, 70, 100, 140, 200, 280, 400)
        if errors(of_solver(cbm.Euler(t_end / k)))[0] <= allowed[0]
    )
    contenders = {"jaxcbm, default solver": of_solver(None)}
    for skin in (0.3, 0.6):
        final = jax_md_peer.differentiable(x, steps, t_end, skin)
        contenders[f"JAX-MD, {steps} steps, skin {skin}"] = tuned_jit(with_gradient(final))
    times = best_times([lambda f=f: f(5.7) for f in contenders.values()], 2)
    rows = [
        (name, *errors(f), t, t / times[0])
        for (name, f), t in zip(contenders.items(), times, strict=True)
    ]
    print_table(
        [
            f"{len(x):,} cells",
            "RMS error",
            "relative error of the gradient",
            "time (s)",
            "time / ours",
        ],
        rows,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=100_000)
    parser.add_argument("--t-end", type=float, default=80.0, help="80 takes about 1,000 steps")
    args = parser.parse_args()
    steps, forward, both, memory = in_new_process(against_forward, args.cells, args.t_end)
    header = ["cells", "steps", "forward (s)", "value and gradient (s)", "ratio", "peak (GB)"]
    print_table(header, [(f"{args.cells:,}", steps, forward, both, both / forward, memory)])
    if importlib.util.find_spec("jax_md"):
        against_jax_md(10_000)


if __name__ == "__main__":
    main()
