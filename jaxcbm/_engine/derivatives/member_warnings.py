"""Brings an ensemble's gradient warnings out of the compiled call in which its members run.

In there nothing can warn, and the only numbers that leave a sweep are derivatives. So each member
passes its reading of the amplification off as one: as the tangent of `Outcome.growth` in forward
mode, and as the cotangent of `Problem.growth` in reverse. The linear maps here pick them up.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from ..._core.checks import is_traced
from ..._core.tissue import Tissue
from ..loop.state import Problem
from .amplification import report_explosion
from .checks import differentiated, warn_of_model
from .linear_map import linear_map


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def before_members(count: int, problems: Problem, tissues: Tissue) -> Array:
    """Each member's `Problem.growth`."""
    return jnp.zeros((count, 3), problems.t_end.dtype)


def _before_rule(count: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    warn_of_model(primals[0], *differentiated(tangents))
    zeros = before_members(count, *primals)
    # Any one tangent will do, to make the reverse pass come this way.
    tangent = next(t for t in jax.tree.leaves(tangents) if not isinstance(t, SymbolicZero))
    known = (primals[0].max_amplification, zeros, jnp.zeros(tangent.shape, tangent.dtype))
    return zeros, linear_map(_blank_readings, _read, known, [tangent], [zeros])[0]


before_members.defjvp(_before_rule, symbolic_zeros=True)


@jax.custom_jvp
def after_members(limit: Array | None, growth: Array) -> Array:
    """Takes each member's `Outcome.growth`. Its result is of no use."""
    return growth


@after_members.defjvp
def _after_rule(primals: Any, tangents: Any) -> tuple[Array, Array]:
    limit, zeros = primals
    return zeros, linear_map(_read, _blank_readings, (limit, zeros, zeros), [tangents[1]], [zeros])[
        0
    ]


def _blank_readings(known: Any, _: list[Array]) -> list[Array]:
    return [jnp.zeros_like(known[1])]


def _read(known: Any, readings: list[Array]) -> list[Array]:
    limit, _, other_side = known
    if limit is not None and not is_traced((limit, readings)):
        report_explosion(readings[0], limit.min(), " in a member of the ensemble, and is NaN")
    return [jnp.zeros_like(other_side)]
