import jax
import numpy as np
import pytest
from known import with_events

import jaxcbm as cbm
from jaxcbm._core.arrays import replace
from jaxcbm._engine.prepare import available, memory
from jaxcbm._engine.prepare.capacity import first_capacity
from jaxcbm._engine.prepare.options import Options
from jaxcbm._engine.prepare.setup import prepare

JOB = "system.slice/slurmstepd.scope/job_7"
GROUPS = {
    "version 2": (
        f"0::/{JOB}/step_0/user/task_0\n",
        {f"{JOB}/memory.max": "5000\n", f"{JOB}/step_0/user/task_0/memory.max": "max\n"},
    ),
    "version 1": (
        "9:cpu,cpuacct:/other\n4:memory:/slurm/job_7/step_0\n0::/\n",
        {
            "memory/memory.limit_in_bytes": "9223372036854771712\n",
            "memory/slurm/job_7/memory.limit_in_bytes": "5000\n",
            "memory/slurm/job_8/memory.limit_in_bytes": "10\n",
        },
    ),
    "a container that sees only its own group": ("0::/docker/abc\n", {"memory.max": "5000\n"}),
}


@pytest.mark.parametrize("case", GROUPS)
def test_the_limit_of_the_jobs_own_control_group_counts(case, tmp_path, monkeypatch):
    membership, limits = GROUPS[case]
    for name, text in {"own": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(available, "MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(available, "CONTROL_GROUPS", tmp_path)
    assert available.available_bytes(jax.devices("cpu")[0]) == 5000
    with pytest.raises(MemoryError, match="5e-06 GB"):
        cbm.simulate(with_events(), cbm.Cells(np.eye(3)), 1.0)


def test_a_batch_takes_no_more_members_than_fit(monkeypatch):
    problem, tissue, _ = prepare(with_events(), cbm.Cells(np.eye(3)), Options(1.0))
    problem = replace(problem, capacity=first_capacity(problem, tissue, None, True))
    one = memory.bytes_needed(problem, tissue, 0, False)
    for room, members in ((1.5, 1), (21, 10), (10**6, 100)):
        monkeypatch.setattr(memory, "available_bytes", lambda _, room=room: room * one)
        assert min(memory.members_that_fit(problem, tissue, 0, False, 100), 100) == members
