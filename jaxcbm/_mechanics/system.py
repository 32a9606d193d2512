"""The equation of motion, dx/dt = (F(x) + drive) / drag, as the solvers see it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import inverse, max_norm, max_of, replace, squared_norm, take
from .._core.by_type import for_all_pairs, for_types, has_lookups
from .._core.domain import Domain
from .._core.tissue import Tissue
from .._neighbors.search import nearest_image
from .._neighbors.slabs import renumber
from .._neighbors.table import block_size, lookup, only_for, restrict
from . import pairs
from .pair_sum import Graph, pair_sum
from .pairs import PairLaw, entry, triangle
from .potential import CellPotential

FAST_BLOCK = 1024


class Forces(eqx.Module):
    """A model's mechanics, ready for compiled code. The flags spare gathers."""

    law: PairLaw
    external: tuple[CellPotential, ...]
    equal_radii: bool = eqx.field(static=True)
    any_fixed: bool = eqx.field(static=True)
    on_cpu: bool = eqx.field(static=True)

    def cutoff(self) -> Array:
        """The longest cutoff of any pair of types."""
        potential = lax.stop_gradient(self.law.potential)
        return jnp.max(for_all_pairs(potential).cutoff)


class System(eqx.Module):
    forces: Forces
    graph: Graph
    domain: Domain
    radius: Array
    type: Array
    present: Array
    free: Array
    drag: Array
    drive: Array | None  # a velocity of the cell's own

    @property
    def diameter(self) -> Array:
        """The unit of `tol`."""
        return lax.stop_gradient(self.forces.law.diameter)

    @property
    def mobility(self) -> Array:
        return jnp.where(self.free, 1 / self.drag, 0)

    def energy(self, x: Array) -> Array:
        """Per cell."""
        return self._sum(pairs.ENERGY, x)[0] + self._external(lambda f: f, x)

    def force(self, x: Array) -> Array:
        """Also on the cells that cannot move."""
        return jnp.stack(self._sum(pairs.FORCE, x)) - self._external(jax.grad, x)

    def velocity(self, x: Array) -> Array:
        return self.velocity_under(self.force(x))

    def velocity_under(self, force: Array) -> Array:
        velocity = self.mobility[None] * force
        return velocity if self.drive is None else velocity + self.drive

    def product(self, x: Array, v: Array) -> Array:
        """A·v, for a v that is zero where cells cannot move."""
        return jnp.stack(self._sum(pairs.PRODUCT, x, vector=tuple(v))) + self._external_product(
            x, v
        )

    def change_and_stiffness(self, x: Array, v: Array, wanted: Array) -> tuple[Array, Array, Array]:
        """For the `wanted` cells: the size of A·v, that of its largest pair's part, which may
        cancel out, and the stiffness. Blocks of the table without such a cell cost nothing."""
        d, graph = len(x), replace(self.graph, table=only_for(self.graph.table, wanted))
        *sums, largest = replace(self, graph=graph)._sum(
            pairs.PRODUCT_AND_BLOCK, x, vector=tuple(v)
        )
        change = max_norm(jnp.stack(sums[:d]) + self._external_product(x, v))
        return change, jnp.sqrt(largest), self._stiffness(x, sums[d:])

    def acceleration(self, x: Array, v: Array) -> Array:
        return self.mobility[None] * self.product(x, v)

    def acceleration_and_discs(self, x: Array, v: Array) -> tuple[Array, Array, Array]:
        """With the centre and radius of Gershgorin's disc for each coordinate, in one pass."""
        d, size = len(x), len(triangle(len(x)))
        free = {"free": self.free} if self.forces.any_fixed else {}
        sums = self._sum(pairs.PRODUCT_AND_DISCS, x, vector=tuple(v), **free)
        block = self._with_external(x, sums[d : d + size], 1)
        centre = jnp.stack([-block[k, k] for k in range(d)])
        radius = jnp.stack(sums[d + size :]) + _off_diagonal_sums(block, d)
        product = jnp.stack(sums[:d]) + self._external_product(x, v)
        mobility = self.mobility[None]
        return mobility * product, mobility * centre, mobility * radius

    def force_and_stiffness(self, x: Array) -> tuple[Array, Array]:
        d, sums = len(x), self._sum(pairs.FORCE_AND_BLOCK, x)
        return jnp.stack(sums[:d]) - self._external(jax.grad, x), self._stiffness(x, sums[d:])

    def crowding(self, x: Array) -> Array:
        """Pressure and contact count."""
        return jnp.stack(self._sum(pairs.CROWDING, x))

    def with_neighbors(self, x: Array, marked: Array) -> Array:
        return marked | (self._sum(pairs.TOUCHES_MARKED, x, marked=marked.astype(x.dtype))[0] > 0)

    def restrict(self, rows: Array, x: Array, margin: float | None) -> "System":
        """The cells in `rows`, with only the pairs among them, or those within range and `margin`.

        `x` holds their positions. With a margin the pairs do not depend on the table's skin.
        """
        slots, graph = len(self.free), self.graph
        block = block_size(len(rows), self.forces.on_cpu, FAST_BLOCK)
        halo = graph.halo and renumber(graph.halo, inverse(rows, slots), len(rows))
        radius, types, free, drag = take((self.radius, self.type, self.free, self.drag), rows)

        spans = self.forces.cutoff() * radius + (margin or 0) * self.diameter
        *point, span = lax.stop_gradient(halo((*x, spans)) if halo else (*x, spans))

        def in_range(cells: Array, others: Array) -> Array:
            ends = zip(point, self.forces.law.periods, strict=True)
            offset = [nearest_image(lookup(a, others) - lookup(a, cells), p) for a, p in ends]
            return squared_norm(offset) < (lookup(span, others) + lookup(span, cells)) ** 2

        return replace(
            self,
            graph=Graph(
                restrict(graph.table, rows, block, None if margin is None else in_range),
                halo,
                graph.mode,
            ),
            radius=radius,
            type=types,
            present=rows < slots,
            free=free & (rows < slots),
            drag=drag,
            drive=None,
        )

    def _sum(self, term: pairs.Term, x: Array, **extra: Any) -> tuple[Array, ...]:
        values = {"position": tuple(x), **extra}
        if not self.forces.equal_radii:
            values["radius"] = self.radius
        if has_lookups(self.forces.law):
            values["type"] = self.type
        return pair_sum(term, self.forces.law, values, self.graph)

    def _stiffness(self, x: Array, sums: Any) -> Array:
        """The largest stiffness of any cell bounds the fastest rate of decay.

        Since (a − b)ᵀB(a − b) ≤ 2aᵀBa + 2bᵀBb for a positive block B, twice a cell's summed blocks
        bound the spectrum. On a close packing that is nearly exact, and half of Gershgorin's bound.
        """
        d, block = len(x), self._with_external(x, sums, 2)
        rows = jnp.stack([block[k, k] for k in range(d)]) + _off_diagonal_sums(block, d)
        return jnp.abs(self.mobility * jnp.maximum(max_of(rows), 0))

    def _external(self, transform: Callable[[Any], Any], x: Array) -> Any:
        """A transform of the single-cell energy, at every cell."""
        if not self.forces.external:
            return 0

        def one(position: Array, radius: Array, kind: Array) -> Array:
            potentials = for_types(self.forces.external, kind)
            return transform(lambda p: sum(f.energy(p, radius) for f in potentials))(position)

        return jax.vmap(one, in_axes=-1, out_axes=-1)(x, self.radius, self.type)

    def _external_product(self, x: Array, v: Array) -> Any:
        if not self.forces.external:
            return 0
        return -(self._external(jax.hessian, x) * v[None]).sum(1)

    def _with_external(self, x: Array, sums: Any, weight: int) -> dict[tuple[int, int], Array]:
        """Each cell's block of −A, with `weight` on the pairs."""
        block = {index: weight * a for index, a in zip(triangle(len(x)), sums, strict=True)}
        if not self.forces.external:
            return block
        hessian = self._external(jax.hessian, x)
        return {index: a + hessian[index] for index, a in block.items()}


def _off_diagonal_sums(block: dict[tuple[int, int], Array], d: int) -> Array:
    zero = jnp.zeros_like(block[0, 0])
    return jnp.stack(
        [sum((jnp.abs(entry(block, k, m)) for m in range(d) if m != k), zero) for k in range(d)]
    )


def system_of(forces: Forces, tissue: Tissue, graph: Graph, domain: Domain) -> System:
    drive = tissue.state.get("_drive")
    return System(
        forces,
        graph,
        domain,
        tissue.radius,
        tissue.type,
        tissue.alive,
        tissue.free,
        tissue.drag,
        None if drive is None else jnp.where(tissue.active[None], drive, 0),
    )
