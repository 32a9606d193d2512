"""Writing that leaves either the old file or the whole new one."""

import contextlib
import io
import numbers
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

FORMAT_VERSION = 1
PathLike = str | os.PathLike[str]


def write_atomically(path: PathLike, content: bytes | memoryview) -> None:
    path = Path(path)
    if path.exists() and not path.is_file():  # a pipe or a device must not be replaced
        path.write_bytes(content)
        return
    temporary = path.with_name(f".{path.name}.part")
    try:
        with open(temporary, "wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


@contextlib.contextmanager
def new_hdf5(path: Path) -> Iterator[Any]:
    """Built in memory, since HDF5 cannot recover from a full disk."""
    import h5py

    buffer = io.BytesIO()
    with h5py.File(buffer, "w") as file:
        file.attrs["format_version"] = FORMAT_VERSION
        yield file
    write_atomically(path, buffer.getbuffer())


@contextlib.contextmanager
def open_hdf5(path: Path) -> Iterator[Any]:
    import h5py

    if not path.is_file():
        raise FileNotFoundError(f"{path} is missing")
    try:
        with h5py.File(path, "r", locking=False) as file:
            require_version(path, file.attrs["format_version"])
            yield file
    except (OSError, KeyError) as error:
        raise ValueError(f"{path} is damaged or not from jaxcbm: {error}") from error


def require_version(path: PathLike, version: Any) -> None:
    if not isinstance(version, numbers.Integral):
        raise ValueError(f"{path} has the format version {version!r}, which is not a whole number")
    if version != FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, and this release reads version "
            f"{FORMAT_VERSION}. Upgrade jaxcbm"
        )
