"""Format versions, and the HDF5 files that carry one."""

import contextlib
import io
import numbers
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from .._core.files import PathLike, write_atomically

# The versions that this release writes. It reads all earlier ones too.
RUN_VERSION = 2
SCENARIO_VERSION = 1
FIT_VERSION = 1


def require_version(path: PathLike, version: Any, newest: int) -> None:
    if not isinstance(version, numbers.Integral):
        raise ValueError(f"{path} has the format version {version!r}, which is not a whole number")
    if not 1 <= int(version) <= newest:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{newest}. Upgrade jaxcbm"
        )


@contextlib.contextmanager
def new_hdf5(path: Path) -> Iterator[Any]:
    """Built in memory, since HDF5 cannot recover from a full disk."""
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs["format_version"] = RUN_VERSION
        yield file
    write_atomically(path, buffer.getbuffer())


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    import h5py

    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing")
    try:
        with h5py.File(path, "r", locking=False) as file:
            require_version(path, file.attrs["format_version"], RUN_VERSION)
            yield file
    except (OSError, KeyError) as error:
        raise ValueError(f"{path} is damaged or not from jaxcbm: {error}") from error
