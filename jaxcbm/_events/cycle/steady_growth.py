"""A population in steady growth whose cells pass through phases: its ages, and their derivatives.

In steady growth at the rate λ, the flow of cells out of a phase of length T is the flow into it
times the discount φ = E[exp(−λT)]. The phase holds (1 − φ) / λ times its inflow.

A population gradient must give the weights the derivatives of both. So a cell loses weight at a
constant rate while it is in a phase, and gains some when it leaves. For an exponential phase that
is exact at all times: it is the likelihood ratio of the cell's stay. For any other, the loss and
the gain are chosen so that the flows and the counts are exact in steady growth.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..._core.arrays import change_of
from ..._core.numerics import random
from ..._core.typing import Count, Flag, Labels, PerCell
from .durations import drawn_duration, euler_lotka_root, log_discount

ByPhase = Float[Array, "phases slots"]
SMALL_GROWTH = 0.02  # λ · mean. Below it a phase's terms hardly change, and lose their digits
MOST_DRAWS = 40  # each of which is accepted with the chance 1/2


class Passage(NamedTuple):
    """What each phase does to a cell's log weight. The first three are 0, but have derivatives."""

    loss: ByPhase  # per time in the phase
    net: ByPhase  # the mean change over a whole stay
    gain: ByPhase  # on leaving
    refund: ByPhase  # the share of its own loss that a cell also gets back on leaving


class Ages(NamedTuple):
    phase: Labels
    in_phase: PerCell  # the time since the phase began
    in_cycle: PerCell
    left: PerCell  # of the phase


class Lengths(eqx.Module):
    """Of each cell's phases."""

    distributions: tuple[str, ...] = eqx.field(static=True)
    mean: ByPhase
    sd: ByPhase

    def at_speeds(self, speeds: ByPhase) -> "Lengths":
        return Lengths(self.distributions, self.mean / speeds, self.sd / speeds)

    def drawn(self, draws: Callable[[str], random.Stream]) -> ByPhase:
        each = enumerate(zip(self.distributions, self.mean, self.sd, strict=True))
        return jnp.stack([drawn_duration(*law, draws(f"phase {k}")) for k, law in each])

    def growth_rate(self) -> PerCell:
        """λ, from the Euler–Lotka equation: the discounts of all phases multiply to 1/2."""

        def discount(growth: PerCell, lengths: Lengths) -> PerCell:
            shares = lengths.mean / lengths.mean.sum(0)
            return lengths._log_discounts(growth[None] * shares).sum(0)

        return euler_lotka_root(discount, self, self.mean[0]) / self.mean.sum(0)

    def _log_discounts(self, growth: ByPhase) -> ByPhase:
        each = zip(self.distributions, growth, self.sd / self.mean, strict=True)
        return jnp.stack([log_discount(*law) for law in each])

    def passage(self) -> Passage:
        known = lax.stop_gradient(self)
        growth = known.growth_rate()[None] * known.mean
        stretch = self.mean / known.mean
        net = change_of(self._log_discounts(growth * stretch))

        growth = jnp.maximum(growth, SMALL_GROWTH)
        log_phi, slope = jax.jvp(known._log_discounts, (growth,), (jnp.ones_like(growth),))
        # The mean stay of the cells that leave, and the mean age of those inside. Young cells are
        # more numerous in a growing population, which shortens both.
        stay = -slope * known.mean
        age = known.mean / growth - stay / jnp.expm1(-log_phi)
        inside = -jnp.expm1(self._log_discounts(growth * stretch))
        loss = -change_of(jnp.log(inside)) / age

        # Whether a cell gets back the mean loss or its own makes no difference in steady growth.
        # Its own cancels the noise of a random length, which would swamp a short phase's slope.
        # The mean is right for a phase so slow that the cell's surroundings change meanwhile.
        refund = jnp.maximum(1 - 2 * lax.stop_gradient(inside), 0)
        return Passage(loss, net, net + (1 - refund) * loss * stay, refund)

    def steady_ages(self, draws: Callable[[str, Count], random.Stream]) -> Ages:
        """Ages are exponential at the rate λ, among the cells whose cycle has not ended by then."""
        known = lax.stop_gradient(self)
        rate = known.growth_rate()

        def attempt(number: Count) -> Ages:
            lengths = known.drawn(lambda purpose: draws(f"stagger {purpose}", number))
            age = -jnp.log(draws("stagger", number).uniform(rate.dtype, 1)[0]) / rate
            ends = jnp.cumsum(lengths, 0)
            phase = (ends[:-1] <= age[None]).sum(0, dtype=jnp.int32)
            begun = jnp.where(ends <= age[None], ends, 0).max(0)
            return Ages(phase, age - begun, age, of_phase(ends, phase) - age)

        def redrawn(now: tuple[Count, Ages]) -> tuple[Count, Ages]:
            number, ages = now
            keep = functools.partial(jnp.where, ages.left > 0)
            return number + 1, jax.tree.map(keep, ages, attempt(number))

        def going(now: tuple[Count, Ages]) -> Flag:
            return (now[0] < MOST_DRAWS) & jnp.any(now[1].left <= 0)

        zeros = jnp.zeros_like(rate)
        none = Ages(zeros.astype(jnp.int32), zeros, zeros, zeros)
        return lax.while_loop(going, redrawn, (jnp.int32(0), none))[1]

    def log_density(self, ages: Ages) -> PerCell:
        """Zeros, with the derivative of the logarithm of how many cells have these ages."""
        rate = self.growth_rate()
        passage = self.passage()
        passed = np.arange(len(self.mean))[:, None] < ages.phase[None]
        at_birth = change_of(jnp.log(rate) - rate * ages.in_cycle)
        lost = of_phase(passage.loss, ages.phase) * ages.in_phase
        return at_birth + jnp.where(passed, passage.net, 0).sum(0) - lost


def of_phase(values: ByPhase, phase: Labels) -> PerCell:
    return jnp.where(np.arange(len(values))[:, None] == phase[None], values, 0).sum(0)
