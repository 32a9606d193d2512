"""Writes small PhysiCell projects. An element is given by its path, with attributes in brackets."""

import re
from xml.etree import ElementTree

import pytest

import jaxcbm as cbm

told_of_code = pytest.mark.filterwarnings("ignore:jaxcbm reads a PhysiCell project")
OXYGEN = "microenvironment_setup/variable[name=oxygen]"
USUAL = {
    **{f"domain/{axis}_min": -100 for axis in "xyz"},
    **{f"domain/{axis}_max": 100 for axis in "xyz"},
    **{f"domain/d{axis}": 20 for axis in "xyz"},
    "domain/use_2D": "true",
    "overall/max_time": 60,
    "options/virtual_wall_at_domain_edge": "true",
    f"{OXYGEN}/physical_parameter_set/diffusion_coefficient": 1e5,
    f"{OXYGEN}/physical_parameter_set/decay_rate": 0.1,
    f"{OXYGEN}/initial_condition": 38,
    f"{OXYGEN}/Dirichlet_boundary_condition[enabled=true]": 38,
    "microenvironment_setup/options/calculate_gradients": "true",
}
STILL = {"cycle[code=5]/phase_transition_rates/rate": 0, "death/model[code=100]/death_rate": 0}


def grown(root, values):
    for path, text in values.items():
        element = root
        for tag, listed in re.findall(r"(\w+)(?:\[([^]]*)\])?", path):
            attributes = dict(pair.split("=") for pair in listed.split(",") if pair)
            alike = (e for e in element.findall(tag) if attributes.items() <= e.attrib.items())
            found = next(alike, None)
            element = ElementTree.SubElement(element, tag, attributes) if found is None else found
        element.text = str(text)


def written(folder, types, rules=None, cells=None, settings=None, parents=None):
    """`types` has each definition's values in <phenotype>, or beside it if they start with /."""
    config = folder / "config"
    config.mkdir(exist_ok=True)
    root = ElementTree.Element("PhysiCell_settings")
    values = USUAL | (settings or {})
    for place, name, text in (
        ("cell_rules/rulesets/ruleset", "rules.csv", rules),
        ("initial_conditions/cell_positions", "cells.csv", cells),
    ):
        if text is not None:
            (config / name).write_text(text, "utf-8")
            values |= {f"{place}[enabled=true]/folder": "./config", f"{place}/filename": name}
    grown(root, values)
    definitions = ElementTree.SubElement(root, "cell_definitions")
    for number, (name, own) in enumerate(types.items()):
        parent = {"parent_type": parents[name]} if name in (parents or {}) else {}
        node = ElementTree.SubElement(
            definitions, "cell_definition", parent, name=name, ID=str(number)
        )
        grown(node, {p if p[0] == "/" else f"phenotype/{p}": text for p, text in own.items()})
    ElementTree.ElementTree(root).write(config / "PhysiCell_settings.xml", "utf-8")
    return config / "PhysiCell_settings.xml"


def project(folder, types, *arguments, **options):
    return cbm.read_scenario(written(folder, types, *arguments, **options))


def events_of(scenario, kind):
    return [event for event in scenario.model.events if isinstance(event, kind)]
