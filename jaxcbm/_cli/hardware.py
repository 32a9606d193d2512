"""Sets up JAX for a command: precision, compilation cache, processes and devices."""

import argparse
import os

import jax

from .._api.cache import keep_compiled

HEARTBEAT_SECONDS = 30


def set_up(args: argparse.Namespace, precision: str) -> list[jax.Device] | None:
    """The devices to split the run over, if any. Must come before the first use of JAX."""
    jax.config.update("jax_enable_x64", precision == "float64")
    keep_compiled()
    count = getattr(args, "devices", None)
    if count is not None and count < 1:
        raise ValueError(f"--devices must be at least 1, got {count}")
    if count is not None:
        jax.config.update("jax_num_cpu_devices", count)
    if args.device == "cpu":
        jax.config.update("jax_platforms", "cpu")
    joined = _join_processes(args)
    try:
        devices = jax.devices(args.device)
    except RuntimeError as error:
        raise ValueError(
            f"--device {args.device}: JAX finds no such device. Install jaxcbm's `cuda` extra, and "
            "check the driver with nvidia-smi"
        ) from error
    if count is None:
        return devices if joined else None
    shares = [[d for d in devices if d.process_index == k] for k in range(jax.process_count())]
    if min(map(len, shares)) < count:
        raise ValueError(f"--devices {count}: a process has only {min(map(len, shares))}")
    return [device for share in shares for device in share[:count]]


def _join_processes(args: argparse.Namespace) -> bool:
    explicit = [getattr(args, name, None) for name in ("coordinator", "processes", "process_id")]
    if explicit.count(None) in (1, 2):
        raise ValueError("--coordinator, --processes and --process-id go together")
    if None not in explicit:
        if not 0 <= args.process_id < args.processes:
            raise ValueError(
                f"--process-id must be from 0 to {args.processes - 1}, got {args.process_id}"
            )
        jax.distributed.initialize(
            args.coordinator,
            args.processes,
            args.process_id,
            heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
            # Listen only on the address that was named, not on every interface.
            coordinator_bind_address=args.coordinator,
            cluster_detection_method="deactivate",
        )
        return True
    launched = any(
        os.environ.get(name, "1") != "1"
        for name in ("SLURM_STEP_NUM_TASKS", "OMPI_COMM_WORLD_SIZE")
    )
    if not (getattr(args, "distributed", False) or launched and hasattr(args, "distributed")):
        return False
    try:
        jax.distributed.initialize(heartbeat_timeout_seconds=HEARTBEAT_SECONDS)
    except ValueError as error:
        raise ValueError(
            "JAX found no SLURM or Open MPI job. Start the command with srun or mpirun, or give "
            "--coordinator, --processes and --process-id"
        ) from error
    return True
