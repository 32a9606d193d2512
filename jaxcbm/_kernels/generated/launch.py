"""Assembles a kernel's source code (its text), compiles it, and calls it from JAX."""

import ctypes
import functools
import importlib.resources
import math
import threading
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import jaxlib.version
import numpy as np
from jax import Array

from . import building, cuda
from .custom_call import TARGET, call_handler

MOST_PHASES = 8  # as in handler.cpp
C_TYPES = {
    "bool": "unsigned char",
    "float32": "float",
    "float64": "double",
    "int32": "int",
    "int64": "long long",
    "uint32": "unsigned",
    "uint64": "unsigned long long",
}

_lock = threading.RLock()
_registered: set[int] = set()


class KernelPhase(NamedTuple):
    name: str  # of a function in the kernel's text
    threads: int
    chunk: int  # how many threads a CPU's core takes at a time: about 20 µs of work


class Kernel(NamedTuple):
    """Its text reads each size, operand and result as a field of its `Arguments`.

    Sizes and shapes are not in the text, so one build serves all capacities.
    """

    constants: Mapping[str, int | str]  # macros
    text: Sequence[str]
    phases: Sequence[KernelPhase]
    sizes: Mapping[str, int]
    operands: Mapping[str, Array]
    results: Mapping[str, jax.ShapeDtypeStruct] = {}  # uninitialised until the kernel writes them
    reused: Mapping[str, Array] = {}  # buffers that results of these names take over


@functools.cache
def text(name: str) -> str:
    return importlib.resources.files(__package__).joinpath("text", name).read_text("utf-8")


def launch(kernel: Kernel, architecture: str | None) -> dict[str, Array]:
    """The results, from a GPU of this `architecture`, or with None from the CPU."""
    names = [f"phase_{phase.name}" for phase in kernel.phases]
    number = _built(source_of(kernel), architecture, names)
    buffers: list[Array | jax.ShapeDtypeStruct]
    buffers = [*kernel.operands.values(), *kernel.results.values()]
    # Under `vmap` each buffer has a first axis over the members, which lie so many elements apart.
    sizes = [*kernel.sizes.values(), *(math.prod(buffer.shape) for buffer in buffers)]
    phases = np.zeros((MOST_PHASES, 2), np.int64)
    phases[: len(names)] = [(phase.threads, phase.chunk) for phase in kernel.phases]
    rank = len(next(iter(kernel.results.values())).shape)
    plan = [number, rank, len(names), *phases.ravel(), len(sizes), *sizes]
    aliases = {
        len(kernel.operands) + k: list(kernel.results).index(name)
        for k, name in enumerate(kernel.reused)
    }
    operands = [*kernel.operands.values(), *kernel.reused.values()]
    results = call_handler(plan, operands, list(kernel.results.values()), aliases)
    return dict(zip(kernel.results, results, strict=True))


def source_of(kernel: Kernel) -> str:
    parts = [
        *(f"#define {name} {value}" for name, value in kernel.constants.items()),
        text("portable.h"),
        _arguments(kernel),
        *kernel.text,
        *(f"PHASE({phase.name})" for phase in kernel.phases),
    ]
    return "\n".join(parts) + "\n"


def _arguments(kernel: Kernel) -> str:
    """The text that gives names to the words which handler.cpp hands to a phase."""
    types = {name: f"const {C_TYPES[a.dtype.name]}*" for name, a in kernel.operands.items()}
    types |= {name: f"{C_TYPES[a.dtype.name]}*" for name, a in kernel.results.items()}
    fields = [f"int {name};" for name in kernel.sizes]
    values = [f"int(call.words[{k}])" for k in range(len(fields))]
    first_stride = len(kernel.sizes)
    first_address = first_stride + len(types)
    for k, (name, pointer) in enumerate(types.items()):
        skipped = len(kernel.reused) if name in kernel.results else 0
        address = f"call.words[{first_address + k + skipped}]"
        fields.append(f"{pointer} __restrict__ {name};")
        values.append(f"({pointer}){address} + member * call.words[{first_stride + k}]")
    words = first_address + len(types) + len(kernel.reused)
    lines = [
        f"struct Call {{ long long words[{words}]; }};",
        f"struct Arguments {{ {' '.join(fields)} }};",
        "INLINE Arguments arguments(const Call& call, int member) {",
        f"  return {{{', '.join(values)}}};",
        "}",
    ]
    return "\n".join(lines)


def _built(source: str, architecture: str | None, names: Sequence[str]) -> int:
    """The number under which the handler knows this kernel. It is the same in every process, so
    that a program from JAX's compilation cache finds it too."""
    number = int(building.digest(f"{architecture}\n{source}".encode())[:15], 16)
    with _lock:
        if number in _registered:
            return number
        if architecture is None:
            library = building.library(source)
            launcher = 0
            phases = [ctypes.cast(getattr(library, n), ctypes.c_void_p).value or 0 for n in names]
        else:
            launcher, phases = cuda.load(source, architecture, names)
        handler("cpu" if architecture is None else "CUDA").jaxcbm_register(
            ctypes.c_int64(number),
            ctypes.c_void_p(launcher),
            (ctypes.c_void_p * len(phases))(*phases),
            len(phases),
        )
        _registered.add(number)
    return number


@functools.cache
def handler(platform: str) -> ctypes.CDLL:
    """The library that launches all kernels, made known to XLA for this platform."""
    # The version stands for the headers that it includes.
    library = building.library(f"// jaxlib {jaxlib.version.__version__}\n{text('handler.cpp')}")
    jax.ffi.register_ffi_target(TARGET, jax.ffi.pycapsule(library.jaxcbm_handler), platform)
    return library
