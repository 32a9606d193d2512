"""The equation of motion, dx/dt = (F(x) + drive) / drag, as the solvers see it."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import compact, inverse, max_norm, max_of, put, replace, squared_norm, take
from .._core.by_type import for_all_pairs, for_types, has_lookups
from .._core.domain import Domain
from .._core.reductions import count
from .._core.tissue import Tissue
from .._neighbors.search import nearest_image
from .._neighbors.slabs import renumber
from .._neighbors.table import NeighborTable, block_size, lookup, only_for, restrict, rows_apart
from . import pairs
from .pair_sum import Graph, pair_sum
from .pairs import PairLaw, entry, triangle
from .potential import CellPotential

FAST_BLOCK = 1024
FEW = 16  # up to one cell in so many is worth packing into a table of its own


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
        cancel out, and the stiffness. The values of other cells mean nothing."""
        d, table = len(x), self.graph.table
        room = len(wanted) // (FEW * FAST_BLOCK) * FAST_BLOCK
        # Devices may take different branches, so they must talk before.
        values = self.graph.share(self._values(x, vector=tuple(v)))

        def evaluate(owner: System, x: Array, v: Array, table: NeighborTable, cells: Any) -> Any:
            graph = Graph(table, None, self.graph.mode, cells)
            *sums, largest = pair_sum(pairs.PRODUCT_AND_BLOCK, self.forces.law, values, graph)
            change = max_norm(jnp.stack(sums[:d]) + owner._external_product(x, v))
            return change, jnp.sqrt(largest), owner._stiffness(x, sums[d:])

        def in_blocks() -> Any:
            return evaluate(self, x, v, only_for(table, wanted), None)

        def packed() -> Any:
            rows = compact(wanted, room)
            few = rows_apart(table, rows, block_size(room, self.forces.on_cpu, FAST_BLOCK))
            cells = jnp.minimum(rows, len(wanted) - 1)
            results = evaluate(self._cells(rows, self.graph), *take((x, v), rows), few, cells)
            return put((jnp.zeros_like(x[0]),) * 3, rows, results)

        return lax.cond(count(wanted) <= room, packed, in_blocks) if room else in_blocks()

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
        pressure, contacts = self._sum(pairs.CROWDING, x)
        if self.forces.external:
            # As for a pair, it is the force that a cell of diameter 1 would feel.
            size = (2 * self.radius) ** (self.forces.law.potential.size_power - 1)
            pressure += jax.vmap(self._wall_push, in_axes=-1)(x, self.radius, self.type) / size
        return jnp.stack([pressure, contacts])

    def _wall_push(self, position: Array, radius: Array, kind: Array) -> Array:
        return sum(f.push(position, radius) for f in for_types(self.forces.external, kind))  # type: ignore[return-value]

    def external_stiffness(self, x: Array) -> Array:
        """Per cell, a bound on the fastest rate of decay that walls alone would give it at `x`."""
        rows = jnp.abs(self._external(jax.hessian, x)).sum(1)
        return self.mobility * max_of(rows)

    def with_neighbors(self, x: Array, marked: Array) -> Array:
        return marked | (self._sum(pairs.TOUCHES_MARKED, x, marked=marked.astype(x.dtype))[0] > 0)

    def restrict(self, rows: Array, x: Array, margin: float | None) -> "System":
        """The cells in `rows`, with only the pairs among them, or those within range and `margin`.

        `x` holds their positions. With a margin the pairs do not depend on the table's skin.
        """
        slots, graph = len(self.free), self.graph
        block = block_size(len(rows), self.forces.on_cpu, FAST_BLOCK)
        halo = graph.halo and renumber(graph.halo, inverse(rows, slots), len(rows))
        spans = self.forces.cutoff() * take(self.radius, rows) + (margin or 0) * self.diameter
        *point, span = lax.stop_gradient(halo((*x, spans)) if halo else (*x, spans))

        def in_range(cells: Array, others: Array) -> Array:
            ends = zip(point, self.forces.law.periods, strict=True)
            offset = [nearest_image(lookup(a, others) - lookup(a, cells), p) for a, p in ends]
            return squared_norm(offset) < (lookup(span, others) + lookup(span, cells)) ** 2

        table = restrict(graph.table, rows, block, None if margin is None else in_range)
        return self._cells(rows, Graph(table, halo, graph.mode))

    def _cells(self, rows: Array, graph: Graph) -> "System":
        slots = len(self.free)
        radius, types, free, drag = take((self.radius, self.type, self.free, self.drag), rows)
        return replace(
            self,
            graph=graph,
            radius=radius,
            type=types,
            present=rows < slots,
            free=free & (rows < slots),
            drag=drag,
            drive=None,
        )

    def _sum(self, term: pairs.Term, x: Array, **extra: Any) -> tuple[Array, ...]:
        return pair_sum(term, self.forces.law, self._values(x, **extra), self.graph)

    def _values(self, x: Array, **extra: Any) -> dict[str, Any]:
        values = {"position": tuple(x), **extra}
        if not self.forces.equal_radii:
            values["radius"] = self.radius
        if has_lookups(self.forces.law):
            values["type"] = self.type
        return values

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
