"""Format versions, and the JSON and HDF5 files that carry one."""

import contextlib
import io
import json
import math
import numbers
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any
from urllib.parse import quote, unquote

import numpy as np
from jax import Array
from jaxtyping import ArrayLike

from .._core.arrays import cast
from .._core.files import PathLike, write_atomically
from .values import TOO_DEEP, require_shallow

if TYPE_CHECKING:
    import h5py

# The versions that this release writes. It reads all earlier ones too.
RUN_VERSION = 3
SCENARIO_VERSION = 1
FIT_VERSION = 1
CALIBRATION_VERSION = 2
SWEEP_VERSION = 1
OPTIMUM_VERSION = 1


def require_version(path: PathLike, version: object, newest: int) -> None:
    if not isinstance(version, numbers.Integral) or isinstance(version, bool):
        raise ValueError(f"{path} has the format version {version!r}, which is not a whole number")
    if not 1 <= int(version) <= newest:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{newest}. Upgrade jaxcbm"
        )


def read_json(path: Path, newest: int) -> tuple[dict[str, Any], int]:
    """The content, and apart from it the format version."""
    try:
        content = json.loads(path.read_bytes())
        require_shallow(content)
        version = content.pop("format_version")
    except RecursionError:
        raise ValueError(f"{path} is damaged or not from jaxcbm: {TOO_DEEP}") from None
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is damaged or not from jaxcbm: {error}") from error
    require_version(path, version, newest)
    return content, version


def listed(value: Any) -> Any:
    """For JSON, which has neither arrays nor NaN nor infinity."""
    if isinstance(value, np.ndarray | np.generic):
        return listed(value.tolist())
    if isinstance(value, dict):
        return {key: listed(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [listed(entry) for entry in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    return value


def write_json(
    path: Path, content: dict[str, Any], version: int, indent: int | None = None
) -> None:
    whole = {"format_version": version} | listed(content)
    write_atomically(path, json.dumps(whole, indent=indent, allow_nan=False).encode())


@contextlib.contextmanager
def new_hdf5(path: Path) -> Iterator["h5py.File"]:
    """Built in memory, since HDF5 cannot recover from a full disk."""
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs["format_version"] = RUN_VERSION
        yield file
    write_atomically(path, buffer.getbuffer())


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator["h5py.File"]:
    import h5py

    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing")
    try:
        with h5py.File(path, "r", locking=False) as file:
            require_version(path, file.attrs["format_version"], RUN_VERSION)
            yield file
    except (OSError, KeyError) as error:
        raise ValueError(f"{path} is damaged or not from jaxcbm: {error}") from error


def put_arrays(group: "h5py.Group", arrays: Mapping[str, ArrayLike]) -> None:
    """With a checksum each, so that damage is an error and not a wrong number."""
    for name, values in arrays.items():
        group.create_dataset(_key(name), data=values, fletcher32=np.size(values) > 1)


def get_arrays(group: "h5py.Group") -> dict[str, Array]:
    """They stay on the host."""
    return {unquote(key): cast(dataset[()], dataset.dtype) for key, dataset in group.items()}


def put_tables(
    group: "h5py.Group", key: str, tables: Mapping[str, Mapping[str, ArrayLike]]
) -> None:
    """Named sets of arrays under `key`, which is left out if there are none."""
    for name, arrays in tables.items():
        put_arrays(group.create_group(f"{key}/{_key(name)}"), arrays)


def get_tables(group: "h5py.Group", key: str) -> dict[str, dict[str, Array]]:
    tables = group[key].items() if key in group else ()
    return {unquote(name): get_arrays(arrays) for name, arrays in tables}


def _key(name: str) -> str:
    return quote(name, safe=" ").replace(".", "%2E")  # HDF5 reads / and . as parts of a path
