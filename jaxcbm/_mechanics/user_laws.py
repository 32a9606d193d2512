"""Pair potentials that the user defines: by an energy, by a force, or by a table of forces."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Float, PyTree

from .._core.arrays import namespace, replace
from .._core.checks import concrete, require, require_finite
from .._core.functions.user_function import Parametrized, as_pytree, bind_function
from .._core.population.by_type import Types, resolve
from .._core.typing import Parameter, Scalar
from .potential import Potential

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANELS = 16
_PerPair = Float[Array, "*pairs"]


class _Function(Potential):
    function: Callable[..., ArrayLike]
    reach: Parameter  # the cutoff
    params: PyTree

    @property
    def cutoff(self) -> Parameter:
        return self.reach

    def __check_init__(self) -> None:
        require("cutoff", self.cutoff, above=0)

    def _evaluate(self, r: _PerPair) -> _PerPair:
        if isinstance(self.function, Parametrized):
            return self.function.elementwise(r)
        return jnp.vectorize(lambda r: jnp.reshape(self.function(r, self.params), ()))(r)

    def _bind(self, types: Types, dtype: DTypeLike) -> Potential:
        def scalar(params: PyTree, r: Scalar) -> Scalar:
            value = jnp.asarray(self.function(r, params), dtype)
            if value.size != 1:
                raise ValueError(f"a pair law must return one number, got shape {value.shape}")
            return value.reshape(())

        function, _ = bind_function(scalar, self.params, types, dtype, np.zeros((), dtype))
        cutoff = resolve(self.cutoff, types, dtype)
        return replace(self, function=function, reach=cutoff, params=None)


class Custom(_Function):
    """Your own law, given by its energy. The force follows by automatic differentiation.

    Gradients reach `params`, and also any numbers that the function closes over.

    Args:
        energy: `energy(r, params)`, a JAX function of one distance in diameters. Its result is in
            drag · diameters² per time.
        cutoff: the distance from which there is no force, in diameters.
        params: any numbers, alone or in lists and dicts, or a neural network. By default there are
            none.

    Example:
        >>> law = cbm.potentials.Custom(lambda r, k: k / 2 * (1 - r) ** 2, cutoff=1.0, params=3.0)
        >>> float(law.force(0.5))
        -1.5
    """

    def __init__(
        self, energy: Callable[..., ArrayLike], cutoff: Parameter, params: PyTree = None
    ) -> None:
        self.function = as_pytree("energy", energy)
        self.reach = cutoff
        self.params = params

    def energy(self, r: _PerPair) -> _PerPair:
        return self._evaluate(r)


class CustomForce(_Function):
    """Your own law, given by its force.

    A run only uses the force. `cbm.energy` integrates it by Gauss–Legendre quadrature.

    Args:
        force: `force(r, params)`, a JAX function of one distance in diameters. Its result is in
            drag · diameters per time, and negative where the cells repel.
        cutoff: the distance from which there is no force, in diameters.
        params: any numbers, alone or in lists and dicts, or a neural network. By default there are
            none.
    """

    def __init__(
        self, force: Callable[..., ArrayLike], cutoff: Parameter, params: PyTree = None
    ) -> None:
        self.function = as_pytree("force", force)
        self.reach = cutoff
        self.params = params

    def force(self, r: _PerPair) -> _PerPair:
        return self._evaluate(r)

    def energy(self, r: _PerPair) -> _PerPair:
        r = jnp.asarray(r)
        places = ((np.arange(_PANELS)[:, None] + (_NODES + 1) / 2) / _PANELS).ravel()
        weights = np.tile(_WEIGHTS, _PANELS) / (2 * _PANELS)
        start = jax.lax.stop_gradient(r)
        interval = self.cutoff - start

        def add(total: _PerPair, node: Float[Array, " 2"]) -> tuple[_PerPair, None]:
            return total - node[1] * interval * self.force(start + node[0] * interval), None

        nodes = jnp.asarray(np.stack([places, weights], 1), r.dtype)
        integral = jax.lax.scan(add, jnp.zeros_like(interval), nodes)[0]
        # The trapezoid over a zero-length interval adds nothing but the exact G′ and G″.
        return integral + (r - start) * (self.force(r) + self.force(start)) / 2


class Tabulated(Potential):
    """Forces `g` at rising distances `r`, joined by cubic pieces; the last r is the cutoff.

    Below the first r the force continues along its tangent.

    Args:
        r: the distances, in diameters.
        g: the force at each, in drag · diameters per time. It is negative where cells repel.
        scale: a factor on the force. With a `ByPair`, each pair of types can have its own table. By
            default 1.
    """

    r: Float[Array, " knots"]
    g: Float[Array, " knots"]
    scale: Parameter | None

    def __init__(
        self,
        r: ArrayLike | Sequence[float],
        g: ArrayLike | Sequence[float],
        scale: Parameter | None = None,
    ) -> None:
        if scale is not None:
            require("scale", scale, at_least=0)
        self.scale = scale
        self.r, self.g = (namespace(values).asarray(values) * 1.0 for values in (r, g))
        require_finite("r", self.r)
        require_finite("g", self.g)
        if self.r.ndim != 1 or self.r.shape != self.g.shape or len(self.r) < 2:
            raise ValueError(
                f"r and g must be equally long lists of two or more numbers, got shapes "
                f"{self.r.shape} and {self.g.shape}"
            )
        known = concrete(self.r)
        if known is not None and (known[0] < 0 or (np.diff(known) <= 0).any()):
            raise ValueError("r must rise strictly, from 0 or more to the cutoff")

    @property
    def cutoff(self) -> Scalar:
        return self.r[-1]

    def energy(self, r: _PerPair) -> _PerPair:
        knots = jnp.asarray(self.r)
        g = jnp.asarray(self.g)
        h = jnp.diff(knots)
        slope = jnp.asarray(jnp.gradient(g, knots))
        # Each piece's force is a + b·u + c·u² + e·u³, with u the distance from its left knot.
        a = g[:-1]
        b = slope[:-1]
        secant = jnp.diff(g) / h
        c = (3 * secant - 2 * b - slope[1:]) / h
        e = (b + slope[1:] - 2 * secant) / (h * h)

        def integral(u: _PerPair, a: _PerPair, b: _PerPair, c: _PerPair, e: _PerPair) -> _PerPair:
            return u * (a + u * (b / 2 + u * (c / 3 + u * e / 4)))

        whole = integral(h, a, b, c, e)
        piece = jnp.clip(jnp.searchsorted(knots, r, method="scan_unrolled") - 1, 0, len(h) - 1)
        u = r - knots[piece]
        curved = (jnp.where(u < 0, 0, k[piece]) for k in (c, e))
        energy = (jnp.cumsum(whole) - whole)[piece] + integral(u, a[piece], b[piece], *curved)
        return energy if self.scale is None else self.scale * energy
