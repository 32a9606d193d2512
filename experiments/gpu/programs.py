"""Compiles a program for an A100, and reads what XLA made of it."""

import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import SingleDeviceSharding

from . import a100, generated, predicates

# A compare-and-swap loop is how XLA does what the hardware cannot, such as a float's maximum.
FLOAT_ATOMIC = re.compile(r"\b(?:atom|red)\.\S*(?:\.b?f(?:16|32|64)|\.cas\.)")


class Compiled(NamedTuple):
    kernels: int  # launches, if each part of the program ran once
    memory: int  # bytes on each device
    float_atomics: int
    decisions: int  # branches, and loops of unknown length
    traced: int  # how many of those the program had before the compiler saw it
    rounded_products: int  # matrix products that may use TF32


def on_the_gpu(tree: Any) -> Any:
    """The shapes of the arrays. Those that are not shared out already lie on one A100."""
    one = SingleDeviceSharding(a100.devices(1)[0])
    return jax.tree.map(lambda a: jax.ShapeDtypeStruct(np.shape(a), a.dtype, sharding=one), tree)


def compile_for_gpu(
    function: Callable[..., Any], shapes: tuple[Any, ...], donated: tuple[int, ...] = ()
) -> Compiled:
    traced = jax.jit(function, donate_argnums=donated).trace(*shapes)
    with generated.compiled_only() as own_assembly:
        lowered = traced.lower()
    with tempfile.TemporaryDirectory() as folder:
        compiled = lowered.compile({"xla_dump_to": folder})
        assembly = "".join(path.read_text() for path in Path(folder).glob("*.ptx"))
    assert ".entry" in assembly, "XLA wrote no PTX, so its atomics cannot be counted"
    text = compiled.as_text()
    memory = compiled.memory_analysis()
    held = memory.argument_size_in_bytes + memory.output_size_in_bytes - memory.alias_size_in_bytes
    loops = [line for line in text.splitlines() if " while(" in line]
    products = [line for line in lowered.as_text().splitlines() if "dot_general" in line]
    return Compiled(
        kernels=len(re.findall(r" (?:fusion|custom-call|sort)\(", text)) + generated.phases(text),
        memory=held + memory.temp_size_in_bytes,
        float_atomics=len(FLOAT_ATOMIC.findall(assembly + "".join(own_assembly))),
        decisions=text.count(" conditional(") + sum("known_trip_count" not in k for k in loops),
        traced=predicates.places(traced.jaxpr),
        rounded_products=sum("HIGHEST" not in line for line in products),
    )
