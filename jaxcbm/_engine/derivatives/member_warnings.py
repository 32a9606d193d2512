"""Brings an ensemble's gradient warnings out of the compiled call in which its members run.

In there nothing can warn, and the only numbers that leave a sweep are derivatives. So each member
passes its reading of the amplification off as one: as the tangent of `Outputs.reading` in forward
mode, and as the cotangent of `Problem.reading` in reverse. The linear maps here pick them up.
"""

import functools

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jaxtyping import Float, PyTree

from ..._core.checks import is_traced
from ..._core.population.tissue import Tissue
from ..problem import Problem
from .amplification import report_explosion
from .checks import differentiated, warn_of_model
from .influence import Influence
from .linear_map import linear_map

Readings = Float[Array, "members 3"]


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def before_members(count: int, problems: Problem, tissues: Tissue) -> Readings:
    """Each member's `Problem.reading`."""
    return jnp.zeros((count, 3), problems.t_end.dtype)


def _before_rule(count: int, primals: PyTree, tangents: PyTree) -> tuple[Readings, Readings]:
    # The members differ only in their numbers, so the first stands for all.
    problem, tissue = jax.tree.map(lambda a: a[0], lax.stop_gradient(primals))
    warn_of_model(problem, Influence(problem, tissue, *differentiated(tangents)))
    zeros = before_members(count, *primals)
    # Any one tangent will do, to make the reverse pass come this way.
    tangent = next(t for t in jax.tree.leaves(tangents) if not isinstance(t, SymbolicZero))
    known = (primals[0].max_amplification, zeros, jnp.zeros(tangent.shape, tangent.dtype))
    return zeros, linear_map(_blank_readings, _read, known, [tangent], [zeros])[0]


before_members.defjvp(_before_rule, symbolic_zeros=True)


@jax.custom_jvp
def after_members(limit: Array | None, readings: Readings) -> Readings:
    """Takes each member's `Outputs.reading`. Its result is of no use."""
    return readings


@after_members.defjvp
def _after_rule(primals: PyTree, tangents: PyTree) -> tuple[Readings, Readings]:
    limit, zeros = primals
    return zeros, linear_map(_read, _blank_readings, (limit, zeros, zeros), [tangents[1]], [zeros])[
        0
    ]


def _blank_readings(known: tuple[Array | None, Readings, Array], _: list[Array]) -> list[Array]:
    return [jnp.zeros_like(known[1])]


def _read(known: tuple[Array | None, Readings, Array], readings: list[Array]) -> list[Array]:
    limit, _, other_side = known
    if limit is not None and not is_traced((limit, readings)):
        report_explosion(readings[0], limit, " in a member of the ensemble, and is NaN")
    return [jnp.zeros_like(other_side)]
