"""Pair potentials that the user defines: by an energy, by a force, or by a table of forces."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .._core.arrays import namespace, replace
from .._core.by_type import Types, resolve
from .._core.checks import concrete, require, require_finite
from .._core.user_function import Parametrized, as_pytree, bind_function
from .potential import Potential

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PANELS = 16


class _Function(Potential):
    function: Any
    reach: Any
    params: Any

    @property
    def cutoff(self) -> Any:
        return self.reach

    def __check_init__(self) -> None:
        require("cutoff", self.cutoff, above=0)

    def _evaluate(self, r: Array) -> Array:
        if isinstance(self.function, Parametrized):
            return self.function.elementwise(r)
        return jnp.vectorize(lambda r: jnp.reshape(self.function(r, self.params), ()))(r)

    def _bind(self, types: Types, dtype: Any) -> Potential:
        def scalar(params: Any, r: Array) -> Array:
            value = jnp.asarray(self.function(r, params), dtype)
            if value.size != 1:
                raise ValueError(f"a pair law must return one number, got shape {value.shape}")
            return value.reshape(())

        function, _ = bind_function(scalar, self.params, types, dtype, np.zeros((), dtype))
        cutoff = resolve(self.cutoff, types, dtype)
        return replace(self, function=function, reach=cutoff, params=None)


class Custom(_Function):
    """A pair potential `energy(r, params)` for one distance r below `cutoff`.

    `params` is any pytree, a neural network too. Gradients also reach what `energy` closes over.
    """

    def __init__(self, energy: Callable[..., Any], cutoff: Any, params: Any = None) -> None:
        self.function, self.reach, self.params = as_pytree("energy", energy), cutoff, params

    def energy(self, r: Array) -> Array:
        return self._evaluate(r)


class CustomForce(_Function):
    """A law given by its force `g(r, params)`, negative where the cells repel.

    A run only uses g. `cbm.energy` integrates it by Gauss–Legendre quadrature.
    """

    def __init__(self, force: Callable[..., Any], cutoff: Any, params: Any = None) -> None:
        self.function, self.reach, self.params = as_pytree("force", force), cutoff, params

    def force(self, r: Array) -> Array:
        return self._evaluate(r)

    def energy(self, r: Array) -> Array:
        r = jnp.asarray(r)
        places = ((np.arange(_PANELS)[:, None] + (_NODES + 1) / 2) / _PANELS).ravel()
        weights = np.tile(_WEIGHTS, _PANELS) / (2 * _PANELS)
        start = jax.lax.stop_gradient(r)
        span = self.cutoff - start

        def add(total: Array, node: Array) -> tuple[Array, None]:
            return total - node[1] * span * self.force(start + node[0] * span), None

        nodes = jnp.asarray(np.stack([places, weights], 1), r.dtype)
        integral = jax.lax.scan(add, jnp.zeros_like(span), nodes)[0]
        # The trapezoid over a zero-length interval adds nothing but the exact G′ and G″.
        return integral + (r - start) * (self.force(r) + self.force(start)) / 2


class Tabulated(Potential):
    """Forces `g` at rising distances `r`, joined by cubic pieces; the last r is the cutoff.

    Below the first r the force continues along its tangent.
    """

    r: Any
    g: Any

    def __init__(self, r: Any, g: Any) -> None:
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
    def cutoff(self) -> Any:
        return self.r[-1]

    def energy(self, r: Array) -> Array:
        knots, g = jnp.asarray(self.r), jnp.asarray(self.g)
        h, slope = jnp.diff(knots), jnp.asarray(jnp.gradient(g, knots))
        # Each piece's force is a + b·u + c·u² + e·u³, with u the distance from its left knot.
        a, b, secant = g[:-1], slope[:-1], jnp.diff(g) / h
        c, e = (3 * secant - 2 * b - slope[1:]) / h, (b + slope[1:] - 2 * secant) / (h * h)

        def integral(u: Array, a: Array, b: Array, c: Array, e: Array) -> Array:
            return u * (a + u * (b / 2 + u * (c / 3 + u * e / 4)))

        whole = integral(h, a, b, c, e)
        piece = jnp.clip(jnp.searchsorted(knots, r, method="scan_unrolled") - 1, 0, len(h) - 1)
        u = r - knots[piece]
        curved = (jnp.where(u < 0, 0, k[piece]) for k in (c, e))
        return (jnp.cumsum(whole) - whole)[piece] + integral(u, a[piece], b[piece], *curved)
