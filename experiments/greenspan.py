"""Greenspan's model of a spheroid (1972), with four parameters.

Cells outside the inhibited radius grow at one rate. The living make an inhibitor and take up a
nutrient, both at constant rates, and the necrotic core loses volume at a rate of its own.
"""

from typing import NamedTuple

import numpy as np
from scipy import integrate, optimize


class Greenspan(NamedTuple):
    growth: float  # of volume, per time
    loss: float  # of necrotic volume, per time
    arrest_from: float  # the outer radius at which an inhibited region appears
    necrosis_from: float  # and a necrotic one

    def inner_radii(self, outer: float) -> tuple[float, float]:
        def depth(r: float, core: float) -> float:
            """How far both substances are from the medium's level at r, in squared lengths."""
            return outer**2 - r**2 - 2 * core**3 * (1 / r - 1 / outer)

        least = 1e-9 * outer
        necrotic = 0.0
        if depth(least, least) > self.necrosis_from**2:
            necrotic = optimize.brentq(lambda r: depth(r, r) - self.necrosis_from**2, least, outer)
        inner = max(necrotic, least)
        if depth(inner, necrotic) <= self.arrest_from**2:
            return necrotic, necrotic
        inhibited = optimize.brentq(
            lambda r: depth(r, necrotic) - self.arrest_from**2, inner, outer
        )
        return inhibited, necrotic

    def radii(self, times: np.ndarray, first: float) -> np.ndarray:
        """The outer, inhibited and necrotic radius, in a row for each time."""

        def speed(_: float, outer: np.ndarray) -> float:
            inhibited, necrotic = self.inner_radii(outer[0])
            volume = self.growth * (outer[0] ** 3 - inhibited**3) - self.loss * necrotic**3
            return volume / (3 * outer[0] ** 2)

        span = (times[0], times[-1])
        outer = integrate.solve_ivp(speed, span, [first], t_eval=times, rtol=1e-8).y[0]
        return np.array([(radius, *self.inner_radii(radius)) for radius in outer])


def fitted(times: np.ndarray, radii: np.ndarray) -> Greenspan:
    """By least squares on all three radii, from the first outer one. The best of several starts."""

    def residuals(logarithms: np.ndarray) -> np.ndarray:
        return (Greenspan(*np.exp(logarithms)).radii(times, radii[0, 0]) - radii).ravel()

    starts = np.log([0.4, 0.5, 200, 250]) + 0.2 * np.random.default_rng(0).normal(size=(8, 4))
    fits = (optimize.least_squares(residuals, start, diff_step=1e-4) for start in starts)
    return Greenspan(*np.exp(min(fits, key=lambda fit: fit.cost).x))
