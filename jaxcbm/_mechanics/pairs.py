"""What one pair of cells contributes to V, F, A·v and the bounds on A. Elementwise over pairs.

With the offset d of length r, a pair's force is (g/r)·d, and its block of the Jacobian is
(g/r)·I + (g′ − g/r)/r²·ddᵀ. Both g and g′ come from the energy by autodiff.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Real

from .._core.arrays import nearest_image, squared_norm
from .._core.functions.by_state import for_states, names_read
from .._core.functions.pair_function import CellState
from .._core.population.by_type import for_all_pairs, for_types
from .._core.population.tissue import PARTNERS
from .._core.typing import Count, Parameter, Periods, Scalar
from .potential import Potential, with_derivative

COINCIDENT = 1e-7  # in diameters: closer cells separate along the first axis
CONTACT = 1.1  # in pair diameters
STRENGTH = "_strength"  # the name of `Tethers.strength` in a `CellState`
T = TypeVar("T")

PerPair = Float[Array, "*pairs"]
PairArrays = Sequence[PerPair]  # a term's weights or outputs, or the components of a vector
# The upper triangle of a symmetric d × d matrix, for each cell or pair.
Block = dict[tuple[int, int], Float[Array, "*cells"]]


class CellValues(NamedTuple):
    """What a term reads of each cell: by slot, or gathered for one end of each pair in a tile.

    A vector is a tuple of its components. Each array costs a gather, so all but `position` are
    left empty unless the term needs them. The order of the fields is the order of the gathers.
    """

    cotangent: tuple[Float[Array, "*cells"], ...] = ()  # of each output, in the reverse rule
    free: Bool[Array, "*cells"] | None = None  # None if no cell is fixed
    marked: Float[Array, "*cells"] | None = None  # 1 or 0
    position: tuple[Float[Array, "*cells"], ...] = ()
    radius: Float[Array, "*cells"] | None = None  # None if all are equal
    shear: Float[Array, "*cells"] | None = None  # for a population gradient
    state: CellState = {}  # what a law that depends on state reads, and the cells' bonds
    type: Int[Array, "*cells"] | None = None  # None if the law is the same for all types
    vector: tuple[Float[Array, "*cells"], ...] = ()  # the v of A·v


class Springs(eqx.Module):
    """The energy of a bond, at any distance: G = stiffness / 2 · (r − rest_length)².

    Args:
        stiffness: in drag per time.
        rest_length: in sums of the two radii.
    """

    stiffness: Parameter
    rest_length: Parameter


class PairLaw(eqx.Module):
    potential: Potential
    adhesion: Parameter | None  # scales the attraction; None for 1
    periods: Periods
    diameter: Scalar  # of every cell, where the values hold no radii
    springs: Springs | None = None
    reach: Scalar | None = None  # in diameters, up to which other terms need the pairs

    @property
    def reads(self) -> list[str]:
        """The names of the cells' values that it needs in `CellValues.state`."""
        return sorted(names_read(self) | ({"id", PARTNERS} if self.springs else set()))

    def longest_cutoff(self) -> Scalar:
        """Of any pair of types."""
        own = jnp.max(for_all_pairs(lax.stop_gradient(self.potential)).cutoff)
        return own if self.reach is None else jnp.maximum(own, self.reach)

    @property
    def tiny(self) -> Scalar:
        """The distance below which two cells count as coincident."""
        return COINCIDENT * lax.stop_gradient(self.diameter)


class Pair:
    """One pair or an array of pairs, at given squared distances.

    A pair out of range is moved to a safe distance and masked, since masking only the result would
    leave NaN in the derivatives.
    """

    def __init__(
        self,
        law: PairLaw,
        squared: PerPair,
        own: CellValues,
        other: CellValues,
        empty: Bool[Array, "*pairs"],
    ) -> None:
        self.own = own
        self.other = other
        self.empty = empty
        self.potential, self.adhesion, self.springs = self.values_of(
            (law.potential, law.adhesion, law.springs)
        )
        if own.radius is None or other.radius is None:
            self.size = law.diameter
        else:
            self.size = own.radius + other.radius
        self.potential = self.potential._at_size(self.size)
        cutoff = lax.stop_gradient(self.potential.cutoff * self.size)
        # The derivative of `maximum` would cost a division.
        squared = jnp.where(squared < law.tiny * law.tiny, law.tiny * law.tiny, squared)
        squared = jnp.where(empty, 2 * cutoff * cutoff, squared)
        # Everything else derives from this one array, so XLA keeps the gathers in one kernel.
        r = jnp.sqrt(squared)
        self.inside = r < cutoff
        self.coincident = r < 1.001 * law.tiny
        self._safe = 0.99 * cutoff
        self.bonded = None if law.springs is None else self.listed(PARTNERS) & ~empty
        acts = self.inside if self.bonded is None else self.inside | self.bonded
        self.distance = jnp.where(acts, r, self._safe)

    def values_of(self, parameters: T) -> T:
        """Parameters that depend on type or state, as their values for these pairs."""
        if self.own.type is not None:
            parameters = for_types(parameters, self.own.type, self.other.type)
        return for_states(parameters, self.own.state, self.other.state)

    def listed(self, name: str) -> Bool[Array, "*pairs"]:
        """Whether the neighbour's id is among the cell's own ids of this name."""
        (other,) = self.other.state["id"]
        return functools.reduce(jnp.logical_or, (ids == other for ids in self.own.state[name]))

    def in_range(self, distance: PerPair) -> PerPair:
        """A distance at which the potential is defined. A bond may be longer."""
        return distance if self.bonded is None else jnp.where(self.inside, distance, self._safe)

    def force(self, distance: PerPair) -> PerPair:
        r = self.in_range(distance) * (1 / self.size)
        g = self.potential.force(r)
        if self.potential.core is not None:
            g = g * jnp.where(r > self.potential.core, 1, jnp.nan).astype(g.dtype)
        if self.adhesion is not None:
            g = jnp.where(g > 0, self.adhesion * g, g)
        g = jnp.where(self.inside, g * self.size ** (self.potential.size_power - 1), 0)
        if self.springs is None:
            return g
        stiffness, stretch = self.spring(distance)
        return g + stiffness * stretch

    def spring(self, distance: PerPair) -> tuple[PerPair, PerPair]:
        """The stiffness of the pair's bond, which is 0 without one, and how far it is stretched."""
        assert self.springs is not None and self.bonded is not None
        stiffness = self.springs.stiffness
        if STRENGTH in self.own.state:
            stiffness *= 1 + (self.own.state[STRENGTH][0] + self.other.state[STRENGTH][0]) / 2
        return jnp.where(self.bonded, stiffness, 0), distance - self.springs.rest_length * self.size

    def stiffness(self) -> tuple[PerPair, PerPair]:
        """g′ along the pair, and g/r across it. Coincident cells have g′ in all directions."""
        g, along = with_derivative(self.force, self.distance)
        return along, jnp.where(self.coincident, along, g / self.distance)


@dataclasses.dataclass(frozen=True)
class Term:
    """`weights` does the costly scalar part. `assemble(weights, d, own, other)` does the rest."""

    weights: Callable[[Pair], PairArrays]
    assemble: Callable[[PairArrays, PairArrays, CellValues, CellValues], PairArrays]
    outputs: Callable[[int], tuple[int, int]]  # by dimension: how many sums, then how many maxima
    parity: int = -1  # the factor when the two cells swap
    separates: bool = False  # whether coincident cells need a direction, which costs time

    def offset(self, law: PairLaw, offset: PairArrays, side: Real[Array, "*pairs"]) -> PairArrays:
        """The offset, with coincident cells set apart along the first axis if the term asks."""
        if not self.separates:
            return offset
        coincident = squared_norm(offset) < law.tiny * law.tiny
        first = jnp.where(coincident, law.tiny * side.astype(law.tiny.dtype), offset[0])
        return [first, *(jnp.where(coincident, 0, component) for component in offset[1:])]


def offset_between(own: CellValues, other: CellValues, periods: Periods) -> list[PerPair]:
    """The vector from a cell to the nearest image of its neighbour."""
    ends = zip(own.position, other.position, periods, strict=True)
    return [nearest_image(b - a, period) for a, b, period in ends]


def contact_stiffness(law: PairLaw) -> Scalar:
    """The largest slope of the force from a tenth of overlap outwards, for any pair of types."""
    potential = for_all_pairs(law.potential)
    cutoff = jnp.asarray(potential.cutoff)
    first = 0.9 * jnp.minimum(cutoff, 1)
    shape = jnp.shape(potential.force(first))

    def slope(share: Array) -> Array:
        r = jnp.broadcast_to(first + share * (cutoff - first), shape)
        return with_derivative(potential.force, r)[1]

    slopes = jax.vmap(slope)(jnp.linspace(0, 1, 16, endpoint=False, dtype=cutoff.dtype))
    steepest = jnp.where(slopes > 0, slopes, 0).max()
    springs = 0 if law.springs is None else jnp.max(for_all_pairs(law.springs).stiffness)
    return steepest * law.diameter ** (potential.size_power - 2) + springs


def triangle(d: int) -> list[tuple[int, int]]:
    """The indices of a `Block`, in the order in which terms list its elements."""
    return list(itertools.combinations_with_replacement(range(d), 2))


def off_diagonal_sums(block: Block, d: int) -> Float[Array, " d *cells"]:
    """The sum of absolute values in each row of the matrix, without the diagonal."""
    zero = jnp.zeros_like(block[0, 0])
    return jnp.stack(
        [sum((jnp.abs(_element(block, k, m)) for m in range(d) if m != k), zero) for k in range(d)]
    )


def _element(block: Block, k: int, m: int) -> Float[Array, "*cells"]:
    return block[min(k, m), max(k, m)]


def _energy(pair: Pair) -> PairArrays:
    """Half the pair's energy, counted from 0 at the cutoff."""
    potential = pair.potential
    r = pair.in_range(pair.distance) / pair.size
    at_cutoff = potential.energy(potential.cutoff + jnp.zeros_like(r))
    value = potential.energy(r) - at_cutoff
    if pair.adhesion is not None:
        attraction = potential.energy(jnp.maximum(r, _rest_length(potential, r))) - at_cutoff
        value += (pair.adhesion - 1) * attraction
    value = jnp.where(pair.inside, value * pair.size**potential.size_power, 0)
    if pair.springs is not None:
        stiffness, stretch = pair.spring(pair.distance)
        value += stiffness / 2 * stretch**2
    return [value / 2]


def _rest_length(potential: Potential, like: PerPair) -> PerPair:
    """Where g turns positive. G is stationary there, so the root needs no derivative."""
    potential = lax.stop_gradient(potential)

    def bisect(_: Count, bracket: tuple[PerPair, PerPair]) -> tuple[PerPair, PerPair]:
        middle = (bracket[0] + bracket[1]) / 2
        pulls = potential.force(middle) > 0
        return jnp.where(pulls, bracket[0], middle), jnp.where(pulls, middle, bracket[1])

    zero = jnp.zeros_like(like)
    return lax.fori_loop(0, 40, bisect, (zero, zero + potential.cutoff))[1]


def _crowding(pair: Pair) -> PairArrays:
    """The repulsion as for unit cells, and 1 for a contact."""
    push = jnp.maximum(-pair.force(pair.distance), 0) / pair.size ** (pair.potential.size_power - 1)
    contact = (pair.inside & (pair.distance < CONTACT * pair.size)).astype(push.dtype)
    # JAX's forward derivative of a joint reduction fails if one operand has none.
    return [push, contact + 0 * push]


def _jacobian(pair: Pair) -> list[PerPair]:
    along, across = pair.stiffness()
    return [across, (along - across) / (pair.distance * pair.distance)]


def _force_and_bound(pair: Pair) -> list[PerPair]:
    g, along = with_derivative(pair.force, pair.distance)
    return [g / pair.distance, jnp.maximum(along, 0) / (pair.distance * pair.distance)]


def _block(weights: PairArrays, d: PairArrays, *_: CellValues) -> list[PerPair]:
    across, radial = weights
    return [radial * d[k] * d[m] + (across if k == m else 0) for k, m in triangle(len(d))]


def _product(
    weights: PairArrays, d: PairArrays, own: CellValues, other: CellValues
) -> list[PerPair]:
    across, radial = weights
    change = [b - a for a, b in zip(own.vector, other.vector, strict=True)]
    projection = sum(x * e for x, e in zip(d[1:], change[1:], strict=True)) + d[0] * change[0]
    return [across * e + radial * projection * x for x, e in zip(d, change, strict=True)]


def _product_and_discs(
    weights: PairArrays, d: PairArrays, own: CellValues, other: CellValues
) -> list[PerPair]:
    """A·v, the block itself, and its absolute row sums if the neighbour is free."""
    axes = range(len(d))
    block = dict(zip(triangle(len(d)), _block(weights, d), strict=True))
    sums: list[PerPair] = [sum(jnp.abs(_element(block, k, m)) for m in axes) for k in axes]  # type: ignore[misc]
    if other.free is not None:
        sums = [jnp.where(other.free, total, 0) for total in sums]
    return [*_product(weights, d, own, other), *block.values(), *sums]


def _product_and_block(
    weights: PairArrays, d: PairArrays, own: CellValues, other: CellValues
) -> list[PerPair]:
    """A·v, a positive block that bounds the pair's from above, and the squared size of A·v."""
    along, across = weights
    inverse = 1 / jnp.maximum(squared_norm(d), float(jnp.finfo(along.dtype).tiny) ** 0.5)
    product = _product((across, (along - across) * inverse), d, own, other)
    block = _block((jnp.maximum(across, 0), jnp.maximum(along, 0) * inverse), d)
    return [*product, *block, squared_norm(product)]


def _force_and_block(weights: PairArrays, d: PairArrays, *_: CellValues) -> list[PerPair]:
    """The force, and a positive block that bounds the pair's from above."""
    across, radial = weights
    return [*(across * x for x in d), *_block((jnp.maximum(across, 0), radial), d)]


def _marked(weights: PairArrays, d: PairArrays, own: CellValues, other: CellValues) -> PairArrays:
    assert other.marked is not None
    return [other.marked]


def _elements(d: int) -> int:
    return len(triangle(d))


ENERGY = Term(_energy, lambda weights, *_: weights, lambda d: (1, 0), parity=1)
CROWDING = Term(_crowding, lambda weights, *_: weights, lambda d: (2, 0), parity=1)
FORCE = Term(
    lambda pair: [pair.force(pair.distance) / pair.distance],
    lambda weights, d, *_: [weights[0] * x for x in d],
    lambda d: (d, 0),
    separates=True,
)
PRODUCT = Term(_jacobian, _product, lambda d: (d, 0))
PRODUCT_AND_BLOCK = Term(Pair.stiffness, _product_and_block, lambda d: (d + _elements(d), 1))
PRODUCT_AND_DISCS = Term(_jacobian, _product_and_discs, lambda d: (2 * d + _elements(d), 0))
FORCE_AND_BLOCK = Term(
    _force_and_bound, _force_and_block, lambda d: (d + _elements(d), 0), separates=True
)
TOUCHES_MARKED = Term(lambda pair: [], _marked, lambda d: (0, 1))
