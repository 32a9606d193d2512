"""How much memory a device has, or a batch job or container allows."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax

MEMBERSHIP = Path("/proc/self/cgroup")
CONTROL_GROUPS = Path("/sys/fs/cgroup")


def available_bytes(device: jax.Device) -> float:
    stats = device.memory_stats() or {}
    if "bytes_limit" in stats:
        return stats["bytes_limit"]
    limits = [math.inf, *_control_group_limits()]
    if hasattr(os, "sysconf"):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    return min(limits)


def _control_group_limits() -> Iterator[int]:
    """Of this process's own group and all above it. SLURM sets its limit on the job, while the
    process belongs to a task within a step of that job."""
    # Each line reads "number:controllers:path". Version 2 of cgroups names no controllers.
    lines = (line.split(":", 2) for line in _text_of(MEMBERSHIP).splitlines())
    groups = {name: line[2] for line in lines if len(line) == 3 for name in line[1].split(",")}
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        own = Path(groups.get(controller, "/").lstrip("/"))
        for group in (own, *own.parents):
            limit = _text_of(CONTROL_GROUPS / controller / group / name).strip()
            if limit.isdigit():
                yield int(limit)


def _text_of(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
