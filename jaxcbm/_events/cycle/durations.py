"""The lengths of cycles and of phases, and how fast a population grows with them."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import log_ndtr
from jaxtyping import Float

from ..._core.arrays import namespace
from ..._core.checks import concrete, require, require_choice
from ..._core.numerics import random
from ..._core.numerics.reductions import any_of
from ..._core.population.by_type import is_keyed
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Parameter, PerCell

T = TypeVar("T")
Rates = Float[Array, "*cells"]
DISTRIBUTIONS = ("normal", "gamma", "exponential", "fixed")
REDRAWS = 12  # of a normal length that is not positive
NEVER = 1e15  # stands for an infinite mean, with which a clock could not be stretched or slowed
NEWTON_STEPS = 8
LEAST_SPREAD = 1e-3  # sd / mean. It keeps mean / sd finite, and changes the rate by under 1e-6


def require_duration(
    name: str, distribution: str, mean: Parameter, sd: Parameter, may_skip: bool = False
) -> None:
    require_choice("distribution", distribution, DISTRIBUTIONS)
    if may_skip and is_keyed(mean):
        require(f"{name}'s mean", mean, at_least=0, infinite=True)
    else:
        require(f"{name}'s mean", mean, above=0, infinite=is_keyed(mean))
    require(f"{name}'s sd", sd, at_least=0)
    if distribution == "gamma":
        require("the sd of a gamma distribution", sd, above=0)
    elif distribution != "normal" and any(concrete(s) != 0 for s in jax.tree.leaves(sd)):
        raise ValueError(f"the {distribution} distribution takes no sd")


def made_finite(mean: Parameter) -> Parameter:
    return jax.tree.map(lambda value: namespace(value).minimum(value, NEVER), mean)


def mean_and_sd(cells: Tissue, mean: Parameter, sd: Parameter) -> list[PerCell]:
    own = cells.by_type(mean)
    # A gamma distribution that is narrow beside so long a mean would overflow.
    return [own, jnp.where(own < NEVER / 2, cells.by_type(sd), own / 100)]


def drawn_duration(distribution: str, mean: PerCell, sd: PerCell, draws: random.Stream) -> PerCell:
    mean, sd = lax.stop_gradient((mean, sd))
    if distribution == "gamma":
        gamma = jax.vmap(lambda key, k: jax.random.gamma(random.as_key(key), k, (), jnp.float32))
        length = gamma(draws.key_data(), ((mean / sd) ** 2).astype(jnp.float32))
        length = length.astype(sd.dtype) * sd**2 / mean
    elif distribution == "exponential":
        length = -mean * jnp.log(draws.uniform(mean.dtype, 1)[0])
    elif distribution == "fixed":
        length = mean
    else:
        length = _positive_normal(mean, sd, draws)
    return jnp.maximum(length, 1e-6 * mean)


def _positive_normal(mean: PerCell, sd: PerCell, draws: random.Stream) -> PerCell:
    """Each cell takes the first of its draws that is positive."""

    def redrawn(now: tuple[Count, PerCell]) -> tuple[Count, PerCell]:
        tries, length = now
        new = mean + sd * draws.skipping(tries).normal(mean.dtype, 1)[0]
        return tries + 1, jnp.where(length > 0, length, new)

    start = redrawn((jnp.int32(0), jnp.zeros_like(mean)))
    return lax.while_loop(lambda now: (now[0] < REDRAWS) & any_of(now[1] <= 0), redrawn, start)[1]


def log_discount(distribution: str, growth: Rates, spread: Rates) -> Rates:
    """log E[exp(−λT)] for a length T, where `growth` is λ · mean and `spread` is sd / mean."""
    if distribution == "exponential":
        return -jnp.log1p(growth)
    if distribution == "fixed":
        return -growth
    spread = jnp.maximum(spread, LEAST_SPREAD)
    if distribution == "gamma":
        return -jnp.log1p(growth * spread**2) / spread**2
    cut_off = log_ndtr(1 / spread - growth * spread) - log_ndtr(1 / spread)
    return (growth * spread) ** 2 / 2 - growth + cut_off


def euler_lotka_root(discount: Callable[[Rates, T], Rates], numbers: T, like: Rates) -> Rates:
    """The growth at which log 2 + `discount(growth, numbers)` is 0, with its derivative."""

    def newton_step(growth: Rates, numbers: T) -> Rates:
        value, slope = jax.jvp(lambda g: discount(g, numbers), (growth,), (jnp.ones_like(like),))
        return growth - (math.log(2) + value) / lax.stop_gradient(slope)

    # The function falls and is convex, so Newton's method rises from 0 to the root without passing
    # it. One more step from there has the root's derivative.
    held = lax.stop_gradient(numbers)
    root = lax.fori_loop(0, NEWTON_STEPS, lambda _, g: newton_step(g, held), jnp.zeros_like(like))
    return newton_step(root, numbers)


def renewal_rate(distribution: str, mean: Rates, sd: Rates) -> Rates:
    """The root λ of the Euler–Lotka equation 2·E[exp(−λT)] = 1, for cycles of the length T.

    It is the growth rate once the cells are out of step with each other.
    """
    if distribution == "exponential":
        return 1 / mean
    if distribution == "fixed":
        return math.log(2) / mean
    if distribution == "gamma":
        return jnp.expm1(math.log(2) * (sd / mean) ** 2) * mean / sd**2
    spread = sd / mean
    return euler_lotka_root(functools.partial(log_discount, "normal"), spread, spread) / mean
