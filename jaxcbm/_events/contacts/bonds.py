"""The public description of bonds, and the bonds with which a run starts."""

from collections.abc import Sequence

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from ..._core.arrays import namespace
from ..._core.checks import is_traced, require, require_count
from ..._core.functions.by_state import as_pair_parameter, bind_states, has_states
from ..._core.gradients.guards import no_derivative
from ..._core.population.tissue import PARTNERS, Column, Tissue
from ..._core.typing import Number, Parameter, Scalar
from ..._mechanics.pairs import Springs
from ..cycle.division import require_ids
from ..interface.context import Setting
from ..interface.event import Attaching, Event
from ..interface.traits import DISCRETE, RANDOM, Changes, Traits
from .turnover import Rates, Turnover

USUAL_BONDS = 6  # per cell, where bonds form
MOST_BONDS = 64


class Bonds(Attaching):
    """Springs between pairs of cells, with the force stiffness · (distance − rest length).

    They add to the pair potential, and hold at any distance. `cells["bond_partners"]` lists the ids
    of each cell's partners, with -1 for none. A mother keeps her bonds, and a cell that dies loses
    them. The stiffness, the rest length and both rates may each be a `ByType`, a `ByPair`, a
    `ByState` or a formula in `own` and `other`.

    Args:
        stiffness: in drag per time.
        rest_length: in sums of the two radii, so that 1 is where the cells touch. Default: 1.
        pairs: the ids of the cells that are bonded at the start, with shape (bonds, 2). Cells from
            an earlier run bring their own bonds instead. Default: ().
        formation_rate: per time, for each pair of living cells within the potential's range.
            Default: 0.
        breakage_rate: per time, for each bond. Default: 0.
        max_length: a bond that is stretched beyond this breaks. In sums of the two radii.
            Default: None.
        max_bonds: per cell. By default 6 if bonds form, and at least as many as `pairs` needs.
        interval: the longest time between two rounds of forming and breaking. The default is as for
            `Nutrient`.
    """

    stiffness: Parameter
    rest_length: Parameter
    pairs: tuple[tuple[int, int], ...] = eqx.field(static=True)
    formation_rate: Parameter
    breakage_rate: Parameter
    max_length: Parameter | None
    max_bonds: int = eqx.field(static=True)
    interval: Number | None

    def __init__(
        self,
        stiffness: Parameter,
        rest_length: Parameter = 1.0,
        *,
        pairs: ArrayLike | Sequence[Sequence[int]] = (),
        formation_rate: Parameter = 0.0,
        breakage_rate: Parameter = 0.0,
        max_length: Parameter | None = None,
        max_bonds: int | None = None,
        interval: Number | None = None,
    ) -> None:
        self.stiffness = as_pair_parameter(stiffness)
        self.rest_length = as_pair_parameter(rest_length)
        self.pairs = _checked_pairs(pairs)
        self.formation_rate = as_pair_parameter(formation_rate)
        self.breakage_rate = as_pair_parameter(breakage_rate)
        self.max_length = as_pair_parameter(max_length)
        self.interval = interval
        for name in ("stiffness", "rest_length", "formation_rate", "breakage_rate"):
            require(name, getattr(self, name), at_least=0)
        for name in ("max_length", "interval"):
            if getattr(self, name) is not None:
                require(name, getattr(self, name), above=0)
        needed = int(np.unique(self.pairs, return_counts=True)[1].max(initial=1))
        usual = max(needed, 0 if _is_zero(self.formation_rate) else USUAL_BONDS)
        self.max_bonds = usual if max_bonds is None else max_bonds
        require_count("max_bonds", self.max_bonds, needed, MOST_BONDS)

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING, repeatable=False)

    def springs(self) -> Springs:
        return Springs(self.stiffness, self.rest_length)

    def first_partners(self, cells: Tissue) -> Column:
        partners = cells.columns.get(PARTNERS)
        if partners is None:
            return self._listed_partners(cells)
        if partners.ndim != 2 or partners.dtype.kind != "i":
            raise ValueError(f"{PARTNERS!r} must be whole numbers, with a row for each cell")
        spare = max(self.max_bonds - len(partners), 0)
        return namespace(partners).pad(partners, ((0, spare), (0, 0)), constant_values=-1)

    def _listed_partners(self, cells: Tissue) -> Column:
        partners = np.full((self.max_bonds, cells.slots), -1, np.int32)
        ends = np.array(self.pairs, int).reshape(-1, 2)
        if ends.max(initial=-1) >= cells.slots:
            raise ValueError(
                f"unknown cell id {ends.max()} in Bonds: there are {cells.slots} cells"
            )
        own, other = np.concatenate([ends, ends[:, ::-1]]).T
        order = np.argsort(own, kind="stable")
        own = own[order]
        partners[np.arange(len(own)) - np.searchsorted(own, own), own] = other[order]
        # The columns above are by id, and padding among the cells has none.
        xp = namespace(cells.ids, cells.alive)
        by_slot = xp.asarray(partners)[:, xp.maximum(cells.ids, 0)]
        return xp.where(xp.asarray(cells.alive)[None], by_slot, -1).astype(np.int32)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        rates = None
        if not (_is_zero(self.formation_rate) and _is_zero(self.breakage_rate)):
            rates = Rates(self.formation_rate, self.breakage_rate)
            if not setting.with_likelihood:
                rates = setting.by_population_only(rates, "the rate of a bond", RANDOM)
        limits = no_derivative((self.max_length, self.interval), "max_length or interval", DISCRETE)
        numbers = bind_states((rates, *limits), setting.cells, setting.types)
        rates, max_length, interval = setting.resolve(numbers)
        modes = (setting.with_likelihood, setting.population)
        return [Turnover(rates, max_length, interval, self.max_bonds, *modes)]

    def relaxed_share(self, setting: Setting, dt: Scalar) -> Number:
        """A pair's chances are exact for any step. But where bonds both form and break within it,
        pairs would compete for a cell's `max_bonds` in the wrong proportions."""
        rates = (self.formation_rate, self.breakage_rate)
        if has_states(rates):
            return 0.0
        xp = namespace(rates, dt)
        formation, breakage = (xp.max(xp.asarray(jax.tree.leaves(rate))) for rate in rates)
        return xp.minimum(formation, breakage) * dt


def _is_zero(rate: Parameter) -> bool:
    return not has_states(rate) and not is_traced(rate) and not any(jax.tree.leaves(rate))


def _checked_pairs(given: ArrayLike | Sequence[Sequence[int]]) -> tuple[tuple[int, int], ...]:
    pairs = np.asarray(given)
    if not pairs.size:
        return ()
    if pairs.ndim != 2 or pairs.shape[1] != 2:
        raise ValueError(f"pairs must have two ids in each row, got the shape {pairs.shape}")
    require_ids(pairs)
    if (pairs[:, 0] == pairs[:, 1]).any():
        raise ValueError("a cell cannot be bonded to itself")
    return tuple(map(tuple, np.unique(np.sort(pairs), axis=0).tolist()))
