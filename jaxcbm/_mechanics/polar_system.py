"""The equation of motion of cells that turn as well as move.

A solver sees each cell as a point with 2·d coordinates: its position, and its polarity times the
cells' mean diameter. So it controls the error and the stability of both with no code of its own,
and `tol` is an angle in radians too. A cell's rows for turning are divided by its drag in turning
over its drag in moving, so that one mobility serves all its rows.

Events pass positions alone. The polarities then stay as they are, and results have d rows.
"""

import operator
from collections.abc import Callable
from dataclasses import KW_ONLY
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._core.arrays import max_norm, max_of, replace, take
from .._core.functions.pair_function import CellState
from .._core.gradients.dependence import continuous
from .._core.typing import Mask, PerCell, Scalar, Slots, Vectors
from . import polar_pairs
from .neighbor_sum import summed_over
from .pairs import CellValues, Pair, PairArrays, off_diagonal_sums, triangle
from .polar_pairs import TURNED, PolarLaw, PolarNumbers
from .sweep import pairs_of, sweep
from .system import System

Coordinates = Float[Array, "rows slots"]  # d rows for positions alone, or 2·d with polarities


class _Discs(NamedTuple):
    """The polar terms' part of the Jacobian A, with 2·d rows. It has no derivative."""

    centre: Coordinates
    radius: Coordinates
    product: Coordinates | None  # A·v
    largest: PerCell | None  # the size of its largest part from one pair


class PolarSystem(System):
    """Adds the polar terms to each result of a plain `System`."""

    _: KW_ONLY
    polarity: Vectors  # as coordinates, at the step's start
    turning: PerCell  # the mobility in turning over that in moving
    polar_state: CellState  # what the terms' parameters read of each cell

    def energy(self, x: Coordinates) -> PerCell:
        return super().energy(self.positions(x)) + self._polar_sum(polar_pairs.half_energy, 1, x)[0]

    @continuous()
    def force(self, x: Coordinates) -> Coordinates:
        return self._joined(super().force(self.positions(x)), self.polar_force(x), x)

    def polar_force(self, x: Coordinates) -> Coordinates:
        """Of the polar terms alone, with 2·d rows."""
        return self._scaled(self._polar_sum(polar_pairs.force, 2 * self.dimension, x))

    def velocity_under(self, force: Coordinates) -> Coordinates:
        velocity = super().velocity_under(self.positions(force))
        return jnp.concatenate([velocity, self.mobility[None] * force[self.dimension :]])

    @continuous()
    def product(self, x: Coordinates, v: Coordinates) -> Coordinates:
        plain = super().product(self.positions(x), self.positions(v))
        polar = self._polar_sum(polar_pairs.product, 2 * self.dimension, x, v)
        return self._joined(plain, self._scaled(polar), x)

    def change_and_stiffness(
        self, x: Coordinates, v: Coordinates, wanted: Mask
    ) -> tuple[Coordinates, PerCell, PerCell]:
        change, largest, stiffness = super().change_and_stiffness(
            self.positions(x), self.positions(v), wanted
        )
        discs = self._discs(x, v, wanted)
        assert discs.product is not None and discs.largest is not None
        change = self._joined(change, discs.product, x)
        return change, largest + discs.largest, self._with_discs(stiffness, discs)

    def acceleration_and_discs(
        self, x: Coordinates, v: Coordinates
    ) -> tuple[Coordinates, Coordinates, Coordinates]:
        plain = super().acceleration_and_discs(self.positions(x), self.positions(v))
        discs = self._discs(x, v)
        assert discs.product is not None
        mobility = self.mobility[None]
        return (
            self._joined(plain[0], mobility * discs.product, x),
            self._joined(plain[1], mobility * discs.centre, x),
            self._joined(plain[2], mobility * discs.radius, x),
        )

    @continuous()
    def force_and_stiffness(self, x: Coordinates) -> tuple[Coordinates, PerCell]:
        force, stiffness = super().force_and_stiffness(self.positions(x))
        stiffness = self._with_discs(stiffness, self._discs(x))
        return self._joined(force, self.polar_force(x), x), stiffness

    def meeting_stiffness(self) -> Scalar:
        moving, turning = self._law.meeting
        rates = self.mobility * jnp.maximum(moving, turning * self.turning)
        polar = jnp.where(self.domain.sum(self.present) > 1, self.domain.max(rates), 0)
        return super().meeting_stiffness() + polar

    def relative_mobility(self, x: Coordinates) -> Coordinates:
        turning = jnp.broadcast_to(self.turning[None], x[self.dimension :].shape)
        return jnp.concatenate([jnp.ones_like(self.positions(x)), turning])

    def restrict(self, rows: Slots, x: Coordinates, margin: float | None) -> System:
        polarity, turning, state = take((self.polarity, self.turning, self.polar_state), rows)
        restricted = super().restrict(rows, self.positions(x), margin)
        return replace(restricted, polarity=polarity, turning=turning, polar_state=state)

    @property
    def _law(self) -> PolarLaw:
        assert self.forces.polar is not None
        return self.forces.polar

    @property
    def _numbers(self) -> PolarNumbers:
        return PolarNumbers(self._law.terms, self.forces.law.periods)

    def _joined(self, plain: Vectors, polar: Coordinates, x: Coordinates) -> Coordinates:
        """Their sum, with as many rows as `x`."""
        return jnp.concatenate([plain + self.positions(polar), polar[self.dimension : len(x)]])

    def _scaled(self, rows: Coordinates) -> Coordinates:
        return self.relative_mobility(rows) * rows

    def _polar_values(self, x: Coordinates, v: Coordinates | None) -> CellValues:
        d = self.dimension
        vectors = x[d:] if len(x) > d else self.polarity
        if v is not None:
            v = jnp.pad(v, ((0, 2 * d - len(v)), (0, 0)))
        values = self._values(x, v)
        state = values.state | self.polar_state | {TURNED: tuple(vectors)}
        return values._replace(state=state, type=self.type)

    def _polar_sum(
        self,
        summand: Callable[[PolarNumbers, Pair], PairArrays],
        outputs: int,
        x: Coordinates,
        v: Coordinates | None = None,
    ) -> Float[Array, "outputs slots"]:
        values = self._polar_values(x, v)
        law = self.forces.law
        return jnp.stack(summed_over(summand, outputs, self._numbers, law, values, self.graph))

    def _discs(
        self, x: Coordinates, v: Coordinates | None = None, wanted: Mask | None = None
    ) -> _Discs:
        """From one pass over the pairs. Only the `wanted` cells' values are valid."""
        held, x, v = lax.stop_gradient((self, x, v))
        law = held.forces.law
        values = held._polar_values(x, v)
        rows = 2 * self.dimension
        places = triangle(rows)
        combines = [operator.add] * (len(places) + rows)
        if v is not None:
            combines += [operator.add] * rows + [jnp.maximum] * 2
        stages = [lambda tile: (polar_pairs.discs(held._numbers, pairs_of(tile, law)), None)]
        graph = held.graph.in_range(law, values)
        sums, _ = sweep(stages, lambda same, _: same, combines, None, values, graph, wanted=wanted)

        block = dict(zip(places, sums, strict=False))
        far, rest = jnp.split(jnp.stack(sums[len(places) :]), [rows])
        centre = held._scaled(jnp.stack([-block[k, k] for k in range(rows)]))
        radius = held._scaled(far + off_diagonal_sums(block, rows))
        if v is None:
            return _Discs(centre, radius, None, None)
        product, squares = jnp.split(rest, [rows])
        largest = jnp.maximum(jnp.sqrt(squares[0]), held.turning * jnp.sqrt(squares[1]))
        return _Discs(centre, radius, held._scaled(product), largest)

    def _with_discs(self, plain: PerCell, discs: _Discs) -> PerCell:
        """The stiffness. The other terms only add to the rows of the position."""
        moving, turning = jnp.split(self.mobility[None] * (discs.radius - discs.centre), 2)
        return jnp.maximum(plain + jnp.maximum(max_of(moving), 0), max_norm(turning))
