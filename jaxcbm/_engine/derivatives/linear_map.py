"""A linear function with its own transpose, as a JAX primitive.

`custom_vjp` would forbid `jvp`, and JAX cannot transpose a while loop. With this as the tangent
rule of a `custom_jvp`, `jvp`, `grad`, `vmap` and `jit` all work.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jaxtyping import PyTree, PyTreeDef

from ..._core.checks import is_staging
from ..._core.errors import GradientError

Linear = Callable[[PyTree, list[Array]], list[Array]]
Shapes = tuple[jax.ShapeDtypeStruct, ...]
MOST_TOGETHER = 16  # inputs of one call. More would save little, and take more memory


@dataclasses.dataclass(frozen=True)
class _Spec:
    apply: Linear
    transpose: Linear
    residuals: PyTreeDef
    inputs: Shapes
    outputs: Shapes
    batches: bool
    together: Linear | None = None  # as `apply`, for inputs with a first axis over several


@dataclasses.dataclass(frozen=True)
class _Mapped:
    """A linear function for many members at once."""

    function: Linear
    axes: tuple[int | None, ...]  # of the residuals' leaves

    def __call__(self, residuals: PyTree, inputs: list[Array]) -> list[Array]:
        leaves, structure = jax.tree.flatten(residuals)

        def one(own: tuple[Array, ...], inputs: list[Array]) -> list[Array]:
            return self.function(jax.tree.unflatten(structure, own), inputs)

        return jax.vmap(one, (self.axes, 0))(tuple(leaves), inputs)


def linear_map(
    apply: Linear,
    transpose: Linear,
    residuals: PyTree,
    inputs: Sequence[Array],
    like: Sequence[Array],
    batches: bool = False,
    together: Linear | None = None,
) -> list[Array]:
    """`apply(residuals, inputs)`, whose results have the shapes of `like`.

    With `batches`, the members of a compiled `vmap` over the residuals share their kernels.
    A `vmap` over the inputs alone, as in `jacfwd`, calls `together` if that is given.
    """
    leaves, structure = jax.tree.flatten(residuals)
    given, returned = (
        tuple(jax.ShapeDtypeStruct(a.shape, a.dtype) for a in side) for side in (inputs, like)
    )
    spec = _Spec(apply, transpose, structure, given, returned, batches, together)
    return _primitive.bind(*leaves, *inputs, spec=spec)


def _apply(*operands: Array, spec: _Spec) -> list[Array]:
    n = spec.residuals.num_leaves
    return spec.apply(jax.tree.unflatten(spec.residuals, operands[:n]), list(operands[n:]))


def _transpose(
    cotangents: Sequence[Array | ad.Zero], *operands: Array | ad.UndefinedPrimal, spec: _Spec
) -> list[Array | None]:
    n = spec.residuals.num_leaves
    flipped = _Spec(
        spec.transpose, spec.apply, spec.residuals, spec.outputs, spec.inputs, spec.batches
    )
    results = _primitive.bind(*operands[:n], *map(ad.instantiate_zeros, cotangents), spec=flipped)
    wanted = (
        r if ad.is_undefined_primal(o) else None for r, o in zip(results, operands[n:], strict=True)
    )
    return [*[None] * n, *wanted]


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], spec: _Spec
) -> tuple[list[Array], list[int]]:
    many_runs = any(axis is not None for axis in axes[: spec.residuals.num_leaves])
    size = next(a.shape[k] for a, k in zip(operands, axes, strict=True) if k is not None)
    if not many_runs and spec.together is not None and size > 1:
        results = _in_groups(operands, axes, spec, size)
    elif spec.batches and many_runs and is_staging():
        results = _together(operands, axes, spec, size)
    else:
        results = _in_turn(operands, axes, spec)
    return results, [0] * len(results)


def _together(
    operands: Sequence[Array], axes: Sequence[int | None], spec: _Spec, size: int
) -> list[Array]:
    n = spec.residuals.num_leaves
    inputs = _stacked(operands[n:], axes[n:], size)
    mapped = _for_several(spec, _Mapped(spec.apply, tuple(axes[:n])), axes[:n], size)
    return _primitive.bind(*operands[:n], *inputs, spec=mapped)


def _in_groups(
    operands: Sequence[Array], axes: Sequence[int | None], spec: _Spec, size: int
) -> list[Array]:
    """Several inputs of one run. The groups are made equal, so that they share their code."""
    assert spec.together is not None
    n = spec.residuals.num_leaves
    groups = math.ceil(size / MOST_TOGETHER)
    each = math.ceil(size / groups)
    members = np.minimum(np.arange(groups * each), size - 1).reshape(groups, each)
    inputs = [a[members] for a in _stacked(operands[n:], axes[n:], size)]
    mapped = _for_several(spec, spec.together, axes[:n], each)
    results = _in_turn([*operands[:n], *inputs], [None] * n + [0] * len(inputs), mapped)
    return [a.reshape(groups * each, *a.shape[2:])[:size] for a in results]


def _stacked(inputs: Sequence[Array], axes: Sequence[int | None], size: int) -> list[Array]:
    """An input that all members share is repeated, so that its cotangent becomes their sum."""
    return [
        jnp.broadcast_to(a, (size, *a.shape)) if axis is None else jnp.moveaxis(a, axis, 0)
        for a, axis in zip(inputs, axes, strict=True)
    ]


def _for_several(spec: _Spec, apply: Linear, axes: Sequence[int | None], size: int) -> _Spec:
    """`axes` are those of the residuals."""
    given, returned = (
        tuple(jax.ShapeDtypeStruct((size, *s.shape), s.dtype) for s in side)
        for side in (spec.inputs, spec.outputs)
    )
    transpose = _Mapped(spec.transpose, tuple(axes))
    return _Spec(apply, transpose, spec.residuals, given, returned, spec.batches)


def _in_turn(operands: Sequence[Array], axes: Sequence[int | None], spec: _Spec) -> list[Array]:
    """One member after another, so that branches and loop counts stay each member's own."""
    mapped = {
        k: jnp.moveaxis(operands[k], axis, 0) for k, axis in enumerate(axes) if axis is not None
    }

    def one(member: dict[int, Array]) -> list[Array]:
        return _primitive.bind(*(member.get(k, a) for k, a in enumerate(operands)), spec=spec)

    size = len(next(iter(mapped.values())))
    if is_staging() or size == 0:
        return lax.map(one, mapped)
    # An eager lax.map would compile on every call.
    members = [one({k: a[i] for k, a in mapped.items()}) for i in range(size)]
    return [jnp.stack(values) for values in zip(*members, strict=True)]


def no_second_derivative(*_: object, **__: object) -> NoReturn:
    raise GradientError(
        "simulate has first derivatives only. For curvature use the Jacobian of the residuals "
        "(Gauss–Newton), as cbm.fit does"
    )


_primitive = Primitive("jaxcbm_linear_map")
_primitive.multiple_results = True
_primitive.def_impl(_apply)
_primitive.def_abstract_eval(
    lambda *_, spec: [jax.core.ShapedArray(s.shape, s.dtype) for s in spec.outputs]
)
mlir.register_lowering(_primitive, mlir.lower_fun(_apply, multiple_results=True))
ad.primitive_jvps[_primitive] = no_second_derivative
ad.primitive_transposes[_primitive] = _transpose
batching.primitive_batchers[_primitive] = _batch
