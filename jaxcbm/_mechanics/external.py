"""What walls and other potentials on single cells add to the energy and its derivatives."""

from collections.abc import Callable
from typing import NamedTuple

import jax
from jax import Array
from jaxtyping import Float, Int

from .._core.population.by_type import for_types
from .._core.typing import Labels, PerCell, Scalar, Vectors
from .pairs import Block
from .potential import CellPotential

_Position = Float[Array, " d"]
_OfPosition = Callable[[_Position], Float[Array, "..."]]


class ExternalTerms(NamedTuple):
    """The potentials, and the cells they act on. With no potentials, a term is a plain 0."""

    potentials: tuple[CellPotential, ...]
    radius: PerCell
    type: Labels

    def energy(self, x: Vectors) -> PerCell | int:
        return self._at_every_cell(lambda f: f, x) if self.potentials else 0

    def gradient(self, x: Vectors) -> Vectors | int:
        return self._at_every_cell(jax.grad, x) if self.potentials else 0

    def product(self, x: Vectors, v: Vectors) -> Vectors | int:
        """Their part of A·v."""
        return -(self.hessian(x) * v[None]).sum(1) if self.potentials else 0

    def added_to(self, block: Block, x: Vectors) -> Block:
        """Each cell's diagonal block of −A, given the part that its pairs contribute."""
        if not self.potentials:
            return block
        hessian = self.hessian(x)
        return {index: a + hessian[index] for index, a in block.items()}

    def hessian(self, x: Vectors) -> Float[Array, "d d slots"]:
        """Requires at least one potential."""
        return self._at_every_cell(jax.hessian, x)

    def push(self, x: Vectors) -> PerCell:
        """The force with which they resist each cell's growth. Requires at least one potential."""

        def one(position: _Position, radius: Scalar, kind: Int[Array, ""]) -> Scalar:
            return sum(f.push(position, radius) for f in for_types(self.potentials, kind))  # type: ignore[return-value]

        return jax.vmap(one, in_axes=-1)(x, self.radius, self.type)

    def _at_every_cell(
        self, transform: Callable[..., _OfPosition], x: Vectors
    ) -> Float[Array, "... slots"]:
        """A transform, such as `jax.grad`, of a single cell's energy."""

        def one(position: _Position, radius: Scalar, kind: Int[Array, ""]) -> Float[Array, "..."]:
            potentials = for_types(self.potentials, kind)
            return transform(lambda p: sum(f.energy(p, radius) for f in potentials))(position)

        return jax.vmap(one, in_axes=-1, out_axes=-1)(x, self.radius, self.type)
