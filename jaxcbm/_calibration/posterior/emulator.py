"""Predicts the mean residuals at any point from noisy runs at others, by a Gaussian process."""

import warnings

import numpy as np
from jaxtyping import Float

from ..series import SMALLEST, Series
from .prior import Points

Residuals = Float[np.ndarray, "points means"]


class Emulator:
    """One process serves all means, each in units of the data's noise.

    Attributes:
        errors: by how much each run is missed if it is left out. That is the run's own chance, and
            the emulator's error.
    """

    def __init__(self, series: Series, points: Points, residuals: Residuals) -> None:
        from scipy.linalg import cho_solve
        from sklearn.exceptions import ConvergenceWarning
        from sklearn.gaussian_process import GaussianProcessRegressor, kernels

        self._scale = _Scale(series)
        self._centre = points.mean(0)
        self._width = points.std(0) + 1e-12
        targets = self._scale.compressed(residuals)
        self._mean = targets.mean(0)
        self._size = (targets - self._mean).std() + 1e-12
        # The linear trend carries a ridge on beyond the runs, so that the next ones can follow it.
        trend = kernels.ConstantKernel(0.3, (1e-4, 1e2)) * kernels.DotProduct(1.0, "fixed")
        lengths = np.full(points.shape[1], 3.0)
        bends = kernels.ConstantKernel(1.0, (1e-4, 1e3)) * kernels.RBF(lengths, (0.3, 100))
        kernel = trend + bends + kernels.WhiteKernel(0.01, (1e-7, 1))
        self._process = GaussianProcessRegressor(kernel)
        with warnings.catch_warnings():  # of a length at its bound, as for an idle parameter
            warnings.simplefilter("ignore", ConvergenceWarning)
            self._process.fit(self._inputs(points), (targets - self._mean) / self._size)
        self._inverse = cho_solve((self._process.L_, True), np.eye(len(points)))
        missed = self._process.alpha_ / np.diag(self._inverse)[:, None] * self._size
        self.errors = residuals - self._scale.expanded(targets - missed)

    def __call__(self, points: Points) -> Residuals:
        targets = self._covariances(points) @ self._process.alpha_
        return self._scale.expanded(self._mean + self._size * targets)

    def uncertainty(self, points: Points) -> float:
        """Its mean variance at these points, as a share of that of the `errors`."""
        own = self._process.kernel_.k1.diag(self._inputs(points))
        shared = self._covariances(points)
        variance = (own - ((shared @ self._inverse) * shared).sum(1)).mean()
        return float(np.clip(variance / (variance + self._process.kernel_.k2.noise_level), 0, 1))

    def _inputs(self, points: Points) -> Points:
        return (points - self._centre) / self._width

    def _covariances(self, points: Points) -> Float[np.ndarray, "points runs"]:
        return np.asarray(self._process.kernel_.k1(self._inputs(points), self._process.X_train_))


class _Scale:
    """A count or a volume is nearly linear in the parameters once its logarithm is taken."""

    def __init__(self, series: Series) -> None:
        grows = np.array([column.grows for column in series.columns]) & series.fitted
        largest = np.abs(np.where(series.fitted, series.mean, 0)).max(0) + np.zeros(grows.shape)
        self._grows = grows[series.fitted]
        self._data = series.mean[series.fitted]
        self._noise = series.noise(series.mean)[series.fitted]
        self._floor = SMALLEST * np.where(largest > 0, largest, 1)[series.fitted]
        # So that near the data a compressed residual changes as the residual itself does.
        self._unit = np.hypot(self._floor, self._data) / self._noise

    def compressed(self, residuals: Residuals) -> Residuals:
        values = self._data + self._noise * residuals
        return np.where(self._grows, self._unit * np.arcsinh(values / self._floor), residuals)

    def expanded(self, targets: Residuals) -> Residuals:
        values = self._floor * np.sinh(np.clip(targets / self._unit, -50, 50))
        return np.where(self._grows, (values - self._data) / self._noise, targets)
