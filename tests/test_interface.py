"""What a released program may rely on. Add to interface.txt freely; change or remove nothing."""

import argparse
import ast
import dataclasses
import enum
import inspect

from known import ROOT, python

import jaxcbm as cbm
from jaxcbm._cli.arguments import parser

LAYERS = [
    ["_core"],
    ["_neighbors"],
    ["_mechanics"],
    ["_solvers", "_events"],
    ["_engine"],
    ["_fitting"],
    ["_io"],
    ["_scenarios", "_viz"],
    ["_cli"],
]
FACADES = {
    "potentials": "_mechanics",
    "walls": "_mechanics",
    "lattices": "_mechanics",
    "plot": "_viz",
    "_version": "_core",
}


def interface():
    for module in (cbm, cbm.potentials, cbm.walls, cbm.lattices, cbm.losses, cbm.export, cbm.plot):
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path
            if isinstance(thing, enum.EnumType):
                yield from (f"{path}.{member.name} = {member.value}" for member in thing)
            elif dataclasses.is_dataclass(thing) and name in (
                "Cells",
                "Solution",
                "Steps",
                "Stats",
                "Lineage",
                "Fit",
                "Tracks",
            ):
                yield from (f"{path}.{field.name}" for field in dataclasses.fields(thing))
            if callable(thing) and not (
                isinstance(thing, type) and issubclass(thing, Exception | enum.Enum)
            ):
                for k, p in enumerate(inspect.signature(thing).parameters.values()):
                    place = "" if p.kind is p.KEYWORD_ONLY else f"{k}: "
                    default = "" if p.default is p.empty else f"={p.default!r}"
                    yield f"{path}({place}{p.name}{default})"
    (commands,) = (a for a in parser()._actions if isinstance(a, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        yield from (f"jaxcbm {name} {flag}" for flag in command._option_string_actions)


def test_the_public_interface_is_pinned():
    assert set(interface()) == set((ROOT / "tests/interface.txt").read_text().splitlines())


def test_imports_go_downwards():
    level = {name: k for k, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "jaxcbm").glob("_*/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 2:
                for name in (
                    [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                ):
                    assert (
                        name == "_version"
                        or level[FACADES.get(name, name)] < level[path.parent.name]
                    ), (path, name)


def test_importing_loads_no_heavy_library_and_changes_no_setting():
    script = """if True:
        import sys, jax
        before = dict(jax.config.values)
        import jaxcbm
        assert before == {name: jax.config.values[name] for name in before}
        print({"matplotlib", "plotly", "pandas", "h5py", "optax"} & set(sys.modules))
    """
    assert python("-c", script).stdout.strip() == "set()"
