"""The microenvironment, as a table for each `Substance`."""

from pathlib import Path

from .._storage.description import Description
from .._tables.text_rows import HEAD, open_rows
from .definitions import EXCHANGES, WAYS
from .project import Project
from .settings import Node

VARIABLES = "microenvironment_setup/variable"
DEAD_UPTAKE = 0.1  # the share of their uptake that cells keep when they die


def substances(project: Project) -> list[Description]:
    variables = list(project.root.each(VARIABLES))
    # PhysiCell only looks at the faces if some substrate has its general switch on.
    any_held = any((node / "Dirichlet_boundary_condition").flag("enabled") for node in variables)
    source = project.root / "microenvironment_setup/options/initial_condition"
    file = source.named_file() if source.flag("enabled") else None
    domain = project.domain
    sides = zip(domain.lower, domain.voxels, domain.spacing, strict=True)
    box = [domain.lower, [low + count * width for low, count, width in sides]]
    return [
        {
            "kind": "Substance",
            "name": node.attribute("name"),
            "diffusion": (node / "physical_parameter_set/diffusion_coefficient").number(),
            "decay": (node / "physical_parameter_set/decay_rate").number(),
            "initial": _initial(node, number, file),
            "boundary": _boundary(node, domain.axes) if any_held else "closed",
            **_exchange(project, node.attribute("name")),
            "box": box,
            "spacing": domain.spacing if len(set(domain.spacing)) > 1 else domain.spacing[0],
            "by_voxel": True,
            "interval": project.step,
            # PhysiCell's own step shows in its results: it gives a spheroid some 5% less oxygen.
            "substep": (project.root / "overall/dt_diffusion").positive(0.01),
        }
        for number, node in enumerate(variables)
    ]


def _initial(node: Node, number: int, file: Path | None) -> float | Description:
    if file is None:
        return (node / "initial_condition").number(0.0)
    name = node.attribute("name")
    header: list[str] = []
    if file.suffix.lower() != ".mat":
        with open(file, "rb") as stream:
            rows, _ = open_rows(file, stream.read(HEAD), None, None, None)
        header = [field.strip() for field in next(rows, (0, []))[1]]
    if header[:1] not in (["x"], ["X"]):
        return {"file": file.as_posix(), "column": 4 + number}
    return {"file": file.as_posix(), "column": name} if name in header[3:] else 0.0


def _boundary(node: Node, axes: str) -> float | str | list[list[float | str]]:
    def held(switch: Node) -> float | str:
        return switch.number(0.0) if switch.flag("enabled") else "closed"

    general = held(node / "Dirichlet_boundary_condition")
    faces = {f"{axis}{end}": general for axis in axes for end in ("min", "max")}
    for entry in node.each("Dirichlet_options/boundary_value"):
        if entry.attribute("ID") in faces:
            faces[entry.attribute("ID")] = held(entry)
    if len(set(faces.values())) == 1:
        return faces["xmin"]
    return [[faces[f"{axis}min"], faces[f"{axis}max"]] for axis in axes]


def _exchange(project: Project, name: str) -> Description:
    table: Description = {
        way: project.by_type(f"{name} {way}") for way in EXCHANGES if way != "export"
    }
    if project.acts(f"{name} export"):
        table["export"] = project.by_type(f"{name} export")
    if project.rules_for(release := f"{name} release"):
        # Death stops a cell's secretion, until a rule for the dead sets it anew from its base.
        table["release"] = project.by_type(
            lambda own: own[f"{name} secretion"] if project.rules_for(release, own) else 0.0
        )
    if any(map(project.acts, WAYS.values())):
        table["dead_uptake"] = DEAD_UPTAKE
    return table
