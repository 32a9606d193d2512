"""The reference must describe every public argument, flag and key."""

import doctest
import inspect
import re

import pytest
from known import ROOT

import jaxcbm as cbm
from jaxcbm._scenarios import first_cells, scenario
from manual import docstrings, surface

ITEMS = [item for top in surface.public() for item in (top, *top.members)]
WITH_EXAMPLES = [item for item in ITEMS if docstrings.read(item.thing).example]


def omissions(item):
    docstring = docstrings.read(item.thing)
    names = [parameter.name for parameter in item.arguments] + item.attributes
    found = [f"{name} has no entry" for name in names if not docstring.entry_for(name)]
    for parameter in item.arguments:
        entry = docstring.entry_for(parameter.name)
        default = parameter.default
        if entry is None or default is parameter.empty:
            continue
        is_plain = isinstance(default, int | float | str)
        if "default" not in entry.lower() or is_plain and surface.written(default) not in entry:
            found.append(f"{parameter.name} lacks its default")
    if inspect.isfunction(item.thing):
        found += [f"{n} is no argument" for k in docstring.entries for n in k if n not in names]
        if not docstring.returns and inspect.signature(item.thing).return_annotation is not None:
            found.append("it does not say what it returns")
    return found if docstring.text else [*found, "it has no summary"]


def test_every_public_argument_has_an_entry_with_its_default():
    assert len(ITEMS) > 150
    assert {item.path: omissions(item) for item in ITEMS if omissions(item)} == {}


def test_an_omission_is_found():
    def grow(cells, rate=0.2, *, limit=None) -> float:
        """Grows cells.

        Args:
            rate: per time. Default: 0.1.
            limit, size: as lengths.
        """

    item = surface.Item("grow", grow, list(inspect.signature(grow).parameters.values()), [], [])
    assert omissions(item) == [
        "cells has no entry",
        "rate lacks its default",
        "limit lacks its default",
        "size is no argument",
        "it does not say what it returns",
    ]


@pytest.mark.parametrize("item", WITH_EXAMPLES, ids=lambda item: item.name)
@pytest.mark.thorough
def test_a_docstrings_example_runs(item):
    example = docstrings.read(item.thing).example
    test = doctest.DocTestParser().get_doctest(example, {"cbm": cbm}, item.path, None, 0)
    result = doctest.DocTestRunner().run(test)
    assert result.attempted and not result.failed


def test_every_flag_has_its_help():
    actions = [action for command in surface.commands().values() for action in command._actions]
    assert [action.dest for action in actions if not action.help] == []


def test_every_key_of_a_scenario_is_listed():
    page = (ROOT / "docs/scenario-keys.md").read_text("utf-8")
    firsts = " ".join(re.findall(r"^\| (.*?) \|", page, re.M))
    listed = {name.rpartition(".")[2] for name in re.findall(r"`(.*?)`", firsts)}
    keys = {*scenario.RUN_KEYS, *scenario.PLOT_KEYS, *first_cells.LATTICE_KEYS, *first_cells.EXTRAS}
    keys |= {*inspect.signature(cbm.Model).parameters, *inspect.signature(cbm.Units).parameters}
    assert keys <= listed
