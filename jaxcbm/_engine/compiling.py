"""`jax.jit` for the loops, with the compiler options that suit the size of the run."""

import contextlib
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

import jax
import jaxlib.version
from jaxtyping import PyTree

from .._core.checks import is_staging, is_traced
from .problem import Problem

QUICK_UP_TO = 256  # up to this many cells, compiling usually takes longer than running
# XLA stops at 256 bits by itself. CPUs without AVX-512, and GPUs, ignore this.
WIDE_VECTORS = {"xla_cpu_prefer_vector_width": 512}
# The older code generator, with fewer passes, compiles faster. Only tried in JAX 0.10.
QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
if jaxlib.version.__version__ >= "0.11":
    QUICK = {}

T = TypeVar("T")


class LoopJit(Generic[T]):
    """A jitted function whose compiler options follow from its first argument."""

    def __init__(
        self,
        function: Callable[..., T],
        problem_of: Callable[..., Problem],
        donate_argnums: int | tuple[()],
    ) -> None:
        self._problem_of = problem_of
        self._nested, self._small, self._large = (
            jax.jit(function, compiler_options=options or None, donate_argnums=donate_argnums)
            for options in ({}, QUICK, WIDE_VECTORS)
        )

    def __call__(self, *arguments: PyTree) -> T:
        if is_staging() or is_traced(arguments):  # only the outermost jit takes options
            return self._nested(*arguments)
        return self._for(arguments[0])(*arguments)

    def compile_ahead(self, *arguments: PyTree) -> threading.Thread:
        """Compiles in a thread for a later call, whose arguments have these shapes."""
        # Tracing happens here, since it runs the user's code and reads this thread's settings.
        lowered = self._for(arguments[0]).lower(*arguments)

        def compile_quietly() -> None:
            # The call itself will meet the same error, if it is ever made.
            with contextlib.suppress(jax.errors.JaxRuntimeError):
                lowered.compile()

        thread = threading.Thread(target=compile_quietly, name="jaxcbm compiler")
        thread.start()
        return thread

    def _for(self, first: PyTree) -> jax.stages.Wrapped:
        is_small = self._problem_of(first).capacity.cells <= QUICK_UP_TO
        return self._small if is_small else self._large


def loop_jit(
    problem_of: Callable[..., Problem] = lambda first: first, donate_argnums: int | tuple[()] = ()
) -> Callable[[Callable[..., T]], LoopJit[T]]:
    """`problem_of` finds the problem in the first argument. `donate_argnums` is `jax.jit`'s."""
    return lambda function: LoopJit(function, problem_of, donate_argnums)
