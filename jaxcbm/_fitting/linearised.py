"""A least-squares problem near one point."""

from typing import NamedTuple

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Float

from .objective import Jacobian, Residuals, Vector


class Linearised(NamedTuple):
    """The Jacobian's SVD. Directions whose singular value is rounding noise get no step."""

    left: Float[np.ndarray, "residuals rank"]
    singular: Float[np.ndarray, " rank"]
    right: Float[np.ndarray, "rank parameters"]

    @classmethod
    def of(cls, jacobian: Jacobian, dtype: DTypeLike) -> "Linearised":
        left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
        determined = singular > singular[0] * np.finfo(np.dtype(dtype)).eps ** 0.6
        return cls(left * determined, singular, right)

    def gain(self, residuals: Residuals) -> float:
        """By how much the undamped step would lower the sum of squares."""
        pull = self.left.T @ residuals
        return pull @ pull

    def change(self, step: Vector) -> Residuals:
        return self.left @ (self.singular * (self.right @ step))

    def step(self, residuals: Residuals, damping: float) -> Vector:
        left, singular, right = self
        shares = singular / (singular**2 + damping * singular[0] ** 2 + 1e-300)
        return -right.T @ (left.T @ residuals * shares)

    def step_within(self, residuals: Residuals, longest: float) -> Vector:
        """The least damped step that moves no parameter by more than `longest`."""
        damping = 0.0
        while np.abs(step := self.step(residuals, damping)).max() > longest:
            damping = 1.3 * damping + 1e-15
        return step
