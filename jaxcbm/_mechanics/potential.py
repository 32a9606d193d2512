"""What the kernels need from a pair potential and from a potential on single cells."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from .._core.by_type import Types, resolve


def with_derivative(f: Callable[[Array], Array], r: Array) -> tuple[Array, Array]:
    """f(r) and f'(r) of an elementwise function."""
    return jax.jvp(f, (r,), (jnp.ones_like(r),))


class Potential(eqx.Module):
    """The energy G(r) of two cells of diameter 1 at a distance r below `cutoff`."""

    # A pair with radii that add up to σ has the energy σ**size_power · G(r/σ).
    size_power: ClassVar[int] = 2

    @property
    @abc.abstractmethod
    def cutoff(self) -> Any: ...

    @abc.abstractmethod
    def energy(self, r: Array) -> Array: ...

    def force(self, r: Array) -> Array:
        """g = G′: negative where the cells repel."""
        return with_derivative(self.energy, jnp.asarray(r))[1]

    @property
    def core(self) -> Any:
        """The distance at and below which the law is undefined, if there is one."""
        return None

    def _bind(self, types: Types, dtype: Any) -> "Potential":
        """The same law with arrays of `dtype` for leaves."""
        return resolve(self, types, dtype)


class CellPotential(eqx.Module):
    """An energy of each cell by itself, such as a wall's."""

    @abc.abstractmethod
    def energy(self, position: Array, radius: Array) -> Array: ...

    def push(self, position: Array, radius: Array) -> Array:
        """The force with which it resists the cell's growth.

        For walls that is the sum of their forces, also where opposite ones cancel.
        """
        return jnp.maximum(jax.grad(self.energy, 1)(position, radius), 0)

    def _bind(self, types: Types, dtype: Any, dimension: int) -> "CellPotential":
        return resolve(self, types, dtype)
