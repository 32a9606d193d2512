"""What one pair of polar cells contributes to V, and to its first and second derivatives.

The energy is taken as a function of the offset between the cells and of two vectors of any length,
which it scales to unit polarities itself. So its slope in such a vector lies across that vector,
and turns the polarity without stretching it. No step needs a constraint.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, PyTree

from .._core.arrays import squared_norm
from .._core.functions.user_function import Parametrized
from .._core.typing import Flag, Parameter, Periods, Scalar
from .pairs import COINCIDENT, Pair, PairArrays, offset_between, triangle

T = TypeVar("T")
Vector = Float[Array, " d"]
Rows = Float[Array, "2*d 2*d"]  # of the Hessian, for a cell's position and then its polarity

TURNED = "_polarity"  # the name in a `CellState` of the vectors at which a sum is taken


class Directions(NamedTuple):
    """A pair's two polarities and the direction between them, with their cosines.

    Terms that share the cosines also share most of the work of their derivatives.
    """

    p: Vector
    q: Vector
    n: Vector
    pn: Scalar
    qn: Scalar
    pq: Scalar

    @classmethod
    def of(cls, p: Vector, q: Vector, n: Vector) -> "Directions":
        return cls(p, q, n, (p * n).sum(), (q * n).sum(), (p * q).sum())


class PolarTerm(eqx.Module):
    """One energy, ready for compiled code."""

    energy: Parametrized  # of the `Directions`, and the distance in diameters
    cutoff: Parameter  # in diameters
    jumps: Flag  # whether the energy or its slope is not 0 at the cutoff
    label: str = eqx.field(static=True)  # the event that it comes from


class PolarLaw(eqx.Module):
    terms: tuple[PolarTerm, ...]
    rotational_drag: Parameter
    # The usual stiffness of two cells of drag 1 that have just met: in moving, and in turning.
    meeting: Float[Array, " 2"]


class PolarNumbers(NamedTuple):
    """What a sum over polar pairs needs besides the cells."""

    terms: tuple[PolarTerm, ...]
    periods: Periods


class OnePair(NamedTuple):
    offset: Vector  # from the cell to its neighbour
    own: Vector  # along the cell's polarity
    other: Vector
    size: Scalar  # the sum of their radii
    acts: Flag  # false in padding, and for cells in one place, which have no direction between them
    values: list[list[Scalar]]  # for each term, its parameters that differ from pair to pair
    cutoffs: list[Scalar]


class _Resolved(NamedTuple):
    direction: Vector
    length: Scalar
    per_length: Scalar


@jax.custom_jvp
def _resolved(vector: Vector) -> _Resolved:
    """JAX's own derivatives of this take divisions, and twice the operations."""
    squared = squared_norm(vector)
    per_length = lax.rsqrt(squared)
    return _Resolved(vector * per_length, squared * per_length, per_length)


@_resolved.defjvp
def _resolved_change(
    primals: tuple[Vector], tangents: tuple[Vector]
) -> tuple[_Resolved, _Resolved]:
    known = _resolved(*primals)
    (change,) = tangents
    along = (known.direction * change).sum()
    turn = (change - along * known.direction) * known.per_length
    return known, _Resolved(turn, along, along * -(known.per_length * known.per_length))


def _energy_of(terms: Sequence[PolarTerm], pair: OnePair) -> Callable[..., Scalar]:
    """The pair's energy as a function of its offset and of its two vectors."""
    per_size = 1 / pair.size
    # A cutoff of NaN marks a term that could not be refused under `jit`. It spoils all results.
    scale = pair.size * pair.size + 0 * lax.stop_gradient(sum(pair.cutoffs))

    def energy(offset: Vector, own: Vector, other: Vector) -> Scalar:
        n, distance, _ = _resolved(offset)
        r = distance * per_size
        p, q = (_resolved(vector).direction for vector in (own, other))
        directions = Directions.of(p, q, n)
        parts = []
        for term, values, cutoff in zip(terms, pair.values, pair.cutoffs, strict=True):
            inside = pair.acts & ~(r >= cutoff)
            # An energy need not be defined beyond its cutoff.
            safe = jnp.where(inside, r, 0.99 * lax.stop_gradient(cutoff))
            value = term.energy._apply(values, (directions, safe))
            parts.append(jnp.where(inside, value, 0))
        return scale * functools.reduce(jnp.add, parts)

    return energy


def _force_of(terms: Sequence[PolarTerm], pair: OnePair) -> Callable[..., Array]:
    def force(*arguments: Vector) -> Array:
        by_offset, by_own = jax.grad(_energy_of(terms, pair), (0, 1))(*arguments)
        return jnp.concatenate([by_offset, -by_own])  # the cell's own move shortens the offset

    return force


def hessian_rows(terms: Sequence[PolarTerm], pair: OnePair) -> tuple[Rows, Rows]:
    """The cell's rows of the pair's Hessian: in its own columns, and in its neighbour's.

    The Hessian is symmetric, so derivatives in the offset and in the cell's own vector give all.
    """
    slopes = jax.grad(_energy_of(terms, pair), (0, 1, 2))
    offset_offset, own_offset, other_offset = jax.jacfwd(slopes, 0)(*pair[:3])
    _, own_own, other_own = jax.jacfwd(slopes, 1)(*pair[:3])
    near = jnp.block([[offset_offset, -own_offset.T], [-own_offset, own_own]])
    far = jnp.block([[-offset_offset, -other_offset.T], [own_offset, other_own.T]])
    return near, far


def _at_every_pair(
    function: Callable[..., T], numbers: PolarNumbers, pair: Pair, *further: PyTree
) -> T:
    """`function(terms, one_pair, *further)`, for one pair or an array of them."""
    offset = offset_between(pair.own, pair.other, numbers.periods)
    acts = ~pair.empty & (squared_norm(offset) > (COINCIDENT * pair.size) ** 2)
    # Masking only the results would leave NaN in their derivatives.
    offset[0] = jnp.where(acts, offset[0], pair.size)
    terms = pair.values_of(numbers.terms)
    each = OnePair(
        offset,  # type: ignore[arg-type]
        pair.own.state[TURNED],  # type: ignore[arg-type]
        pair.other.state[TURNED],  # type: ignore[arg-type]
        pair.size,
        acts,
        [term.energy.by_type for term in terms],  # type: ignore[misc]
        [term.cutoff for term in terms],  # type: ignore[misc]
    )

    def one(each: OnePair, further: tuple[PyTree, ...]) -> T:
        vectors = OnePair(*map(jnp.stack, each[:3]), *each[3:])  # type: ignore[call-arg,arg-type]
        return function(terms, vectors, *further)

    for _ in acts.shape:
        one = jax.vmap(one)
    return one(*jax.tree.map(lambda a: jnp.broadcast_to(a, acts.shape), (each, further)))


def half_energy(numbers: PolarNumbers, pair: Pair) -> PairArrays:
    def one(terms: Sequence[PolarTerm], pair: OnePair) -> PairArrays:
        return [_energy_of(terms, pair)(*pair[:3]) / 2]

    return _at_every_pair(one, numbers, pair)


def force(numbers: PolarNumbers, pair: Pair) -> PairArrays:
    """On the cell's position, and then on its vector."""

    def one(terms: Sequence[PolarTerm], pair: OnePair) -> PairArrays:
        return jnp.unstack(_force_of(terms, pair)(*pair[:3]))

    return _at_every_pair(one, numbers, pair)


def product(numbers: PolarNumbers, pair: Pair) -> PairArrays:
    """How that force changes if both cells move by their `vector`."""

    def one(terms: Sequence[PolarTerm], pair: OnePair, own: PyTree, other: PyTree) -> PairArrays:
        own_move, own_turn = jnp.split(jnp.stack(own), 2)
        other_move, other_turn = jnp.split(jnp.stack(other), 2)
        changes = (other_move - own_move, own_turn, other_turn)
        return jnp.unstack(jax.jvp(_force_of(terms, pair), pair[:3], changes)[1])

    return _at_every_pair(one, numbers, pair, pair.own.vector, pair.other.vector)


def discs(numbers: PolarNumbers, pair: Pair) -> PairArrays:
    """For Gershgorin's discs: the upper triangle of the cell's own block of the Hessian, and the
    absolute sums of its rows in the neighbour's block.

    If the cells have a `vector`, the `product` follows, and its squared lengths in moving and in
    turning.
    """

    def one(terms: Sequence[PolarTerm], pair: OnePair, own: PyTree, other: PyTree) -> PairArrays:
        near, far = hessian_rows(terms, pair)
        outputs = [*(near[index] for index in triangle(len(near))), *jnp.abs(far).sum(1)]
        if not own:
            return outputs
        change = -(near * jnp.stack(own)[None] + far * jnp.stack(other)[None]).sum(1)
        return [*outputs, *change, *map(squared_norm, jnp.split(change, 2))]

    return _at_every_pair(one, numbers, pair, pair.own.vector, pair.other.vector)
