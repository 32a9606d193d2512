"""An A100 that is only described, which is enough for XLA to compile for it."""

import functools

import jax
from jax.experimental import topologies

# NVIDIA's figures for the A100 SXM with 80 GB.
BYTES_PER_SECOND = 2.039e12
ARCHITECTURE = "80"
KIB = 1024
PROPERTIES = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": int(BYTES_PER_SECOND),
    "l2_cache_size": 40 * KIB**2,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 64 * KIB,
    "registers_per_core_limit": 64 * KIB,
    "shared_memory_per_block": 48 * KIB,
    "shared_memory_per_block_optin": 163 * KIB,
    "shared_memory_per_core": 164 * KIB,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
    "driver_version": '"13.0.0"',
    "runtime_version": '"13.0.0"',
}


@functools.cache
def devices(count: int) -> tuple[jax.Device, ...]:
    listed = " ".join(f"{name}: {value}" for name, value in PROPERTIES.items())
    target = (
        f'platform_name: "CUDA" device_description_str: "A100" gpu_device_info {{ {listed} }} '
        "runtime_version { major: 13 } dnn_version_info { major: 9 }"
    )
    try:
        described = topologies.get_topology_desc(
            "a100", "cuda", target_config=target, topology=f"1x1x{count}"
        )
    except (RuntimeError, ValueError) as error:
        raise SystemExit(
            f'XLA\'s GPU compiler is missing: pip install ".[cuda]" ({error})'
        ) from error
    return tuple(described.devices)
