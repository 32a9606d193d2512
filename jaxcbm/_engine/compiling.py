"""`jax.jit` for the loops, with the compiler options that suit the run."""

import contextlib
import ctypes
import functools
import os
import sys
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
import jaxlib.version
import numpy as np
from jaxtyping import PyTree

from .._core.checks import is_staging, is_traced, warn
from .code_space import code_space
from .problem import Problem

QUICK_UP_TO = 256  # up to this many cells, compiling usually takes longer than running
# XLA stops at 256 bits by itself. CPUs without AVX-512 ignore this.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# The older code generator, with fewer passes, compiles faster. Only tried in JAX 0.10.
QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
if jaxlib.version.__version__ >= "0.11":
    QUICK = {}
COMMAND_SWITCH = "JAXCBM_COMMAND_BUFFERS"
# XLA's own choice, and loops and branches too: the GPU then decides those without its host.
COMMAND_BUFFERS = {
    "xla_gpu_enable_command_buffer": "FUSION,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,WHILE,CONDITIONAL"
}

T = TypeVar("T")


class LoopJit(Generic[T]):
    """A jitted function whose compiler options follow from its first argument, and which can be
    compiled in the background."""

    def __init__(
        self, function: Callable[..., T], problem_of: Callable[..., Problem], **settings: Any
    ) -> None:
        @functools.wraps(function)
        def traced(*arguments: PyTree) -> T:
            code_space.grown = True
            return function(*arguments)

        self._problem_of = problem_of
        self._nested, self._small, self._large, self._commanded = (
            jax.jit(traced, compiler_options=options or None, **settings)
            for options in ({}, QUICK, WIDE_VECTORS, COMMAND_BUFFERS)
        )
        # The signatures for which it has been compiled ahead, and after which clearing of the code.
        self._seen: set[tuple[int, int]] = set()
        self._compilers: dict[int, threading.Thread] = {}

    def __call__(self, *arguments: PyTree) -> T:
        if is_staging() or is_traced(arguments):  # only the outermost jit takes options
            return self._nested(*arguments)
        if self._compilers and (compiler := self._compilers.pop(signature(arguments), None)):
            compiler.join()
        else:
            code_space.make_room()
        # Within `jacfwd`, JAX would batch this program over nothing, and compile it once more.
        with jax.core.eval_context():
            return self._for(arguments[0])(*arguments)

    def compile_ahead(self, *arguments: PyTree) -> threading.Thread | None:
        """Starts to compile for a later call with arguments of these shapes, unless it has before.

        XLA compiles mostly on one core, so a second program costs little extra time.
        """
        code_space.make_room()
        key = signature(arguments)
        if (key, code_space.clearings) in self._seen:
            return None
        # Tracing happens here, since it runs the user's code.
        lowered = self._for(arguments[0]).lower(*arguments)

        def compile_quietly() -> None:
            # The call itself will meet the same error, if it is ever made.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                lowered.compile()
            _return_freed_memory()

        compiler = threading.Thread(target=with_present_settings(compile_quietly))
        compiler.start()
        self._seen.add((key, code_space.clearings))
        self._compilers = {k: t for k, t in self._compilers.items() if t.is_alive()} | {
            key: compiler
        }
        return compiler

    def _for(self, first: PyTree) -> jax.stages.Wrapped:
        problem = self._problem_of(first)
        if problem.domain.kernels.whole:
            return self._commanded if uses_command_buffers() else self._nested
        return self._small if problem.capacity.cells <= QUICK_UP_TO else self._large


def uses_command_buffers() -> bool:
    """Whether the user has asked for them, and the installed XLA has them."""
    asked = os.environ.get(COMMAND_SWITCH) or "0"
    if asked not in ("0", "1"):
        raise ValueError(f"{COMMAND_SWITCH} must be 0 or 1, got {asked!r}")
    return asked == "1" and _accepted(*COMMAND_BUFFERS.items())


@functools.cache
def _accepted(*options: tuple[str, str]) -> bool:
    try:
        jax.jit(lambda x: x + 1, compiler_options=dict(options)).lower(np.int32(0)).compile()
    except jax.errors.JaxRuntimeError as error:
        warn(f"this version of JAX has no command buffers for loops, so none are used ({error})")
        return False
    return True


def loop_jit(
    problem_of: Callable[..., Problem] = lambda first: first, **settings: Any
) -> Callable[[Callable[..., T]], LoopJit[T]]:
    """`problem_of` finds the problem in the first argument. The settings are `jax.jit`'s."""
    return lambda function: LoopJit(function, problem_of, **settings)


def _return_freed_memory() -> None:
    """The compiler frees up to a gigabyte in small pieces, which glibc would keep. Large arrays are
    never taken from those, so a run's peak would be that much higher."""
    if sys.platform == "linux" and hasattr(library := ctypes.CDLL(None), "malloc_trim"):
        library.malloc_trim(0)


def signature(arguments: PyTree) -> int:
    """Equal for arguments that share compiled code. A chance match only costs some waiting."""
    leaves, structure = jax.tree.flatten(arguments)
    return hash((structure, *((a.shape, a.dtype) if hasattr(a, "shape") else a for a in leaves)))


def with_present_settings(function: Callable[..., T]) -> Callable[..., T]:
    """For another thread, which would not see the settings that a `with` has made in this one."""
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    device = jax.config.jax_default_device  # type: ignore[attr-defined]

    def call(*arguments: PyTree) -> T:
        with jax.enable_x64(x64), jax.default_device(device):
            return function(*arguments)

    return call
