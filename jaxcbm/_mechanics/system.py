"""The equation of motion, dx/dt = (F(x) + drive) / drag, as the solvers see it."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from .._core.arrays import change_of, inverse, length, max_of, replace, take
from .._core.devices.domain import Domain
from .._core.devices.kernels import Searched, Sums
from .._core.functions.by_state import for_present_cells
from .._core.functions.pair_function import CellState
from .._core.gradients.dependence import continuous
from .._core.population.by_type import has_lookups
from .._core.population.tissue import Tissue
from .._core.typing import Labels, Mask, PerCell, Scalar, Slots, Vectors
from .._neighbors.slabs import renumber
from . import pairs
from .elastic import Contacts, Elastic, Material
from .external import ExternalTerms
from .pair_sum import pair_sum
from .pairs import Block, CellValues, PairLaw, off_diagonal_sums, triangle
from .polar_pairs import PolarLaw
from .potential import CellPotential
from .sweep import Graph


class Forces(eqx.Module):
    """A model's mechanics, ready for compiled code. The flags spare gathers."""

    law: PairLaw
    external: tuple[CellPotential, ...]
    equal_radii: bool = eqx.field(static=True)
    any_fixed: bool = eqx.field(static=True)
    polar: PolarLaw | None = None

    def half_range(self, cells: Tissue) -> PerCell:
        """No two cells interact that are further apart than the sum of theirs."""
        own = self.law.longest_cutoff() * cells.radius
        tethers = cells.tethers
        if tethers is None:
            return own
        bonds = 1.001 * (tethers.half_length + length(cells.position - tethers.origin))
        return jnp.maximum(own, jnp.where(tethers.half_length > 0, bonds, 0))


class System(eqx.Module):
    """The cells' equation of motion during one step, as a function of their positions.

    The last axis of every array runs over slots, so positions have the shape (d, slots). Only the
    slots marked `present` hold a cell, and the `free` ones among them are not fixed. Reduce over
    slots with `domain`, which covers all devices. A stands for the Jacobian ∂F/∂x of the force.
    Lengths and times are in the model's units, and a force is a drag times a velocity.

    If the cells have polar terms, a solver's x has d more rows: each polarity times `diameter`.
    Forces and velocities then have those rows too.

    Attributes:
        domain: its `sum`, `max`, `min` and `any` reduce over the cells of all devices.
    """

    forces: Forces
    graph: Graph
    domain: Domain
    radius: PerCell
    type: Labels
    present: Mask
    free: Mask
    drag: PerCell
    drive: Vectors | None  # a velocity of the cell's own
    state: CellState  # what the law reads of each cell
    half_range: PerCell
    material: Material | None = None  # only where a step is repeated for a population gradient

    @property
    def diameter(self) -> Scalar:
        """The mean diameter of the initial cells, and the unit of `tol`.

        It is a length of shape (), and has no derivative.
        """
        return lax.stop_gradient(self.forces.law.diameter)

    @property
    def mobility(self) -> PerCell:
        """Velocity per force, shape (slots,): 1 / drag, or 0 for fixed cells and empty slots."""
        return jnp.where(self.free, 1 / self.drag, 0)

    @property
    def dimension(self) -> int:
        """Of space: 1, 2 or 3."""
        return len(self.forces.law.periods)

    def positions(self, x: Vectors) -> Vectors:
        """Without any rows for polarities.

        Args:
            x: what a solver moves, or a change of that.

        Returns:
            Shape (d, slots), in the unit of `x`.
        """
        return x if len(x) == self.dimension else x[: self.dimension]

    def relative_mobility(self, x: Vectors) -> Vectors | None:
        """The factors on the rows of the force, if any, without which A would be symmetric."""
        return None

    def energy(self, x: Vectors) -> PerCell:
        """Each cell's half of its pairs' energy, and its energy in the external potentials."""
        return self._sum(pairs.ENERGY, self._values(x))[0] + self._external.energy(x)

    @continuous()
    def force(self, x: Vectors) -> Vectors:
        """The force of neighbours, walls and external potentials on each cell, fixed or not.

        Args:
            x: positions, shape (d, slots).

        Returns:
            Shape (d, slots), in drag × length / time. Values in empty slots mean nothing.
        """
        return jnp.stack(self._sum(pairs.FORCE, self._values(x))) - self._external.gradient(x)

    def velocity(self, x: Vectors) -> Vectors:
        """dx/dt: the mobility times the force, plus any velocity of the cell's own.

        Args:
            x: positions, shape (d, slots).

        Returns:
            Shape (d, slots), in length / time. It is 0 for fixed cells and empty slots.
        """
        return self.velocity_under(self.force(x))

    def velocity_under(self, force: Vectors) -> Vectors:
        """As `velocity`, from a force that is already known."""
        velocity = self.mobility[None] * force
        return velocity if self.drive is None else velocity + self.drive

    @continuous()
    def product(self, x: Vectors, v: Vectors) -> Vectors:
        """A·v, for a v that is zero where cells cannot move."""
        sums = self._sum(pairs.PRODUCT, self._values(x, v))
        return jnp.stack(sums) + self._external.product(x, v)

    def change_and_stiffness(
        self, x: Vectors, v: Vectors, wanted: Mask
    ) -> tuple[Vectors, PerCell, PerCell]:
        """A·v, the size of its largest part from one pair, and the stiffness.

        The parts of several pairs may cancel in A·v. Only the `wanted` cells' values are valid.
        """
        d = len(x)
        *sums, largest = self._sum(pairs.PRODUCT_AND_BLOCK, self._values(x, v), wanted)
        change = jnp.stack(sums[:d]) + self._external.product(x, v)
        return change, jnp.sqrt(largest), self._stiffness(x, sums[d:])

    def acceleration(self, x: Vectors, v: Vectors) -> Vectors:
        """How fast the velocity changes if the cells move at `v`: the mobility times A·v.

        Args:
            x: positions, shape (d, slots).
            v: velocities, shape (d, slots), which must be 0 where cells cannot move.

        Returns:
            Shape (d, slots), in length / time². For `v = velocity(x)` it is d²x/dt².
        """
        return self.mobility[None] * self.product(x, v)

    def acceleration_and_discs(self, x: Vectors, v: Vectors) -> tuple[Vectors, Vectors, Vectors]:
        """With the centre and radius of Gershgorin's disc for each coordinate, in one pass."""
        d = len(x)
        size = len(triangle(d))
        values = self._values(x, v)._replace(free=self.free if self.forces.any_fixed else None)
        sums = self._sum(pairs.PRODUCT_AND_DISCS, values)
        block = self._diagonal_block(x, sums[d : d + size], 1)
        centre = jnp.stack([-block[k, k] for k in range(d)])
        radius = jnp.stack(sums[d + size :]) + off_diagonal_sums(block, d)
        product = jnp.stack(sums[:d]) + self._external.product(x, v)
        mobility = self.mobility[None]
        return mobility * product, mobility * centre, mobility * radius

    @continuous()
    def force_and_stiffness(self, x: Vectors) -> tuple[Vectors, PerCell]:
        """The force and each cell's stiffness, from one pass over the pairs.

        Args:
            x: positions, shape (d, slots).

        Returns:
            The force, as from `force`, and the stiffness, shape (slots,), in 1 / time. The largest
            stiffness bounds the fastest rate of decay, so forward Euler is stable for steps up to
            2 / `domain.max(stiffness)`. It is 0 for fixed cells and empty slots.
        """
        d = len(x)
        sums = self._sum(pairs.FORCE_AND_BLOCK, self._values(x))
        # The stiffness only serves to choose steps, which count as constants in a derivative.
        stiffness = lax.stop_gradient(self._stiffness(x, sums[d:]))
        return jnp.stack(sums[:d]) - self._external.gradient(x), stiffness

    @continuous()
    def crowding(self, x: Vectors) -> Float[Array, "2 slots"]:
        """Pressure and contact count."""
        if self.material is None:
            pressure, contacts = self._sum(pairs.CROWDING, self._values(x))
        else:
            held = lax.stop_gradient(self._values(x))._replace(state=self.state)
            pressure, contacts = self._sum(pairs.CROWDING, held)
            elastic = self._elastic(x)
            strain = elastic.strain_derivative(change_of(x), self._swelling(elastic))
            pressure -= elastic.pressure_modulus * strain
        if self.forces.external:
            # As for a pair, it is the force that a cell of diameter 1 would feel.
            size = (2 * self.radius) ** (self.forces.law.potential.size_power - 1)
            pressure += self._external.push(x) / size
        return jnp.stack([pressure, contacts])

    def external_stiffness(self, x: Vectors) -> PerCell:
        """Per cell, a bound on the fastest rate of decay that walls alone would give it at `x`."""
        rows = jnp.abs(self._external.hessian(self.positions(x))).sum(1)
        return self.mobility * max_of(rows)

    def stiffness_of_walls_within(self, x: Vectors, distance: PerCell) -> PerCell:
        """The largest `external_stiffness` at `x`, or this far from it along any axis."""
        x = self.positions(x)
        axes = jnp.eye(len(x), dtype=x.dtype)
        ways = jnp.concatenate([axes, -axes, jnp.zeros_like(axes[:1])])[:, :, None]
        felt = jax.vmap(lambda way: self.external_stiffness(x + way * distance[None]))(ways)
        return jnp.where(jnp.isfinite(felt), felt, 0).max(0)

    def meeting_stiffness(self) -> Scalar:
        """The fastest rate of decay of any two cells that have just met, or 0 for a lone cell."""
        law = for_present_cells(self.forces.law, self.state, self.present, self.domain.largest)
        rate = 2 * pairs.contact_stiffness(law) * self.domain.max(self.mobility)
        return jnp.where(self.domain.sum(self.present) > 1, rate, 0)

    def with_neighbors(self, x: Vectors, marked: Mask) -> Mask:
        """The marked cells, and all that have one in their row of the neighbour table."""
        flags = marked.astype(x.dtype)
        values = self._values(x)._replace(marked=flags)
        return marked | (pair_sum(pairs.TOUCHES_MARKED, self.forces.law, values, self.graph)[0] > 0)

    def restrict(self, rows: Slots, x: Float[Array, "d rows"], margin: float | None) -> "System":
        """The cells in `rows`, with only the pairs among them, or those within range and `margin`.

        `x` holds their positions. With a margin the pairs do not depend on the table's skin.
        """
        graph = self.graph
        halo = graph.halo and renumber(graph.halo, inverse(rows, len(self.free)), len(rows))
        if margin is None:
            balls = take(graph.balls, rows)
        else:
            balls = (x, take(self.half_range, rows) + margin * self.diameter)
            balls = halo(balls) if halo else balls
        present = rows < len(self.free)
        owned = present & take(self.present, rows)
        assert balls is not None
        cells = Searched(*lax.stop_gradient(balls), present, owned)
        table = graph.kernels.restricted(graph.table, rows, cells, self.forces.law.periods)
        radius, types, free, drag = take((self.radius, self.type, self.free, self.drag), rows)
        return replace(
            self,
            graph=Graph(graph.kernels, table, halo, graph.mode),
            radius=radius,
            type=types,
            present=present,
            free=free & present,
            drag=drag,
            drive=None,
            state=take(self.state, rows),
            half_range=take(self.half_range, rows),
        )

    def _elastic(self, x: Vectors) -> Elastic:
        assert self.material is not None
        law = self.forces.law
        values = self._values(x)
        contacts = Contacts(law, values, self.graph.in_range(law, values), self.material.shear)
        # Only walls or polarities can hold cells in a sheet.
        sheets = len(x) > 1 and (bool(self.forces.external) or self.forces.polar is not None)
        return Elastic.of(lax.stop_gradient(contacts), sheets)

    def _swelling(self, elastic: Elastic) -> PerCell:
        """Zeros whose derivative is each cell's relative growth in radius. Extra weight counts as
        extra volume."""
        assert self.material is not None
        return change_of(jnp.log(self.radius) + self.material.weight / elastic.dimension)

    @property
    def _external(self) -> ExternalTerms:
        return ExternalTerms(self.forces.external, self.radius, self.type)

    def _sum(self, term: pairs.Term, values: CellValues, wanted: Mask | None = None) -> Sums:
        law = self.forces.law
        return pair_sum(term, law, values, self.graph.in_range(law, values), wanted)

    def _values(self, x: Vectors, v: Vectors | None = None) -> CellValues:
        return CellValues(
            vector=() if v is None else tuple(v),
            position=tuple(self.positions(x)),
            radius=None if self.forces.equal_radii else self.radius,
            state=self.state,
            type=self.type if has_lookups(self.forces.law) else None,
        )

    def _stiffness(self, x: Vectors, sums: Sequence[PerCell]) -> PerCell:
        """The largest stiffness of any cell bounds the fastest rate of decay.

        Since (a − b)ᵀB(a − b) ≤ 2aᵀBa + 2bᵀBb for a positive block B, twice a cell's summed blocks
        bound the spectrum. On a close packing that is nearly exact, and half of Gershgorin's bound.
        """
        d = len(x)
        block = self._diagonal_block(x, sums, 2)
        rows = jnp.stack([block[k, k] for k in range(d)]) + off_diagonal_sums(block, d)
        return jnp.abs(self.mobility * jnp.maximum(max_of(rows), 0))

    def _diagonal_block(self, x: Vectors, sums: Sequence[PerCell], weight: int) -> Block:
        """Each cell's block of −A, with `weight` on the pairs."""
        block = {index: weight * a for index, a in zip(triangle(len(x)), sums, strict=True)}
        return self._external.added_to(block, x)
