"""The Porous Fisher equation u′ = (D·u/K·uₓ)ₓ + λu(1 − u/K), as a baseline for scratch assays."""

import numpy as np
from scipy import integrate, optimize

FINER = 5  # grid points in each strip


def solved(values: np.ndarray, first: np.ndarray, width: float, times: np.ndarray) -> np.ndarray:
    """The counts by time and strip, for the `values` D, λ and K, with closed ends."""
    diffusion, rate, capacity = values
    spacing = width / FINER

    def change(_: float, u: np.ndarray) -> np.ndarray:
        bend = np.diff(np.pad(u**2 / 2, 1, "edge"), 2) / spacing**2
        return diffusion / capacity * bend + rate * u * (1 - u / capacity)

    fine = integrate.odeint(change, np.repeat(first, FINER), times, tfirst=True, ml=1, mu=1)
    return fine.reshape(len(times), -1, FINER).mean(2)


def fitted(profiles: list[np.ndarray], width: float, times: np.ndarray) -> np.ndarray:
    """To several arrays of counts by time and strip, each started from its first row."""

    def residuals(logarithms: np.ndarray) -> np.ndarray:
        return np.ravel([solved(np.exp(logarithms), p[0], width, times) - p for p in profiles])

    return np.exp(optimize.least_squares(residuals, np.log([1e3, 0.05, 120]), diff_step=1e-4).x)
