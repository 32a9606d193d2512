"""How likely the residuals are, under the same sources of error as the intervals have.

They are Gaussian, with the covariance K + σ²·U. K is known: the scatter of the replicates, the
chance in a single specimen, and the emulator's error. U is the shape of any further misfit. Its
size σ is not known, and is integrated out under a prior that is flat in its logarithm.
"""

import numpy as np
from jaxtyping import Float

from ..intervals import Noise
from .emulator import Residuals

SIZES = np.geomspace(0.02, 20, 48)  # of σ, in units of the residuals' root mean square


class Likelihood:
    """`further` are samples whose outer products add to K. `size` is that root mean square."""

    def __init__(self, noise: Noise, further: Float[np.ndarray, "means samples"], size: float):
        from scipy.linalg import eigh

        known = noise.known @ noise.known.T + further @ further.T
        # A mean that is 0 in both the data and the model says nothing of σ, but must stay near 0.
        known += np.diag(~noise.telling * size**2)
        # In this basis the covariance is diagonal for every σ.
        shares, self._basis = eigh(noise.misfit, known + size**2 * noise.misfit)
        sigma = size * SIZES
        variances = np.maximum(1 + np.outer(shares, sigma**2 - size**2), 1e-12)
        self._precisions = 1 / variances
        self._constants = -np.log(variances).sum(0) / 2

    def __call__(self, residuals: Residuals) -> Float[np.ndarray, " points"]:
        """Its logarithm, up to a constant."""
        each = self._constants - self.whitened(residuals) ** 2 @ self._precisions / 2
        return np.asarray(np.logaddexp.reduce(each, axis=1))

    def whitened(self, residuals: Residuals) -> Residuals:
        return residuals @ self._basis
