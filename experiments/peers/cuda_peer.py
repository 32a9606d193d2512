"""Builds and runs plain_growth.cu, the baseline on a GPU."""

import importlib.util
import shutil
import subprocess
from pathlib import Path

import numpy as np

from ..workloads import CYCLE

SOURCE = Path(__file__).with_name("plain_growth.cu")
STEPS_PER_HOUR = 14  # the fewest of `long_runs`' ladder that are accurate on a large ball


def build(folder: Path, architecture: str) -> Path:
    """With the nvcc of the `cuda` extra, or else with the system's."""
    package = importlib.util.find_spec("nvidia")
    roots = map(Path, package.submodule_search_locations if package else ())
    found = [path for root in roots for path in root.glob("cu*/bin/nvcc")]
    nvcc = found[0] if found else shutil.which("nvcc")
    if nvcc is None:
        raise SystemExit('the baseline needs nvcc, which comes with: pip install ".[cuda]"')
    program = folder / SOURCE.stem
    libraries = Path(nvcc).parents[1] / "lib"
    options = ["-O3", "-std=c++17", f"-arch=sm_{architecture}", f"-L{libraries}"]
    subprocess.run([nvcc, *options, SOURCE, "-o", program], check=True)
    return program


def grow(program: Path, positions: np.ndarray, hours: int) -> tuple[float, np.ndarray]:
    """The median seconds of the warm runs, and the last positions in the first's precision."""
    rng = np.random.default_rng(0)
    divides_at = rng.random(len(positions)) * rng.normal(*CYCLE, len(positions))
    first, last = (program.with_name(name) for name in ("first", "last"))
    np.column_stack([positions, divides_at]).astype(positions.dtype).tofile(first)
    arguments = (8 * positions.itemsize, hours, STEPS_PER_HOUR, first, last)
    printed = subprocess.check_output([program, *map(str, arguments)], text=True, timeout=60)
    seconds = np.median([float(line) for line in printed.split()[1:]])
    return float(seconds), np.fromfile(last, positions.dtype).reshape(-1, 4)[:, :3]
