"""What one pair of cells contributes to V, F, A·v and the bounds on A. Elementwise over a tile.

A pair's block of the Jacobian is g′·nnᵀ + (g/r)·(I − nnᵀ), with g and g′ from autodiff.
"""

import itertools
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import squared_norm
from .._core.by_type import for_types
from .._neighbors.grid import Periods
from .._neighbors.search import nearest_image
from .potential import Potential, with_derivative

COINCIDENT = 1e-7  # in diameters: closer cells separate along the first axis
CONTACT = 1.1  # in pair diameters


class PairLaw(eqx.Module):
    potential: Potential
    adhesion: Any  # scales the attraction; None for 1
    periods: Periods
    diameter: Array  # of every cell, where the values hold no radii


class Pair:
    """The geometry of a pair. Out of range it is moved to a safe distance and masked, since
    masking only the result would leave NaN in the derivatives."""

    def __init__(self, law: PairLaw, own: Any, other: Any, side: Array) -> None:
        self.potential, self.adhesion = law.potential, law.adhesion
        if "type" in own:
            self.potential, self.adhesion = for_types(
                (law.potential, law.adhesion), own["type"], other["type"]
            )
        self.size = own["radius"] + other["radius"] if "radius" in own else law.diameter
        offset = [
            nearest_image(b - a, period)
            for a, b, period in zip(own["position"], other["position"], law.periods, strict=True)
        ]
        tiny = COINCIDENT * lax.stop_gradient(law.diameter)
        self.coincident = squared_norm(offset) < tiny * tiny
        self.offset = [
            offset[0] + jnp.where(self.coincident, 2 * tiny * side.astype(tiny.dtype), 0),
            *(jnp.where(self.coincident, 0, component) for component in offset[1:]),
        ]
        self.squared = squared_norm(self.offset)
        reach = lax.stop_gradient(self.potential.cutoff * self.size)
        self.inside = (side != 0) & (self.squared < reach * reach)
        self.distance = jnp.sqrt(jnp.where(self.inside, self.squared, 0.99 * reach * reach))

    def force(self, distance: Array) -> Array:
        r = distance * (1 / self.size)
        g = self.potential.force(r)
        if self.potential.core is not None:
            g = g * jnp.where(r > self.potential.core, 1, jnp.nan).astype(g.dtype)
        if self.adhesion is not None:
            g = jnp.where(g > 0, self.adhesion * g, g)
        return jnp.where(self.inside, g * self.size ** (self.potential.size_power - 1), 0)

    def stiffness(self) -> tuple[Array, Array]:
        """g′ along the pair, and g/r across it."""
        g, along = with_derivative(self.force, self.distance)
        return along, jnp.where(self.coincident, 0, g / self.distance)

    def block(self, along: Array, across: Array) -> dict[tuple[int, int], Array]:
        radial = (along - across) / (self.distance * self.distance)
        return {
            (k, m): radial * self.offset[k] * self.offset[m] + (across if k == m else 0)
            for k, m in triangle(len(self.offset))
        }

    def product(self, along: Array, across: Array, change: Sequence[Array]) -> list[Array]:
        radial = (along - across) / (self.distance * self.distance) * self.project(change)
        return [across * e + radial * d for d, e in zip(self.offset, change, strict=True)]

    def project(self, change: Sequence[Array]) -> Array:
        return sum(d * e for d, e in zip(self.offset, change, strict=True))  # type: ignore[return-value]


def triangle(d: int) -> list[tuple[int, int]]:
    return list(itertools.combinations_with_replacement(range(d), 2))


def entry(block: dict[tuple[int, int], Array], k: int, m: int) -> Array:
    return block[min(k, m), max(k, m)]


def _change(own: Any, other: Any) -> list[Array]:
    return [b - a for a, b in zip(own["vector"], other["vector"], strict=True)]


def energy(law: PairLaw, own: Any, other: Any, side: Array) -> list[Array]:
    """Half the pair's energy, counted from 0 at the cutoff."""
    pair = Pair(law, own, other, side)
    potential, r = pair.potential, pair.distance / pair.size
    at_cutoff = potential.energy(potential.cutoff + jnp.zeros_like(r))
    value = potential.energy(r) - at_cutoff
    if pair.adhesion is not None:
        attraction = potential.energy(jnp.maximum(r, _rest_length(potential, r))) - at_cutoff
        value += (pair.adhesion - 1) * attraction
    return [jnp.where(pair.inside, value * pair.size**potential.size_power / 2, 0)]


def _rest_length(potential: Potential, like: Array) -> Array:
    """Where g turns positive. G is stationary there, so the root needs no derivative."""
    potential = lax.stop_gradient(potential)

    def bisect(_: Array, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bracket[0] + bracket[1]) / 2
        pulls = potential.force(middle) > 0
        return jnp.where(pulls, bracket[0], middle), jnp.where(pulls, middle, bracket[1])

    zero = jnp.zeros_like(like)
    return lax.fori_loop(0, 40, bisect, (zero, zero + potential.cutoff))[1]


def force(law: PairLaw, own: Any, other: Any, side: Array) -> list[Array]:
    pair = Pair(law, own, other, side)
    weight = pair.force(pair.distance) / pair.distance
    return [weight * d for d in pair.offset]


def product(law: PairLaw, own: Any, other: Any, side: Array) -> list[Array]:
    pair = Pair(law, own, other, side)
    return pair.product(*pair.stiffness(), _change(own, other))


def product_and_discs(law: PairLaw, own: Any, other: Any, side: Array) -> list[Array]:
    """A·v, the block itself, and the absolute row sums of the block if the neighbour is free."""
    pair = Pair(law, own, other, side)
    stiffness, d = pair.stiffness(), len(pair.offset)
    block = pair.block(*stiffness)
    sums = [sum(jnp.abs(entry(block, k, m)) for m in range(d)) for k in range(d)]
    if "free" in other:
        sums = [jnp.where(other["free"], total, 0) for total in sums]
    return [*pair.product(*stiffness, _change(own, other)), *block.values(), *sums]  # type: ignore[list-item]


def positive_block(law: PairLaw, own: Any, other: Any, side: Array) -> list[Array]:
    pair = Pair(law, own, other, side)
    return list(pair.block(*(jnp.maximum(k, 0) for k in pair.stiffness())).values())


def product_and_bounds(law: PairLaw, own: Any, other: Any, side: Array) -> list[Array]:
    """A·v, the positive part of the block, and the squares of this pair's A·v and closing speed."""
    pair = Pair(law, own, other, side)
    along, across = pair.stiffness()
    change = _change(own, other)
    result = pair.product(along, across, change)
    block = pair.block(jnp.maximum(along, 0), jnp.maximum(across, 0))
    closing = jnp.minimum(pair.project(change), 0) ** 2 / jnp.where(side != 0, pair.squared, 1)
    return [*result, *block.values(), squared_norm(result), closing]


def crowding(law: PairLaw, own: Any, other: Any, side: Array) -> list[Array]:
    """The repulsion as for unit cells, and 1 for a contact."""
    pair = Pair(law, own, other, side)
    push = jnp.maximum(-pair.force(pair.distance), 0) / pair.size ** (pair.potential.size_power - 1)
    return [push, (pair.inside & (pair.distance < CONTACT * pair.size)).astype(push.dtype)]


def touches_marked(law: PairLaw, own: Any, other: Any, side: Array) -> list[Array]:
    return [other["marked"]]
