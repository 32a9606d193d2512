import ctypes
import os
import shutil
import socket
import subprocess
import sys
from types import SimpleNamespace

import jax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from known import python
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm._cli import cluster, gpu_shares
from jaxcbm._cli.arguments import parser
from jaxcbm._cli.launchers import first_node

BATCH_SCRIPT = {"SLURM_JOB_ID": "71", "SLURM_NTASKS": "4", "SLURM_PROCID": "0"}
STEP = BATCH_SCRIPT | {
    "SLURM_STEP_ID": "0",
    "SLURM_STEP_NODELIST": "gpu[07-08]",
    "SLURM_STEP_NUM_NODES": "2",
    "SLURM_STEP_NUM_TASKS": "4",
    "SLURM_PROCID": "3",
    "SLURM_LOCALID": "1",
}
MPI = {"OMPI_COMM_WORLD_SIZE": "6", "OMPI_COMM_WORLD_RANK": "5", "OMPI_COMM_WORLD_LOCAL_SIZE": "3"}
MPI_4 = MPI | {"OMPI_MCA_orte_hnp_uri": "1531576320.0;tcp://10.0.0.1,10.1.0.1:34911"}
MPI_5 = MPI | {"PMIX_NAMESPACE": "prterun-node-01-4711@1"}
SMALL_RUN = ["-m", "jaxcbm", "run", "spheroid", "--set", "cells.n=60", "--t-end", "6"]


def meeting(environment, flags=""):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "environ", environment)
        return cluster.plan_meeting(parser().parse_args(["run", *flags.split()]))


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def task(number, port):
    """The environment of one of two tasks that srun has started on this machine."""
    step = {"SLURM_STEP_NUM_NODES": "1", "SLURM_STEP_NUM_TASKS": "2", "SLURM_PROCID": str(number)}
    return os.environ | STEP | step | {"JAX_COORDINATOR_PORT": port}


@pytest.mark.parametrize(
    "environment, expected",
    [
        (STEP, ("gpu07", 4, 3)),
        (STEP | {"SLURM_STEP_NUM_NODES": "1"}, ("127.0.0.1", 4, 3)),
        (STEP | {"SLURM_NTASKS": "16"}, ("gpu07", 4, 3)),
        (STEP | {"JAX_COORDINATOR_ADDRESS": "fast0:99"}, ("fast0", 4, 3)),
        (MPI_4, ("10.0.0.1", 6, 5)),
        (MPI | {"OMPI_MCA_orte_hnp_uri": "1.0;tcp6://[fe80::1,fe80::2]:4"}, ("[fe80::1]", 6, 5)),
        (MPI_5, ("node-01", 6, 5)),
        (MPI_5 | STEP, ("node-01", 6, 5)),
        (MPI_5 | {"OMPI_COMM_WORLD_LOCAL_SIZE": "6"}, ("127.0.0.1", 6, 5)),
    ],
)
def test_a_launchers_tasks_know_where_to_meet(environment, expected):
    found = meeting(environment)
    assert (found.address.rpartition(":")[0], found.processes, found.process_id) == expected
    assert (found.listen_on == found.address) == (expected[0] == "127.0.0.1")
    assert meeting(environment, "--no-distributed") is None
    assert meeting(environment, "--coordinator ib0:7000")[:3] == ("ib0:7000", *expected[1:])


@pytest.mark.parametrize("environment", [{}, BATCH_SCRIPT, STEP | {"SLURM_STEP_NUM_TASKS": "1"}])
def test_a_batch_script_and_a_lone_task_run_alone(environment):
    assert meeting(environment) is None


@pytest.mark.skipif(sys.platform != "linux", reason="SLURM runs on Linux")
def test_an_interactive_shell_runs_alone_and_the_tasks_that_it_starts_meet():
    first = STEP | {"SLURM_PTY_PORT": "4", "SLURM_PROCID": "0"}
    keyboard, terminal = os.openpty()
    with (
        subprocess.Popen(["cat"], stdin=terminal) as shell,
        subprocess.Popen(["cat"], stdin=subprocess.PIPE) as script,
    ):
        in_shell, in_script, as_task = (
            meeting(first | {"SLURM_TASK_PID": str(pid)})
            for pid in (shell.pid, script.pid, os.getpid())
        )
        shell.kill()
    os.close(keyboard)
    os.close(terminal)
    assert in_shell is None
    assert in_script.processes == as_task.processes == 4


def test_the_tasks_of_a_step_share_a_port_and_another_step_has_its_own():
    first = meeting(STEP).address
    assert meeting(STEP | {"SLURM_PROCID": "0", "SLURM_LOCALID": "0"}).address == first
    assert meeting(STEP | {"SLURM_STEP_ID": "1"}).address != first
    nodes = ["a", "a,b", "n[007-9],b", "n1,m[2-3]", "rack[2-3]-gpu[07,11-12],login1"]
    assert list(map(first_node, nodes)) == ["a", "a", "n007", "n1", "rack2-gpu07"]


@pytest.mark.parametrize(
    "environment, flags, message",
    [
        ({}, "--coordinator a:1", "go together"),
        (STEP, "--processes 2", "go together"),
        (STEP, "--coordinator node", "HOST:PORT"),
        (STEP, "--coordinator node:99999", "HOST:PORT"),
        (STEP, "--distributed --no-distributed", "excludes"),
        ({}, "--coordinator a:1 --processes 2 --process-id 2", "from 0 to 1"),
        (MPI, "", "Give --coordinator"),
    ],
)
def test_flags_that_name_no_meeting_are_refused(environment, flags, message):
    with pytest.raises(ValueError, match=message):
        meeting(environment, flags)


@pytest.mark.parametrize(
    "seen, expected",
    [
        (["abcd", "efgh"], ["0,1,2,3", "0,1,2,3"]),  # one task per node
        (["a", "b", "c"], ["0", "0", "0"]),  # --gpus-per-task=1
        (["ab", "ab", "cd", "cd"], ["0", "1", "0", "1"]),  # --gpus-per-node=2
        (["abcd", "abcd"], ["0,2", "1,3"]),  # two processes with --coordinator on one node
        (["abc", "d"], ["0", "0"]),  # JAX needs as many in each process
    ],
)
def test_each_process_opens_its_own_gpus(seen, expected, monkeypatch):
    monkeypatch.setattr(cluster, "_require_free_port", lambda *_: None)
    monkeypatch.setattr(cluster, "_wait_for_all", lambda *_: None)
    notes = [{"flags": {}, "gpus": list(gpus)} for gpus in seen]
    monkeypatch.setattr(cluster, "_exchanged", lambda *_: notes)
    chosen = []
    monkeypatch.setattr(jax.config, "update", lambda *setting: chosen.append(setting))
    for k in range(len(seen)):
        own = {"SLURM_STEP_NUM_TASKS": str(len(seen)), "SLURM_PROCID": str(k)}
        monkeypatch.setattr(cluster, "_joined", lambda k=k: SimpleNamespace(process_id=k))
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", STEP | own)
            assert cluster.join_processes(parser().parse_args(["run"]), unasked=True)
    assert chosen == [("jax_cuda_visible_devices", numbers) for numbers in expected]


@given(st.lists(st.tuples(st.integers(1, 4), st.integers(1, 8)), min_size=1, max_size=3))
def test_no_gpu_is_opened_twice_and_no_process_goes_without(nodes):
    seen = [
        [f"{node}.{k}" for k in range(gpus)]
        for node, (tasks, gpus) in enumerate(nodes)
        for _ in range(tasks)
    ]
    each = min(gpus // tasks for tasks, gpus in nodes)
    if not each:
        with pytest.raises(ValueError, match="no GPU of its own"):
            gpu_shares.shares(seen)
        return
    opened = {gpus[k] for gpus, own in zip(seen, gpu_shares.shares(seen), strict=True) for k in own}
    assert len(opened) == each * len(seen)


def test_the_gpus_are_read_from_the_driver(monkeypatch):
    def answer(place, value):
        place.contents.value = value
        return 0

    driver = SimpleNamespace(
        cuInit=lambda flags: 0,
        cuDeviceGetCount=lambda place: answer(place, 2),
        cuDeviceGet=lambda place, number: answer(place, 10 + number),
        cuDeviceGetUuid_v2=lambda uuid, gpu: setattr(uuid, "raw", bytes([gpu.value]) * 16),
    )
    monkeypatch.setattr(ctypes, "CDLL", lambda name: driver)
    plugins = SimpleNamespace(names={"xla_cuda13"})
    monkeypatch.setattr(gpu_shares.importlib.metadata, "entry_points", lambda group: plugins)
    config = SimpleNamespace(jax_platforms="cpu")
    monkeypatch.setattr(gpu_shares, "jax", SimpleNamespace(config=config))
    assert gpu_shares.visible_gpus() == []
    config.jax_platforms = None
    assert gpu_shares.visible_gpus() == ["0a" * 16, "0b" * 16]


@pytest.mark.parametrize("number", [0, 1])
def test_a_task_that_is_alone_says_what_it_waits_for_and_gives_up(number, tmp_path):
    port = free_port()
    done = python(*SMALL_RUN, "--join-timeout", "1", env=task(number, port), cwd=tmp_path)
    waiting, given_up = (line for line in done.stderr.splitlines() if line.startswith("jaxcbm:"))
    assert f"all 2 processes that srun started to meet at 127.0.0.1:{port}" in waiting
    assert "gave up after 1 s" in given_up and "--no-distributed" in given_up
    assert done.returncode == 1 and not list(tmp_path.iterdir())


def test_a_port_that_is_taken_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = str(taken.getsockname()[1])
        done = python(*SMALL_RUN, env=task(0, port), cwd=tmp_path)
    assert done.returncode == 2 and f"cannot listen at 127.0.0.1:{port}" in done.stderr


@pytest.mark.parametrize("flags", [[], ["--distributed"]])
def test_replicates_are_not_joined_into_one_run(flags, tmp_path):
    port = free_port()
    tasks = [
        subprocess.Popen(
            [sys.executable, *SMALL_RUN, "--seed", str(k), *flags],
            env=task(k, port),
            cwd=tmp_path,
            stderr=subprocess.PIPE,
            text=True,
        )
        for k in (0, 1)
    ]
    for process in tasks:
        assert "seed differs: 0 in task 0, and 1 in task 1" in process.communicate(timeout=200)[1]
        assert process.returncode == 2


@pytest.mark.skipif(not shutil.which("mpirun"), reason="Open MPI is not installed")
@pytest.mark.thorough
def test_two_processes_under_mpirun_give_the_result_of_one(tmp_path):
    allowed = {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    launch = ["mpirun", "-n", "2", "--oversubscribe", "--bind-to", "none", sys.executable]
    options = {"cwd": tmp_path, "capture_output": True, "text": True, "timeout": 600}
    done = subprocess.run(
        [*launch, *SMALL_RUN, "--out", "two"], env=os.environ | allowed, **options
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("wall time") == 1
    alone = python(*SMALL_RUN, "--out", "one", "--no-distributed", env=task(1, "1"), cwd=tmp_path)
    assert alone.returncode == 0, alone.stderr
    one, two = (cbm.load(tmp_path / name) for name in ("one", "two"))
    assert two.capacity.halo > 0 == one.capacity.halo and one.stats.divisions > 5
    assert_array_equal(one.lineage.parent, two.lineage.parent)
    assert_allclose(one.final.positions, two.final.positions, atol=1e-8)
