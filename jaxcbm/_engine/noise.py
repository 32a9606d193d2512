"""Brownian motion, added after each step. A step's size is fixed before its noise is drawn."""

import jax.numpy as jnp
from jax import Array, lax

from .._core.by_type import for_types
from .._core.tissue import Tissue
from .._events.protocol import Context
from .._mechanics.system import System
from .._solvers.protocol import DEFAULT_TOL
from .state import Problem

JUMP = 0.1  # the RMS move per step in diameters, at the default tolerance
BRIDGE_LEVELS = 16


def longest_step(problem: Problem, tissue: Tissue, system: System, context: Context) -> Array:
    """The force changes along the rough path, by λ·σ·dt^1.5/√3 per step; that is held to tol."""
    spread = problem.domain.max(_spread(problem, tissue)) / context.diameter
    stiffness = problem.domain.max(system.force_and_stiffness(tissue.position)[1])
    accurate = (3**0.5 * DEFAULT_TOL * context.accuracy**2 / (stiffness * spread)) ** (2 / 3)
    return jnp.minimum(accurate, (JUMP / spread) ** 2 * context.accuracy)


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
