"""Makes a model's polar terms ready for the mechanics, and tries them on a sample of pairs."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Float, PyTree

from ..._core.arrays import cast, namespace, replace
from ..._core.checks import concrete, is_traced
from ..._core.functions.by_state import bind_states
from ..._core.functions.user_function import bind_function
from ..._core.gradients.guards import no_derivative, unknown_derivative_if
from ..._core.population.by_type import Types, all_values, for_all_pairs, resolve
from ..._core.population.tissue import Tissue
from ..._core.typing import Flag, Parameter, Scalar
from ..._events.interface.event import Event, kind_of
from ..._events.polar.polarity import Polar, PolarEnergy
from ..._mechanics.polar_pairs import Directions, OnePair, PolarLaw, PolarTerm, Vector, hessian_rows

SAMPLES = 32
ASYMMETRY = 1e-4  # of the largest energy, which float32's rounding stays below
JUMP = 1e-3  # of the largest energy or slope, as for a pair potential


class _Sample(NamedTuple):
    energy: Float[Array, " 2"]  # of a close pair, and of one in the outer part of the range
    skew: Float[Array, " 2"]  # by how much those change when the cells swap
    outer: Float[Array, " 2"]  # the second pair's energy and slope
    at_cutoff: Float[Array, " 2"]  # likewise
    stiffness: Float[Array, " 2"]  # in moving and in turning


class _Findings(NamedTuple):
    asymmetric: Flag
    jumps: Flag
    meeting: Float[Array, " 2"]  # as in `PolarLaw`


def reach_of(events: Sequence[Event], dtype: DTypeLike) -> Scalar | None:
    """The distance in diameters up to which the polar events need pairs."""
    reaches = [event.reach() for event in events if isinstance(event, Polar)]
    if not jax.tree.leaves(reaches):
        return None
    longest = all_values(reaches).max()
    return cast(lax.stop_gradient(longest) if is_traced(longest) else longest, dtype)


def polar_law(events: Sequence[PolarEnergy], cells: Tissue, types: Types) -> PolarLaw:
    """The `cells` have the values of all events."""
    dtype = cells.position.dtype
    terms = []
    meeting = cast(np.zeros(2), dtype)
    drag = _rotational_drag(events, types, dtype)
    for event in events:
        term = _bound(event, cells, types)
        found = _tried(term, len(cells.position))
        asymmetric, jumps = map(concrete, found[:2])
        if asymmetric:
            raise ValueError(
                f"{term.label}'s energy changes when the two cells swap. It must be the same for "
                "(q, p, -n, r) as for (p, q, n, r): add the swapped form, and halve the sum"
            )
        if jumps:
            reason = "the energy or its slope jumps there. Let it fall smoothly to 0"
            term = replace(term, cutoff=no_derivative(term.cutoff, "the cutoff", reason))
        if jumps is None:
            # Under `jit` nothing can be raised, so the run or its derivative becomes NaN.
            unknown = unknown_derivative_if(found.jumps, all_values(term.cutoff))
            drag = jax.tree.map(functools.partial(jnp.add, unknown), drag)
            spoil = functools.partial(_or_nan, ~found.asymmetric)
            term = replace(term, cutoff=jax.tree.map(spoil, term.cutoff))
        terms.append(replace(term, jumps=found.jumps))
        meeting = meeting + cast(found.meeting, dtype)
    return PolarLaw(tuple(terms), drag, meeting)


def _rotational_drag(events: Sequence[PolarEnergy], types: Types, dtype: DTypeLike) -> Parameter:
    given = [event.rotational_drag for event in events if event.rotational_drag is not None]
    first, *others = resolve(given or [1.0], types, dtype)
    for other in others:
        mine, theirs = map(all_values, (first, other))
        same = (mine == theirs).all()
        known = concrete(same)
        if known is None:
            first = jax.tree.map(functools.partial(_or_nan, same), first)
        elif not known:
            raise ValueError(
                "a cell has one rotational_drag, but the model's polar terms give several. Give "
                "them all the same, Polarity too, whose default is 1"
            )
    return first


def _or_nan(condition: Flag, value: Array) -> Array:
    return namespace(condition, value).where(condition, value, np.nan)


def _bound(event: PolarEnergy, cells: Tissue, types: Types) -> PolarTerm:
    dtype = cells.position.dtype
    label = kind_of(event).__name__

    def scalar(params: PyTree, directions: Directions, r: Scalar) -> Scalar:
        value = jnp.asarray(event.of_pair(directions, r, params), dtype)
        if value.size != 1:
            raise ValueError(f"{label}'s energy must be one number, got the shape {value.shape}")
        return value.reshape(())

    params = bind_states(event.parameters(), cells, types, signed=True)
    vector = np.zeros(len(cells.position), dtype)
    example = Directions.of(vector, vector, vector)  # type: ignore[arg-type]
    energy, _ = bind_function(scalar, params, types, dtype, example, vector[0])
    return PolarTerm(energy, resolve(event.cutoff, types, dtype), cast(False, bool), label)


def _tried(term: PolarTerm, d: int) -> _Findings:
    if is_traced(term):
        return _findings(lax.stop_gradient(term), d)
    with jax.ensure_compile_time_eval():
        return _findings(term, d)


@functools.partial(jax.jit, static_argnums=1)
def _findings(term: PolarTerm, d: int) -> _Findings:
    """From random directions and evenly spread distances, for every pair of types."""
    term = for_all_pairs(term)
    cutoffs, *values = map(jnp.ravel, jnp.broadcast_arrays(term.cutoff, *term.energy.by_type))
    drawn = np.random.default_rng(0).standard_normal((3, SAMPLES, d))
    directions = jnp.asarray(drawn / np.linalg.norm(drawn, axis=-1, keepdims=True), cutoffs.dtype)
    shares = jnp.linspace(0, 1, SAMPLES, endpoint=False, dtype=cutoffs.dtype)

    def one(cutoff: Scalar, values: list[Scalar], sample: PyTree) -> _Sample:
        (p, q, n), share = sample

        def at(r: Scalar, p: Vector = p, q: Vector = q, n: Vector = n) -> Array:
            """The energy and its slope."""
            directions = Directions.of(p, q, n)
            slope = jax.value_and_grad(lambda r: term.energy._apply(values, (directions, r)))
            return jnp.stack(slope(r))

        # As for a pair potential, cells meet from a tenth of overlap outwards.
        first = 0.9 * jnp.minimum(cutoff, 1)
        met = first + share * (cutoff - first)
        pair = OnePair(met * n, p, q, jnp.ones_like(met), jnp.array(True), [values], [cutoff])
        rows = jnp.abs(jnp.hstack(hessian_rows([term], pair))).sum(1)
        # Close pairs are judged apart, since beside a steep core any fault would look small.
        distances = cutoff * jnp.stack([0.2 + 0.5 * share, 0.7 + 0.3 * share])
        energies, slopes = jax.vmap(at, out_axes=1)(distances)
        swapped = jax.vmap(lambda r: at(r, q, p, -n)[0])(distances)
        return _Sample(
            energy=energies,
            skew=energies - swapped,
            outer=jnp.stack([energies[1], slopes[1]]),
            at_cutoff=at((1 - 1e-6) * cutoff),
            stiffness=rows.reshape(2, d).max(1),
        )

    over_samples = jax.vmap(one, (None, None, 0))
    found = jax.vmap(over_samples, (0, 0, None))(cutoffs, values, (tuple(directions), shares))
    found = jax.tree.map(lambda a: jnp.where(jnp.isfinite(a), jnp.abs(a), 0), found)
    largest = jax.tree.map(lambda a: a.max(1), found)
    return _Findings(
        asymmetric=(largest.skew > ASYMMETRY * largest.energy).any(),
        jumps=(largest.at_cutoff > JUMP * largest.outer).any(),
        # The worst directions are rare, and would shorten every step.
        meeting=found.stiffness.mean(1).max(0),
    )
