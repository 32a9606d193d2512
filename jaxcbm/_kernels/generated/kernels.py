"""What both kinds of generated kernels share: a sum as one pair's function, and its derivative."""

import abc
import dataclasses
import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import PyTree

from ..._core.arrays import replace
from ..._core.devices.kernels import Kernels, PairEnds, PairSum, Sums, Table
from ..._core.typing import Mask
from ..xla.kernels import XlaKernels
from ..xla.table import TiledTable
from .either import either
from .launch import Kernel, launch
from .summing import Arrays, Summand, real_type, sum_kernel

# Each number of a total takes a register, and a place for each row. The reverse derivative in a
# longer table of forces or a larger network is XLA's, which adds it up for many pairs at a time.
LARGEST_TOTAL = 32
MOST_SUMS = 64  # of a row in one pass. Each needs a register too


@dataclasses.dataclass(frozen=True, kw_only=True)
class GeneratedKernels(Kernels):
    architecture: str | None = None  # of the GPU, such as "90"

    @abc.abstractmethod
    def rows_of(self, table: Any) -> Kernel:
        """The part of a sum's kernel that finds the pairs of each row."""

    @abc.abstractmethod
    def as_tiles(self, table: Any, xla: XlaKernels) -> TiledTable:
        """The same pairs in XLA's table."""

    def sum(
        self, work: PairSum, values: PyTree, table: Table, wanted: Mask | None = None
    ) -> tuple[Sums, PyTree]:
        if wanted is not None:
            table = replace(table, count=jnp.where(wanted, table.count, 0))
        totals, total_structure = jax.tree.flatten(work.total)
        if sum(map(jnp.size, totals)) > LARGEST_TOTAL:
            return self._sum_in_xla(XlaKernels(lockstep=self.lockstep), work, values, table)
        summand, shared = _of_one_pair(work, values)
        outputs = _summed(self, summand, shared, jax.tree.leaves(values), table)
        rows = len(work.combines)
        return tuple(outputs[:rows]), jax.tree.unflatten(total_structure, outputs[rows:])

    def _sum_in_xla(
        self, xla: XlaKernels, work: PairSum, values: PyTree, table: Table
    ) -> tuple[Sums, PyTree]:
        tiles = self.as_tiles(table, xla)
        results = xla.sum(work, values, tiles)
        if not jnp.issubdtype(work.dtype, jnp.floating):
            return results
        complete = tiles.count.max() <= len(tiles.entries) * tiles.width
        return jax.tree.map(lambda a: jnp.where(complete, a, jnp.nan), results)


def _of_one_pair(work: PairSum, values: PyTree) -> tuple[Summand, list[Array]]:
    """The work on scalars, and the arrays that it closes over."""
    leaves, structure = jax.tree.flatten(values)

    def one_pair(own: Arrays, other: Arrays, empty: Array, side: Array) -> Arrays:
        ends = PairEnds(
            jax.tree.unflatten(structure, own), jax.tree.unflatten(structure, other), empty, side
        )
        results: list[Any] = []
        for stage in work.stages:
            results.append(stage(ends, *results))
        weights, extra = results[-1]
        outputs = [*work.assemble(weights, ends), *jax.tree.leaves(extra)]
        return [jnp.asarray(output, work.dtype) for output in outputs]

    scalars = [jax.ShapeDtypeStruct((), leaf.dtype) for leaf in leaves]
    flag, side = (jax.ShapeDtypeStruct((), dtype) for dtype in (bool, real_type(leaves)))
    closed = jax.make_jaxpr(one_pair)(scalars, scalars, flag, side)
    jaxpr = closed.jaxpr

    def function(shared: Arrays, own: Arrays, other: Arrays, empty: Array, side: Array) -> Arrays:
        return jax.core.eval_jaxpr(jaxpr, shared, *own, *other, empty, side)

    maxima = tuple(combine is not operator.add for combine in work.combines)
    totals = tuple(map(jnp.shape, jax.tree.leaves(work.total)))
    return Summand(function, np.dtype(work.dtype), maxima, totals), list(closed.consts)


def _evaluated(
    kernels: GeneratedKernels, summand: Summand, shared: Arrays, values: Arrays, table: Table
) -> list[Array]:
    """The reductions by row, and then the totals."""
    by_row = len(summand.maxima)

    def generated(architecture: str | None, operands: Any) -> list[Array]:
        shared, values, table = operands
        kernel = sum_kernel(summand, shared, values, kernels.rows_of(table))
        sums = launch(kernel, architecture)["sums"]
        ends = by_row + np.cumsum([0, *map(math.prod, summand.totals)])
        parts = zip(ends, ends[1:], summand.totals, strict=False)
        return [*sums[:by_row], *(sums[a:b].sum(1).reshape(shape) for a, b, shape in parts)]

    def in_xla(xla: XlaKernels, operands: Any) -> list[Array]:
        shared, values, table = operands
        rows, totals = kernels._sum_in_xla(xla, _on_tiles(summand, shared), values, table)
        return [*rows, *totals]

    shapes = [table.count.shape] * by_row + list(summand.totals)
    like: list[Any] = [jax.ShapeDtypeStruct(shape, summand.dtype) for shape in shapes]
    batched = functools.partial(_side_by_side, kernels, summand)
    return either(generated, in_xla, kernels.architecture, (shared, values, table), like, batched)


def _side_by_side(
    kernels: GeneratedKernels, summand: Summand, operands: Any, differ: Any
) -> list[Array] | None:
    """Members with the same pairs, such as the tangents of one run, are summed in one pass. It
    reads the table and the positions once, and evaluates the law once."""
    *lists, table = operands
    *flags, of_table = differ
    if any(jax.tree.leaves(of_table)) or summand.totals:
        return None
    places = [np.flatnonzero(own) for own in flags]
    members = next(len(own[at[0]]) for own, at in zip(lists, places, strict=True) if len(at))
    if members * len(summand.maxima) > MOST_SUMS:
        return None

    def function(*arguments: Any) -> Arrays:
        """Each list holds the first member's entries, and then those in which the others differ."""
        *given, empty, side = arguments
        outputs: list[Array] = []
        for member in range(members):
            own = []
            for entries, at in zip(given, (*places, places[1]), strict=True):
                first = list(entries[: len(entries) - (members - 1) * len(at)])
                further = entries[len(first) + (member - 1) * len(at) :]
                for k, entry in zip(at if member else (), further, strict=False):
                    first[k] = entry
                own.append(first)
            outputs += summand.function(*own, empty, side)  # type: ignore[call-arg,arg-type]
        return outputs

    shared, values = (
        [a[0] if k in at else a for k, a in enumerate(own)]
        + [own[k][member] for member in range(1, members) for k in at]
        for own, at in zip(lists, places, strict=True)
    )
    wide = dataclasses.replace(summand, function=function, maxima=summand.maxima * members)
    sums = _evaluated(kernels, wide, shared, values, table)
    return [jnp.stack(sums[k :: len(summand.maxima)]) for k in range(len(summand.maxima))]


def _on_tiles(summand: Summand, shared: Arrays) -> PairSum:
    by_row = len(summand.maxima)

    def stage(ends: PairEnds) -> tuple[Arrays, Arrays]:
        ends = ends._replace(side=ends.side.astype(real_type(ends.own)))
        outputs = jax.vmap(jax.vmap(functools.partial(summand.function, shared)))(*ends)
        return outputs[:by_row], [output.sum((0, 1)) for output in outputs[by_row:]]

    combines: list[Callable[..., Array]]
    combines = [jnp.maximum if is_maximum else operator.add for is_maximum in summand.maxima]
    totals = [jnp.zeros(shape, summand.dtype) for shape in summand.totals]
    return PairSum([stage], lambda outputs, _: outputs, combines, summand.dtype, totals)


_summed = jax.custom_jvp(_evaluated, nondiff_argnums=(0, 1))


def _tangent_rule(
    kernels: GeneratedKernels, summand: Summand, primals: PyTree, tangents: PyTree
) -> tuple[list[Array], list[Any]]:
    """The derivative of a sum is the sum of the derivatives, and so another kernel.

    It is separate from the kernel for the values, so that one is dropped where they are known.
    """
    shared, values, table = primals
    outputs = _summed(kernels, summand, shared, values, table)
    shared_dots, value_dots = (
        {k: dot for k, dot in enumerate(dots) if not isinstance(dot, SymbolicZero)}
        for dots in tangents[:2]
    )
    if summand.dtype.kind != "f" or not (shared_dots or value_dots):
        return outputs, zero_from_primal(outputs, symbolic_zeros=True)
    tangent = _tangent_of(summand, tuple(shared_dots), tuple(value_dots))
    arguments = ([*shared, *shared_dots.values()], [*values, *value_dots.values()])
    dots = _summed(kernels, tangent, *arguments, table)
    # Maxima only serve to choose steps and bonds. Their derivative is unknown, and so not 0.
    for k in np.flatnonzero(summand.maxima):
        dots[k] *= jnp.nan
    return outputs, dots


_summed.defjvp(_tangent_rule, symbolic_zeros=True)


def _tangent_of(summand: Summand, shared: tuple[int, ...], values: tuple[int, ...]) -> Summand:
    """Each of its lists ends with the tangents of the entries at these places."""
    places = (shared, values, values)

    def function(*arguments: Any) -> Arrays:
        *lists, empty, side = arguments
        primals = [given[: len(given) - len(at)] for given, at in zip(lists, places, strict=True)]
        dots = [list(given[len(own) :]) for given, own in zip(lists, primals, strict=True)]
        moving = [[own[k] for k in at] for own, at in zip(primals, places, strict=True)]

        def of_moving(*moved: Arrays) -> Arrays:
            changed = [list(own) for own in primals]
            for own, at, new in zip(changed, places, moved, strict=True):
                for k, value in zip(at, new, strict=True):
                    own[k] = value
            return summand.function(*changed, empty, side)  # type: ignore[call-arg,arg-type]

        return jax.jvp(of_moving, moving, dots)[1]

    return dataclasses.replace(summand, function=function, maxima=(False,) * len(summand.maxima))
