"""The call from a compiled program to our handler, in StableHLO's standard form.

`jax.ffi.ffi_call` would do this, but it writes a call's attributes in an older form, and leaves it
to XLA to convert them. In some long programs such calls fail when they run, probably because the
conversion misses them.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Primitive
from jax.extend.mlir import ir
from jax.interpreters import batching, mlir

TARGET = "jaxcbm_kernel"
TYPED_FFI = 4  # StableHLO's number for the interface that the handler has
OLDER_FORM = "mhlo.backend_config"


class _Call(NamedTuple):
    plan: tuple[int, ...]
    results: tuple[jax.ShapeDtypeStruct, ...]
    aliases: tuple[tuple[int, int], ...]


def call_handler(
    plan: Sequence[int],
    operands: Sequence[Array],
    results: Sequence[jax.ShapeDtypeStruct],
    aliases: Mapping[int, int],
) -> list[Array]:
    """`aliases` gives, for the place of an operand, that of the result which takes its buffer.

    Under `vmap` all operands and results get a first axis over the members.
    """
    call = _Call(tuple(map(int, plan)), tuple(results), tuple(aliases.items()))
    return _primitive.bind(*operands, call=call)


def _lower(context: mlir.LoweringRuleContext, *operands: Any, call: _Call) -> Any:
    lowering = jax.ffi.ffi_lowering(TARGET, operand_output_aliases=dict(call.aliases))
    results: Any = lowering(context, *operands, plan=np.array(call.plan, np.int64))
    attributes = results[0].owner.attributes
    if OLDER_FORM in attributes:
        attributes["backend_config"] = attributes[OLDER_FORM]
        attributes["api_version"] = ir.IntegerAttr.get(ir.IntegerType.get_signless(32), TYPED_FFI)
        del attributes[OLDER_FORM]
    return results


def _batch(
    operands: Sequence[Array], axes: Sequence[int | None], call: _Call
) -> tuple[list[Array], list[int]]:
    size = next(a.shape[k] for a, k in zip(operands, axes, strict=True) if k is not None)
    each = [
        jnp.broadcast_to(a[None], (size, *a.shape)) if k is None else jnp.moveaxis(a, k, 0)
        for a, k in zip(operands, axes, strict=True)
    ]
    results = tuple(jax.ShapeDtypeStruct((size, *a.shape), a.dtype) for a in call.results)
    return _primitive.bind(*each, call=call._replace(results=results)), [0] * len(results)


_primitive = Primitive("jaxcbm_handler")
_primitive.multiple_results = True
_primitive.def_abstract_eval(
    lambda *_, call: [jax.core.ShapedArray(a.shape, a.dtype) for a in call.results]
)
mlir.register_lowering(_primitive, _lower)
batching.primitive_batchers[_primitive] = _batch
