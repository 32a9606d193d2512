"""Several pair potentials in one model."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
from jax.typing import DTypeLike

from .._core.arrays import replace
from .._core.population.by_type import Types
from .._core.typing import Parameter
from .potential import Distances, Potential


class Sum(Potential):
    """The sum of pair potentials, each up to its own cutoff. `Model` makes one from a list.

    Args:
        parts: the potentials. Each scales with the size of a pair in its own way.
    """

    parts: tuple[Potential, ...]
    _size: Distances | None  # of the pairs, where a part does not scale as the sum does

    def __init__(self, parts: Sequence[Potential]) -> None:
        given = list(parts)
        if not given or not all(isinstance(part, Potential) for part in given):
            raise TypeError(
                f"the potentials must come from cbm.potentials, such as Cubic(), got {parts!r}"
            )
        self.parts = tuple(law for part in given for law in part._parts())
        self._size = None

    @property
    def cutoff(self) -> Parameter:
        return functools.reduce(jnp.maximum, (part.cutoff for part in self.parts))

    @property
    def core(self) -> Parameter | None:
        cores = [part.core for part in self.parts if part.core is not None]
        return functools.reduce(jnp.maximum, cores) if cores else None

    def energy(self, r: Distances) -> Distances:
        total = jnp.zeros_like(r)
        for part in self.parts:
            at_cutoff = part.energy(part.cutoff + jnp.zeros_like(r))
            total += self._within(part, r, part.energy(_safe(part, r)) - at_cutoff)
        return total

    def force(self, r: Distances) -> Distances:
        forces = (self._within(part, r, part.force(_safe(part, r))) for part in self.parts)
        return functools.reduce(jnp.add, forces)

    def _within(self, part: Potential, r: Distances, values: Distances) -> Distances:
        if self._size is not None:
            values *= self._size ** (part.size_power - self.size_power)
        return jnp.where(r < part.cutoff, values, 0)

    def _bind(self, types: Types, dtype: DTypeLike) -> Potential:
        return replace(self, parts=tuple(part._bind(types, dtype) for part in self.parts))

    def _parts(self) -> tuple[Potential, ...]:
        return self.parts

    def _at_size(self, size: Distances) -> Potential:
        alike = all(part.size_power == self.size_power for part in self.parts)
        return self if alike else replace(self, _size=size)


def _safe(part: Potential, r: Distances) -> Distances:
    """A law need not be defined beyond its cutoff."""
    return jnp.where(r < part.cutoff, r, 0.99 * part.cutoff)
