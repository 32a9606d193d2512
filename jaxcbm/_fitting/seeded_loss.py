"""A user's loss, on any of several seeds."""

import contextlib
import inspect
from collections.abc import Callable
from typing import TypeAlias

import jax
from jaxtyping import ArrayLike, PyTree

from .._core.gradients.replicas import Runs, replica

Loss: TypeAlias = Callable[..., ArrayLike]  # of the parameters, and perhaps of `seed`


class SeededLoss:
    """Replica 0 is the loss as it was written.

    For the others, a loss with an argument `seed` is given another one. Any other loss has the
    seeds of its runs changed for it.
    """

    def __init__(self, loss: Loss) -> None:
        self._loss = loss
        self._runs = Runs()
        seed = _seed_argument(loss)
        self.needs_seed = seed is not None and seed.default is seed.empty
        self._first_seed = 0 if self.needs_seed else seed and seed.default

    def __call__(self, params: PyTree, number: int) -> ArrayLike:
        if type(self._first_seed) is not int:
            with replica(number, self._runs):
                return self._loss(params)
        with replica(0, self._runs):
            if number or self.needs_seed:
                return self._loss(params, seed=self._first_seed + number)
            return self._loss(params)

    def has_population_gradient(self, params: PyTree) -> bool:
        """For a loss that has been called once."""
        if not (self._runs.eager or self._runs.compiled):
            # It may have been compiled earlier. If it cannot be traced, then it was not.
            with contextlib.suppress(Exception), replica(0, self._runs, trace_again=True):
                jax.eval_shape(lambda: self._loss(params))
        return self._runs.population


def _seed_argument(loss: Loss) -> inspect.Parameter | None:
    try:
        arguments = list(inspect.signature(loss).parameters.values())
    except ValueError:  # some built-in functions have no signature
        return None
    return next((argument for argument in arguments[1:] if argument.name == "seed"), None)
