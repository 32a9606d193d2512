"""Breaks and forms bonds before each step.

Both cells of a pair make the same draw from their two ids, so they agree without any
communication, also across devices. Only new bonds that compete for a cell's last places need more
passes over the pairs, in which cells tell each other their choices.
"""

import zlib
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Int, UInt32

from ..._core.arrays import change_of, replace
from ..._core.devices.kernels import Sums
from ..._core.functions.by_state import names_read, state_lookups
from ..._core.functions.pair_function import CellState, pair_values, state_of
from ..._core.gradients.dependence import continuous
from ..._core.numerics import random
from ..._core.population.tissue import PARTNERS, Tissue
from ..._core.typing import Count, Flag, Labels, Mask, Parameter, PerCell, Scalar
from ..._mechanics.neighbor_sum import neighbor_max, neighbor_sum
from ..._mechanics.pairs import Pair, PairArrays, PerPair
from ..._mechanics.system import System
from ..interface.context import Context
from ..interface.event import RandomClock
from ..interface.traits import Changes, Traits

Partners = Int[Array, "bonds slots"]
PairFlags = Bool[Array, "rows width"]
# The names of the values that the pairs are given here, besides the law's.
LIVING = "_living"
NOW = "_partners now"
ROOM = "_room"
BEST = "_best"
CHOICE = "_choice"
PURPOSE = np.uint32(zlib.crc32(b"bonds"))


class Rates(eqx.Module):
    formation: Parameter
    breakage: Parameter


class BondClock(NamedTuple):
    last: PerCell  # the time of the last round
    score: PerCell  # the log-likelihood of its pairs' draws so far, of which each cell holds half


class _Lot(NamedTuple):
    """What befalls each pair in this round."""

    switches: PairFlags  # a bond breaks, or a free pair asks for one
    chance: PerPair  # of that
    rank: Int[Array, "rows width"]  # above 0: which of competing pairs comes first


class _Round(NamedTuple):
    rates: Rates
    max_length: Parameter | None
    dt: Scalar  # since the last
    key: UInt32[Array, ""]
    step: Count

    def lot(self, pair: Pair) -> _Lot:
        """A pair is a process with two states, so its chance is exact for a round of any length."""
        assert pair.bonded is not None
        rates = pair.values_of(self.rates)
        total = (rates.formation + rates.breakage) * self.dt
        sizable = total > 1e-8
        share = jnp.where(sizable, -jnp.expm1(-total) / jnp.where(sizable, total, 1), 1)
        rate = jnp.where(pair.bonded, rates.breakage, rates.formation)
        takes_part = (pair.bonded | pair.inside & _short(pair, self.max_length)) & _both(
            pair, LIVING
        )
        chance = jnp.where(takes_part, rate * self.dt * share, 0)

        ids = (pair.own.state["id"][0], pair.other.state["id"][0])
        parts = (self.key, self.step, jnp.minimum(*ids), jnp.maximum(*ids))
        words = random.threefry(*(jnp.broadcast_to(jnp.uint32(p), chance.shape) for p in parts))
        draw = (words[0].astype(chance.dtype) + 0.5) / 2.0**32
        return _Lot(draw < chance, chance, (words[1] >> 1).astype(jnp.int32) | 1)


class Turnover(RandomClock):
    """Prepared `Bonds`."""

    rates: Rates | None  # None if bonds neither form nor break at random
    max_length: Parameter | None
    interval: Scalar
    max_bonds: int = eqx.field(static=True)
    with_likelihood: bool = eqx.field(static=True)
    population: bool = eqx.field(static=True)
    label: ClassVar[str] = "Bonds"

    def traits(self) -> Traits:
        choices = {}
        if self.max_length is not None:
            choices["which bonds reach max_length"] = ("position",)
        if self.rates is not None and not self.population:
            choices["which bonds form and break"] = ("position",)
        changes = Changes.UNCHECKED if state_lookups(self.rates) else Changes.NOTHING
        return Traits(changes=changes, choices=choices)

    def at_birth(self, cells: Tissue, state: BondClock | None, context: Context) -> BondClock:
        last = jnp.full_like(cells.radius, context.t) if state is None else state.last
        return BondClock(last, jnp.zeros_like(cells.radius))

    def longest_step(
        self, cells: Tissue, state: BondClock, system: System, context: Context
    ) -> Scalar | None:
        return None if self.rates is None else self.interval

    def log_likelihood(
        self, cells: Tissue, state: BondClock, end: PerCell, met: Mask, context: Context
    ) -> PerCell:
        return state.score

    def at_step_start(
        self, cells: Tissue, state: BondClock, system: System, context: Context
    ) -> tuple[Tissue, BondClock]:
        assert cells.tethers is not None
        values = state_of(pair_values(cells), sorted(names_read(self))) | {LIVING: (cells.living,)}
        dt = context.domain.max(jnp.where(cells.alive, context.t - state.last, 0))
        key = context.seed ^ PURPOSE
        turn = (
            None
            if self.rates is None
            else _Round(self.rates, self.max_length, dt, key, context.step)
        )
        # The choices have no derivative, and their loops need no reverse rule.
        held = replace(system, graph=replace(system.graph, mode="forward"), material=None)
        pairs = _Pairs(*lax.stop_gradient((held, cells.position, values)))
        known_turn, max_length = lax.stop_gradient((turn, self.max_length))

        partners = _surviving(pairs, cells.columns[PARTNERS], known_turn, max_length)
        if known_turn is not None:
            partners = _formed(pairs, partners, known_turn, self.max_bonds)
        tethers = cells.tethers
        score = state.score
        if known_turn is not None and state_lookups(self.rates):
            score = jnp.where(_invalid(pairs, known_turn), jnp.nan, score)  # which stops the run
        if turn is not None and self.with_likelihood:
            score += neighbor_sum(_half_score, 1, turn, system, pairs.position, values)[0]
        if turn is not None and cells.weight is not None:
            now = values | {NOW: tuple(partners)}
            flows = neighbor_sum(_flows, len(_Flows._fields), turn, system, pairs.position, now)
            strength = _strength(cells, _Flows(*flows), self.max_bonds, context)
            tethers = tethers._replace(strength=strength)
        cells = cells.with_columns(**{PARTNERS: partners}).replace(tethers=tethers)
        return cells, BondClock(jnp.full_like(state.last, context.t), score)


class _Pairs(NamedTuple):
    """The pairs of the table, with the bonds from before this round."""

    system: System
    position: Array
    values: CellState

    def largest(self, function: Callable[[Pair], PairArrays], outputs: int, **state: Array) -> Sums:
        """Of whole numbers, where the pairs also hold the further `state`."""
        values = self.values | state_of(state, state)
        return neighbor_max(function, outputs, jnp.int32, self.system, self.position, values)


def _both(pair: Pair, name: str) -> PairFlags:
    return pair.own.state[name][0] & pair.other.state[name][0]


def _short(pair: Pair, max_length: Parameter | None) -> PairFlags:
    if max_length is None:
        return jnp.ones_like(pair.inside)
    return pair.distance <= pair.values_of(max_length) * pair.size


def _invalid(pairs: _Pairs, turn: _Round) -> Mask:
    """The cells with a pair whose rate, by a `ByState`, is not a number."""
    return (
        pairs.largest(lambda pair: [jnp.isnan(turn.lot(pair).chance).astype(jnp.int32)], 1)[0] > 0
    )


def _surviving(
    pairs: _Pairs, partners: Partners, turn: _Round | None, max_length: Parameter | None
) -> Partners:
    """A partner that is missing from the table has been removed, and its bond goes too."""

    def found(pair: Pair) -> PairArrays:
        holds = pair.bonded & _both(pair, LIVING)  # type: ignore[operator]
        if turn is not None:
            holds &= ~turn.lot(pair).switches
        holds &= _short(pair, max_length)
        (other,) = pair.other.state["id"]
        return [(holds & (ids == other)).astype(jnp.int32) for ids in pair.own.state[PARTNERS]]

    return jnp.where(jnp.stack(pairs.largest(found, len(partners))) > 0, partners, -1)


def _formed(pairs: _Pairs, partners: Partners, turn: _Round, max_bonds: int) -> Partners:
    """Gives every pair that asks for it a bond, in the order of their ranks, while both have room.

    In each pass, every cell chooses its best pair, and those that choose each other are bonded.
    The best pair of all always is, unless the table has overflowed and lists it in one row only.
    A member of a batch may come here with such a table, so a pass that forms no bond is the last.
    """
    domain = pairs.system.domain

    def rank(pair: Pair) -> Array:
        lot = turn.lot(pair)
        asks = lot.switches & ~pair.bonded & ~pair.listed(NOW) & _both(pair, ROOM)  # type: ignore[operator]
        return jnp.where(asks, lot.rank, 0)

    def state(partners: Partners) -> dict[str, Array]:
        return {NOW: partners, ROOM: (partners >= 0).sum(0) < max_bonds}

    def best_ranks(partners: Partners) -> Labels:
        return pairs.largest(lambda pair: [rank(pair)], 1, **state(partners))[0]

    def chosen(pair: Pair) -> PairArrays:
        """One more than the id, since a maximum starts from 0."""
        own = rank(pair)
        is_best = (own > 0) & (own == pair.own.state[BEST][0])
        return [jnp.where(is_best, pair.other.state["id"][0] + 1, 0)]

    def agreed(pair: Pair) -> PairArrays:
        ends = ((pair.own.state, pair.other.state), (pair.other.state, pair.own.state))
        first, second = (a[CHOICE][0] == b["id"][0] for a, b in ends)
        return [(first & second & pair.inside).astype(jnp.int32)]

    def one_pass(now: tuple[Partners, Labels]) -> tuple[Partners, Labels]:
        partners, best = now
        choice = pairs.largest(chosen, 1, **state(partners), **{BEST: best})[0] - 1
        bonds = pairs.largest(agreed, 1, **{CHOICE: choice})[0] > 0
        vacant = partners < 0
        first_vacant = vacant & (jnp.cumsum(vacant, 0) == 1)
        new = jnp.where(first_vacant & bonds[None], choice[None], partners)
        return new, jnp.where(domain.any((new != partners).any(0)), best_ranks(new), 0)

    def going(now: tuple[Partners, Labels]) -> Flag:
        return domain.any(now[1] > 0)

    return lax.while_loop(going, one_pass, (partners, best_ranks(partners)))[0]


def _log_chance(lot: _Lot) -> PerPair:
    """Of what each pair drew."""
    return jnp.log(jnp.where(lot.switches, lot.chance, 1 - lot.chance))


def _half_score(turn: _Round, pair: Pair) -> PairArrays:
    return [_log_chance(turn.lot(pair)) / 2]


class _Flows(NamedTuple):
    """For each cell, sums over its pairs."""

    score: PerCell  # of those that have a bond after this round
    kept: PerCell
    new: PerCell
    old: PerCell
    possible: PerCell  # that had a bond or could have got one


def _flows(turn: _Round, pair: Pair) -> PairArrays:
    assert pair.bonded is not None
    lot = turn.lot(pair)
    bonded = pair.listed(NOW) & (pair.bonded | pair.inside)
    score = jnp.where(bonded, _log_chance(lot), 0)
    counts = (
        bonded & pair.bonded,
        bonded & ~pair.bonded,
        pair.bonded,
        pair.bonded | (lot.chance > 0),
    )
    # JAX's forward derivative of a joint reduction fails if one operand has none.
    return [score, *(count.astype(score.dtype) + 0 * score for count in counts)]


@continuous()
def _strength(cells: Tissue, flows: _Flows, max_bonds: int, context: Context) -> PerCell:
    """The population derivative of the number of bonds, which acts as one of their stiffness.

    Each bond carries the derivative of the log-probability that its pair is bonded. That is the sum
    over the draws that formed it and then kept it. A new bond also needs an unbonded pair, and room
    at both its ends. More bonds leave less of either, which we estimate for the tissue as a whole.
    """
    assert cells.tethers is not None
    total = context.domain.sum
    _, kept, new, old, possible = lax.stop_gradient(flows)
    strength = jnp.where(cells.alive, cells.tethers.strength, 0)

    # How many cells fill up with each further bond follows from a regression across the cells.
    bonding = possible > 0
    count = jnp.maximum(total(bonding), 1).astype(old.dtype)
    spread = jnp.where(bonding, old - total(old) / count, 0)
    full = ((old >= max_bonds) & (possible > old)).astype(old.dtype)
    filling = total(full * spread) / jnp.maximum(total(spread**2), 1)
    loss = 1 / jnp.maximum(total(possible - old), 1)
    loss += 2 * filling / jnp.maximum(count - total(full), 1)
    # New bonds can make up for a surplus of old ones, but must not overshoot.
    loss = jnp.minimum(loss, 1 / jnp.maximum(total(new), 1))

    summed = kept * strength + flows.score - new * loss * total(old * strength)
    return change_of(summed / jnp.maximum(kept + new, 1))
