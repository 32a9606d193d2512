"""The seam between the engine and a device: `Kernels` searches for neighbours, sums over them, and
loops and branches in the way that suits the device. `_kernels` holds the kinds that there are.

A CPU branches for free. A GPU's host must wait for the device before every branch and every turn of
a loop, so there we would rather compute too much than ask.
"""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import jaxlib.version
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, Int, PyTree, Real

from ..arrays import entry_at, if_only, replace, select
from ..numerics.ordered_sum import sum_by_index
from ..typing import Count, Flag, Labels, Mask, PerCell, Periods, Slots, Vectors

T = TypeVar("T")
Combine = Callable[[Array, Array], Array]  # `operator.add` or `jnp.maximum`
Sums = tuple[Float[Array, " rows"], ...]

UNSORTED_UP_TO = 512  # slots. So few cells fit a cache in any order, and a search leaves them be
CHUNK_WORK = 2_000_000  # cell-iterations between two returns to Python: under a second on a CPU
QUICK_UP_TO = 256  # up to this many cells, compiling usually takes longer than running
# XLA stops at 256 bits by itself. CPUs without AVX-512 ignore this.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# The older code generator, with fewer passes, compiles faster. Only tried in JAX 0.10.
QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
if jaxlib.version.__version__ >= "0.11":
    QUICK = {}


class Searched(NamedTuple):
    """Two cells are neighbours if their anchors are closer than the sum of their search radii."""

    anchor: Vectors
    search_radius: PerCell
    present: Mask  # copies of other devices' cells too
    owned: Mask  # the cells that get a row


class Table(eqx.Module):
    """The result of a search: a row for each slot. Only the kernels that made it can read it."""

    entries: PyTree  # the bulk of it, which `Kernels.refilled` can make again
    count: Int[Array, " rows"]  # how much room each row needs; 0 if it has no pairs

    def without_pairs(self) -> Self:
        """A table in which every row is empty, and which costs next to nothing to work through."""
        return replace(self, count=jnp.zeros_like(self.count))


class PairEnds(NamedTuple):
    """The values of both cells, for one pair or for an array of pairs."""

    own: Any
    other: Any
    empty: Bool[Array, "*pairs"]  # true in padding, where the other cell is the row's own
    side: Real[Array, "*pairs"]  # +1 from one end of a pair, and -1 from the other


class PairSum(NamedTuple):
    """What to compute for each pair, elementwise, and how to reduce it.

    Each stage gets the `PairEnds`, and whatever the stages before it have returned. The last
    returns the input of `assemble`, and something to add to `total`. The outputs of `assemble` are
    reduced along each row, starting from 0, each by its own function in `combines`.
    """

    stages: Sequence[Callable[..., Any]]
    assemble: Callable[[Any, PairEnds], Sequence[Array]]
    combines: Sequence[Combine]
    dtype: DTypeLike  # of the outputs
    total: PyTree = None  # zeros


@dataclasses.dataclass(frozen=True, kw_only=True)
class Kernels(abc.ABC):
    """All kinds give the same results up to rounding."""

    # Whether loops and branches are laid out for a GPU. The members of a `vmap` then share their
    # kernels, and each takes every branch that any of them takes.
    lockstep: bool
    on_host: bool = True  # whether the devices are cores of the host, and share its memory
    lists_pairs: ClassVar[bool] = True  # whether a table needs room for each neighbour

    @abc.abstractmethod
    def empty_table(self, like: Vectors, neighbors: int, periods: Periods, xp: ModuleType) -> Table:
        """Buffers for cells at positions `like` these, as arrays of NumPy or `jax.numpy`."""

    @abc.abstractmethod
    def search(
        self, old: Table, cells: Searched, periods: Periods, many_passes: bool
    ) -> tuple[Table, Labels]:
        """The table, and the order into which the cells must be put for it.

        It takes over the buffers of the `old` one. `many_passes` says that it will serve many sums.
        """

    @abc.abstractmethod
    def refilled(
        self, table: Table, cells: Searched, periods: Periods, order: Labels, many_passes: bool
    ) -> PyTree:
        """The very entries that a search gave, from its `order` and the `cells` in that order."""

    @abc.abstractmethod
    def restricted(self, table: Table, rows: Slots, cells: Searched, periods: Periods) -> Table:
        """A table for the `cells`, which are those in `rows`. The whole one has their pairs."""

    def narrowed(self, table: Table, balls: Callable[[], tuple[Vectors, PerCell]]) -> Table:
        """A table that serves sums over the pairs whose `balls` overlap, and perhaps no others.

        The balls are centres and radii. Kernels for which a new search does not pay keep the table.
        """
        return table

    @abc.abstractmethod
    def sum(
        self, work: PairSum, values: PyTree, table: Table, wanted: Mask | None = None
    ) -> tuple[Sums, PyTree]:
        """The reductions by row, and the total over all pairs. It has no reverse derivative.

        `values` holds arrays over the slots. If only some rows are `wanted`, the rest mean nothing.
        """

    @abc.abstractmethod
    def bytes_per_cell(self, neighbors: int, size: int, pair_numbers: int) -> tuple[int, int]:
        """Of a table, and of the temporaries of a search or a sum.

        The sum computes `pair_numbers` for each pair, of `size` bytes each.
        """

    @property
    def chunk_work(self) -> int:
        return CHUNK_WORK * (50 if self.lockstep else 1)

    def compiler_options(self, cells: int) -> dict[str, Any]:
        if self.lockstep:
            return {}
        return QUICK if cells <= QUICK_UP_TO else WIDE_VECTORS

    def sum_by_index(self, terms: Array, index: Int[Array, "..."], size: int) -> Array:
        """The sum of the terms with each index, which is the same every time."""
        if self.lockstep:
            return sum_by_index(terms, index, size)
        return jnp.zeros(size, terms.dtype).at[index].add(terms)  # a CPU adds them in order

    def with_entry_if(self, condition: Flag, stack: T, index: Count, entry: Callable[[], T]) -> T:
        """The stack, whose arrays have a first axis over places, with one place written over."""

        def written(stack: T, tree: T) -> T:
            return jax.tree.map(
                lambda a, v: lax.dynamic_update_index_in_dim(a, v, index, 0), stack, tree
            )

        if self.lockstep:
            # A branch that members of an ensemble take differently would copy the whole stack.
            return written(stack, select(condition, entry(), entry_at(stack, index)))
        return self.branch(condition, lambda stack: written(stack, entry()), stack)

    def branch(self, condition: Flag, update: Callable[[T], T], value: T, large: bool = False) -> T:
        """The updated value if the condition holds. It has no reverse derivative.

        `lax.cond` copies what it changes, and on a CPU also what it passes through. A loop that
        runs at most once does not, but asks twice. On a GPU that pays if the change is `large`.
        """
        own: Flag | bool = True
        if self.lockstep:
            condition, own = among_members(condition)

        def updated(old: T) -> T:
            return kept_unless(own, update(old), old)

        if self.lockstep and not large:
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
        if self.lockstep:
            return function()
        traced = jax.jit(function)  # so that it is traced once
        shapes = traced.eval_shape()
        return lax.cond(
            condition, traced, lambda: jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), shapes)
        )

    def repeat(self, going: Callable[[T], Flag], turn: Callable[[T], T], start: T, group: int) -> T:
        """`lax.while_loop`, for cheap turns. A GPU takes a `group` of them before it asks whether
        to go on, and discards those past the end."""
        if not self.lockstep:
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
        if not self.lockstep:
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
