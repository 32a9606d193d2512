"""Finds the concentrations at which cells that answer their own substance agree with its field.

Rates taken from the last field would lag by one exchange. Where diffusion is fast, that makes a
negative feedback swing for ever, however short the interval.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..._core.devices.domain import Domain
from ..._core.typing import Count, Flag, PerCell, Scalar

TOLERANCE = {4: 1e-4, 8: 1e-6}  # as a share of the highest level, by the bytes of a number
MOST_PASSES = 200
LONGEST_STRIDE = 4.0
Map = Callable[[PerCell], PerCell]


def settled(result_of: Map, start: PerCell, domain: Domain) -> PerCell:
    """The fixed point of `result_of`, or NaN if none is found. It has a derivative."""
    root = functools.partial(_root, domain=domain)

    def solved(linear: Map, target: PerCell) -> PerCell:
        return root(lambda values: linear(values) - target, jnp.zeros_like(target))

    def tangent(linear: Map, target: PerCell) -> PerCell:
        return lax.custom_linear_solve(linear, target, solved, solved)

    return lax.custom_root(lambda levels: result_of(levels) - levels, start, root, tangent)


class _Pass(NamedTuple):
    levels: PerCell
    gap: PerCell  # at those levels, once the first pass is done
    stride: Scalar  # the share of the gap by which the next pass moves
    number: Count
    done: Flag


def _root(gap_of: Map, start: PerCell, domain: Domain) -> PerCell:
    """By relaxation, with a stride from the secant through the last two passes (Aitken's rule)."""

    def next_pass(now: _Pass) -> _Pass:
        levels = now.levels + now.stride * now.gap
        gap = gap_of(levels)
        largest = domain.max(jnp.abs(gap))
        height = domain.max(jnp.abs(levels + gap))
        # In units of the gap, so that the squares stay within range in any unit of concentration.
        old, change = (
            part / jnp.where(largest > 0, largest, 1) for part in (now.gap, gap - now.gap)
        )
        secant = -now.stride * domain.sum(old * change) / domain.sum(change * change)
        # A secant that points backwards leads to a balance that is unstable.
        stride = jnp.where(secant > 0, jnp.minimum(secant, 2 * now.stride), 1)
        done = ~(largest > TOLERANCE[start.dtype.itemsize] * height)
        return _Pass(levels, gap, jnp.minimum(stride, LONGEST_STRIDE), now.number + 1, done)

    one = jnp.ones((), start.dtype)
    first = _Pass(start, jnp.zeros_like(start), one, jnp.int32(0), jnp.array(False))
    end = lax.while_loop(lambda now: ~now.done & (now.number < MOST_PASSES), next_pass, first)
    return jnp.where(end.done & jnp.isfinite(end.gap), end.levels, jnp.nan)
