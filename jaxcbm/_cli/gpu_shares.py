"""Shares out the GPUs among the processes of a run, so that none is opened twice or left idle.

A process's own numbers say nothing: under `--gpus-per-task=1` each calls its GPU number 0, and
otherwise all see all. So the processes compare the GPUs' serial numbers.
"""

import ctypes
import importlib.metadata
from collections.abc import Sequence

import jax

DRIVER = "libcuda.so.1"


def visible_gpus() -> list[str]:
    """The UUIDs of the NVIDIA GPUs that JAX would open, in its order. It takes no GPU memory."""
    platforms = jax.config.jax_platforms or "cuda"  # type: ignore[attr-defined]
    plugins = importlib.metadata.entry_points(group="jax_plugins").names
    if not ("cuda" in platforms or "gpu" in platforms) or not any("cuda" in n for n in plugins):
        return []
    try:
        driver = ctypes.CDLL(DRIVER)
    except OSError:
        return []
    # Each of the driver's functions returns 0 for success.
    count = ctypes.c_int()
    if driver.cuInit(0) or driver.cuDeviceGetCount(ctypes.pointer(count)):
        return []
    found = []
    for number in range(count.value):
        device = ctypes.c_int()
        uuid = ctypes.create_string_buffer(16)
        # The second version tells the parts of a partitioned GPU apart.
        if driver.cuDeviceGet(ctypes.pointer(device), number) or driver.cuDeviceGetUuid_v2(
            uuid, device
        ):
            raise ValueError(f"the driver cannot read GPU {number}. Check it with nvidia-smi")
        found.append(uuid.raw.hex())
    return found


def shares(seen: Sequence[Sequence[str]]) -> list[list[int]]:
    """For each process, which of the GPUs that it sees are its own. All get as many."""
    own: list[list[int]] = [[] for _ in seen]
    for gpu in dict.fromkeys(gpu for gpus in seen for gpu in gpus):
        takers = [k for k, gpus in enumerate(seen) if gpu in gpus]
        taker = min(takers, key=lambda k: (len(own[k]), len(seen[k])))
        own[taker].append(seen[taker].index(gpu))
    fewest = min(map(len, own))
    if any(seen) and not fewest:
        raise ValueError(
            f"process {own.index([])} has no GPU of its own: {len(seen)} processes see "
            f"{sum(map(len, own))} in all. Start at most one process per GPU, or give --device cpu"
        )
    return [sorted(numbers)[:fewest] for numbers in own]
