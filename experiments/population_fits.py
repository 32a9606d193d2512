"""Fits to a synthetic spheroid: three parameters by three methods, and a neural network."""

import argparse
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax
from scipy.optimize import minimize

import jaxcbm as cbm

from .common import RESULTS, best_times, print_table, timed
from .populations import ball, starving

TRUTH = {"cycle": 24.0, "uptake": 60.0, "necrotic": 0.09}
STARTS = ((2, 2, 2), (2, 0.5, 0.5), (0.5, 2, 0.5))  # the last lies in a local minimum
DAYS = 24.0 * np.arange(1, 8)
UPTAKES = (0.3, 1.0, 3.0, 10.0)  # of the colonies that the network learns from
DATA_SEED = 1000  # which no fit uses
Parameters = dict[str, float]
Layers = list[tuple[jax.Array, jax.Array]]


def spheroid(parameters: Parameters, seed: int = 0) -> cbm.Solution:
    model = starving(**parameters, quiescent=0.2, mu=5.7, medium=14.0)
    options = {"seed": seed, "gradient": "population"}
    return cbm.simulate(model, ball(100, 3), DAYS[-1], cbm.Chebyshev(), DAYS, **options)


def measured(parameters: Parameters, seed: int = 0) -> jax.Array:
    """On each day: the logarithms of the radius and of the count, and the necrotic share."""
    return jnp.stack([summary(cells) for cells in spheroid(parameters, seed).frames])


def summary(cells: cbm.Cells) -> jax.Array:
    necrotic = cells.weight @ cells["dead"] / cells.count
    return jnp.stack(
        [jnp.log(cbm.losses.radius_of_gyration(cells)), jnp.log(cells.count), necrotic]
    )


def by_nelder_mead(residuals: Callable[[Parameters], jax.Array], start: Parameters) -> Parameters:
    """On the logarithms, until the simplex is 2% wide."""

    def parameters(u: np.ndarray) -> Parameters:
        return dict(zip(start, np.exp(u).tolist(), strict=True))

    def loss(u: np.ndarray) -> float:
        try:
            return float(jnp.mean(residuals(parameters(u)) ** 2))
        except ValueError:  # the thresholds are in the wrong order
            return np.inf

    first = np.log(list(start.values()))
    simplex = np.vstack([first, first + 0.4 * np.eye(len(first))])
    options = {"initial_simplex": simplex, "xatol": 0.02, "fatol": np.inf}
    return parameters(minimize(loss, first, method="Nelder-Mead", options=options).x)


def three_parameters() -> None:
    data = measured(TRUTH, DATA_SEED)
    (one_run,) = best_times([lambda: spheroid(TRUTH).final.positions])

    def residuals(parameters: Parameters) -> jax.Array:
        return measured(parameters) - data

    def by_fit(start: Parameters, secants: bool) -> Parameters:
        result = cbm.fit(residuals, start, positive=True, secants=secants)
        print(result)
        return result.params

    methods = {
        # The first fit from each start also compiles the runs that the others then use.
        "Population gradient, with compiling": lambda start: by_fit(start, False),
        "Population gradient": lambda start: by_fit(start, False),
        "Secants": lambda start: by_fit(start, True),
        "Nelder–Mead": lambda start: by_nelder_mead(residuals, start),
    }
    rows = []
    for factors in STARTS:
        start = {name: TRUTH[name] * factor for name, factor in zip(TRUTH, factors, strict=True)}
        for name, method in methods.items():
            seconds, found = timed(lambda m=method, s=start: m(s))
            errors = [f"{found[key] / true - 1:+.1%}" for key, true in TRUTH.items()]
            rows.append([factors, name, *errors, seconds, seconds / one_run])
            print(rows[-1], file=sys.stderr)
    print_table(["Start / truth", "Method", *TRUTH, "Time (s)", "In runs"], rows)


def hidden_response(nutrient: jax.Array) -> jax.Array:
    """Divisions per hour: a Hill curve, with some harm from the richest medium."""
    return 0.05 * nutrient**4 / (nutrient**4 + 0.4**4) * (1 - 0.4 * nutrient**4)


def network(layers: Layers, nutrient: jax.Array) -> jax.Array:
    values = jnp.reshape(4 * nutrient - 2, 1)
    for weights, biases in layers[:-1]:
        values = jnp.tanh(weights @ values + biases)
    weights, biases = layers[-1]
    return 0.03 * jax.nn.softplus(weights @ values + biases)[0]


def first_layers() -> Layers:
    rng = np.random.default_rng(0)
    shapes = ((10, 1), (10, 10), (1, 10))
    return [(jnp.array(rng.normal(size=s) / s[1]), jnp.zeros(s[0])) for s in shapes]


def growth_curves(response: Callable, layers: Layers | None, seed: int) -> jax.Array:
    """The log count at three times, of colonies that consume from little to much."""

    def divide(cell: Any, dt: jax.Array, layers: Layers | None) -> dict:
        return {"divide": cell.happens(response(layers, cell.nutrient))}

    def model(uptake: float) -> cbm.Model:
        nutrient = cbm.Nutrient(100.0, uptake, 24.0, points=25, interval=2.0)
        rule = cbm.Rule(divide, params=layers, max_step=1.0)
        return cbm.Model(cbm.potentials.Cubic(), [nutrient, rule])

    seeds = len(UPTAKES) * seed + np.arange(len(UPTAKES))
    options = {"save_at": [12, 24, 36], "seeds": seeds, "gradient": "population"}
    runs = cbm.ensemble(list(map(model, UPTAKES)), ball(200, 2), 36.0, cbm.Chebyshev(), **options)
    return jnp.log(jnp.stack([cells.count for cells in runs.frames]))


def neural_network(steps: int, out: Path) -> None:
    def hidden(_: None, nutrient: jax.Array) -> jax.Array:
        return hidden_response(nutrient)

    data = np.mean([growth_curves(hidden, None, DATA_SEED + k) for k in range(8)], 0)

    def loss(layers: Layers, seed: int) -> jax.Array:
        return jnp.mean((growth_curves(network, layers, seed) - data) ** 2)

    start = first_layers()
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, steps, 0.05))
    seconds, result = timed(lambda: cbm.fit(loss, start, optimizer=optimizer, max_steps=steps))
    levels = np.linspace(0.1, 1, 91)
    truth = hidden_response(levels)
    figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    ax.plot(levels, truth, "k", label="hidden")
    for label, layers in (("network at the start", start), ("trained", result.params)):
        curve = jax.vmap(network, (None, 0))(layers, levels)
        ax.plot(levels, curve, "--", label=label)
        error = np.sqrt(np.mean((curve - truth) ** 2)) / truth.max()
        print(f"{label}: the RMS error is {error:.1%} of the peak")
    print(f"{len(result.names)} weights, {len(result.history) - 1} steps, {seconds:.0f} s")
    ax.set(xlabel="nutrient, as a share of the medium's", ylabel="divisions per hour")
    ax.legend()
    figure.savefig(out / "response-curve.png", dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["parameters", "network"])
    parser.add_argument("--steps", type=int, default=80, help="of the network's training")
    parser.add_argument("--out", type=Path, default=RESULTS)
    args = parser.parse_args()
    args.out.mkdir(exist_ok=True)
    if args.only != "network":
        three_parameters()
    if args.only != "parameters":
        neural_network(args.steps, args.out)


if __name__ == "__main__":
    main()
