"""Times the generated kernels on an NVIDIA GPU, beside plain CUDA on the same card.

python -m experiments.gpu_speed

Each case has a process of its own and a time limit. With JAXCBM_KERNELS=xla it times XLA's kernels.
"""

import argparse
import os
import subprocess
import tempfile
from pathlib import Path
from typing import Any

# Before JAX starts. Otherwise this process would hold most of the card while the others run.
os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"

import jax  # noqa: E402
import numpy as np  # noqa: E402

import jaxcbm as cbm  # noqa: E402
from jaxcbm._kernels.choice import kernels_for  # noqa: E402

from .common import in_new_process, peak_bytes, print_table, timed  # noqa: E402
from .peers import cuda_peer  # noqa: E402
from .workloads import ALLOWED, CYCLE, Growth, grown_size, jittered_ball, shape  # noqa: E402

# The first cells, hours, bits, and the seconds after which the case is given up.
GROWING = (
    (500_000, 24, 32, 40),
    (500_000, 24, 64, 40),
    (10_000, 48, 64, 35),
    (5_000_000, 24, 32, 60),
)
GRADIENT = (500_000, 100)  # the first cells, and the seconds
SAMPLE = 200_000  # cells, at most, among which contacts are counted


def warm(function: Any, repeats: int) -> tuple[float, Any]:
    times, results = zip(*(timed(function) for _ in range(1 + repeats)), strict=True)
    return float(np.median(times[1:])), results[-1]


def statistics(positions: np.ndarray) -> np.ndarray:
    """As `shape`. The contacts are those in a slice through the middle, where cells are many."""
    x = np.asarray(positions, float)
    height = np.abs(x[:, 0])
    middle = x[height <= np.quantile(height, min(SAMPLE / len(x), 1))]
    return np.array([np.sqrt(x.var(0).sum()) / len(x) ** (1 / 3), shape(middle)[1]])


def growing(baseline: str, first: int, hours: int, bits: int) -> list[Any]:
    jax.config.update("jax_enable_x64", bits == 64)
    cells = jittered_ball(first)
    model = Growth(first, hours).model()
    plain, theirs = cuda_peer.grow(Path(baseline), np.asarray(cells.positions), hours)

    def run() -> jax.Array:
        return cbm.simulate(model, cells, hours, cbm.Chebyshev()).final.positions

    seconds, ours = warm(run, 3 if first < 10**6 else 1)
    apart = statistics(ours) / statistics(theirs) - 1
    verdict = "" if (abs(apart) <= ALLOWED).all() else " (too far)"
    shown = f"{apart[0]:+.1%}, {apart[1]:+.1%}{verdict}"
    return [f"{len(ours):,}", plain, seconds, seconds / plain, peak_bytes() / 1e9, shown]


def gradient(first: int) -> list[Any]:
    forward, (_, run) = warm(lambda: grown_size(CYCLE[0], first), 1)
    both, (slope, _) = warm(lambda: jax.grad(grown_size, has_aux=True)(CYCLE[0], first), 1)
    assert slope < 0, "a longer cycle must give a smaller ball"
    return [f"{len(run.final):,}", forward, both, both / forward, peak_bytes() / 1e9]


def within(seconds: float, function: Any, *arguments: Any) -> list[Any]:
    try:
        return in_new_process(function, *arguments, timeout=seconds)
    except subprocess.TimeoutExpired:
        return [f"not done in {seconds:g} s"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--patience", type=float, default=1, help="a factor on the time limits")
    patience = parser.parse_args().patience
    device = jax.devices()[0]
    if device.platform != "gpu":
        raise SystemExit("JAX finds no GPU. `experiments.gpu_compile` needs none")
    print(f"{device.device_kind}, JAX {jax.__version__}. Kernels: {kernels_for(device)}\n")
    with tempfile.TemporaryDirectory() as folder:
        baseline = cuda_peer.build(Path(folder), device.compute_capability.replace(".", ""))
        rows = [
            [f"float{bits}", f"{first:,}"]
            + within(patience * limit, growing, str(baseline), first, hours, bits)
            for first, hours, bits, limit in GROWING
        ]
    header = ["", "From", "To", "Plain CUDA (s)", "Ours (s)", "Ratio", "Peak (GB)"]
    print_table([*header, "Radius and contacts, against plain CUDA"], rows)
    first, limit = GRADIENT
    header = ["Cells at the end", "Run (s)", "With its gradient (s)", "Ratio", "Peak (GB)"]
    print_table(header, [within(patience * limit, gradient, first)])


if __name__ == "__main__":
    main()
