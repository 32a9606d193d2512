"""Keeps a free curve from following the noise, by a penalty on its bends."""

import numpy as np
from jaxtyping import Float

from .._fitting.objective import Jacobian, Residuals
from .parameters import Parameters, Point

Bends = Float[np.ndarray, "bends parameters"]

FIRST_WEIGHT = 3.0  # a bend of a third of the curve's size then counts as one standard error
WEIGHTS = np.geomspace(0.01, 1000, 51)


def bends_of(parameters: Parameters) -> Bends:
    """The second differences from knot to knot. So knots that are spaced by factors, as doses are,
    give a curve that is smooth on a logarithmic axis."""
    identity = np.eye(len(parameters.each))
    rows = [np.diff(identity[knots], 2, axis=0) for knots in parameters.curves.values()]
    return np.vstack([identity[:0], *rows])


def best_weight(jacobian: Jacobian, residuals: Residuals, bends: Bends, point: Point) -> float:
    """The weight with the greatest marginal likelihood (REML), for the linearised fit."""
    unpenalised = len(point) - len(bends)

    def deviance(weight: float) -> float:
        # The small ridge stands for the bounds of any parameter that the data leave open.
        matrix = np.vstack([jacobian, weight * bends, 1e-3 * np.eye(len(point))])
        target = np.concatenate([residuals, weight * bends @ point, np.zeros(len(point))])
        basis, triangle = np.linalg.qr(matrix)
        squares = ((target - basis @ (basis.T @ target)) ** 2).sum()
        volume = 2 * np.log(np.abs(np.diag(triangle))).sum() - 2 * len(bends) * np.log(weight)
        return (len(residuals) - unpenalised) * np.log(max(squares, 1e-300)) + volume

    return float(min(WEIGHTS, key=deviance))
