"""A run as PhysiCell writes one, so that PhysiCell Studio and pcdl open it.

Each time has an XML file, which names MATLAB files for the mesh, the substances and the cells, and
text files for the cells' neighbours and bonds. All times share one mesh.
"""

import datetime
import io
import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from jaxtyping import Float

from .._core.files import PathLike, make_folder, write_atomically
from .._core.population.cells import Cells
from .._core.population.field import Field
from .._core.population.states import DEAD_BY, IN_PHASE, PHASE
from .._core.population.tissue import PARTNERS
from .._core.units import NO_UNITS, Units
from .._engine.model import Model
from .._engine.solution import Solution
from .._storage.description import Description, describe
from .._version import __version__
from .timeline import Timeline

NEIGHBORS = 1.25  # in sums of the two radii: PhysiCell's usual range
MOST_VOXELS = {1: 256, 2: 128, 3: 32}  # along an axis, of a mesh that we have to choose
MESH = "initial_mesh0.mat"
OWN_FILES = re.compile(
    r"(output\d{8}|initial)(\.xml|_(cells|microenvironment0)\.mat|_\w+_graph\.txt)"
)
# PhysiCell's codes.
LIVE_MODEL = 5
CUSTOM = 9999
PHASES = {
    **{"Ki67+ premitotic": 0, "Ki67+ postmitotic": 1, "Ki67+": 2, "Ki67-": 3, "G0/G1": 4, "G0": 5},
    **{"G1": 6, "S": 10, "G2/M": 11, "G2": 12, "M": 13, "Live": 14, "Cycling": 17, "Quiescent": 18},
}
APOPTOTIC = 100  # both the model and its phase
NECROTIC = 101  # the model, and the phase of swelling. That after bursting is the next


class Mesh(NamedTuple):
    """It has three axes, whatever the run's dimension."""

    low: Float[np.ndarray, "3"]
    spacing: Float[np.ndarray, "3"]
    shape: tuple[int, ...]

    @property
    def axes(self) -> list[Float[np.ndarray, " voxels"]]:
        sides = zip(self.low, self.spacing, self.shape, strict=True)
        return [low + width * np.arange(0.5, count) for low, width, count in sides]

    @property
    def rows(self) -> Float[np.ndarray, "4 voxels"]:
        """The centre and volume of each voxel, with x running fastest."""
        centres = [axis.ravel("F") for axis in np.meshgrid(*self.axes, indexing="ij")]
        return np.stack([*centres, np.full(math.prod(self.shape), self.spacing.prod())])


def multicellds(source: Solution | Cells, path: PathLike, *, model: Model | None = None) -> Path:
    """Writes every frame as PhysiCell's output, which PhysiCell Studio and pcdl open.

    A cell's volume is that of a ball, in 2D too. Cells count as neighbours within 1.25 times the
    sum of their radii. Lengths and times stay in the run's units.

    Args:
        source: a run, or cells.
        path: of the folder. It replaces an earlier export there, but not PhysiCell's own output.
        model: gives the substances' diffusion and decay, and the thickness of a layer. By default
            the first two are written as NaN.

    Returns:
        The path of the folder.
    """
    return write_snapshots(source, Path(path), {} if model is None else describe(model))


def write_snapshots(source: Solution | Cells, folder: Path, model: Description) -> Path:
    timeline = Timeline(source)
    units = source.units if isinstance(source, Solution) else NO_UNITS
    mesh = _mesh(timeline, model.get("thickness"))
    _clear(folder)
    _write_matrix(folder / MESH, "mesh", mesh.rows)
    substances = {event["name"]: event for event in model.get("events", ()) if "name" in event}
    for number, (time, cells) in enumerate(zip(timeline.ts, timeline, strict=True)):
        stem = f"output{number:08d}"
        root = Element("MultiCellDS", version="2", type="snapshot/simulation")
        _add_metadata(root, time, units)
        _add_microenvironment(
            root, stem, mesh, {n: substances.get(n, {}) for n in cells.fields}, units
        )
        values = [_on_mesh(field, mesh) for field in cells.fields.values()]
        matrix = np.vstack([mesh.rows, *values])
        _write_matrix(
            folder / f"{stem}_microenvironment0.mat", "multiscale_microenvironment", matrix
        )
        _add_cells(root, folder, stem, cells, units)
        ElementTree.indent(root)
        text = ElementTree.tostring(root, "utf-8", xml_declaration=True)
        for name in (stem, "initial") if number == 0 else (stem,):
            write_atomically(folder / f"{name}.xml", text)
    return folder


def _clear(folder: Path) -> None:
    """The later frames of an earlier export would pass for this run's."""
    make_folder(folder)
    old = [path for path in folder.iterdir() if OWN_FILES.fullmatch(path.name)]
    if any(path.suffix == ".xml" and b"<name>jaxcbm<" not in path.read_bytes() for path in old):
        raise FileExistsError(f"{folder} holds another program's output. Choose another folder")
    for path in old:
        path.unlink()


def _mesh(frames: Iterable[Cells], thickness: float | None) -> Mesh:
    """The substances' own grid if they all keep the same, and else one round all that there is."""
    grids = set()
    corners = []
    diameter = 0.0
    for cells in frames:
        d = cells.dimension
        for field in cells.fields.values():
            grids.add(
                (*np.asarray(field.low).tolist(), *np.asarray(field.spacing).tolist(), *field.shape)
            )
            corners += [np.asarray(field.low), np.asarray(field.high)]
        if len(cells):
            diameter = max(diameter, 2 * float(np.median(cells.radius)))
            positions = np.asarray(cells.positions, float)
            corners += [positions.min(0) - diameter, positions.max(0) + diameter]
    if len(grids) == 1:
        low, spacing, shape = np.reshape(grids.pop(), (3, d))
    else:
        low, high = (extreme(corners or [np.zeros(d)], 0) for extreme in (np.min, np.max))
        finest = min([diameter or 1.0, *(min(grid[d : 2 * d]) for grid in grids)])
        spacing = np.full(d, max(finest, (high - low).max() / MOST_VOXELS[d]))
        shape = np.maximum(np.ceil((high - low) / spacing), 2)
    missing = (0, 3 - d)
    across = thickness or spacing[0]
    return Mesh(
        np.pad(low, missing, constant_values=-across / 2),
        np.pad(spacing, missing, constant_values=across),
        tuple(np.pad(shape, missing, constant_values=1).astype(int).tolist()),
    )


def _on_mesh(field: Field, mesh: Mesh) -> Float[np.ndarray, " voxels"]:
    """Each voxel takes the value of the field's nearest one."""
    sides = zip(
        mesh.axes, np.asarray(field.low), np.asarray(field.spacing), field.shape, strict=False
    )
    nearest = [
        np.clip((axis - low) // width, 0, n - 1).astype(int) for axis, low, width, n in sides
    ]
    return np.asarray(field.values)[np.ix_(*nearest)].ravel("F")


def _add(parent: Element, path: str, text: object = None, **attributes: str) -> Element:
    """New elements within each other. The last has the text and the attributes."""
    for tag in path.split("/"):
        parent = SubElement(parent, tag)
    parent.attrib |= {key: _printable(value) for key, value in attributes.items()}
    parent.text = None if text is None else _printable(str(text))
    return parent


def _printable(text: str) -> str:
    """XML cannot hold control characters."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _length_unit(units: Units) -> str:
    return "micron" if units.length in ("µm", "μm", "um") else units.length or "none"


def _add_metadata(root: Element, time: float, units: Units) -> None:
    metadata = _add(root, "metadata")
    software = _add(metadata, "software")
    _add(software, "name", "jaxcbm")
    _add(software, "version", __version__)
    _add(metadata, "current_time", time, units=units.time or "none")
    _add(metadata, "current_runtime", 0.0, units="sec")
    _add(metadata, "created", datetime.datetime.now(datetime.UTC).strftime("%Y-%m-%dT%H:%M:%SZ"))


def _add_microenvironment(
    root: Element, stem: str, mesh: Mesh, substances: Mapping[str, Description], units: Units
) -> None:
    length = _length_unit(units)
    time = units.time or "none"
    domain = _add(root, "microenvironment/domain", name="microenvironment")
    grid = _add(domain, "mesh", type="Cartesian", uniform="true", regular="true", units=length)
    box = np.append(mesh.low, mesh.low + mesh.spacing * mesh.shape)
    _add(grid, "bounding_box", " ".join(map(repr, box.tolist())), type="axis-aligned", units=length)
    for name, axis in zip("xyz", mesh.axes, strict=True):
        _add(grid, f"{name}_coordinates", " ".join(map(repr, axis.tolist())), delimiter=" ")
    _add(_add(grid, "voxels", type="matlab"), "filename", MESH)
    variables = _add(domain, "variables")
    for number, (name, substance) in enumerate(substances.items()):
        variable = _add(variables, "variable", name=name, units="dimensionless", ID=str(number))
        numbers = _add(variable, "physical_parameter_set")
        diffusion, decay = (substance.get(key, math.nan) for key in ("diffusion", "decay"))
        _add(numbers, "diffusion_coefficient", diffusion, units=f"{length}^2/{time}")
        _add(numbers, "decay_rate", decay, units=f"1/{time}")
    _add(_add(domain, "data", type="matlab"), "filename", f"{stem}_microenvironment0.mat")


def _add_cells(root: Element, folder: Path, stem: str, cells: Cells, units: Units) -> None:
    population = _add(
        root, "cellular_information/cell_populations/cell_population", type="individual"
    )
    custom = _add(population, "custom")
    # Readers look for this source, which names the layout.
    layout = {"source": "PhysiCell", "data_version": "2"}
    data = _add(custom, "simplified_data", type="matlab", **layout)
    types = _add(data, "cell_types")
    names = cells.type_names or range(int(np.max(cells.type, initial=0)) + 1)
    for number, name in enumerate(names):
        _add(types, "type", name, ID=str(number), type=str(number))
    labels = _add(data, "labels")
    length = _length_unit(units)
    unit_of = {"position": length, "radius": length, "total_volume": f"{length}^3"}
    rows: list[np.ndarray] = []
    for name, values in _columns(cells).items():
        block = np.atleast_2d(np.asarray(values, float).T)
        place = {"index": str(len(rows)), "size": str(len(block))}
        _add(labels, "label", name, units=unit_of.get(name, "none"), **place)
        rows += list(block)
    _add(data, "filename", f"{stem}_cells.mat")
    _write_matrix(folder / f"{stem}_cells.mat", "cells", np.stack(rows))

    ids = np.asarray(cells.ids)
    nobody = np.zeros((len(cells), 0), int)
    graphs: dict[str, tuple[str, Iterable[np.ndarray]]] = {
        "neighbor_graph": ("cell_neighbor_graph", _neighbors(cells)),
        "attached_cells_graph": ("attached_cells_graph", nobody),
        "spring_attached_cells_graph": (
            "spring_attached_cells_graph",
            np.asarray(cells.state.get(PARTNERS, nobody)),
        ),
    }
    for tag, (ending, partners) in graphs.items():
        _add(_add(custom, tag, type="text", **layout), "filename", f"{stem}_{ending}.txt")
        lines = (
            f"{own}: {','.join(map(str, others[others >= 0].tolist()))}\n"
            for own, others in zip(ids.tolist(), partners, strict=True)
        )
        write_atomically(folder / f"{stem}_{ending}.txt", "".join(lines).encode())


def _columns(cells: Cells) -> dict[str, np.ndarray]:
    """The first six are where every version of PhysiCell has them."""
    state = {name: np.asarray(values) for name, values in cells.state.items()}
    radius = np.asarray(cells.radius, float)
    no = np.zeros(len(cells), bool)
    dead = state.get("dead", no).astype(bool)
    phase = np.full(len(cells), CUSTOM if PHASE in state else PHASES["Live"])
    for name, inside in state.items():
        code = PHASES.get(name.removeprefix(IN_PHASE).removesuffix(" (fixed)"))
        if name.startswith(IN_PHASE) and code is not None and inside.dtype == bool:
            phase[inside] = code
    death = np.where(state.get(DEAD_BY + "necrosis", no), NECROTIC, APOPTOTIC)
    columns = {
        "ID": np.asarray(cells.ids),
        "position": np.pad(np.asarray(cells.positions), ((0, 0), (0, 3 - cells.dimension))),
        "total_volume": 4 / 3 * math.pi * radius**3,
        "cell_type": np.asarray(cells.type),
        "cycle_model": np.where(dead, death, np.where(phase == PHASES["Live"], LIVE_MODEL, CUSTOM)),
        "current_phase": np.where(
            dead, death + (death == NECROTIC) * state.get("burst", no), phase
        ),
        "dead": dead,
        "radius": radius,
        "chemotaxis_index": np.full(len(cells), -1),  # none. pcdl fails without this row
    }
    # Readers look up each cell's concentrations in the mesh, under the same names.
    shown = (name for name in state if name not in (*columns, *cells.fields, PARTNERS))
    return columns | {name: state[name] for name in shown}


def _neighbors(cells: Cells) -> list[np.ndarray]:
    """The ids of each cell's."""
    from scipy.spatial import KDTree

    positions, radius = (np.asarray(values, float) for values in (cells.positions, cells.radius))
    pairs = KDTree(positions).query_pairs(
        2 * NEIGHBORS * radius.max(initial=0), output_type="ndarray"
    )
    distance = np.linalg.norm(positions[pairs[:, 0]] - positions[pairs[:, 1]], axis=1)
    pairs = pairs[distance < NEIGHBORS * radius[pairs].sum(1)]
    own, other = np.concatenate([pairs, pairs[:, ::-1]]).T
    ends = np.cumsum(np.bincount(own, minlength=len(cells)))
    return np.split(np.asarray(cells.ids)[other[np.lexsort((other, own))]], ends)[:-1]


def _write_matrix(path: Path, name: str, matrix: np.ndarray) -> None:
    from scipy.io import savemat

    content = io.BytesIO()
    savemat(content, {name: matrix}, format="4")
    write_atomically(path, content.getbuffer())
