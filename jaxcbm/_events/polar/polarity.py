"""Polarity as a term of the potential."""

import abc
from collections.abc import Callable, Sequence

import equinox as eqx
from jaxtyping import ArrayLike, PyTree

from ..._core.checks import Deferred, require
from ..._core.functions.formula import Formula, as_function
from ..._core.typing import Parameter, Scalar
from ..._mechanics.polar_pairs import Directions
from ..interface.context import Setting
from ..interface.event import Event
from ..interface.traits import Changes, Traits


class Polar(Event):
    """An event for which the cells must have a polarity."""

    @abc.abstractmethod
    def reach(self) -> Parameter | None:
        """The distance in diameters up to which it needs the pairs of cells, if it needs any."""


class PolarEnergy(Polar):
    """A term of V. It becomes part of the mechanics, and has nothing else to do in a run."""

    cutoff: eqx.AbstractVar[Parameter]
    rotational_drag: eqx.AbstractVar[Parameter | None]

    def __check_init__(self) -> None:
        for name in ("cutoff", "rotational_drag"):
            if isinstance(value := getattr(self, name), Deferred):
                raise TypeError(f"{name} must not be a ByState")
            if value is not None or name == "cutoff":
                require(name, value, above=0)

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING)

    def reach(self) -> Parameter:
        return self.cutoff

    def prepare(self, setting: Setting) -> Sequence[Event]:
        return []

    @abc.abstractmethod
    def parameters(self) -> PyTree:
        """The numbers that `of_pair` gets as `params`, with each pair's own values."""

    @abc.abstractmethod
    def of_pair(self, pair: Directions, r: Scalar, params: PyTree) -> ArrayLike:
        """The energy of two cells of diameter 1."""


class Polarity(PolarEnergy):
    """Your own term of the energy for cells with a direction. Forces and torques follow from it.

    The cells need `state={"polarity": vectors}`, of shape (N, d). Polarities stay unit vectors, and
    daughters inherit them. A fixed cell keeps its own. Several terms of a model add up.

    Args:
        energy: `energy(p, q, n, r, params)`, a JAX function of one pair: the unit polarities of its
            two cells, the unit vector from the first to the second, and their distance in
            diameters. Or a formula in those four. Its result is in drag · diameters² per time. It
            must not change when the cells swap, and should fall smoothly to 0 at the cutoff.
        cutoff: the distance from which the term is 0, in diameters.
        params: any numbers, alone or in lists and dicts, or a neural network. Each number may be a
            `ByType`, a `ByPair` or a `ByState`. By default there are none.
        rotational_drag: a cell's drag in turning, over its drag times its diameter². It is one
            value for all terms of a model, and may be a `ByType`. Default: 1.

    Example:
        >>> align = cbm.Polarity(lambda p, q, n, r, k: -k * (p @ q) ** 2 / 2, 1.5, params=4.0)
        >>> pair = cbm.Cells([[0.0, 0.0], [1.0, 0.0]], state={"polarity": [[0, 1], [0, 1]]})
        >>> float(cbm.energy(cbm.Model(cbm.potentials.Linear(mu=0.0), [align]), pair))
        -2.0
    """

    energy: Callable[..., ArrayLike]
    cutoff: Parameter
    params: PyTree
    rotational_drag: Parameter

    def __init__(
        self,
        energy: Callable[..., ArrayLike] | str,
        cutoff: Parameter,
        params: PyTree = None,
        rotational_drag: Parameter = 1,
    ) -> None:
        self.energy = as_function("energy", energy)
        self.cutoff = cutoff
        self.params = params
        self.rotational_drag = rotational_drag

    def parameters(self) -> PyTree:
        return self.params

    def of_pair(self, pair: Directions, r: Scalar, params: PyTree) -> ArrayLike:
        p, q, n, *_ = pair
        if isinstance(self.energy, Formula):
            return self.energy.given(None, params, p=p, q=q, n=n, r=r)
        return self.energy(p, q, n, r, params)
