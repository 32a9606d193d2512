"""What is compiled ahead must be what the run then asks for, or it is compiled twice."""

import io
import sys
import threading

import jax
import numpy as np
import pytest
from known import cluster, python, thorough
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._engine import compiling
from jaxcbm._engine.host.progress import Progress


class Terminal(io.StringIO):
    def isatty(self):
        return True


class Unseen(cbm.potentials.Cubic):
    """No other test has compiled a loop for it."""


@pytest.fixture
def compilers():
    """The name of each program that is compiled, and whether the main thread did it."""
    seen = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            seen.append(
                (details["fun_name"], threading.current_thread() is threading.main_thread())
            )

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.mark.parametrize("devices", [None, *thorough(2)])
def test_the_next_buffers_are_compiled_meanwhile_and_the_bar_says_so(
    compilers, monkeypatch, devices
):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setenv("COLUMNS", "200")
    # However soon the compiler is done, its thread stays alive until the run has paused once more.
    paused = threading.Event()
    on_pause = Progress.on_pause

    def watched(bar, run):
        interrupt = on_pause(bar, run)
        if run.compiling_for is not None:
            paused.set()
        return interrupt

    def linger():
        if [name for name, _ in compilers].count("jit(_advance)") > 1:
            paused.wait(60)

    monkeypatch.setattr(Progress, "on_pause", watched)
    monkeypatch.setattr(compiling, "_return_freed_memory", linger)
    cells = cbm.Cells(cbm.lattices.ball(30, dimension=2))
    run = cbm.simulate(
        cbm.Model(Unseen(), [cbm.CellCycle(10.0, 1.0, stagger=True)]),
        cells,
        25.0,
        cbm.Euler(0.02),
        np.arange(25.0),
        capacity=cbm.Capacity(cells=128 if devices is None else 64, neighbors=32, halo=64),
        devices=devices and jax.devices("cpu")[:devices],
        progress=True,
    )
    assert len(run.final) > 128
    assert [main for name, main in compilers if name == "jit(_advance)"] == [False, False]
    shown = sys.stderr.getvalue()
    assert "compiling for 128 cells" in shown and "compiling for 512 cells meanwhile" in shown


def test_a_gradient_is_compiled_once_and_beside_its_run(compilers):
    def size(mu):
        model = cbm.Model(Unseen(mu))
        return (
            cbm.simulate(model, cbm.Cells(cluster()), 0.1, cbm.Euler(0.01)).final.positions ** 2
        ).sum()

    assert_allclose(jax.grad(size)(5.7), (size(5.7001) - size(5.6999)) / 2e-4, rtol=1e-6)
    assert [main for name, main in compilers if name == "jit(_sweep_backwards)"] == [False]


@pytest.mark.thorough
def test_a_second_process_finds_the_compiled_code(tmp_path):
    script = """if True:
        import sys, jax, jaxcbm as cbm
        jax.numpy.ones(3) + 1
        assert cbm.keep_compiled(sys.argv[1]).is_dir()
        events = []
        jax.monitoring.register_event_listener(events.append)
        cbm.simulate(cbm.Model(cbm.potentials.Cubic()), cbm.Cells([[0.0], [0.5]]), 1.0, cbm.SRFE())
        print(sum(event.endswith("cache_misses") for event in events))
    """
    first, second = (python("-c", script, tmp_path / "cache") for _ in range(2))
    assert int(first.stdout) > 0 and int(second.stdout) == 0
