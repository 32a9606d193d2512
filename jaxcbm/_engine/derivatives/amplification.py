"""Measures how much a run amplifies its own derivative.

A derivative grows for two reasons. Parameters and frames feed it, which is as it should be. And
the run may amplify what is already there, which is chaos: it makes the derivative of one
trajectory useless. So whenever the derivative reaches a new height, the iteration's linear map is
applied once more, to the derivative alone, and only the growth seen there is counted.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float

from ..._core.arrays import max_of, replace, select
from ..._core.devices.domain import Domain
from ..._core.gradients.guards import POPULATION, SECANTS, Doubt, report
from ..._core.population.polarity import POLARITY
from ..._core.population.tissue import Column, Tissue
from ..._core.typing import Count, Flag, Mask, Scalar
from ..._events.interface.event import FieldEvent
from ..loop.state import Core
from ..problem import Reading
from .replay import Carried

# Values of different kinds pass a change on with factors of up to the tissue's size in cells, with
# no chaos at all. So their joint amplification only counts beyond this.
JOINT_ALLOWANCE = 300
UNWATCHED = 1.5  # a rise by this factor gets no further pass, which spares most of them
ONSET = 2  # the amplification from which the derivative is said to grow
In = TypeVar("In")
Out = TypeVar("Out")
ByProbe = Float[Array, " probes"]


class Gauge(NamedTuple):
    """One entry per probe. The first looks at positions, and any second at all values."""

    size: ByProbe  # of the derivative
    explained: ByProbe  # the size that its sources account for
    factor: ByProbe
    since: ByProbe  # the last time at which it had not been amplified
    cells: Scalar  # how many there were


class Probes(NamedTuple):
    names: frozenset[str]  # the per-cell values that have a derivative
    first: Tissue  # the cells at the start
    domain: Domain
    reverse: bool
    fields: dict[str, FieldEvent]

    @property
    def number(self) -> int:
        return 2 if self.names - {"position"} else 1

    def start(self, derivative: Carried, core: Core) -> Gauge:
        size = self._sizes(derivative, core)
        return Gauge(
            size, size, jnp.ones_like(size), jnp.full_like(size, core.clock.t), self._cells(core)
        )

    def carry(
        self,
        gauge: Gauge,
        linear: Callable[[In], tuple[Out, Carried]],
        inputs: In,
        alone: Callable[[Carried], In],
        derivative: Carried,
        blank: Out,
        core: Core,
    ) -> tuple[Out, Gauge]:
        """The result of one iteration's map, and the gauge after it.

        Args:
            linear: gives its result, and the part of that which the run carries on.
            inputs: all that it takes: `derivative`, and the sources.
            alone: makes inputs without sources from a derivative of what the run carries.
            blank: has the shapes of the result.
            core: where the map arrives.
        """
        t = core.clock.t
        nothing = jax.tree.map(jnp.zeros_like, derivative)
        # A constant radius or drag gathers a cotangent that feeds nothing. If it counted as a
        # source, every rise would cost a further pass.
        kept = {"position", "radius", "drag"} - (self.names - {"position"})
        cells = replace(nothing.cells, **{name: getattr(derivative.cells, name) for name in kept})
        if POLARITY in self.names:  # it moves with the positions, and so is no source of theirs
            cells = cells.with_columns(**{POLARITY: derivative.cells.columns[POLARITY]})
        positions = derivative._replace(cells=cells, fields=nothing.fields)
        parts = [alone(positions), alone(derivative)][: self.number]
        numbers = jnp.arange(1, self.number + 1, dtype=jnp.int32)
        done = self.number + 1

        def risen(size: ByProbe) -> Bool[Array, " probes"]:
            return size > jnp.maximum(gauge.size, UNWATCHED * gauge.explained)

        # One loop makes the full pass, numbered 0, and the probes', so the map is compiled once.
        def one_pass(
            carry: tuple[Count, Out, ByProbe, ByProbe],
        ) -> tuple[Count, Out, ByProbe, ByProbe]:
            number, result, size, own = carry
            given = inputs
            for k, part in enumerate(parts):
                given = select(number == k + 1, part, given)
            new, carried = linear(given)
            measured = self._sizes(carried, core)
            result, size = select(number == 0, (new, measured), (result, size))
            own = jnp.where((number == 0) | (number == numbers), measured, own)
            wanted = risen(size) & (numbers > number)
            wanted &= lax.cond(wanted.any(), has_sources, lambda: wanted)
            return jnp.where(wanted, numbers, done).min(), result, size, own

        def has_sources() -> Array:
            return jnp.stack([self._differ(part, inputs) for part in parts])

        start = (jnp.int32(0), blank, gauge.size, gauge.size)
        _, result, size, own = lax.while_loop(lambda carry: carry[0] < done, one_pass, start)

        # Deaths change the mean over cells by up to the root of the share that is left, which is
        # no amplification.
        left = self._cells(core)
        own /= jnp.sqrt(jnp.maximum(left / gauge.cells if self.reverse else gauge.cells / left, 1))
        # The sources raised the size by size / own, so they explain that much more of it.
        credited = jnp.where(own > 0, gauge.explained * (size / own), size)
        # If the run now damps the derivative, the unwatched rise is put down to them too.
        damped = (own <= gauge.size) & (gauge.factor <= UNWATCHED)
        credited = jnp.where(damped | (gauge.explained == 0), size, credited)
        credited = jnp.clip(credited, gauge.explained, size)
        explained = jnp.where(risen(size), credited, gauge.explained)
        # A derivative that has overflowed keeps the last factor that could be measured.
        factor = jnp.where(size > explained, size / explained, 1)
        factor = jnp.where(jnp.isfinite(size), factor, gauge.factor)
        return result, Gauge(
            size, explained, factor, jnp.where(factor < ONSET, t, gauge.since), left
        )

    def reading(self, gauge: Gauge, t: Scalar) -> Reading:
        """The amplification, and the times from and to which it built up."""
        factors = gauge.factor / np.array([1, JOINT_ALLOWANCE][: self.number], t.dtype)
        worst = jnp.argmax(factors)
        since = gauge.since[worst]
        return jnp.stack([factors[worst], jnp.minimum(since, t), jnp.maximum(since, t)])

    def _cells(self, core: Core) -> Scalar:
        return jnp.maximum(self.domain.sum(core.tissue.alive), 1).astype(core.clock.t.dtype)

    def _sizes(self, derivative: Carried, core: Core) -> ByProbe:
        cells = core.tissue
        position = [derivative.cells.position * ("position" in self.names)]
        sizes = [self._norm(position, cells.alive)]
        if self.number > 1:
            of_cells = self._norm(self._relative(derivative.cells, cells), cells.alive)
            sizes.append(of_cells + self._in_fields(derivative, core))
        return jnp.stack(sizes)

    def _in_fields(self, derivative: Carried, core: Core) -> Scalar:
        """The largest change of any field as a share of its height, or for a cotangent the dual."""
        size = jnp.zeros_like(core.clock.t)
        for name, event in self.fields.items():
            height = jnp.abs(event.heights(core.fields[name])).max()
            change = jnp.abs(event.heights(derivative.fields[name]))
            if self.reverse:
                size += self.domain.sum(change) * height
            else:
                size += change.max() * jnp.where(height > 0, 1 / height, 0)
        return size

    def _relative(self, derivative: Tissue, cells: Tissue) -> list[Array]:
        """In units of each value's own size, and positions in radii."""
        parts = []
        for name in sorted(self.names):
            change = _values(derivative).get(name)
            if change is not None:
                scale = self._yardstick(name, cells)
                parts.append(
                    change * (scale if self.reverse else jnp.where(scale > 0, 1 / scale, 0))
                )
        return parts or [jnp.zeros_like(cells.radius)]

    def _yardstick(self, name: str, cells: Tissue) -> Scalar:
        if name == "weight":
            return jnp.ones((), cells.radius.dtype)
        name = "radius" if name == "position" else name
        now, first = (self._norm([_values(c)[name]], c.alive, False) for c in (cells, self.first))
        return jnp.maximum(now, first)

    def _norm(self, parts: list[Column], alive: Mask, dual: bool = True) -> Scalar:
        """The root mean square over cells, or for a cotangent its dual. A division copies a
        tangent and adds up cotangents, and changes neither of these."""
        rows = [row for part in parts for row in part.reshape(-1, len(alive))]
        sizes = jnp.where(alive, max_of([jnp.abs(row) for row in rows]), 0)  # type: ignore[arg-type]
        # Scaled first, since the squares of a derivative can leave the range of float32.
        largest = self.domain.max(sizes)
        squares = self.domain.sum((sizes / jnp.where(largest > 0, largest, 1)) ** 2)
        n = jnp.maximum(self.domain.sum(alive), 1).astype(sizes.dtype)
        return largest * jnp.sqrt(squares * n if self.reverse and dual else squares / n)

    def _differ(self, left: In, right: In) -> Flag:
        flags = jax.tree.leaves(jax.tree.map(lambda a, b: jnp.any(a != b), left, right))
        return self.domain.any(functools.reduce(jnp.logical_or, flags)[None])


def _values(tissue: Tissue) -> dict[str, Column]:
    fields = {"position": tissue.position, "radius": tissue.radius, "drag": tissue.drag}
    weights = {} if tissue.weight is None else {"weight": tissue.weight}
    return fields | tissue.shown_values() | weights


def report_explosion(readings: ArrayLike, limit: ArrayLike, consequence: str = "") -> None:
    """For the worst of concrete `readings`, if it is past the limit."""
    rows = np.asarray(readings).reshape(-1, 3)
    factor, start, end = rows[np.argmax(np.nan_to_num(rows[:, 0]))]
    if factor > np.min(limit):
        message = (
            f"this gradient has exploded{consequence}: the run amplified it by a factor of "
            f"{factor:.3g}, from t = {start:.4g} to t = {end:.4g}. The run is chaotic, so the "
            f"derivative of this one trajectory is not the slope of a statistic. {POPULATION}. "
            f"{SECANTS}, or differentiate a shorter run. max_amplification=None turns this check "
            "off"
        )
        report(Doubt(message, exploded=True))
