"""The user's loss as a function of one unconstrained, well-scaled vector."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from .._core.arrays import is_real
from .._core.derivative_guards import collecting_doubts
from .._core.errors import SimulationError

NOT_FINITE = (
    "this gradient is not finite. Under jit that is also how a failed run or an exploded gradient "
    "shows; without jit the run says which"
)


class Point(NamedTuple):
    u: np.ndarray
    loss: float
    gradient: np.ndarray


class Objective:
    def __init__(self, loss: Callable[[Any], Any], params: Any, positive: Any, bounds: Any) -> None:
        self._loss = loss
        params = jax.tree.map(
            lambda v: float(v) if type(v) is int else v,
            params,
            is_leaf=lambda v: isinstance(v, eqx.Module),
        )
        numbers, self._rest = eqx.partition(params, is_real)
        flat, self._unravel = ravel_pytree(
            jax.tree.map(lambda v: jnp.asarray(np.asarray(v)), numbers)
        )
        if not flat.size or not np.isfinite(flat).all():
            raise ValueError(f"params must hold finite floating-point numbers, got {params!r}")
        self.dtype, self.evaluations = flat.dtype, 0
        leaves = jax.tree.leaves_with_path(numbers)
        self.names = [
            (jax.tree_util.keystr(path, simple=True, separator=".") or "value")
            + (str(list(index)) if index else "")
            for path, leaf in leaves
            for index in np.ndindex(np.shape(leaf))
        ]
        start = np.asarray(flat, float)
        low, high = (_spread(bounds, numbers, side) for side in (0, 1))
        self._low, self._high = (
            np.where(_spread(positive, numbers, None) > 0, np.maximum(low, 0), low),
            high,
        )
        for k in np.flatnonzero((start <= self._low) | (start >= self._high))[:1]:
            raise ValueError(
                f"{self.names[k]} starts at {start[k]:g}, which is not strictly between "
                f"{self._low[k]:g} and {self._high[k]:g}"
            )
        # Each leaf moves in units of its own size, so that parameters of any size mix.
        sizes = [
            np.full(np.size(v), np.sqrt(np.mean(np.square(v))) or 1)
            for _, v in leaves
            if np.size(v)
        ]
        self._scale = np.concatenate(sizes)
        above, below = np.isfinite(self._low), np.isfinite(self._high)
        logarithm = np.log(
            np.where(above, start - self._low, 1) / np.where(below, self._high - start, 1)
        )
        self.start = np.where(above | below, logarithm, start / self._scale)
        self._missing: dict[str, None] = {}  # in the order met
        self._exploded: dict[bytes, str] = {}  # by point
        self.values = jax.jit(self._values)

    def _values(self, u: Any) -> Array:
        above, below = np.isfinite(self._low), np.isfinite(self._high)
        low, high, scale = (
            np.nan_to_num(v, posinf=0, neginf=0).astype(self.dtype)
            for v in (self._low, self._high, self._scale)
        )
        gap = jnp.exp(jnp.where(above ^ below, jnp.where(above, u, -u), 0))
        one_sided = jnp.where(above, low + gap, high - gap)
        return jnp.where(
            above & below,
            low + (high - low) * jax.nn.sigmoid(u),
            jnp.where(above | below, one_sided, scale * u),
        )

    def params(self, u: Any) -> Any:
        return eqx.combine(self._unravel(self.values(jnp.asarray(u, self.dtype))), self._rest)

    def like_params(self, values: np.ndarray) -> Any:
        return self._unravel(jnp.asarray(values, self.dtype))

    def output(self, u: Any) -> Array:
        return jnp.asarray(self._loss(self.params(u)))

    def scalar(self, u: Any) -> Array:
        output = self.output(u)
        return jnp.mean(output**2) if output.ndim else output

    def point(self, u: np.ndarray) -> Point:
        self.evaluations += 1
        loss, gradient = self._derive(jax.value_and_grad(self.scalar), u)
        return Point(u, float(loss), np.asarray(gradient, float))

    def residuals(self, u: np.ndarray) -> np.ndarray:
        self.evaluations += 1
        return np.asarray(self.output(u), float).ravel()

    def jacobian(self, u: np.ndarray) -> np.ndarray:
        return np.asarray(self._derive(jax.jacfwd(self.output), u), float).reshape(-1, len(u))

    def doubts(self, u: np.ndarray) -> tuple[str, ...]:
        """Why the derivative that was taken at `u` cannot be trusted."""
        exploded = self._exploded.get(u.tobytes())
        return (*self._missing, *([exploded] if exploded else []))

    def _derive(self, derivative: Callable[[Array], Any], u: np.ndarray) -> Any:
        with collecting_doubts() as doubts:
            result = derivative(jnp.asarray(u, self.dtype))
        if not all(np.isfinite(part).all() for part in jax.tree.leaves(result)):
            self._exploded[u.tobytes()] = NOT_FINITE
        for doubt in doubts:
            if doubt.exploded:
                self._exploded[u.tobytes()] = doubt.message
            else:
                self._missing[doubt.message] = None
        return result


def tried(evaluate: Callable[[np.ndarray], Any], u: np.ndarray) -> Any:
    """None where a trial point blows up, or is one that the model refuses."""
    try:
        result = evaluate(u)
    except (SimulationError, ValueError, MemoryError, FloatingPointError):
        return None
    return result if all(np.isfinite(part).all() for part in jax.tree.leaves(result)) else None


def _spread(setting: Any, numbers: Any, side: int | None) -> np.ndarray:
    """A value per number, from one setting for all, a tree of them, or a dict for some keys."""
    default = 0.0 if side is None else (-np.inf, np.inf)[side]
    is_pair = side is not None and isinstance(setting, tuple | list) and len(setting) == 2
    is_pair = is_pair and all(end is None or np.isscalar(end) for end in setting)
    if setting is None or is_pair or (side is None and isinstance(setting, bool)):
        value = setting[side] if is_pair else setting
        return np.full(
            sum(map(np.size, jax.tree.leaves(numbers))), default if value is None else float(value)
        )
    if isinstance(numbers, dict) and isinstance(setting, dict | list | tuple | set):
        setting = setting if isinstance(setting, dict) else dict.fromkeys(setting, True)
        for key in setting.keys() - numbers.keys():
            raise ValueError(f"there is no parameter {key!r} among {list(numbers)}")
        parts = [(setting.get(key), numbers[key]) for key in sorted(numbers)]
    elif (
        isinstance(numbers, tuple | list)
        and isinstance(setting, tuple | list)
        and len(setting) == len(numbers)
    ):
        parts = list(zip(setting, numbers, strict=True))
    else:
        kind = "True or False" if side is None else "(low, high)"
        raise ValueError(
            f"expected {kind}, or those in the structure of the parameters, got {setting!r}"
        )
    return np.concatenate([_spread(part, values, side) for part, values in parts])
