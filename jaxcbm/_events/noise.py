"""Brownian motion, added after each step. A step's size is fixed before its noise is drawn."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.by_type import for_all_pairs, for_types
from .._core.tissue import Tissue
from .._engine.loop.state import Problem
from .._mechanics.pairs import PairLaw
from .._mechanics.potential import with_derivative
from .._mechanics.system import System
from .._solvers.solver import DEFAULT_TOL
from .event import Context

JUMP = 0.1  # the RMS move per step in diameters, at the default tolerance
RELAXED = 0.2  # λ·dt of one contact, at the default tolerance
REACH = 4  # of a step's noise, in standard deviations
BRIDGE_LEVELS = 16


def longest_step(problem: Problem, tissue: Tissue, system: System, context: Context) -> Array:
    """For the forces that a cell feels, and those that the step's noise may carry it into."""
    domain, x = problem.domain, lax.stop_gradient(tissue.position)
    spreads = _spread(problem, tissue)
    spread = domain.max(spreads) / context.diameter
    tol = DEFAULT_TOL * context.accuracy**2

    def for_path(stiffness: Array) -> Array:
        """The force changes along the rough path, by λ·σ·dt^1.5/√3 a step; that is held to tol."""
        return (3**0.5 * tol / (stiffness * spread)) ** (2 / 3)

    def for_contact(stiffness: Array) -> Array:
        """A step widens the distribution in a well by λ·dt/2, which must be a small share. That
        does not matter once a step's move is below tol."""
        resolved = jnp.maximum(RELAXED * context.accuracy / stiffness, (tol / spread) ** 2)
        return jnp.minimum(for_path(stiffness), resolved)

    dt = (JUMP / spread) ** 2 * context.accuracy
    dt = jnp.minimum(dt, for_path(domain.max(system.force_and_stiffness(x)[1])))
    # The table does not hold the cells that a jump may reach, so any two are taken to meet.
    meeting = 2 * _contact_stiffness(problem.forces.law) * domain.max(system.mobility)
    dt = jnp.minimum(dt, for_contact(jnp.where(domain.sum(tissue.alive) > 1, meeting, 0)))
    if not problem.forces.external:
        return dt

    axes = jnp.eye(len(x), dtype=x.dtype)
    ways = jnp.concatenate([axes, -axes, jnp.zeros_like(axes[:1])])

    def shortened(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        """Feels for walls as far as a step of `dt` reaches. A shorter step may stay clear."""
        dt = carry[0]
        reach = REACH * spreads * jnp.sqrt(dt)
        felt = jax.vmap(lambda way: system.external_stiffness(x + way[:, None] * reach[None]))(ways)
        allowed = for_contact(domain.max(jnp.where(jnp.isfinite(felt), felt, 0)))
        return jnp.clip(allowed, dt / 4, dt), allowed < dt / 4

    return lax.while_loop(lambda carry: carry[1], shortened, (dt, jnp.isfinite(dt)))[0]


def _contact_stiffness(law: PairLaw) -> Array:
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
    return steepest * law.diameter ** (potential.size_power - 2)


def kick(problem: Problem, tissue: Tissue, dt: Array, context: Context) -> Array:
    draws = context.draws("noise", tissue.ids, context.step).normal(dt.dtype, len(tissue.position))
    return (_spread(problem, tissue) * jnp.sqrt(dt))[None] * draws


def bridge(problem: Problem, tissue: Tissue, dt: Array, fraction: Array, context: Context) -> Array:
    """The path's distance from the straight line within the last step, by Lévy's construction, so
    that several frames within one step have the right joint statistics."""
    stream = context.draws("bridge", tissue.ids, context.step)

    def refine(level: Array, total: Array) -> Array:
        pieces = jnp.int32(1) << level
        place = fraction * pieces.astype(dt.dtype)
        piece = jnp.floor(place)
        node = (len(total) * (pieces + piece.astype(jnp.int32))).astype(jnp.uint32)
        draws = stream._replace(purpose=stream.purpose + node).normal(dt.dtype, len(total))
        hat = jnp.minimum(place - piece, 1 - (place - piece))
        return total + hat * lax.rsqrt(pieces.astype(dt.dtype)) * draws

    unit = lax.fori_loop(
        jnp.int32(0), jnp.int32(BRIDGE_LEVELS), refine, jnp.zeros_like(tissue.position)
    )
    return (_spread(problem, tissue) * jnp.sqrt(dt))[None] * unit


def _spread(problem: Problem, tissue: Tissue) -> Array:
    return jnp.where(tissue.free, jnp.sqrt(2 * for_types(problem.noise, tissue.type)), 0)
