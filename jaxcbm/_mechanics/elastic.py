"""A tissue's mean response to a change, which a population gradient takes for that of its pairs.

The exact Jacobian follows each pair that slips past another, and so explodes. The mean over many
such histories is far simpler: the tissue resists a change of volume as its pairs do, but where its
cells divide they rearrange, and it hardly resists a change of shape. Here that is a linear operator
on the present contacts.

With the offset d of length r, a pair is strained by ε = d·Δv / r² − u when its cells shift by v and
swell by the share u. Its stiffness κ is the stable part of g′. A cell's strain e is the mean of its
pairs', weighted by κ·r². The operator is the derivative of the energy

    Σ over pairs  shear · κ·r²·ε² / 2   +   Σ over cells  (bulk − shear) · e² · Σ κ·r² / 4

so it is symmetric, damps every mode, and is no stiffer than the pairs themselves.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._core.arrays import replace, squared_norm
from .._core.devices.kernels import Sums
from .._core.numerics.smooth import smooth_step
from .._core.typing import PerCell, Vectors
from .pair_sum import pair_sum
from .pairs import CellValues, Pair, PairArrays, PairLaw, PerPair, Term, triangle
from .potential import with_derivative
from .sweep import Graph

# The share of its stiffness with which a tissue resists a change of shape, where its cells divide
# at their full pace. Where none divides it is 1.
FLUID = 0.01
FLAT = (0.5, 0.25)  # the evenness of a cell's contacts from which it is in the bulk, and in a sheet
NEAR = (1.4, 1.2)  # in pair diameters: where a contact counts for that not at all, and in full
Known = TypeVar("Known")
Linear = Callable[[Known, PyTree], PyTree]


class Material(NamedTuple):
    """What the mechanics of a population gradient knows of each cell."""

    weight: PerCell  # the part that takes up room
    dividing: PerCell  # from 0 to 1, its share of the full pace

    @property
    def shear(self) -> PerCell:
        return 1 + (FLUID - 1) * self.dividing


class Contacts(NamedTuple):
    """Where the cells are. Nothing in it has a derivative."""

    law: PairLaw
    values: CellValues
    graph: Graph
    shear: PerCell

    def sum(self, term: Term, vector: Sequence[PerCell] = ()) -> Sums:
        graph = replace(self.graph, mode="forward")
        values = self.values._replace(vector=tuple(vector), shear=self.shear)
        return pair_sum(term, self.law, values, graph)


class Elastic(NamedTuple):
    """Its methods for derivatives take and return zeros that have one, as from `change_of`."""

    contacts: Contacts
    per_stretch: PerCell  # 1 / Σ κ·r²
    bulk: PerCell  # the share of the stable stiffness that the unstable pairs leave
    pressure_modulus: PerCell  # how much the cell's pressure falls with its strain
    dimension: PerCell | int  # the number of directions in which more cells make room

    @classmethod
    def of(cls, contacts: Contacts, sheets: bool) -> "Elastic":
        stable, whole, pressure = contacts.sum(_MODULI)
        per_stretch = jnp.where(stable > 0, 1 / stable, 0)
        bulk = jnp.clip(whole * per_stretch, contacts.shear, 1)
        d = len(contacts.values.position)
        return cls(contacts, per_stretch, bulk, pressure, d - _flatness(contacts) if sheets else d)

    def force(self, shift: Vectors) -> Vectors:
        """The operator itself, on plain values."""
        (stretch,) = self.contacts.sum(_STRETCH, tuple(shift))
        stress = (self.bulk - self.contacts.shear) * self.per_stretch * stretch
        return jnp.stack(self.contacts.sum(_TENSION, (*shift, stress)))

    def strain_derivative(self, shift: Vectors, swelling: PerCell) -> PerCell:
        (stretch,) = _linear_sum(_STRETCH, self.contacts, (*shift, swelling))
        return self.per_stretch * stretch

    def force_derivative(self, shift: Vectors, swelling: PerCell, scaling: PerCell) -> Vectors:
        """`scaling` is the share by which a cell's forces grow at the same strain."""
        stress = (self.bulk - self.contacts.shear) * self.strain_derivative(shift, swelling)
        return jnp.stack(_linear_sum(_TENSION, self.contacts, (*shift, stress, swelling, scaling)))


def _flatness(contacts: Contacts) -> PerCell:
    """1 for a cell whose contacts lie in a plane, or in 2D on a line, and 0 for one in the bulk.

    A sheet only grows in its plane. The sum of n·nᵀ over the directions n to a cell's neighbours
    shows that: its determinant over that of an even spread is 0 in a sheet, and over a half even at
    a solid tissue's surface.
    """
    d = len(contacts.values.position)
    fabric = dict(zip(triangle(d), contacts.sum(_FABRIC), strict=True))
    rows = [[fabric[min(k, m), max(k, m)] for m in range(d)] for k in range(d)]
    matrices = jnp.moveaxis(jnp.array(rows), -1, 0)
    number = jnp.trace(matrices, axis1=1, axis2=2)
    evenness = jnp.linalg.det(matrices) / jnp.maximum(number / d, 1 / d) ** d
    # Fewer contacts than d lie in a plane wherever the cell is, and d of them may by chance.
    return smooth_step(evenness, *FLAT) * smooth_step(number, 2 * d - 3, 2 * d - 2)


def as_derivative(
    linear: Linear[Known], transposed: Linear[Known], known: Known, change: PyTree, mode: str
) -> PyTree:
    """Zeros, whose derivative is `linear(known, ...)` of that of `change`.

    The sums over neighbours loop for as long as the table needs, which JAX cannot transpose.
    """
    shapes = jax.eval_shape(linear, known, change)

    def zeros(known: Known, change: PyTree) -> PyTree:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes)

    if mode == "reverse":
        pulled = jax.custom_vjp(zeros)
        pulled.defvjp(lambda k, c: (zeros(k, c), k), lambda k, bar: (None, transposed(k, bar)))
        return pulled(known, change)
    pushed = jax.custom_jvp(zeros)
    pushed.defjvp(lambda values, changes: (zeros(*values), linear(values[0], changes[1])))
    return pushed(known, change)


def _linear_sum(term: Term, contacts: Contacts, vector: Sums) -> Sums:
    def transposed(contacts: Contacts, cotangent: Sums) -> Sums:
        return contacts.sum(_transposed(term, len(vector)), cotangent)

    def linear(contacts: Contacts, vector: Sums) -> Sums:
        return contacts.sum(term, vector)

    return as_derivative(linear, transposed, contacts, vector, contacts.graph.mode)


def _transposed(term: Term, inputs: int) -> Term:
    """Of a term that is linear in the cells' `vector`. See the reverse rule of `pair_sum`."""

    def assemble(weights: PairArrays, d: PairArrays, own: CellValues, other: CellValues) -> Sums:
        zeros = (jnp.zeros_like(d[0]),) * inputs

        def of_own(vector: Sums) -> PairArrays:
            ends = (own._replace(vector=vector), other._replace(vector=zeros))
            return term.assemble(weights, d, *ends)

        both = [a + term.parity * b for a, b in zip(own.vector, other.vector, strict=True)]
        return jax.vjp(of_own, zeros)[1](both)[0]

    return dataclasses.replace(term, assemble=assemble, outputs=lambda d: (inputs, 0))


def _stable_stiffness(pair: Pair) -> PairArrays:
    g, along = with_derivative(pair.force, pair.distance)
    return [jnp.maximum(along, 0), g / pair.distance]


def _moduli(pair: Pair) -> PairArrays:
    g, along = with_derivative(pair.force, pair.distance)
    r = pair.distance
    repulsive = jnp.where(g < 0, along, 0) / pair.size ** (pair.potential.size_power - 1)
    return [jnp.maximum(along, 0) * r * r, along * r * r, repulsive * r]


def _nearness(pair: Pair) -> PairArrays:
    near = smooth_step(pair.distance / pair.size, *NEAR)
    return [jnp.where(pair.inside, near / (pair.distance * pair.distance), 0)]


def _by_size(own: CellValues, other: CellValues, k: int) -> PerPair:
    """The pair's mean of the vector's entry k, in which the larger cell counts for more."""
    if own.radius is None or other.radius is None:
        return (own.vector[k] + other.vector[k]) / 2
    total = own.radius * own.vector[k] + other.radius * other.vector[k]
    return total / (own.radius + other.radius)


def _projection(d: PairArrays, own: CellValues, other: CellValues) -> PerPair:
    parts = (x * (b - a) for x, a, b in zip(d, own.vector, other.vector, strict=False))
    return functools.reduce(jnp.add, parts)


def _stretch(weights: PairArrays, d: PairArrays, own: CellValues, other: CellValues) -> PairArrays:
    """κ·r²·ε. The vector holds the shift, and then perhaps the swelling."""
    stretch = _projection(d, own, other)
    if len(own.vector) > len(d):
        stretch -= squared_norm(d) * _by_size(own, other, len(d))
    return [weights[0] * stretch]


def _tension(weights: PairArrays, d: PairArrays, own: CellValues, other: CellValues) -> PairArrays:
    """The vector holds the shift and the stress, and then perhaps the swelling and the scaling."""
    assert own.shear is not None and other.shear is not None
    stiffness, pull = weights
    shear = (own.shear + other.shear) / 2
    k = len(d)
    squared = jnp.maximum(squared_norm(d), float(jnp.finfo(pull.dtype).tiny) ** 0.5)
    strain = shear * _projection(d, own, other) / squared + (own.vector[k] + other.vector[k]) / 2
    tension = stiffness * strain
    if len(own.vector) > k + 1:
        tension -= stiffness * shear * _by_size(own, other, k + 1)
        tension += pull * _by_size(own, other, k + 2)
    return [tension * x for x in d]


_MODULI = Term(_moduli, lambda weights, *_: weights, lambda d: (3, 0), parity=1)
_STRETCH = Term(lambda pair: _stable_stiffness(pair)[:1], _stretch, lambda d: (1, 0), parity=1)
_TENSION = Term(_stable_stiffness, _tension, lambda d: (d, 0))
_FABRIC = Term(
    _nearness,
    lambda weights, d, *_: [weights[0] * d[k] * d[m] for k, m in triangle(len(d))],
    lambda d: (len(triangle(d)), 0),
    parity=1,
)
