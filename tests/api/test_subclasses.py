"""A subclass of a built-in event acts as that event does, apart from what it overrides."""

import copy
import dataclasses
import functools
import warnings

import equinox as eqx
import jax
import numpy as np
import pytest
from every_event import CELLS, MODELS, cells_for, sizes
from known import ROOT, thorough, with_events
from numpy.testing import assert_allclose, assert_array_equal

import jaxcbm as cbm
from jaxcbm._core.checks import is_traced
from jaxcbm._engine.derivatives.influence import Influence
from jaxcbm._engine.prepare.options import Options
from jaxcbm._engine.prepare.setup import prepare

EULER = cbm.Euler(0.05)
each_model = pytest.mark.parametrize(
    "events", [events if events is sizes else thorough(events)[0] for events in MODELS]
)


@functools.cache
def subclass_of(kind):
    return type(f"My{kind.__name__}", (kind,), {})


def subclassed(event):
    mine = copy.copy(event)
    object.__setattr__(mine, "__class__", subclass_of(type(event)))
    return mine


@each_model
def test_subclasses_give_the_same_run(events):
    def run(own):
        return cbm.simulate(with_events(*own), cells_for(events), 6.0, capacity=128)

    plain, mine = run(events(1.0)), run(map(subclassed, events(1.0)))
    assert plain.stats.divisions > 3
    jax.tree.map(assert_array_equal, (mine.final, mine.lineage), (plain.final, plain.lineage))


def verdicts(events, cells, gradient):
    """What is said of a derivative in the stiffness, and in the first number of each event."""

    def said(model_at, value):
        def check(value):
            problem, tissue, _ = prepare(model_at(value), cells, Options(6.0, gradient=gradient))
            flags = jax.tree.map(is_traced, (problem, tissue))
            Influence(*jax.lax.stop_gradient((problem, tissue)), *flags).report_missing_effects()

        with warnings.catch_warnings(record=True) as told:
            warnings.simplefilter("always")
            try:
                jax.jvp(check, (value,), (value,))
            except cbm.GradientError as error:
                return [str(error)]
        return [str(warning.message) for warning in told]

    model = with_events(*events)
    places = [(lambda model: model.potential.mu)]
    for k, event in enumerate(events):
        fields = (field.name for field in dataclasses.fields(event))
        if name := next((n for n in fields if isinstance(getattr(event, n), float)), None):
            places.append(lambda model, k=k, name=name: getattr(model.events[k], name))
    return [said(functools.partial(eqx.tree_at, at, model), at(model)) for at in places]


@each_model
@pytest.mark.parametrize("gradient", ["path", "population"])
def test_subclasses_get_the_same_warnings_and_refusals(events, gradient):
    plain = verdicts(events(1.0), cells_for(events), gradient)
    assert any(plain) or gradient == "population"
    assert (
        verdicts([subclassed(event) for event in events(1.0)], cells_for(events), gradient) == plain
    )


class Delayed(cbm.CellCycle):
    delay: float = 0.0

    def due(self, cells, state, context):
        return [time + self.delay for time in super().due(cells, state, context)]


@pytest.mark.parametrize("gradient", ["path", "population"])
def test_a_number_that_a_subclass_adds_gets_no_silent_zero(gradient):
    def size(delay):
        model = with_events(Delayed(0.5, delay=delay))
        return cbm.simulate(model, CELLS, 1.0, EULER, gradient=gradient).final.positions.sum()

    with pytest.raises(cbm.SimulationWarning, match="when CellCycle divides.*Delayed's delay"):
        jax.make_jaxpr(jax.grad(size))(0.3)


def test_a_subclass_of_response_beside_a_plain_one_acts_once():
    half = cbm.Response("radius", lowers="division", to=0.0, half_max=0.5)
    other = subclassed(cbm.Response("radius", raises="division", to=0.1, half_max=9.0))
    model = with_events(cbm.CellCycle(10.0), half, other)
    assert_allclose(cbm.simulate(model, cbm.Cells([[0.0]]), 0.1, EULER).final["activity"], 0.5)


def test_a_method_that_would_never_be_called_is_named():
    lazy = type("Lazy", (cbm.Motility,), {"after_step": lambda _, cells, state, *rest: None})
    with pytest.raises(cbm.SimulationWarning, match="Lazy.after_step is never called"):
        cbm.simulate(with_events(lazy(1.0, 1.0)), CELLS, 1.0)


def test_the_engine_calls_no_private_method_of_an_event():
    private = [name for name in vars(cbm.Event) if name[0] == "_" and name[1] != "_"]
    assert set(private) <= set(vars(type("Blank", (eqx.Module,), {})))
    sources = (path.read_text("utf-8") for path in (ROOT / "jaxcbm/_engine").rglob("*.py"))
    assert not np.any(["event._" in source for source in sources])
