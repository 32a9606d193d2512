"""`jax.jit` for the loops, with the compiler options that suit the run."""

import contextlib
import ctypes
import functools
import sys
import threading
from collections.abc import Callable
from typing import Any, Generic, TypeVar

import jax
from jaxtyping import PyTree

from .._core.checks import is_staging, is_traced
from .code_space import code_space
from .problem import Problem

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
        self._jitted = functools.cache(
            lambda *options: jax.jit(traced, compiler_options=dict(options) or None, **settings)
        )
        # The signatures for which it has been compiled ahead, and after which clearing of the code.
        self._seen: set[tuple[int, int]] = set()
        self._compilers: dict[int, threading.Thread] = {}

    def __call__(self, *arguments: PyTree) -> T:
        if is_staging() or is_traced(arguments):  # only the outermost jit takes options
            return self._jitted()(*arguments)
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
        options = problem.domain.kernels.compiler_options(problem.capacity.cells)
        return self._jitted(*options.items())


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
