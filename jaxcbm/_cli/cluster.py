"""Joins the processes of a split run, and says what it is waiting for."""

import argparse
import errno
import json
import os
import socket
import sys
import threading
from concurrent.futures import Future
from typing import Any, NamedTuple

import jax

from .._core.checks import require
from .gpu_shares import shares, visible_gpus
from .launchers import LOOPBACK, ClusterJob, launched_job

HEARTBEAT_SECONDS = 30
SILENT_SECONDS = 3  # processes that start together have met by then
LAUNCHED_SECONDS = 120
BY_HAND_SECONDS = 300  # for processes that somebody starts one by one
# The flags in which the tasks of one run may differ.
OWN_FLAGS = ("quiet", "join_timeout", "coordinator", "process_id", "distributed")
# Machines that are started by hand may mount one folder in different places.
PATHS = ("scenario", "cells", "out", "directory")


class NotJoined(Exception):
    """JAX is still waiting in another thread, so the process cannot exit in the usual way."""


class Meeting(NamedTuple):
    """Where the processes meet. What is None is left to JAX."""

    address: str | None
    processes: int | None
    process_id: int | None
    listen_on: str | None
    job: ClusterJob | None
    asked_for: bool  # by a flag, and not merely because a launcher started several tasks


def join_processes(args: argparse.Namespace, unasked: bool) -> bool:
    """Whether this process is now one of several. With `unasked` it joins a launcher's tasks even
    if no flag says so."""
    meeting = plan_meeting(args)
    if meeting is None or not (meeting.asked_for or unasked):
        return False
    seconds = args.join_timeout
    if seconds is None:
        seconds = BY_HAND_SECONDS if meeting.job is None else LAUNCHED_SECONDS
    require("--join-timeout", seconds, above=0)
    if meeting.process_id == 0 and meeting.address is not None:
        _require_free_port(meeting.address, meeting.listen_on is not None)
    _wait_for_all(meeting, seconds)
    free = OWN_FLAGS + (PATHS if meeting.job is None else ())
    flags = {name: repr(value) for name, value in vars(args).items() if name not in free}
    notes = _exchanged({"flags": flags, "gpus": visible_gpus()}, seconds)
    _require_one_command([note["flags"] for note in notes])
    if meeting.address is not None and "JAX_LOCAL_DEVICE_IDS" not in os.environ:
        own = shares([note["gpus"] for note in notes])[_joined().process_id]
        if own:
            jax.config.update("jax_cuda_visible_devices", ",".join(map(str, own)))
        elif meeting.job is not None:  # AMD's GPUs get JAX's own rule, of one to a task
            jax.config.update("jax_rocm_visible_devices", str(meeting.job.local_id))
    return True


def plan_meeting(args: argparse.Namespace) -> Meeting | None:
    """From the flags and the environment. None for a process that runs alone."""
    named = [args.coordinator, args.processes, args.process_id]
    if args.no_distributed:
        if args.distributed or named != [None] * 3:
            raise ValueError("--no-distributed excludes --distributed and --coordinator")
        return None
    if args.coordinator is not None:
        _require_address("--coordinator", args.coordinator)
    if None not in named:
        if not 0 <= args.process_id < args.processes:
            raise ValueError(
                f"--process-id must be from 0 to {args.processes - 1}, got {args.process_id}"
            )
        # Listen only on the address that was named, not on every interface.
        return Meeting(*named, args.coordinator, None, True)  # type: ignore[call-arg]
    job = launched_job(os.environ)
    if named[1:] != [None] * 2 or args.coordinator and job is None:
        raise ValueError(
            "--coordinator, --processes and --process-id go together. Under srun or mpirun, "
            "--coordinator alone will do"
        )
    asked_for = args.distributed or args.coordinator is not None
    if job is None:
        return Meeting(None, None, None, None, None, True) if asked_for else None
    if not asked_for and (job.processes == 1 or job.interactive):
        return None
    address = args.coordinator or os.environ.get("JAX_COORDINATOR_ADDRESS")
    if address is None and job.host is None:
        raise ValueError(
            f"{job.launcher} does not tell where its first process runs. Give --coordinator "
            "HOST:PORT, or --no-distributed to run each process alone"
        )
    address = address or f"{job.host}:{os.environ.get('JAX_COORDINATOR_PORT', job.port)}"
    _require_address("the address from JAX_COORDINATOR_ADDRESS or _PORT", address)
    # A node's own name may stand for its loopback address there, so it listens on all.
    listen_on = address if address.startswith(f"{LOOPBACK}:") else None
    return Meeting(address, job.processes, job.process_id, listen_on, job, asked_for)


def _require_address(name: str, address: str) -> None:
    host, _, port = address.rpartition(":")
    if not (host and port.isdigit() and 0 < int(port) < 2**16):
        raise ValueError(f"{name} must be HOST:PORT, with a port up to 65535, got {address!r}")


def _require_free_port(address: str, on_that_host: bool) -> None:
    """If JAX cannot listen, it crashes or gives no reason."""
    host, _, port = address.rpartition(":")
    family = socket.AF_INET6 if host.startswith("[") else socket.AF_INET
    try:
        place = (host.strip("[]") if on_that_host else "", int(port))
        socket.create_server(place, family=family).close()
    except OSError as error:
        if error.errno in (errno.EADDRINUSE, errno.EADDRNOTAVAIL):
            raise ValueError(
                f"cannot listen at {address}: the port is taken, or the first process is not on "
                "that host. Choose another with --coordinator or JAX_COORDINATOR_PORT"
            ) from error


def _wait_for_all(meeting: Meeting, seconds: float) -> None:
    """JAX waits without a word or an ear for Ctrl-C, and then aborts. So it waits in a thread."""
    if meeting.address is not None:
        # The processes talk by gRPC, which would go through a site's web proxy and never arrive.
        direct = os.environ.get("no_grpc_proxy") or os.environ.get("no_proxy", "")  # noqa: SIM112
        host = meeting.address.rpartition(":")[0]
        os.environ["no_grpc_proxy"] = f"{direct},{host}".lstrip(",")  # noqa: SIM112
    joined: Future[None] = Future()

    def connect() -> None:
        try:
            jax.distributed.initialize(
                meeting.address,
                meeting.processes,
                meeting.process_id,
                initialization_timeout=int(seconds) + 60,
                heartbeat_timeout_seconds=HEARTBEAT_SECONDS,
                coordinator_bind_address=meeting.listen_on,
                cluster_detection_method=None if meeting.address is None else "deactivate",
            )
            joined.set_result(None)
        except Exception as error:
            joined.set_exception(error)

    thread = threading.Thread(target=connect, daemon=True)
    thread.start()
    try:
        thread.join(min(SILENT_SECONDS, seconds))
        if thread.is_alive():
            waiting = f"waiting up to {seconds:g} s for {_others(meeting)}. {_remedy(meeting)}"
            print(f"jaxcbm: {waiting}", file=sys.stderr, flush=True)
            thread.join(max(seconds - SILENT_SECONDS, 0))
    except KeyboardInterrupt as interrupt:
        raise NotJoined(f"interrupted while waiting for {_others(meeting)}") from interrupt
    if thread.is_alive():
        raise NotJoined(
            f"gave up after {seconds:g} s of waiting for {_others(meeting)}. Check that all have "
            f"started and can reach that address, or raise --join-timeout. {_remedy(meeting)}"
        )
    if meeting.address is None and isinstance(joined.exception(), ValueError):
        raise ValueError(
            "--distributed: this process belongs to no job. Start the command with srun or Open "
            "MPI's mpirun, or give --coordinator, --processes and --process-id"
        )
    joined.result()


def _others(meeting: Meeting) -> str:
    if meeting.address is None:
        return "the other processes"
    started = "" if meeting.job is None else f" that {meeting.job.launcher} started"
    return (
        f"all {meeting.processes} processes{started} to meet at {meeting.address} (this is number "
        f"{meeting.process_id})"
    )


def _remedy(meeting: Meeting) -> str:
    if meeting.asked_for:
        return "Each must run this command"
    return "Each must run this command; to run this one alone, give --no-distributed"


def _joined() -> Any:
    """JAX's own record of the cluster, since it has no public way to talk before it has devices.

    The name is private, so it is imported only here: if JAX moves it, only split runs fail.
    """
    from jax._src.distributed import global_state

    return global_state


def _exchanged(own: dict, seconds: float) -> list[dict]:
    """Every process's note, in the order of their numbers."""
    joined = _joined()
    client = joined.client
    assert client is not None
    client.key_value_set(f"jaxcbm/{joined.process_id}", json.dumps(own))
    return [
        json.loads(client.blocking_key_value_get(f"jaxcbm/{k}", int(1000 * seconds)))
        for k in range(joined.num_processes)
    ]


def _require_one_command(flags: list[dict[str, str]]) -> None:
    """Replicates that were joined by mistake would give one run, made of several models."""
    for k, own in enumerate(flags):
        for name in (name for name in flags[0] if own.get(name) != flags[0][name]):
            raise ValueError(
                f"the tasks of this job would share one run, but their {name.replace('_', '-')} "
                f"differs: {flags[0][name]} in task 0, and {own.get(name)} in task {k}. For a run "
                "in each task, give --no-distributed"
            )
