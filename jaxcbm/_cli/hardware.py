"""Sets up JAX for a command: precision, compilation cache, processes and devices."""

import argparse
import os
import platform

import jax

from .._api.cache import keep_compiled
from .._kernels.choice import COMMAND_SWITCH
from .._version import __version__
from .cluster import join_processes


def versions() -> str:
    return f"jaxcbm {__version__}, JAX {jax.__version__}, Python {platform.python_version()}"


def set_up(
    args: argparse.Namespace, precision: str, splits: bool = False
) -> list[jax.Device] | None:
    """The devices to split the run over, if any. Must come before the first use of JAX.

    A command that `splits` its work joins the other tasks of a job without being asked to.
    """
    jax.config.update("jax_enable_x64", precision == "float64")
    keep_compiled()
    count = getattr(args, "devices", None)
    if count is not None and count < 1:
        raise ValueError(f"--devices must be at least 1, got {count}")
    if count is not None:
        jax.config.update("jax_num_cpu_devices", count)
    if args.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    if args.command_buffers:
        os.environ[COMMAND_SWITCH] = "1"
    joined = hasattr(args, "distributed") and join_processes(args, unasked=splits)
    try:
        devices = jax.devices(args.device)
    except RuntimeError as error:
        raise ValueError(
            f"--device {args.device}: JAX finds no such device. Install jaxcbm's `cuda` extra, or "
            "`cuda12` for a V100 or a driver before 580, and check the driver with nvidia-smi"
        ) from error
    if count is None:
        return devices if joined else None
    shares = [[d for d in devices if d.process_index == k] for k in range(jax.process_count())]
    if min(map(len, shares)) < count:
        raise ValueError(f"--devices {count}: a process has only {min(map(len, shares))}")
    return [device for share in shares for device in share[:count]]
