"""The equation of motion, dx/dt = (F(x) + drive) / drag, as the solvers see it."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from .._core.arrays import inverse, replace, take
from .._core.by_type import for_all_pairs, for_types, has_lookups
from .._core.domain import Domain
from .._core.tissue import Tissue
from .._neighbors.slabs import renumber
from .._neighbors.table import block_size, restrict
from . import pairs
from .pair_sum import Graph, pair_reduce, pair_sum
from .pairs import PairLaw, entry, triangle
from .potential import CellPotential

FAST_BLOCK = 512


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


class Survey(NamedTuple):
    """Per cell, what limits its step."""

    acceleration: Array  # (d, slots)
    stiffness: Array
    pair_acceleration: Array  # the largest contribution of one pair, which may cancel in the sum
    closing_speed: Array


class System(eqx.Module):
    forces: Forces
    graph: Graph
    domain: Domain
    radius: Array
    type: Array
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
        return self._sum(pairs.energy, 1, x, parity=1)[0] + self._external(lambda f: f, x)

    def force(self, x: Array) -> Array:
        """Also on the cells that cannot move."""
        return self._sum(pairs.force, len(x), x) - self._external(jax.grad, x)

    def velocity(self, x: Array) -> Array:
        velocity = self.mobility[None] * self.force(x)
        return velocity if self.drive is None else velocity + self.drive

    def product(self, x: Array, v: Array) -> Array:
        """A·v, for a v that is zero where cells cannot move."""
        return self._sum(pairs.product, len(x), x, vector=tuple(v)) + self._external_product(x, v)

    def acceleration(self, x: Array, v: Array) -> Array:
        return self.mobility[None] * self.product(x, v)

    def acceleration_and_discs(self, x: Array, v: Array) -> tuple[Array, Array, Array]:
        """With the centre and radius of Gershgorin's disc for each coordinate, in one pass."""
        d, size = len(x), len(triangle(len(x)))
        values = self._values(x, vector=tuple(v))
        if self.forces.any_fixed:
            values["free"] = self.free
        adds = (operator.add,) * (2 * d + size)
        sums = pair_reduce(pairs.product_and_discs, adds, self.forces.law, values, self.graph)
        block = self._with_external(x, sums[d : d + size], 1)
        centre = jnp.stack([-block[k, k] for k in range(d)])
        radius = jnp.stack(sums[d + size :]) + _off_diagonal_sums(block, d)
        product = jnp.stack(sums[:d]) + self._external_product(x, v)
        mobility = self.mobility[None]
        return mobility * product, mobility * centre, mobility * radius

    def survey(self, x: Array, v: Array) -> Survey:
        d, size = len(x), len(triangle(len(x)))
        combines = (operator.add,) * (d + size) + (jnp.maximum,) * 2
        values = self._values(x, vector=tuple(v))
        sums = pair_reduce(pairs.product_and_bounds, combines, self.forces.law, values, self.graph)
        return Survey(
            self.mobility[None] * (jnp.stack(sums[:d]) + self._external_product(x, v)),
            self._stiffness(x, sums[d : d + size]),
            # Also on a fixed cell, so that both ends of a violent pair are seen to be fast.
            jnp.sqrt(sums[-2]) / self.drag,
            jnp.sqrt(sums[-1]),
        )

    def stiffness(self, x: Array) -> Array:
        """Per cell; the largest bounds the fastest rate of decay."""
        adds = (operator.add,) * len(triangle(len(x)))
        sums = pair_reduce(pairs.positive_block, adds, self.forces.law, self._values(x), self.graph)
        return self._stiffness(x, sums)

    def _stiffness(self, x: Array, positive_blocks: Any) -> Array:
        """Since (a − b)ᵀB(a − b) ≤ 2aᵀBa + 2bᵀBb for a pair's positive part B, twice a cell's
        summed blocks bound the spectrum. On a close-packed lattice that is nearly exact."""
        block, d = self._with_external(x, positive_blocks, 2), len(x)
        rows = jnp.stack([block[k, k] for k in range(d)]) + _off_diagonal_sums(block, d)
        return jnp.abs(self.mobility * jnp.maximum(rows.max(0), 0))

    def crowding(self, x: Array) -> Array:
        """Pressure and contact count."""
        return self._sum(pairs.crowding, 2, x, parity=1)

    def with_neighbors(self, x: Array, marked: Array) -> Array:
        values = {"position": (x[0],), "marked": marked.astype(x.dtype)}
        near = pair_reduce(pairs.touches_marked, (jnp.maximum,), None, values, self.graph)[0]
        return marked | (near > 0)

    def restrict(self, rows: Array) -> "System":
        """The cells in `rows`, with only the pairs among them."""
        slots, graph = len(self.free), self.graph
        block = block_size(len(rows), self.forces.on_cpu, FAST_BLOCK)
        halo = graph.halo and renumber(graph.halo, inverse(rows, slots), len(rows))
        radius, types, free, drag = take((self.radius, self.type, self.free, self.drag), rows)
        return replace(
            self,
            graph=Graph(restrict(graph.table, rows, block), halo, graph.mode),
            radius=radius,
            type=types,
            free=free & (rows < slots),
            drag=drag,
            drive=None,
        )

    def _values(self, x: Array, **extra: Any) -> dict[str, Any]:
        values = {"position": tuple(x), **extra}
        if not self.forces.equal_radii:
            values["radius"] = self.radius
        if has_lookups(self.forces.law):
            values["type"] = self.type
        return values

    def _sum(self, term: Any, size: int, x: Array, parity: int = -1, **extra: Any) -> Array:
        values = self._values(x, **extra)
        return jnp.stack(pair_sum(term, size, self.forces.law, values, self.graph, parity))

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
        tissue.free,
        tissue.drag,
        None if drive is None else jnp.where(tissue.active[None], drive, 0),
    )
