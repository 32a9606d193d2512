"""What the kernels need from a pair potential and from a potential on single cells."""

import abc
from collections.abc import Callable
from typing import TYPE_CHECKING, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Float

from .._core.population.by_type import Types, resolve
from .._core.typing import Parameter, Scalar

Distances = Float[Array, "*pairs"]
Values = TypeVar("Values")


def with_derivative(f: Callable[[Distances], Values], r: Distances) -> tuple[Values, Values]:
    """f(r) and f'(r) of an elementwise function."""
    return jax.jvp(f, (r,), (jnp.ones_like(r),))


class Potential(eqx.Module):
    """The base of all pair potentials, written for two cells of diameter 1.

    A subclass gives `cutoff` and `energy`. Its fields are its parameters: they have derivatives,
    and each may be a `ByType` or a `ByPair`.

    Attributes:
        cutoff: the distance from which there is no force, in diameters. A field or a property.
        size_power: a pair whose radii add up to σ has the energy σ**size_power · G(r/σ).
    """

    size_power: ClassVar[int] = 2

    if TYPE_CHECKING:  # which lets a field override a property, but not the reverse

        @property
        def cutoff(self) -> Parameter: ...

    else:
        cutoff: eqx.AbstractVar[Parameter]

    @abc.abstractmethod
    def energy(self, r: Distances) -> Distances:
        """The energy G of a pair.

        Args:
            r: distances between the centres, in diameters.

        Returns:
            G at each, in drag · diameters² per time.
        """

    def force(self, r: Distances) -> Distances:
        """The force g = G′, by automatic differentiation.

        Args:
            r: distances between the centres, in diameters.

        Returns:
            g at each, in drag · diameters per time. It is negative where cells repel.
        """
        return with_derivative(self.energy, jnp.asarray(r))[1]

    @property
    def core(self) -> Parameter | None:
        """The distance in diameters at and below which the law is undefined, if there is one."""
        return None

    def _bind(self, types: Types, dtype: DTypeLike) -> "Potential":
        """The same law with arrays of `dtype` for leaves."""
        return resolve(self, types, dtype)

    def _parts(self) -> tuple["Potential", ...]:
        """The laws that it is the sum of."""
        return (self,)

    def _at_size(self, size: Distances) -> "Potential":
        """For pairs whose radii add up to `size`. Only a sum of laws needs to know that."""
        return self


class CellPotential(eqx.Module):
    """An energy of each cell by itself, such as a wall's."""

    @abc.abstractmethod
    def energy(self, position: Float[Array, " d"], radius: Scalar) -> Scalar: ...

    def push(self, position: Float[Array, " d"], radius: Scalar) -> Scalar:
        """The force with which it resists the cell's growth.

        For walls that is the sum of their forces, also where opposite ones cancel.
        """
        return jnp.maximum(jax.grad(self.energy, 1)(position, radius), 0)

    def _bind(self, types: Types, dtype: DTypeLike, dimension: int) -> "CellPotential":
        return resolve(self, types, dtype)
