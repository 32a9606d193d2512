"""Reads from the environment how `mpirun` or `srun` has started this process.

JAX's own detection misses Open MPI 5, and takes each SLURM task to own exactly one GPU.
"""

import os
import re
import zlib
from collections.abc import Mapping
from typing import NamedTuple

LOOPBACK = "127.0.0.1"
PORTS = range(61440, 65536)  # above those that Linux hands out by itself


class ClusterJob(NamedTuple):
    launcher: str
    processes: int
    process_id: int
    host: str | None  # of the first process, if the launcher tells
    port: int
    local_id: int  # among the processes on this machine
    interactive: bool = False  # if so, the user has a shell in one task and the others are idle


def launched_job(environment: Mapping[str, str]) -> ClusterJob | None:
    # Within a SLURM job, mpirun starts its helpers by srun, and its processes inherit those names.
    if "OMPI_COMM_WORLD_SIZE" in environment:
        return _open_mpi(environment)
    # A batch script has a job but no step. It is one process, however many tasks were asked for.
    if "SLURM_STEP_NODELIST" in environment and "SLURM_PROCID" in environment:
        return _slurm(environment)
    return None


def _open_mpi(environment: Mapping[str, str]) -> ClusterJob:
    """By default the first process runs on the same machine as mpirun."""
    processes = int(environment["OMPI_COMM_WORLD_SIZE"])
    # Version 4 gives such as "1531576320.0;tcp://10.0.0.1,10.1.0.1:34911".
    uri = environment.get("OMPI_MCA_orte_hnp_uri", "")
    # Version 5 gives such as "prterun-node-01-4711@1", with mpirun's host and process number.
    name = environment.get("PMIX_NAMESPACE", "")
    host = None
    if int(environment.get("OMPI_COMM_WORLD_LOCAL_SIZE", 0)) == processes:
        host = LOOPBACK
    elif found := re.search(r"tcp://([^,:]+)", uri) or re.fullmatch(r"\w+-(.+)-\d+@\d+", name):
        host = found[1]
    elif found := re.search(r"tcp6://\[([^,\]]+)", uri):
        host = f"[{found[1]}]"
    process_id = int(environment["OMPI_COMM_WORLD_RANK"])
    local_id = int(environment.get("OMPI_COMM_WORLD_LOCAL_RANK", 0))
    return ClusterJob("mpirun", processes, process_id, host, _port(uri or name), local_id)


def _slurm(environment: Mapping[str, str]) -> ClusterJob:
    nodes = environment["SLURM_STEP_NODELIST"]
    one_node = environment.get("SLURM_STEP_NUM_NODES") == "1"
    # Several steps of one job may run at once on a node, so each needs a port of its own.
    step = f"{environment.get('SLURM_JOB_ID')}.{environment.get('SLURM_STEP_ID')}"
    return ClusterJob(
        launcher="srun",
        processes=int(environment.get("SLURM_STEP_NUM_TASKS", environment.get("SLURM_NTASKS", 1))),
        process_id=int(environment["SLURM_PROCID"]),
        host=LOOPBACK if one_node else first_node(nodes),
        port=_port(step),
        local_id=int(environment.get("SLURM_LOCALID", 0)),
        interactive=_is_in_slurm_shell(environment),
    )


def _is_in_slurm_shell(environment: Mapping[str, str]) -> bool:
    """Whether this process was started from the shell of `srun --pty`, and not by srun.

    The steps that are started from that shell inherit SLURM_PTY_PORT, so that variable does not
    tell. But only the shell's own task has a terminal for its input.
    """
    task = environment.get("SLURM_TASK_PID", "self")
    if "SLURM_PTY_PORT" not in environment or task == str(os.getpid()):
        return False
    return os.path.realpath(f"/proc/{task}/fd/0").startswith("/dev/pts/")


def first_node(nodes: str) -> str:
    """Of a list such as "rack[2-3]-gpu[07,11-12],login1", which starts with rack2-gpu07."""
    return re.sub(r"\[(\w+)[^\]]*\]", r"\1", nodes).split(",")[0]


def _port(job: str) -> int:
    return PORTS[zlib.crc32(job.encode()) % len(PORTS)]
