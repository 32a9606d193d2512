"""A JAX primitive that becomes a generated kernel where it can, and XLA's code where it cannot.

The choice is made when a program is lowered. By then dead code is gone, so only kernels that will
run are built. It also shows what tracing cannot know: that the program is being exported, or is
meant for another kind of device.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir
from jaxtyping import PyTree

from ..._core.checks import warn_once
from ..xla.kernels import XlaKernels
from .building import Unavailable
from .statements import Unwritable

T = TypeVar("T")
Flat = Callable[..., Sequence[Array]]  # of a first argument that is no array, and then of arrays


@dataclasses.dataclass(frozen=True, eq=False)
class _Ways:
    generated: Flat  # of the GPU's architecture, or of None on a CPU
    in_xla: Flat | None  # of the `XlaKernels` for the platform
    architecture: str | None
    results: tuple[jax.ShapeDtypeStruct, ...]
    batched: Callable[[Sequence[Array], Sequence[int | None]], list[Array] | None] | None = None


def either(
    generated: Callable[[str | None, Any], T],
    in_xla: Callable[[XlaKernels, Any], T] | None,
    architecture: str | None,
    operands: PyTree,
    like: T,
    batched: Callable[[Any, Any], T | None] | None = None,
) -> T:
    """One of two functions of the `operands`, whose results have the shapes of `like`.

    They are traced later, so they must not close over any array. The result has no derivative.
    Under `vmap`, `batched` gets the operands and whether each has a first axis over the members.
    It gives the results with such an axis, or None if it knows no better way than the usual one.
    """
    leaves, structure = jax.tree.flatten(operands)
    shapes, result_structure = jax.tree.flatten(like)

    def flat(function: Callable[[Any, Any], T]) -> Flat:
        return lambda first, *arrays: jax.tree.leaves(
            function(first, jax.tree.unflatten(structure, arrays))
        )

    def flat_batched(arrays: Sequence[Array], axes: Sequence[int | None]) -> list[Array] | None:
        assert batched is not None
        moved = [
            a if k is None else jnp.moveaxis(a, k, 0) for a, k in zip(arrays, axes, strict=True)
        ]
        trees = (
            jax.tree.unflatten(structure, own) for own in (moved, [k is not None for k in axes])
        )
        return jax.tree.leaves(batched(*trees)) or None

    results = tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in shapes)
    ways = _Ways(
        flat(generated), in_xla and flat(in_xla), architecture, results, batched and flat_batched
    )
    return jax.tree.unflatten(result_structure, _primitive.bind(*leaves, ways=ways))


def _lower(context: mlir.LoweringRuleContext, *operands: Any, ways: _Ways) -> Any:
    module = context.module_context
    platforms = tuple(context.platforms or module.platforms)
    architecture = None if platforms == ("cpu",) else ways.architecture
    supported = platforms == ("cpu",) or (platforms == ("cuda",) and architecture is not None)
    # An exported program runs in other processes, which have not built our kernels.
    exported = module.lowering_parameters.for_export

    def chosen(*arrays: Array) -> Sequence[Array]:
        if ways.in_xla is None:
            return ways.generated(architecture, *arrays)
        if supported and not exported:
            try:
                return ways.generated(architecture, *arrays)
            except Unwritable as reason:
                warn_once(f"a function of two cells or its derivative {reason}. {SLOWER}")
            except Unavailable as reason:
                warn_once(f"{reason}. {SLOWER}")
        return ways.in_xla(XlaKernels(lockstep=platforms != ("cpu",)), *arrays)

    return mlir.lower_fun(chosen, multiple_results=True)(context, *operands)


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], ways: _Ways
) -> tuple[list[Array], list[int]]:
    if ways.batched is not None and (own := ways.batched(operands, axes)) is not None:
        return own, [0] * len(own)
    size = next(a.shape[k] for a, k in zip(operands, axes, strict=True) if k is not None)

    def mapped(function: Flat) -> Flat:
        def for_all(first: Any, *arrays: Array) -> Sequence[Array]:
            return jax.vmap(functools.partial(function, first), tuple(axes))(*arrays)

        return for_all

    results = tuple(jax.ShapeDtypeStruct((size, *a.shape), a.dtype) for a in ways.results)
    in_xla = ways.in_xla and mapped(ways.in_xla)
    batched = _Ways(mapped(ways.generated), in_xla, ways.architecture, results)
    return _primitive.bind(*operands, ways=batched), [0] * len(results)


def _eagerly(*operands: Array, ways: _Ways) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(functools.partial(_primitive.bind, ways=ways))(*operands)


SLOWER = "XLA's slower kernels take that part"
_primitive = Primitive("jaxcbm_kernel")
_primitive.multiple_results = True
_primitive.def_impl(_eagerly)
_primitive.def_abstract_eval(
    lambda *_, ways: [jax.core.ShapedArray(a.shape, a.dtype) for a in ways.results]
)
mlir.register_lowering(_primitive, _lower)
batching.primitive_batchers[_primitive] = _batch
