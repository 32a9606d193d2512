"""What a released program may rely on. Add to interface.txt freely; change or remove nothing."""

import ast
import dataclasses
import enum
import graphlib
import inspect

from known import ROOT, python

import jaxcbm as cbm
from manual.surface import BASES, MEMBERS, MODULES, commands

LAYERS = [
    ["_core"],
    ["_kernels"],
    ["_neighbors"],
    ["_mechanics"],
    ["_solvers", "_events"],
    ["_engine"],
    ["_storage", "_tables"],
    ["_api", "_export"],
    ["_fitting", "_measures", "_physicell"],
    ["_scenarios", "_measurements", "_viz"],
    ["_trials"],
    ["_calibration", "_studies", "_track_fit"],
    ["_cli"],
]
# Functions return these, so their constructors are no part of the interface.
MADE_FOR_THE_USER = {
    "Calibration": "plot plot_posterior plot_profiles plot_responses",
    "Optimum": "plot",
    "TrackFit": "converged model plot save",
    "Scenario": "model solver units text values parameters conditions suggested measures "
    "make_cells with_values under simulate save",
}
FACADES = {
    "potentials": "_mechanics",
    "walls": "_mechanics",
    "lattices": "_mechanics",
    "plot": "_viz",
    "_version": "_core",
}


def extension_interface():
    for base in BASES:
        for name, method in vars(base).items():
            if callable(method) and name[0] != "_":
                arguments = ", ".join(inspect.signature(method).parameters)
                yield f"jaxcbm.{base.__name__}.{name}({arguments})"
    for name, members in MEMBERS.items():
        kind = getattr(cbm.extend, name)
        known = {*dir(kind), *inspect.signature(kind).parameters}
        yield from (f"jaxcbm.extend.{name}.{m}" for m in members.split() if m in known)


def interface():
    yield from extension_interface()
    for module in MODULES:
        for name in module.__all__:
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            yield path
            if module is cbm.extend and name in MEMBERS:
                continue
            if isinstance(thing, enum.EnumType):
                yield from (f"{path}.{member.name} = {member.value}" for member in thing)
            elif dataclasses.is_dataclass(thing) and name in (
                "Cells",
                "Solution",
                "Steps",
                "Stats",
                "Lineage",
                "Fit",
                "GradientCheck",
                "Tracks",
                "Calibration",
                "Optimum",
                "TrackFit",
            ):
                names = (field.name for field in dataclasses.fields(thing))
                yield from (f"{path}.{name}" for name in names if name[0] != "_")
            if name in MADE_FOR_THE_USER:
                yield from (
                    f"{path}.{member}"
                    for member in MADE_FOR_THE_USER[name].split()
                    if member in {*dir(thing), *inspect.signature(thing).parameters}
                )
            elif callable(thing) and not (
                isinstance(thing, type) and issubclass(thing, Exception | enum.Enum)
            ):
                for k, p in enumerate(inspect.signature(thing).parameters.values()):
                    place = "" if p.kind is p.KEYWORD_ONLY else f"{k}: "
                    default = "" if p.default is p.empty else f"={p.default!r}"
                    yield f"{path}({place}{p.name}{default})"
    for name, command in commands().items():
        yield from (f"jaxcbm {name} {flag}" for flag in command._option_string_actions)


def test_the_public_interface_is_pinned():
    assert set(interface()) == set((ROOT / "tests/interface.txt").read_text().splitlines())


def test_imports_go_downwards():
    level = {name: k for k, names in enumerate(LAYERS) for name in names}
    for path in (ROOT / "jaxcbm").glob("_*/**/*.py"):
        folders = path.relative_to(ROOT / "jaxcbm").parts[:-1]
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level > len(folders):
                names = [node.module.split(".")[0]] if node.module else [a.name for a in node.names]
                for name in set(names) - {"_version"}:
                    assert level[FACADES.get(name, name)] < level[folders[0]], (path, name)


def test_the_engine_tests_for_no_concrete_event_or_solver():
    def descendants(base):
        return {kind for child in base.__subclasses__() for kind in (child, *descendants(child))}

    kinds = descendants(cbm.Event) | descendants(cbm.Solver)
    concrete = {kind.__name__ for kind in kinds if not inspect.isabstract(kind)}
    assert {"CellCycle", "BrownianMotion", "Division", "Multirate"} <= concrete
    for path in (ROOT / "jaxcbm/_engine").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
                names = {n.id for n in ast.walk(node.args[1]) if isinstance(n, ast.Name)}
                assert not names & concrete, path


def test_importing_loads_no_heavy_library_and_changes_no_setting():
    script = """if True:
        import sys, jax
        before = dict(jax.config.values)
        import jaxcbm
        assert before == {name: jax.config.values[name] for name in before}
        print({"matplotlib", "plotly", "pandas", "h5py", "optax"} & set(sys.modules))
    """
    assert python("-c", script).stdout.strip() == "set()"


def test_no_module_or_package_is_in_an_import_circle():
    """Imports within functions and under `TYPE_CHECKING` count too."""
    paths = (ROOT / "jaxcbm").rglob("*.py")
    files = {path.relative_to(ROOT).with_suffix("").parts: path for path in paths}

    def imported_by(module):
        for node in ast.walk(ast.parse(files[module].read_text("utf-8"))):
            if isinstance(node, ast.Import):
                names = [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom):
                package = module[: -node.level] if node.level else ()
                source = ".".join(filter(None, (*package, node.module)))
                names = [f"{source}.{alias.name}" for alias in node.names]
            else:
                continue
            for parts in (tuple(name.split(".")) for name in names):
                # The name is a module, a package, or a member of either.
                candidates = (parts, (*parts, "__init__"), parts[:-1], (*parts[:-1], "__init__"))
                yield from [file for file in candidates if file in files][:1]

    imports = graphlib.TopologicalSorter()
    for module in files:
        for other in imported_by(module):
            imports.add(".".join(module), ".".join(other))
            for depth in range(1, min(len(module), len(other))):
                if module[:depth] != other[:depth]:  # they lie in two sibling packages
                    imports.add(".".join(module[:depth]), ".".join(other[:depth]))
                    break
    imports.prepare()  # raises a CycleError that lists the circle
