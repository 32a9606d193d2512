"""`jax.jit` for the loops, with the compiler options that suit the size of the run."""

import functools
from collections.abc import Callable
from typing import TypeVar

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


def loop_jit(
    problem_of: Callable[..., Problem] = lambda first: first, donate_argnums: int | tuple[()] = ()
) -> Callable[[Callable[..., T]], Callable[..., T]]:
    """`problem_of` finds the problem in the first argument. `donate_argnums` is `jax.jit`'s."""

    def decorate(function: Callable[..., T]) -> Callable[..., T]:
        nested, small, large = (
            jax.jit(function, compiler_options=options or None, donate_argnums=donate_argnums)
            for options in ({}, QUICK, WIDE_VECTORS)
        )

        @functools.wraps(function)
        def call(*arguments: PyTree) -> T:
            if is_staging() or is_traced(arguments):  # only the outermost jit takes options
                return nested(*arguments)
            is_small = problem_of(arguments[0]).capacity.cells <= QUICK_UP_TO
            return (small if is_small else large)(*arguments)

        return call

    return decorate
