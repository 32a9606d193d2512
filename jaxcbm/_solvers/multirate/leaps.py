"""Stability of Euler steps, taken in pairs: a short step that damps, then a leap.

A mode that decays at the rate λ is multiplied by (1 − hλ)(1 − Hλ) over the steps h and H. That is
at most 1 while 1/h + 1/H ≥ λ, and above −0.76 while H ≤ LEAP·h. With H = h this is Euler's own
limit of 2/λ. With H = LEAP·h it is a damped Chebyshev method of two stages, 1.75 times as fast.
"""

from typing import NamedTuple

import jax.numpy as jnp

from ..._core.typing import PerCell, Scalar
from ..solver import DEFAULT_TOL
from .ladder import RUNGS

LEAP = 4.8


class Stability(NamedTuple):
    last: Scalar  # the step before
    ratio: Scalar  # the longest leap, over the step before it

    def next_leap(self) -> Scalar:
        return self.ratio * self.last

    def longest(self, plain: PerCell) -> PerCell:
        """The next step, for cells whose limit at a constant step is `plain`."""
        paired = 1 / jnp.maximum(2 / plain - 1 / self.last, 0)
        # A hair more, or rounding could deny a leap its rung.
        return jnp.maximum(plain, jnp.minimum(paired, 1.001 * self.next_leap()))

    def prepared(self, plain: PerCell) -> PerCell:
        """The longest leap of such cells, if the step before it is made just short enough."""
        return plain * (1 + self.ratio) / 2


def leap_ratio(tol: Scalar) -> Scalar:
    """A pair errs (ratio + 1/ratio)/2 times as much as equal steps do, in derivatives too. So
    there are no leaps up to the default tolerance, and beyond it their error grows as √tol."""
    excess = jnp.maximum(tol / DEFAULT_TOL, 1)
    ratio = jnp.minimum(jnp.sqrt(excess) + jnp.sqrt(excess - 1), LEAP)
    # In whole rungs, so that a leap is on the ladder too.
    return jnp.exp2(jnp.floor(jnp.log2(ratio) * RUNGS) / RUNGS)
