"""Which kernels a run gets, and what it says when it cannot have the generated ones."""

import os
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from known import CUBIC, cubic_force, cubic_g
from numpy.testing import assert_allclose

import jaxcbm as cbm
from jaxcbm._kernels.choice import kernels_for
from jaxcbm._kernels.generated import launch

X = cbm.lattices.ball(40, spacing=0.9, jitter=0.05)
CELLS = cbm.Cells(X)


@pytest.fixture(autouse=True)
def on_the_cpu(monkeypatch, first_warning):
    monkeypatch.delenv("JAXCBM_KERNELS", raising=False)
    with jax.default_device(jax.devices("cpu")[0]):
        yield


def one_step(model):
    return cbm.simulate(model, CELLS, 0.01, cbm.Euler(0.01)).final.positions


@pytest.mark.parametrize(
    ("platform", "switch", "expected"),
    [
        ("cpu", "", "generated, for a CPU"),
        ("cpu", "auto", "generated, for a CPU"),
        ("cpu", "xla", "XLA's, for a CPU, since JAXCBM_KERNELS asks"),
        ("cpu", "gpu", "XLA's, for a GPU"),
        ("cpu", "generated,gpu", "generated, for a GPU"),
        ("gpu", "", "XLA's, for a GPU, since kernels are only generated for NVIDIA's"),
        ("gpu", "cpu", "XLA's, for a CPU"),
        ("gpu", "generated", "XLA's, for a GPU, since kernels are only generated for NVIDIA's"),
    ],
)
def test_the_device_chooses_unless_the_environment_does(platform, switch, expected, monkeypatch):
    monkeypatch.setenv("JAXCBM_KERNELS", switch)
    assert str(kernels_for(SimpleNamespace(platform=platform))).startswith(expected)


@pytest.mark.parametrize("switch", ["cuda", "cpu,gpu", "xla,generated"])
def test_a_wrong_switch_is_refused(switch, monkeypatch):
    monkeypatch.setenv("JAXCBM_KERNELS", switch)
    with pytest.raises(ValueError, match="auto, generated or xla"):
        cbm.force(CUBIC, CELLS)


@pytest.mark.parametrize(
    ("name", "value", "reason"),
    [
        ("PATH", "", r"there is no C\+\+ compiler"),
        ("CXX", "unheard-of++", "there is no such compiler"),
        ("CXX", "false", "does not work"),
    ],
)
def test_without_a_compiler_a_run_warns_once_and_info_says_why(
    name, value, reason, monkeypatch, jaxcbm
):
    monkeypatch.delenv("CXX", raising=False)
    monkeypatch.setenv(name, value)
    with pytest.warns(cbm.SimulationWarning, match=reason) as warnings:
        ends = [one_step(CUBIC), one_step(CUBIC)]
    assert len(warnings) == 1
    assert_allclose(ends[0], X + 0.01 * cubic_force(X), atol=1e-13)
    said = str(warnings[0].message).split("since ")[1]
    assert said in jaxcbm("info") and said in jaxcbm("info spheroid")


def test_a_law_that_cannot_be_written_warns_once_and_is_right():
    def force(r, _):
        halved = jax.lax.while_loop(lambda y: y > r / 3, lambda y: y / 2, r)  # which is r / 4
        return 5.7 * (r - 1.5) ** 2 * (4 * halved - 1)

    model = cbm.Model(cbm.potentials.CustomForce(force, cutoff=1.5))
    with pytest.warns(
        cbm.SimulationWarning, match="potential uses JAX's operation `while`"
    ) as said:
        ends = [one_step(model), one_step(model)]
    assert len(said) == 1
    assert_allclose(ends[0], X + 0.01 * cubic_force(X), atol=1e-13)


def test_an_exported_program_needs_no_kernel_of_ours():
    def spread(mu):
        return (one_step(cbm.Model(cbm.potentials.Cubic(mu))) ** 2).sum()

    assert f"@{launch.TARGET}" in jax.jit(spread).lower(5.7).as_text()
    exported = jax.export.export(jax.jit(spread), platforms=["cpu"])(5.7)
    assert f"@{launch.TARGET}" not in exported.mlir_module()
    assert_allclose(exported.call(5.7), ((X + 0.01 * cubic_force(X)) ** 2).sum(), 1e-13)


def test_no_name_of_a_user_reaches_the_source_and_no_value_builds_anew(monkeypatch):
    sources = []
    built = launch._built
    monkeypatch.setattr(launch, "_built", lambda text, *a: sources.append(text) or built(text, *a))
    hostile = 'zebra"); */ #error'

    @jax.jit
    def zebra_force(r, zebra_stiffness):
        with jax.named_scope("zebra_scope"):
            return zebra_stiffness * (r - 1.5) ** 2 * (r - 1)

    cells = cbm.Cells([[0.0], [0.8]], type=hostile, type_names=[hostile, "other"])
    for stiffness in (2.0, 3.0):
        by_type = cbm.ByType({hostile: stiffness, "other": 1.0})
        law = cbm.potentials.CustomForce(zebra_force, cutoff=1.5, params=by_type)
        assert_allclose(cbm.force(cbm.Model(law), cells)[0], cubic_g(0.8, stiffness))
    assert len(set(sources)) == 2  # a search and a sum
    assert not any("zebra" in source for source in sources)


def test_the_switch_for_command_buffers_is_accepted_and_says_that_it_does_nothing(
    monkeypatch, jaxcbm
):
    monkeypatch.setenv("JAXCBM_COMMAND_BUFFERS", "1")
    with pytest.warns(cbm.SimulationWarning, match="have no effect"):
        assert_allclose(cbm.force(CUBIC, CELLS), cubic_force(X), atol=1e-12)
    monkeypatch.setenv("JAXCBM_COMMAND_BUFFERS", "0")
    assert "kernels: generated" in jaxcbm("info --device cpu --command-buffers")
    assert os.environ["JAXCBM_COMMAND_BUFFERS"] == "1"
    monkeypatch.setenv("JAXCBM_COMMAND_BUFFERS", "yes")
    with pytest.raises(ValueError, match="0 or 1"):
        cbm.force(CUBIC, cbm.Cells(np.eye(3)))
