"""The default solver's derivative of the positions in μ, against that of the exact flow."""

import jax
import numpy as np
from scipy.integrate import solve_ivp
from scipy.spatial.distance import pdist, squareform

import jaxcbm as cbm

from .common import print_table

MU = 5.7
TOLERANCES = (5e-3, 5e-4, 5e-5)


def divided(n: int, dimension: int, jitter: float = 0.0) -> np.ndarray:
    """A ball whose middle cell has just divided."""
    x = cbm.lattices.ball(n - 1, dimension=dimension, jitter=jitter)
    axis = np.array([1, 2, 0.5][:dimension])
    step = 0.15 * axis / np.linalg.norm(axis)
    return np.vstack([x[0] - step, x[1:], x[0] + step])


def exact(x: np.ndarray, t_end: float, mu: float) -> np.ndarray:
    """By SciPy's method of eighth order, on all pairs."""

    def velocity(_: float, flat: np.ndarray) -> np.ndarray:
        y = flat.reshape(x.shape)
        r = pdist(y)
        pull = squareform(mu * np.minimum(r - 1.5, 0) ** 2 * (r - 1) / r)
        return (pull @ y - pull.sum(1)[:, None] * y).ravel()

    return solve_ivp(velocity, (0, t_end), x.ravel(), "DOP853", rtol=1e-10, atol=1e-12).y[:, -1]


def errors(x: np.ndarray, t_end: float) -> list[str]:
    def end(mu: float, tol: float) -> jax.Array:
        model = cbm.Model(cbm.potentials.Cubic(mu))
        return cbm.simulate(model, cbm.Cells(x), t_end, cbm.Multirate(tol)).final.positions.ravel()

    truth = (exact(x, t_end, MU + 1e-3) - exact(x, t_end, MU - 1e-3)) / 2e-3
    slopes = (jax.jacfwd(end)(MU, tol) for tol in TOLERANCES)
    return [f"{np.linalg.norm(slope - truth) / np.linalg.norm(truth):.2%}" for slope in slopes]


def main() -> None:
    cases = {
        "A monolayer of 65 cells": divided(65, 2),
        "A spheroid of 217 cells": divided(217, 3),
        "30 jittered cells, which rearrange": divided(30, 3, jitter=0.02),
    }
    rows = [[name, *errors(x, 2.0)] for name, x in cases.items()]
    print_table(["After a division, until t = 2", *(f"`tol` = {t:g}" for t in TOLERANCES)], rows)


if __name__ == "__main__":
    main()
