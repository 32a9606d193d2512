import os
import socket
import subprocess
import sys
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from known import cluster, python, with_events
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm.potentials import Cubic

BALL = cbm.Cells(cbm.lattices.ball(150, jitter=0.03))
ROOMY = cbm.Capacity(cells=512, neighbors=64, halo=128, hops=3, history=512)
SOLVERS = [cbm.Multirate(), cbm.SRFE(), cbm.SRFES(), cbm.MRFE(), cbm.SRBE(), cbm.Euler(0.01)]


def living(mu=5.7):
    events = [cbm.CellCycle(3.0, 0.5, stagger=True), cbm.Death(0.1), cbm.Division([0.2, 0.21])]
    return cbm.Model(Cubic(mu), events, external=[cbm.walls.Plane((0, 0, -2.5), (0, 0, 1))])


def assert_same(a, b):
    assert_array_equal(a.final.ids, b.final.ids)
    assert_array_equal(a.lineage.parent, b.lineage.parent)
    assert_allclose(
        [a.lineage.birth, a.lineage.death], [b.lineage.birth, b.lineage.death], atol=1e-12
    )
    for x, y in zip([*a.frames, a.final], [*b.frames, b.final], strict=True):
        assert_allclose(x.positions, y.positions, atol=1e-8, rtol=0)


def loss_and_run(mu, model, solver, count):
    devices = count and jax.devices("cpu")[:count]
    solution = cbm.simulate(model(mu), BALL, 0.8, solver, [0.4], devices=devices, capacity=ROOMY)
    loss = jnp.sum(solution.final.positions**2) + jnp.sum(jnp.sin(solution.frames[0].positions))
    return loss, solution


@pytest.mark.parametrize("count", [1, 2, 4])
@pytest.mark.thorough
def test_a_growing_spheroid_is_the_same_on_any_number_of_devices(count):
    whole, split = (loss_and_run(5.7, living, None, c)[1] for c in (None, count))
    assert whole.stats.divisions > 20 and whole.stats.deaths > 5
    assert_same(whole, split)


@pytest.mark.thorough
def test_a_cell_that_changes_device_counts_once_in_the_step_control():
    cells = cbm.Cells(cbm.lattices.ball(100, spacing=0.9, jitter=0.2, seed=21))
    whole, split = (
        cbm.simulate(with_events(), cells, 3.0, cbm.Multirate(0.02), devices=d, capacity=ROOMY)
        for d in (None, jax.devices("cpu")[:2])
    )
    assert_same(whole, split)


def noisy(mu):
    return cbm.Model(Cubic(mu), living().events, noise=0.002)


def dividing(mu):
    return cbm.Model(Cubic(mu), [cbm.Division([0.0, 0.2], [0, 1])])


@pytest.mark.parametrize(
    "case", [(dividing, cbm.Euler(0.02), 2), (living, None, 4), (noisy, cbm.Chebyshev(), 2)]
)
@pytest.mark.thorough
def test_gradients_are_the_same_on_any_number_of_devices(case):
    model, solver, count = case
    whole, split = (
        jax.grad(loss_and_run, has_aux=True)(5.7, model, solver, c) for c in (None, count)
    )
    assert_same(whole[1], split[1])
    assert_allclose(split[0], whole[0], rtol=1e-6)


@pytest.mark.parametrize("solver", [cbm.MRFE(), cbm.SRBE(newton_tol=1e-7)], ids=repr)
@pytest.mark.thorough
def test_the_papers_solvers_split(solver):
    cells = cbm.Cells(cluster(150))
    whole, split = (
        cbm.simulate(with_events(), cells, 1.0, solver, devices=d, capacity=ROOMY)
        for d in (None, jax.devices("cpu"))
    )
    assert_same(whole, split)


@pytest.mark.thorough
def test_buffers_grow_and_cells_migrate_under_noise_and_nutrient():
    events = [
        cbm.CellCycle(0.5, 0.1),
        cbm.Nutrient(1.0, 0.2, 4.0, points=9, interval=0.3, quiescent_below=0.1),
    ]
    model, cells = with_events(*events, noise=0.01), cbm.Cells([[0.0, 0.0]])
    tight = cbm.Capacity(cells=64, halo=16, hops=1, history=64)
    split = cbm.simulate(
        model, cells, 2.3, cbm.Euler(0.02), devices=jax.devices("cpu"), capacity=tight
    )
    assert split.capacity != tight and len(split.final) > 12
    assert_same(cbm.simulate(model, cells, 2.3, cbm.Euler(0.02)), split)


@pytest.mark.thorough
def test_an_ensemble_over_devices_equals_its_single_runs_and_has_gradients():
    def model(mu):
        return cbm.Model(Cubic(mu), [cbm.Division([0.0, 0.1])])

    def spread(mus):
        runs = cbm.ensemble(
            [model(mu) for mu in mus],
            BALL[:13],
            0.4,
            cbm.Euler(0.02),
            seeds=[4, 5, 6],
            devices=jax.devices("cpu")[:2],
        )
        return jnp.sum(runs.final.positions**2), runs.final.positions

    def single(mu, seed):
        return cbm.simulate(model(mu), BALL[:13], 0.4, cbm.Euler(0.02), seed=seed).final.positions

    mus = np.array([3.0, 5.0, 7.0])
    gradient, positions = jax.grad(spread, has_aux=True)(mus)
    assert_allclose(
        positions, [single(mu, seed) for mu, seed in zip(mus, (4, 5, 6), strict=True)], atol=1e-12
    )
    slope = (np.sum(single(5.00001, 5) ** 2) - np.sum(single(4.99999, 5) ** 2)) / 2e-5
    assert_allclose(gradient[1], slope, rtol=1e-6)


SCENARIO = """
[cells]
lattice = "ball"
n = 150
jitter = 0.03
[[model.events]]
kind = "CellCycle"
mean = 3.0
sd = 0.5
stagger = true
[solver]
kind = "SRFES"
[run]
t_end = 0.8
save_every = 0.01
"""


@pytest.mark.thorough
def test_two_processes_agree_with_one_and_resume_after_one_is_killed(tmp_path):
    def start(out):
        with socket.socket() as probe:
            probe.bind(("127.0.0.1", 0))
            address = f"127.0.0.1:{probe.getsockname()[1]}"
        command = [
            sys.executable,
            "-m",
            "jaxcbm",
            "run",
            "s.toml",
            "--out",
            out,
            "--checkpoint-every",
            "0",
        ]
        command += ["--coordinator", address, "--processes", "2", "--process-id"]
        return [
            subprocess.Popen(
                [*command, k],
                cwd=tmp_path,
                text=True,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
            )
            for k in "01"
        ]

    (tmp_path / "s.toml").write_text(SCENARIO)
    model = with_events(cbm.CellCycle(3.0, 0.5, stagger=True))
    expected = cbm.simulate(model, BALL, 0.8, cbm.SRFES(), np.arange(81) / 100)
    processes = start("whole")
    try:
        for process in processes:
            output = process.communicate(timeout=300)[0]
            assert process.returncode == 0, output
        assert_same(expected, cbm.load(tmp_path / "whole"))

        survivor, victim = processes = start("broken")
        deadline = time.monotonic() + 300
        while not (tmp_path / "broken/frames/000020.h5").exists():
            assert time.monotonic() < deadline and survivor.poll() is None
            time.sleep(0.005)
        os.kill(victim.pid, 9)
        assert (
            "another process has died" in survivor.communicate(timeout=120)[0]
            and survivor.returncode == 1
        )
    finally:
        for process in processes:
            process.kill()
            process.communicate()
    assert cbm.load(tmp_path / "broken").t < 0.8
    assert_same(expected, cbm.resume(tmp_path / "broken"))


def test_an_absent_gpu_is_an_error():
    done = python("-m", "jaxcbm", "run", "spheroid", "--device", "gpu")
    assert done.returncode == 2 and "no such device" in done.stderr
