"""The user's loss as a function of one unconstrained, well-scaled vector."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import Bool, Float, PyTree

from .._core.arrays import is_real
from .._core.errors import GradientError, SimulationError
from .._core.gradients.guards import collecting_doubts
from .._core.typing import Scalar
from .secants import denoised_jacobian
from .seeded_loss import Loss, SeededLoss

# One entry for each number in the parameters. Throughout, `u` is the unconstrained such vector.
Vector: TypeAlias = Float[np.ndarray, " parameters"]
TracedVector: TypeAlias = Float[Array, " parameters"]
Residuals: TypeAlias = Float[np.ndarray, " residuals"]
Jacobian: TypeAlias = Float[np.ndarray, "residuals parameters"]
Chosen: TypeAlias = Bool[np.ndarray, " parameters"]
Result = TypeVar("Result")

FEW = 30  # up to this many parameters the Jacobian of the residuals is affordable
REMEMBERED = 64  # values of the loss, so that no run is made twice

NOT_FINITE = (
    "this gradient is not finite. Under jit that is also how a failed run or an exploded gradient "
    "shows; without jit the run says which"
)


def prefers_reverse(rows: int, parameters: int) -> bool:
    """Reverse mode takes about six runs for each row of a Jacobian, and forward mode one for each
    column."""
    return 6 * rows < parameters


class Point(NamedTuple):
    u: Vector
    loss: float
    gradient: Vector


class Objective:
    """Maps `u` to parameters within their bounds, and evaluates the loss there.

    For a parameter with one bound, `u` is the logarithm of its distance from that bound; with two,
    the logit of its place between them; and with none, its value over its first size.
    """

    seeds = 1  # how many replicas of the loss show its noise
    replica = 0  # the one that is evaluated, unless another is asked for
    secant_share = 0.1  # how far a secant reaches to each side, as a share of the parameter
    replicated_at: Vector | None = None  # where the replicas were last made
    linearised_at: Vector | None = None  # where the last Jacobian was taken

    def __init__(self, loss: Loss, params: PyTree, positive: PyTree, bounds: PyTree) -> None:
        self.seeded = SeededLoss(loss)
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
        self.by_secants: dict[int, str] = {}  # why, for each parameter that gets no derivative
        leaves = jax.tree.leaves_with_path(numbers)
        self.names: list[str] = []
        self.arrays: dict[str, slice] = {}  # where each leaf lies in `u`
        for path, leaf in leaves:
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "value"
            if np.size(leaf):
                self.arrays[name] = slice(len(self.names), len(self.names) + np.size(leaf))
            self.names += [name + (str(list(k)) if k else "") for k in np.ndindex(np.shape(leaf))]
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
        self._values_at = functools.lru_cache(REMEMBERED)(self._evaluate)
        self._derivative_at = functools.lru_cache(2)(self._differentiate)
        self._denoised_at = functools.lru_cache(1)(self._denoise)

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

    def slopes(self, u: Vector) -> Vector:
        """Of each parameter by its entry in `u`."""
        at = u.astype(self.dtype)
        return np.asarray(jax.jvp(self.values, (at,), (np.ones_like(at),))[1], float)

    def output(self, u: Vector | TracedVector, replica: int | None = None) -> Float[Array, "..."]:
        return jnp.asarray(self.seeded(self.params(u), self._chosen(replica)))

    def scalar(self, u: Vector | TracedVector) -> Scalar:
        output = self.output(u)
        return jnp.mean(output**2) if output.ndim else output

    def values_at(self, u: Vector, replica: int | None = None) -> Float[np.ndarray, "..."]:
        """What the loss returns."""
        return self._values_at(tuple(u), self._chosen(replica))

    def _evaluate(self, u: tuple[float, ...], replica: int) -> Float[np.ndarray, "..."]:
        self.evaluations += 1
        return np.asarray(self.output(np.array(u), replica), float)

    def _chosen(self, replica: int | None) -> int:
        return self.replica if replica is None else replica

    def loss(self, u: Vector, replica: int | None = None) -> float:
        values = self.values_at(u, replica)
        return float(np.mean(values**2) if values.ndim else values)

    def residuals(self, u: Vector, replica: int | None = None) -> Residuals:
        return self.values_at(u, replica).ravel()

    def replicas(self, u: Vector) -> Float[np.ndarray, "seeds residuals"]:
        self.replicated_at = u
        values = np.array([self.residuals(u, replica) for replica in range(self.seeds)])
        if self.seeds > 1 and not np.isfinite(values).all():
            raise ValueError(f"at {self.params(u)} the loss is not finite on some of the seeds")
        return values

    def noise(self, u: Vector) -> float:
        """The standard deviation of the loss between seeds."""
        self.replicas(u)
        losses = np.array([self.loss(u, replica) for replica in range(self.seeds)])
        return float(np.std(losses - losses[0], ddof=1))

    def point(self, u: Vector) -> Point:
        if self.by_secants:
            values = self.values_at(u)
            # Secants of the residuals, since those of their squares would miss the minimum.
            slopes = 2 * values.ravel() / values.size if values.ndim else np.ones(1)
            return Point(u, self.loss(u), slopes @ self.jacobian(u))
        self.evaluations += 1
        loss, gradient = self._derive(jax.value_and_grad(self.scalar), u, u)
        return Point(u, float(loss), np.asarray(gradient, float))

    def jacobian(self, u: Vector, replica: int | None = None) -> Jacobian:
        replica = self._chosen(replica)
        jacobian, secant = self._derived_part(u, replica)
        steps = self.secant_steps(u)
        if secant.any():
            jacobian[:, secant] = self.secants(u, np.diag(steps)[secant], replica) / steps[secant]
        return jacobian

    def denoised_jacobian(self, u: Vector) -> Jacobian:
        """For a noisy loss. Any secants take several seeds, and so many more runs."""
        jacobian, secant = self._derived_part(u, self.replica)
        if secant.any():
            jacobian[:, secant] = self._denoised_at(tuple(u), tuple(secant))
        return jacobian

    def _derived_part(self, u: Vector, replica: int) -> tuple[Jacobian, Chosen]:
        """Also says which columns are left for secants."""
        self.linearised_at = u
        secant = np.isin(np.arange(len(u)), list(self.by_secants))
        if secant.all():
            return np.zeros((self._rows, len(u))), secant
        derivative = self._derivative_at(tuple(u), replica, tuple(~secant))
        jacobian = np.zeros((len(derivative), len(u)))
        jacobian[:, ~secant] = derivative
        return jacobian, secant

    @functools.cached_property
    def _rows(self) -> int:
        return self.values_at(self.start).size

    def sound_derivative(self, u: Vector, wanted: Chosen) -> Jacobian:
        """In the `wanted` parameters. Raises `GradientError` if there is any doubt of it."""
        self.linearised_at = u
        derivative = self._derivative_at(tuple(u), self.replica, tuple(wanted))
        if doubts := self.doubts(u):
            self._missing.clear()
            self._exploded.clear()
            self._derivative_at.cache_clear()
            raise GradientError(doubts[0])
        return derivative

    def _differentiate(
        self, at: tuple[float, ...], replica: int, flags: tuple[bool, ...]
    ) -> Jacobian:
        u = np.array(at)
        places = np.flatnonzero(flags)
        moves = jax.tree.map(np.any, self.like_params(np.array(flags, float)))
        held = eqx.filter(self.params(u), is_real)

        def output(part: TracedVector) -> Float[Array, "..."]:
            numbers = self._unravel(self.values(jnp.asarray(u, self.dtype).at[places].set(part)))
            # An array that is not traced at all cannot be refused for having no derivative.
            numbers = jax.tree.map(lambda flag, a, b: a if flag else b, moves, numbers, held)
            return jnp.asarray(self.seeded(eqx.combine(numbers, self._rest), replica))

        mode = jax.jacrev if prefers_reverse(self._rows, len(places)) else jax.jacfwd
        jacobian = self._derive(mode(output), u, u[places])
        return np.asarray(jacobian, float).reshape(-1, len(places))

    def _denoise(self, at: tuple[float, ...], flags: tuple[bool, ...]) -> Jacobian:
        u = np.array(at)
        axes = np.eye(len(u))[list(flags)]

        def secants(moves: Float[np.ndarray, "moves chosen"], replica: int) -> Jacobian:
            return self.secants(u, moves @ axes, replica)

        return denoised_jacobian(secants, axes @ self.secant_steps(u), self.secant_share)

    def secant_steps(self, u: Vector) -> Vector:
        bounded = np.isfinite(self._low) | np.isfinite(self._high)
        return self.secant_share * np.where(bounded, 1, np.maximum(np.abs(u), 0.1))

    def secants(
        self, u: Vector, moves: Float[np.ndarray, "moves parameters"], replica: int
    ) -> Float[np.ndarray, "residuals moves"]:
        """The change with each move. It is one-sided where the run on the other side fails."""
        residuals = functools.partial(self.residuals, replica=replica)

        def change(move: Vector) -> Residuals:
            ahead = tried(residuals, u + move)
            behind = tried(residuals, u - move)
            if ahead is None:  # if both fail, this shows why
                return residuals(u) - residuals(u - move)
            return ahead - residuals(u) if behind is None else (ahead - behind) / 2

        return np.transpose([change(move) for move in moves])

    def doubts(self, u: Vector) -> tuple[str, ...]:
        """Why the derivative that was taken at `u` cannot be trusted."""
        exploded = self._exploded.get(u.tobytes())
        return (*self._missing, *([exploded] if exploded else []))

    def _derive(
        self, derivative: Callable[[TracedVector], Result], u: Vector, of: Vector
    ) -> Result:
        """At the point `u`, of which it takes the part `of`."""
        with collecting_doubts() as doubts:
            result = derivative(jnp.asarray(of, self.dtype))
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
