"""The user's loss as a function of one unconstrained, well-scaled vector."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import ArrayLike, Float, PyTree

from .._core.arrays import is_real
from .._core.derivative_guards import collecting_doubts
from .._core.errors import SimulationError
from .._core.typing import Scalar

# One entry for each number in the parameters. Throughout, `u` is the unconstrained such vector.
Vector: TypeAlias = Float[np.ndarray, " parameters"]
TracedVector: TypeAlias = Float[Array, " parameters"]
Loss: TypeAlias = Callable[[PyTree], ArrayLike]
Result = TypeVar("Result")

NOT_FINITE = (
    "this gradient is not finite. Under jit that is also how a failed run or an exploded gradient "
    "shows; without jit the run says which"
)


class Point(NamedTuple):
    u: Vector
    loss: float
    gradient: Vector


class Objective:
    """Maps `u` to parameters within their bounds, and evaluates the loss there.

    For a parameter with one bound, `u` is the logarithm of its distance from that bound; with two,
    the logit of its place between them; and with none, its value over its first size.
    """

    def __init__(self, loss: Loss, params: PyTree, positive: PyTree, bounds: PyTree) -> None:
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
        self.dtype = flat.dtype
        self.evaluations = 0
        leaves = jax.tree.leaves_with_path(numbers)
        self.names = [
            (jax.tree_util.keystr(path, simple=True, separator=".") or "value")
            + (str(list(index)) if index else "")
            for path, leaf in leaves
            for index in np.ndindex(np.shape(leaf))
        ]
        start = np.asarray(flat, float)
        low = _spread(bounds, numbers, side=0)
        is_positive = _spread(positive, numbers, side=None) > 0
        self._low = np.where(is_positive, np.maximum(low, 0), low)
        self._high = _spread(bounds, numbers, side=1)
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
        above = np.isfinite(self._low)
        below = np.isfinite(self._high)
        logarithm = np.log(
            np.where(above, start - self._low, 1) / np.where(below, self._high - start, 1)
        )
        self.start = np.where(above | below, logarithm, start / self._scale)
        self._missing: dict[str, None] = {}  # effects that a derivative missed, in the order met
        self._exploded: dict[bytes, str] = {}  # why the derivative is useless, by the bytes of `u`
        self.values = jax.jit(self._values)

    def _values(self, u: TracedVector) -> TracedVector:
        above = np.isfinite(self._low)
        below = np.isfinite(self._high)
        # An infinity in a branch that `where` discards would still make the gradient NaN.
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

    def params(self, u: Vector | TracedVector) -> PyTree:
        return eqx.combine(self._unravel(self.values(jnp.asarray(u, self.dtype))), self._rest)

    def like_params(self, values: Vector) -> PyTree:
        return self._unravel(jnp.asarray(values, self.dtype))

    def output(self, u: Vector | TracedVector) -> Float[Array, "..."]:
        return jnp.asarray(self._loss(self.params(u)))

    def scalar(self, u: Vector | TracedVector) -> Scalar:
        output = self.output(u)
        return jnp.mean(output**2) if output.ndim else output

    def point(self, u: Vector) -> Point:
        self.evaluations += 1
        loss, gradient = self._derive(jax.value_and_grad(self.scalar), u)
        return Point(u, float(loss), np.asarray(gradient, float))

    def residuals(self, u: Vector) -> Float[np.ndarray, " residuals"]:
        self.evaluations += 1
        return np.asarray(self.output(u), float).ravel()

    def jacobian(self, u: Vector) -> Float[np.ndarray, "residuals parameters"]:
        return np.asarray(self._derive(jax.jacfwd(self.output), u), float).reshape(-1, len(u))

    def doubts(self, u: Vector) -> tuple[str, ...]:
        """Why the derivative that was taken at `u` cannot be trusted."""
        exploded = self._exploded.get(u.tobytes())
        return (*self._missing, *([exploded] if exploded else []))

    def _derive(self, derivative: Callable[[TracedVector], Result], u: Vector) -> Result:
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


def tried(evaluate: Callable[[Vector], Result], u: Vector) -> Result | None:
    """None where a trial point blows up, or is one that the model refuses."""
    try:
        result = evaluate(u)
    except (SimulationError, ValueError, MemoryError, FloatingPointError):
        return None
    return result if all(np.isfinite(part).all() for part in jax.tree.leaves(result)) else None


def _spread(setting: PyTree, numbers: PyTree, side: int | None) -> Vector:
    """A value per number, from one setting for all, a tree of them, or a dict for some keys.

    `side` is 0 for the lower bounds, 1 for the upper bounds, and None for flags.
    """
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
