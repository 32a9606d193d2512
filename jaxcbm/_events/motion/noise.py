"""Brownian motion. A step's size is fixed before its noise is drawn."""

import abc
from typing import ClassVar

import jax.numpy as jnp
from jax import lax

from ..._core.bound import Bound
from ..._core.numerics.random import Noise
from ..._core.population.by_type import for_types
from ..._core.population.tissue import Tissue
from ..._core.typing import Count, Flag, Parameter, PerCell, Scalar, Vectors
from ..._mechanics.system import System
from ..interface.context import Context, by_generation
from ..interface.event import Event, RoughPath
from ..interface.traits import Changes, Traits

JUMP = 0.1  # the RMS move per step in diameters, at the default tolerance
RELAXED = 0.2  # λ·dt of one contact, at the default tolerance
REACH = 4  # of a step's noise, in standard deviations
BRIDGE_LEVELS = 16


class BrownianMotion(RoughPath):
    """A model gets it, ahead of its own events, when it has `noise`."""

    noise: Parameter  # the diffusion coefficient
    label: ClassVar[str] = "the model"

    def traits(self) -> Traits:
        return Traits(changes=Changes.NOTHING, bound=Bound.NOISE)

    def longest_step(
        self, cells: Tissue, state: None, system: System, context: Context
    ) -> Scalar | None:
        """For the forces that a cell feels, and those that the step's noise may carry it into."""
        tol = context.tol
        if tol is None:
            return None
        domain = context.domain
        x = lax.stop_gradient(cells.position)
        spreads = self._spread(cells)
        spread = domain.max(spreads) / context.diameter

        def for_path(stiffness: Scalar) -> Scalar:
            """The force changes along the rough path by λ·σ·dt^1.5/√3, which is held to tol."""
            return (3**0.5 * tol / (stiffness * spread)) ** (2 / 3)

        def for_contact(stiffness: Scalar) -> Scalar:
            """A step widens the distribution in a well by λ·dt/2, which must be a small share.
            That does not matter once a step's move is below tol."""
            resolved = jnp.maximum(RELAXED * context.accuracy / stiffness, (tol / spread) ** 2)
            return jnp.minimum(for_path(stiffness), resolved)

        dt = (JUMP / spread) ** 2 * context.accuracy
        dt = jnp.minimum(dt, for_path(domain.max(system.force_and_stiffness(x)[1])))
        # The table does not hold the cells that a jump may reach, so any two are taken to meet.
        dt = jnp.minimum(dt, for_contact(system.meeting_stiffness()))
        if not system.forces.external:
            return dt

        def shortened(carry: tuple[Scalar, Flag]) -> tuple[Scalar, Flag]:
            """Feels for walls as far as a step of `dt` reaches. A shorter step may stay clear."""
            dt = carry[0]
            reach = REACH * spreads * jnp.sqrt(dt)
            allowed = for_contact(domain.max(system.stiffness_of_walls_within(x, reach)))
            return jnp.clip(allowed, dt / 4, dt), allowed < dt / 4

        return lax.while_loop(lambda carry: carry[1], shortened, (dt, jnp.isfinite(dt)))[0]

    def after_step(
        self, cells: Tissue, state: None, dt: Scalar, context: Context
    ) -> tuple[Tissue, None]:
        stream = context.draws("noise", cells.ids, context.step)
        draws = stream.normal(dt.dtype, len(cells.position))
        kick = (self._spread(cells) * jnp.sqrt(dt))[None] * draws
        return cells.replace(position=cells.position + kick), None

    def dense_output(
        self, cells: Tissue, move: Vectors, dt: Scalar, fraction: Scalar, context: Context
    ) -> Vectors:
        """A Brownian bridge by Lévy's construction: a sum of hat functions on ever finer pieces of
        the step. Frames within one step share its draws, and so have the right joint statistics."""
        stream = context.draws("bridge", cells.ids, context.step)

        def refine(level: Count, total: Vectors) -> Vectors:
            pieces = jnp.int32(1) << level
            place = fraction * pieces.astype(dt.dtype)
            piece = jnp.floor(place)
            node = len(total) * (pieces + piece.astype(jnp.int32))
            draws = stream.skipping(node).normal(dt.dtype, len(total))
            hat = jnp.minimum(place - piece, 1 - (place - piece))
            return total + hat * lax.rsqrt(pieces.astype(dt.dtype)) * draws

        straight = jnp.zeros_like(cells.position)
        unit = lax.fori_loop(jnp.int32(0), jnp.int32(BRIDGE_LEVELS), refine, straight)
        return (self._spread(cells) * jnp.sqrt(dt))[None] * unit

    def _spread(self, cells: Tissue) -> PerCell:
        return jnp.where(cells.free, jnp.sqrt(2 * for_types(self.noise, cells.type)), 0)


class DrawnBySolver(Event):
    """Noise that a solver with `SolverTraits(draws_noise=True)` gets as `Limits.noise`."""

    @abc.abstractmethod
    def for_solver(self, cells: Tissue, context: Context) -> Noise:
        """The next step's."""


class NoiseInStages(BrownianMotion, DrawnBySolver):
    """The same motion, where the solver takes long steps and draws the noise in their stages."""

    def for_solver(self, cells: Tissue, context: Context) -> Noise:
        stream = context.draws("stage noise", cells.ids, context.step)
        if cells.lifetime is not None:
            # A mother's first draw of this step went into the last one, so she needs another.
            stream = by_generation(stream, cells)
        return Noise(self._spread(cells) / 2**0.5, stream, len(cells.position))

    def longest_step(self, cells: Tissue, state: None, system: System, context: Context) -> Scalar:
        """The stages keep the equilibrium in any well, so only the moves need to be small."""
        spread = context.domain.max(self._spread(cells))
        return (JUMP * context.diameter / spread) ** 2 * context.accuracy

    def after_step(
        self, cells: Tissue, state: None, dt: Scalar, context: Context
    ) -> tuple[Tissue, None]:
        return cells, None

    def dense_output(
        self, cells: Tissue, move: Vectors, dt: Scalar, fraction: Scalar, context: Context
    ) -> Vectors:
        """The nearer end of the step, since only its ends have the right distribution. A straight
        line would shrink the cells' jitter, and a free cell's bridge would ignore its neighbours.
        """
        assert context.tol is not None
        resolved = self._spread(cells) * jnp.sqrt(dt) > context.tol * context.diameter
        return jnp.where(resolved[None], jnp.round(fraction) - fraction, 0) * move
