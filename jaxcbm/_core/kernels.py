"""The one place that chooses between the code for a CPU and that for a GPU.

A CPU branches for free and has small caches, so its kernels work tile by tile and skip what is not
in use. A GPU's host must wait for the device before every branch and every turn of a loop. So there
a kernel takes the whole neighbour table, and we would rather compute too much than ask.
"""

import enum
import os
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jaxtyping import Bool

from .arrays import if_only, select
from .typing import Flag

T = TypeVar("T")
SWITCH = "JAXCBM_KERNELS"


class Kernels(enum.Enum):
    """Either kind runs on any device, and both give the same results up to rounding."""

    CPU = "cpu"
    GPU = "gpu"

    @classmethod
    def of(cls, device: jax.Device) -> "Kernels":
        """Those that suit the device, unless the environment asks for the others."""
        asked = os.environ.get(SWITCH, "").lower() or "auto"
        if asked == "auto":
            return cls.CPU if device.platform == "cpu" else cls.GPU
        if asked not in ("cpu", "gpu"):
            raise ValueError(f"{SWITCH} must be auto, cpu or gpu, got {asked!r}")
        return cls(asked)

    @property
    def whole(self) -> bool:
        """Whether a kernel takes the whole neighbour table, and all members of an ensemble."""
        return self is Kernels.GPU

    def branch(self, condition: Flag, update: Callable[[T], T], value: T, large: bool = False) -> T:
        """The updated value if the condition holds. It has no reverse derivative.

        `lax.cond` copies what it changes, and on a CPU also what it passes through. A loop that
        runs at most once does not, but asks twice. On a GPU that pays if the change is `large`.
        """
        own: Flag | bool = True
        if self.whole:
            condition, own = among_members(condition)

        def updated(old: T) -> T:
            return kept_unless(own, update(old), old)

        if self.whole and not large:
            return if_only(condition, updated, value)
        return lax.while_loop(
            lambda carry: carry[0],
            lambda carry: (jnp.array(False), updated(carry[1])),
            (condition, value),
        )[1]

    def apart(self, condition: Flag, function: Callable[[], T]) -> T:
        """A result that only counts if the condition holds. A CPU gives it kernels of its own.

        XLA fuses across an optimization barrier, but it cannot fuse across a conditional.
        """
        if self.whole:
            return function()
        traced = jax.jit(function)  # so that it is traced once
        shapes = traced.eval_shape()
        return lax.cond(
            condition, traced, lambda: jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        )

    def repeat(self, going: Callable[[T], Flag], turn: Callable[[T], T], start: T, group: int) -> T:
        """`lax.while_loop`, for cheap turns. A GPU takes a `group` of them before it asks whether
        to go on, and discards those past the end."""
        if not self.whole:
            return lax.while_loop(going, turn, start)

        def several(now: T) -> T:
            # The host counts a loop of fixed length by itself.
            return lax.fori_loop(0, group, lambda _, old: select(going(old), turn(old), old), now)

        return lax.while_loop(going, several, start)

    def until_all_end(
        self, going: Callable[[T], Flag], turn: Callable[[T, Flag | bool], T], start: T
    ) -> T:
        """`lax.while_loop`, for a carry that is too large to copy in every turn.

        Under `vmap` JAX would do just that, to hold back the members that have ended. Here `turn`
        is told whether its member is still going, and holds back only what it must.
        """
        if not self.whole:
            return lax.while_loop(going, lambda now: turn(now, True), start)
        return lax.while_loop(
            lambda now: among_members(going(now))[0],
            lambda now: turn(now, among_members(going(now))[1]),
            start,
        )


def kept_unless(going: Flag | bool, new: T, old: T) -> T:
    """The new value, except in a member of a `vmap` that is not `going`."""
    return new if going is True else select(jnp.asarray(going), new, old)


@custom_vmap
def among_members(flag: Flag) -> tuple[Flag, Flag]:
    """Whether the flag holds for any member of a `vmap`, and in that case whether for this one.

    A lone run is the only member, so its second answer is a constant that the compiler removes.
    """
    return flag, jnp.array(True)


@among_members.def_vmap
def _among_batched(
    size: int, batched: list[bool], flags: Bool[Array, " members"]
) -> tuple[tuple[Flag, Array], tuple[bool, bool]]:
    # It asks again, since this `vmap` may lie within another.
    return (among_members(flags.any())[0], flags), (False, batched[0])
