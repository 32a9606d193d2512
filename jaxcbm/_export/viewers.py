"""A run's frames for AnnData, and as layers for napari."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.files import PathLike, export_with
from .._core.population.cells import Cells
from .._engine.solution import Solution, require_one_run
from .._tables.table import Column
from .exports import all_columns, write_csv
from .timeline import MEMBER, runs_of

if TYPE_CHECKING:
    from anndata import AnnData

Layer = tuple[np.ndarray, dict[str, Any], str]  # as napari's plugins give one

ABOUT_A_CELL = (MEMBER, "t", "id", "type", "fixed")


def anndata(source: Solution | Cells, path: PathLike | None = None) -> "AnnData":
    """All frames as one `AnnData`, for Scanpy and Squidpy. It needs the `anndata` extra.

    Args:
        source: a run, an ensemble, or cells.
        path: of an .h5ad file to write. By default none is written.

    Returns:
        It has an observation for each cell in each frame. `X` holds the real-valued states, such as
        the radius and the substances, and `obsm["spatial"]` the positions. `obs` holds the rest,
        with the time "t", the "frame", the "id" and the "parent" of a cell that was born.
    """
    try:
        import anndata as ad
        import pandas as pd
    except ImportError as error:
        raise ImportError("this needs AnnData: install jaxcbm's `anndata` extra") from error
    columns = all_columns(source, frames=True)
    positions = np.column_stack([columns.pop(axis) for axis in "xyz" if axis in columns])
    names = [n for n, c in columns.items() if c.dtype.kind == "f" and n not in ABOUT_A_CELL]
    values = np.column_stack([columns.pop(name) for name in names])
    members = columns.get(MEMBER, np.zeros(len(values), int))
    frames = _frame_numbers(columns["t"])
    about = {"frame": pd.Categorical(frames), "parent": _parents(source, members, columns["id"])}
    obs = pd.DataFrame(about | columns | {"type": pd.Categorical(columns["type"])})
    parts = [members] * (MEMBER in columns) + [frames, columns["id"]]
    obs.index = pd.Index(
        ["-".join(map(str, row)) for row in zip(*parts, strict=True)], dtype=object
    )
    if not pd.api.types.is_numeric_dtype(obs["type"].cat.categories):
        # Text as objects, which every release of AnnData can write.
        obs["type"] = obs["type"].cat.set_categories(obs["type"].cat.categories.astype(object))
    found = ad.AnnData(values, obs, pd.DataFrame(index=pd.Index(names, dtype=object)))
    found.obsm["spatial"] = positions
    if isinstance(source, Solution):
        found.uns["units"] = {"length": source.units.length, "time": source.units.time}
    if path is not None:
        export_with(found.write_h5ad, path)
    return found


def napari(source: Solution | Cells, path: PathLike | None = None) -> list[Layer]:
    """All frames as a layer of points and one of tracks, with the lineage. It needs no extra.

    Show them with `for layer in layers: viewer.add_layer(napari.layers.Layer.create(*layer))`.

    Args:
        source: a run, or cells.
        path: of a CSV file of the points, which napari opens by itself. By default none is written.

    Returns:
        For each layer its data, its keyword arguments and its kind. The axes are the frame's
        number, then any z, y and x. Each point has its cell's diameter, and its values as features.
    """
    require_one_run(source)
    features = all_columns(source, frames=True)
    axes = [features.pop(axis) for axis in "zyx" if axis in features]
    if len(axes) == 1:  # napari draws in two dimensions at least
        axes.insert(0, np.zeros_like(axes[0]))
    points = np.column_stack([_frame_numbers(features["t"]), *axes])
    ids = features["id"]
    if path is not None:
        places = {f"axis-{k}": axis for k, axis in enumerate(points.T)}
        write_csv({"index": np.arange(len(ids))} | places | features, path)
    style = {"size": 2 * features["radius"], "face_color": "type", "features": features}
    order = np.lexsort((points[:, 0], ids))
    tracks = np.column_stack([ids, points])[order]
    return [
        (points, {"name": "cells", **style}, "points"),
        (tracks, {"name": "tracks", "graph": _ancestors(source, ids)}, "tracks"),
    ]


def _frame_numbers(times: Column) -> Column:
    return np.unique(times, return_inverse=True)[1]


def _parents(source: Solution | Cells, members: Column, ids: Column) -> Column:
    parents = np.full(len(ids), -1)
    for k, run in enumerate(runs_of(source)):
        if isinstance(run, Solution):
            parents[members == k] = np.asarray(run.lineage.parent)[ids[members == k]]
    return parents


def _ancestors(source: Solution | Cells, ids: Column) -> dict[int, list[int]]:
    """Each cell's nearest one in any frame, since its mother may live and die between two."""
    if isinstance(source, Cells):
        return {}
    parents = np.asarray(source.lineage.parent).tolist()
    shown = set(ids.tolist())
    graph = {}
    for cell in sorted(shown):
        ancestor = parents[cell]
        while ancestor >= 0 and ancestor not in shown:
            ancestor = parents[ancestor]
        if ancestor >= 0:
            graph[cell] = [ancestor]
    return graph
