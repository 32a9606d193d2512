"""Divisions whose two cells differ: in their types, or in their places along an axis."""

import functools
from collections.abc import Callable, Iterator, Sequence
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import ArrayLike

from ..._core.arrays import squared_norm
from ..._core.checks import concrete, require_vector
from ..._core.functions.cell import Cell
from ..._core.functions.formula import as_function
from ..._core.gradients.dependence import continuous
from ..._core.gradients.guards import no_derivative
from ..._core.numerics.smooth import root, unit_or_zero
from ..._core.population.by_type import NestedTable, Towards, TypeKey, total_of
from ..._core.population.tissue import Tissue
from ..._core.typing import Number, Parameter, Scalar
from ..interface.context import Context, Setting
from ..interface.event import Event
from ..interface.quantity import Quantity
from ..interface.traits import Changes, Traits

ROUNDING = 1e-6  # by which chances may add up to more than 1


class AsymmetricDivision(Event):
    """At each division, whatever its cause, one or both cells may take another type.

    With the chance that is left, both keep the mother's type. Responses change the chances as
    "asymmetric division to TYPE" and "symmetric division to TYPE". They see the mother at her age
    at division, but with the volume that she has after it.

    Args:
        daughter: for each type of mother, the chance that only her daughter takes each other type:
            {"stem": {"progenitor": 0.6}}. By default there is none.
        both: likewise, the chance that both cells take it. By default there is none.

    Example:
        >>> fates = cbm.AsymmetricDivision({"stem": {"mature": 0.6}}, {"stem": {"mature": 0.1}})
    """

    daughter: Towards
    both: Towards

    def __init__(
        self, daughter: NestedTable | None = None, both: NestedTable | None = None
    ) -> None:
        self.daughter = Towards("daughter", {} if daughter is None else daughter)
        self.both = Towards("both", {} if both is None else both)
        chances = [
            row for table in (self.daughter, self.both) for row in table.by_target().values()
        ]
        if not chances:
            raise ValueError("AsymmetricDivision needs a chance in daughter= or both=")
        totals = total_of(chances)
        for mother, total in zip(totals.keys, map(concrete, totals.values), strict=True):
            if total is not None and total > 1 + ROUNDING:
                raise ValueError(f"the chances for a {mother!r} cell add up to {total:g}, over 1")

    def _fates(self) -> Iterator[tuple[str, TypeKey, bool, Parameter]]:
        """Each behaviour, with the new type, whether the mother takes it too, and the chance."""
        for word, table in (("asymmetric", self.daughter), ("symmetric", self.both)):
            for target, chance in table.by_target().items():
                yield f"{word} division to {target}", target, table is self.both, chance

    def traits(self) -> Traits:
        behaviors = {behavior: chance for behavior, _, _, chance in self._fates()}
        return Traits(changes=Changes.TYPE, behaviors=behaviors, repeatable=False)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        def guarded(chance: Number) -> Number:
            name = "a chance in AsymmetricDivision"
            if concrete(chance) in (0, 1):
                return no_derivative(chance, name, "at 0 or 1 no cell shows the other fate")
            return setting.by_population_only(chance, name, "it only shapes random events")

        chances = []
        fates = []
        for behavior, target, for_both, chance in self._fates():
            chances.append(Quantity.of(behavior, jax.tree.map(guarded, chance), setting))
            fates.append((setting.types.index(target), for_both))
        return [_TypesAtDivision(tuple(chances), tuple(fates), setting.population)]


class _TypesAtDivision(Event):
    chances: tuple[Quantity, ...]
    fates: tuple[tuple[int, bool], ...] = eqx.field(static=True)  # the type, and whether for both
    population: bool = eqx.field(static=True)
    label: ClassVar[str] = "AsymmetricDivision"

    def traits(self) -> Traits:
        # The weights of a clock turn faster divisions into more cells of the mother's own type.
        shared = {"which types further divisions give in AsymmetricDivision": ("divisions",)}
        changes = Changes.TYPE | Changes.UNCHECKED
        return Traits(changes=changes, choices=shared if self.population else {})

    @continuous()
    def at_division(
        self, mothers: Tissue, daughters: Tissue, context: Context
    ) -> tuple[Tissue, Tissue]:
        chances = jnp.stack([chance(mothers, context) for chance in self.chances])
        draws = context.draws("asymmetric division", mothers.ids, mothers.generation)
        fate = (draws.uniform(chances.dtype, 1) > jnp.cumsum(chances, 0)).sum(0)
        drawn = 1 - chances.sum(0)
        valid = drawn > -ROUNDING
        first = second = mothers.type
        for k, (new, for_both) in enumerate(self.fates):
            drawn = jnp.where(fate == k, chances[k], drawn)
            first = jnp.where((fate == k) & for_both, new, first)
            second = jnp.where(fate == k, new, second)
        # Responses may raise the chances to over 1 in all. An invalid type then stops the run.
        second = jnp.where(valid, second, -1)
        likelihood = jnp.log(jnp.where(drawn > 0, drawn, 1))
        return (
            mothers.replace(type=first).reweighted(likelihood),
            daughters.replace(type=second).reweighted(likelihood),
        )


class DivisionAxis(Event):
    """Orients each division, whatever its cause, by a vector of the mother's own.

    The daughter lies on the side to which it points. Where it is 0, the axis stays as it was.

    Args:
        axis: the name of a per-cell vector such as "oxygen_gradient", or a formula or function of
            one cell that gives shape (d,). Its length does not count.
        across: whether the cells part in a random direction at right angles to the vector. With
            "polarity" they then divide in the plane of their sheet. By default they part along it.
    """

    axis: Callable[[Cell], ArrayLike]
    across: bool | None = eqx.field(static=True)  # None, so that stored models need not name it

    def __init__(
        self, axis: Callable[[Cell], ArrayLike] | str, *, across: bool | None = None
    ) -> None:
        self.axis = as_function("axis", axis)
        self.across = across

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING, repeatable=False)

    def prepare(self, setting: Setting) -> Sequence[Event]:
        def component(k: int, cell: Cell) -> Scalar:
            axis = jnp.asarray(self.axis(cell))
            require_vector("the axis of a division", axis, setting.dimension)
            return axis[k]

        if self.across and setting.dimension == 1:
            raise ValueError("in 1D no direction lies across an axis")
        functions = (functools.partial(component, k) for k in range(setting.dimension))
        axis = tuple(Quantity.of("axis", part, setting) for part in functions)
        return [_Orienting(axis, bool(self.across))]


class _Orienting(Event):
    axis: tuple[Quantity, ...]
    across: bool = eqx.field(static=True)
    label: ClassVar[str] = "DivisionAxis"

    def traits(self) -> Traits:
        return Traits(changes=Changes.UNCHECKED, order=-1)  # before a cell takes another type

    @continuous()
    def at_division(
        self, mothers: Tissue, daughters: Tissue, context: Context
    ) -> tuple[Tissue, Tissue]:
        offset = daughters.position - mothers.position
        own_share = jnp.where(mothers.fixed, 0, 0.5)[None].astype(offset.dtype)
        origin = mothers.position + own_share * offset
        undivided = mothers.replace(position=origin)
        axis = jnp.stack([component(undivided, context) for component in self.axis])
        direction = unit_or_zero(axis)
        if self.across:
            draws = context.draws("direction across", mothers.ids, mothers.generation)
            drawn = draws.normal(offset.dtype, len(offset))
            level = drawn - direction * (drawn * direction).sum(0)[None]
            direction = unit_or_zero(level * squared_norm(direction)[None])
        turned = direction * root(squared_norm(offset))[None]
        turned = jnp.where(jnp.isfinite(axis), turned, jnp.nan)  # which stops the run
        offset = jnp.where((turned == 0).all(0)[None], offset, turned)
        first = origin - own_share * offset
        return mothers.replace(position=first), daughters.replace(position=first + offset)
