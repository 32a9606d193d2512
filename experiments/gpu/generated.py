"""Lets a program with generated kernels be compiled for a GPU that is not there."""

import contextlib
import functools
import re
from collections.abc import Iterator, Sequence
from unittest import mock

from jaxcbm._kernels import choice
from jaxcbm._kernels.generated import cuda, launch

from . import a100

# A call's plan begins with the kernel's number, a rank, and how many phases it has.
PLAN = re.compile(r"plan = dense<\[\d+, \d+, (\d+)")


def for_an_a100() -> contextlib.AbstractContextManager:
    """Runs are prepared with an A100's kernels. Lowered for the CPU, they still run there."""
    walking = functools.partial(choice.WalkingKernels, architecture=a100.ARCHITECTURE)
    return mock.patch.object(choice, "WalkingKernels", walking)


@contextlib.contextmanager
def compiled_only() -> Iterator[list[str]]:
    """NVRTC compiles each kernel, and no driver loads it. The list collects their PTX."""
    assembly: list[str] = []

    def compile_kernel(source: str, architecture: str, names: Sequence[str]) -> tuple[int, list]:
        cuda.compiled(source, architecture)
        assembly.append(cuda.compiled(source, architecture, "PTX").decode())
        assert all(f".entry {name}(" in assembly[-1] for name in names)
        return 0, [0] * len(names)

    with (
        mock.patch.object(cuda, "load", compile_kernel),
        mock.patch.object(launch, "_registered", set()),
    ):
        yield assembly


def phases(program: str) -> int:
    """How many launches the generated kernels in this HLO make besides one for each call."""
    counts = [int(count) for count in PLAN.findall(program)]
    assert len(counts) == program.count(f'custom_call_target="{launch.TARGET}"')
    return sum(counts) - len(counts)
