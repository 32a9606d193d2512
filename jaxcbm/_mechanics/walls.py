"""Potentials on single cells. A wall costs stiffness/2 · overlap² where a cell passes it."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import ArrayLike, Float, PyTree

from .._core.arrays import replace
from .._core.checks import concrete, require, require_flags, require_vector, vector
from .._core.functions.user_function import as_pytree, bind_function
from .._core.population.by_type import Types
from .._core.typing import Parameter, Scalar
from .potential import CellPotential

# Per unit of time. A wall that holds this very object was given no stiffness.
DEFAULT_STIFFNESS = 20.0


def _penalty(stiffness: Parameter, overlap: Float[Array, "..."]) -> Scalar:
    return stiffness / 2 * jnp.sum(jnp.where(overlap > 0, overlap, 0) ** 2)


class _Wall(CellPotential):
    def _bind(self, types: Types, dtype: DTypeLike, dimension: int) -> CellPotential:
        for name in ("point", "normal", "center", "lower", "upper"):
            if hasattr(self, name):
                require_vector(f"{type(self).__name__}.{name}", getattr(self, name), dimension)
        return super()._bind(types, dtype, dimension)


class Plane(_Wall):
    """Keeps cells on one side of a plane, or in 2D of a line.

    Args:
        point: any point on it, as lengths.
        normal: a vector of any length that points to the cells' side.
        stiffness: the force per length by which a cell's surface passes the wall, in drag per time.
            Default: 20.
    """

    point: Float[Array, " d"] = eqx.field(converter=vector)
    normal: Float[Array, " d"] = eqx.field(converter=vector)
    stiffness: Parameter = DEFAULT_STIFFNESS

    def __check_init__(self) -> None:
        require("stiffness", self.stiffness, at_least=0)
        normal = concrete(self.normal)
        if normal is not None and not normal.any():
            raise ValueError("a Plane's normal must not be zero")

    def energy(self, position: Float[Array, " d"], radius: Scalar) -> Scalar:
        height = jnp.sum((position - self.point) * self.normal) / jnp.linalg.norm(self.normal)
        return _penalty(self.stiffness, radius - height)


class Sphere(_Wall):
    """Keeps cells inside a sphere or out of it. In 2D it is a circle.

    Args:
        center: as lengths, of shape (d,).
        radius: as a length.
        stiffness: the force per length by which a cell's surface passes the wall, in drag per time.
            Default: 20.
        inside: False makes it an obstacle. Default: True.
    """

    center: Float[Array, " d"] = eqx.field(converter=vector)
    radius: Parameter
    stiffness: Parameter = DEFAULT_STIFFNESS
    inside: bool = eqx.field(static=True, default=True)

    def __check_init__(self) -> None:
        require("stiffness", self.stiffness, at_least=0)
        require("radius", self.radius, above=0)
        require_flags(type(self), {"inside": self.inside})

    def energy(self, position: Float[Array, " d"], radius: Scalar) -> Scalar:
        offset = position - self.center
        # A cell at the very centre leaves along the first axis.
        nudge = (1e-6 * self.radius * (np.arange(len(offset)) == 0)).astype(offset.dtype)
        beyond = jnp.linalg.norm(jnp.where(jnp.any(offset != 0), offset, nudge)) - self.radius
        return _penalty(self.stiffness, radius + (beyond if self.inside else -beyond))


class Box(_Wall):
    """Keeps cells in a box.

    Args:
        lower, upper: its corners, as lengths, each of shape (d,).
        stiffness: the force per length by which a cell's surface passes the wall, in drag per time.
            Default: 20.
    """

    lower: Float[Array, " d"] = eqx.field(converter=vector)
    upper: Float[Array, " d"] = eqx.field(converter=vector)
    stiffness: Parameter = DEFAULT_STIFFNESS

    def __check_init__(self) -> None:
        require("stiffness", self.stiffness, at_least=0)
        lower = concrete(self.lower)
        upper = concrete(self.upper)
        if lower is None or upper is None:
            return
        if lower.shape != upper.shape or (lower >= upper).any():
            raise ValueError(f"a Box needs lower < upper on every axis, got {lower} and {upper}")

    def energy(self, position: Float[Array, " d"], radius: Scalar) -> Scalar:
        return _penalty(
            self.stiffness, radius - jnp.stack([position - self.lower, self.upper - position])
        )


class External(CellPotential):
    """Your own potential on single cells, such as gravity or a wall of any shape.

    Args:
        energy: `energy(position, radius, params)`, a JAX function of one cell. Its result is in
            drag · length² per time.
        params: any numbers, alone or in lists and dicts, or a neural network. By default there are
            none.
    """

    function: Callable[..., Scalar]
    params: PyTree

    def __init__(self, energy: Callable[..., ArrayLike], params: PyTree = None) -> None:
        self.function = as_pytree("energy", energy)
        self.params = params

    def energy(self, position: Float[Array, " d"], radius: Scalar) -> Scalar:
        return self.function(position, radius)

    def push(self, position: Float[Array, " d"], radius: Scalar) -> Scalar:
        # A uniform force such as weight may depend on the radius too, but it confines nothing.
        confines = jnp.trace(jax.hessian(self.energy)(position, radius)) > 0
        return jnp.where(confines, super().push(position, radius), 0)

    def _bind(self, types: Types, dtype: DTypeLike, dimension: int) -> CellPotential:
        def scalar(params: PyTree, position: Float[Array, " d"], radius: Scalar) -> Scalar:
            value = jnp.asarray(self.function(position, radius, params), dtype)
            if value.shape:
                raise ValueError(f"an External energy must be one number, got shape {value.shape}")
            return value

        examples = (np.zeros(dimension, dtype), np.zeros((), dtype))
        function, _ = bind_function(scalar, self.params, types, dtype, *examples)
        return replace(self, function=function, params=None)
