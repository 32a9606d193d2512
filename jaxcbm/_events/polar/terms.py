"""Ready terms of the energy for polar cells. Each fades out over the last third of its range."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from ..._core.checks import concrete, require
from ..._core.functions.by_state import as_pair_parameter, has_states
from ..._core.typing import Parameter, Scalar
from ..._mechanics.polar_pairs import Directions
from .polarity import PolarEnergy

FADING = 3  # the term fades over one part in so many of its cutoff


class _Ready(PolarEnergy):
    strength: Parameter = eqx.field(converter=as_pair_parameter)
    cutoff: Parameter = eqx.field(kw_only=True, default=1.5)
    rotational_drag: Parameter | None = eqx.field(kw_only=True, default=None)

    def __check_init__(self) -> None:
        require("strength", self.strength, at_least=0)

    def parameters(self) -> PyTree:
        named = {"strength": self.strength, "cutoff": self.cutoff}
        # A whole number would be built into the code, which every new value would compile anew.
        return jax.tree.map(lambda a: float(a) if isinstance(a, int) else a, named)

    def of_pair(self, pair: Directions, r: Scalar, params: PyTree) -> Scalar:
        # This is `smooth_step`, whose derivatives would each cost a division.
        u = FADING - r * (FADING / params["cutoff"])
        window = jnp.where(u < 1, u * u * (3 - 2 * u), 1)
        # A value by state is only known here. One out of range becomes NaN, which stops the run.
        valid = (params["strength"] >= 0) & (jnp.abs(params.get("wedging", 0.0)) <= 1)
        strength = params["strength"] * jnp.where(valid, 1, jnp.nan)
        return strength * window * self._of_directions(pair, params)

    @abc.abstractmethod
    def _of_directions(self, pair: Directions, params: PyTree) -> Scalar: ...


class Bending(_Ready):
    """Keeps cells side by side in a sheet, with their polarities across it.

    A pair's energy is strength · ((p·n + c)² + (q·n − c)²) / 2, where c is the wedging. The
    strength and the wedging may each be a `ByType`, a `ByPair`, a `ByState` or a formula in `own`
    and `other`. A pair takes the mean of its two cells' values.

    Args:
        strength: the stiffness against bending, in drag per time.
        wedging: from -1 to 1, the sine of half the angle between two neighbours' polarities at
            rest. The sheet then curves with a radius of 1 / (2 · wedging) diameters. A positive
            value widens the side to which the polarities point, and a negative one constricts it.
            Default: 0.
        cutoff: the distance from which the term is 0, in diameters. Default: 1.5.
        rotational_drag: as for `Polarity`. By default that of the model's other terms, or 1.

    Example:
        >>> bending = cbm.Bending(2.0, wedging=cbm.ByType({"bottle": -0.2}, default=0.0))
    """

    wedging: Parameter = eqx.field(default=0.0, converter=as_pair_parameter)

    def __check_init__(self) -> None:
        require("wedging", self.wedging)
        for value in map(concrete, () if has_states(self) else jax.tree.leaves(self.wedging)):
            if value is not None and abs(value) > 1:
                raise ValueError(f"wedging is a sine, and must lie between -1 and 1, got {value}")

    def parameters(self) -> PyTree:
        wedging = float(self.wedging) if isinstance(self.wedging, int) else self.wedging
        return super().parameters() | {"wedging": wedging}

    def _of_directions(self, pair: Directions, params: PyTree) -> Scalar:
        own = pair.pn + params["wedging"]
        other = pair.qn - params["wedging"]
        return 0.5 * (own * own + other * other)


class Alignment(_Ready):
    """Turns neighbours' polarities towards each other.

    A pair's energy is strength · (1 − (p·q)²) / 2, for which opposite polarities are aligned too.

    Args:
        strength: in drag per time, and given as for `Bending`. Over the drags in moving and in
            turning, it is the rate at which a cell turns to each neighbour.
        cutoff: the distance from which the term is 0, in diameters. Default: 1.5.
        rotational_drag: as for `Polarity`. By default that of the model's other terms, or 1.
        same_way: whether polarities must point the same way, as for crawling together. The energy
            is then strength · (1 − p·q). Default: False.
    """

    same_way: bool = eqx.field(kw_only=True, static=True, default=False)

    def _of_directions(self, pair: Directions, params: PyTree) -> Scalar:
        return 1 - pair.pq if self.same_way else 0.5 * (1 - pair.pq * pair.pq)


class PolarAdhesion(_Ready):
    """Cells stick together by their sides, and not by their tops and bottoms.

    A pair's energy is −strength · (p×n)·(q×n), after Nissen et al. 2018. Cells with opposite
    polarities repel.

    Args:
        strength: the depth of the well, in drag · diameters² per time, and given as for `Bending`.
        cutoff: the distance from which the term is 0, in diameters. It pulls from two thirds of
            this. Default: 1.5.
        rotational_drag: as for `Polarity`. By default that of the model's other terms, or 1.
    """

    def _of_directions(self, pair: Directions, params: PyTree) -> Scalar:
        return pair.pn * pair.qn - pair.pq


class ContactTurning(_Ready):
    """Turns a cell away from those that it touches: contact inhibition of locomotion.

    A pair's energy is strength · (2 + p·n − q·n).

    Args:
        strength: in drag per time, and given as for `Bending`. Over the drags in moving and in
            turning, it is the rate at which a cell turns from a neighbour at its side.
        cutoff: the distance from which the term is 0, in diameters. Default: 1.5.
        rotational_drag: as for `Polarity`. By default that of the model's other terms, or 1.
    """

    def _of_directions(self, pair: Directions, params: PyTree) -> Scalar:
        return 2 + pair.pn - pair.qn
