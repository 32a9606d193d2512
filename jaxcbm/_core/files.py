"""Writing that leaves either the old file or the whole new one, and follows no planted link.

A run's folder may come from somebody else, so a link in it may point at any of the user's files.
"""

import contextlib
import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax

PathLike = str | os.PathLike[str]
RUN_SETTINGS = "run.json"  # the file that marks a folder as a run's


def cache_folder() -> Path:
    """Where compiled code is kept, unless the user has chosen another place."""
    chosen = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if chosen and "://" not in chosen:
        return Path(chosen)
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache"), "jaxcbm")


def write_atomically(path: PathLike, content: bytes | memoryview) -> None:
    """Replaces whatever is at `path`, a link too. A file's permissions carry over."""
    path = Path(path)
    temporary = path.with_name(f".{path.name}.part")
    try:
        replaced = path.lstat() if path.is_file() and not path.is_symlink() else None
        # Exclusive creation fails on a link, where plain opening would follow it.
        temporary.unlink(missing_ok=True)
        mode = 0o666 if replaced is None else 0o600
        with open(temporary, "xb", opener=lambda name, flags: os.open(name, flags, mode)) as file:
            if replaced is not None:
                _copy_permissions(replaced, file.fileno())
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _copy_permissions(replaced: os.stat_result, descriptor: int) -> None:
    if os.name != "posix":
        return
    # The group comes first, since it decides whom the group's permissions let in. Only root may
    # change the owner, and some file systems know neither owners nor modes.
    for owner, group in ((-1, replaced.st_gid), (replaced.st_uid, -1)):
        with contextlib.suppress(OSError):
            os.fchown(descriptor, owner, group)
    with contextlib.suppress(OSError):
        os.fchmod(descriptor, stat.S_IMODE(replaced.st_mode) & 0o777)


def write_export(path: PathLike, content: bytes) -> None:
    """As `write_atomically`, but a pipe or device that the user names, such as /dev/stdout, is
    written to."""
    path = Path(path)
    if path.exists() and not path.is_file() and not _in_a_run(path):
        path.write_bytes(content)
    else:
        write_atomically(path, content)


def export_with(save: Callable[[Path], object], path: PathLike) -> None:
    """For a library that opens its own file: it saves to a private folder first."""
    path = Path(path)
    with tempfile.TemporaryDirectory() as folder:
        save(Path(folder, path.name))
        # The library may add a suffix to the name, or write several files.
        for saved in sorted(Path(folder).rglob("*")):
            target = path.parent / saved.relative_to(folder)
            if saved.is_dir():
                make_folder(target)
            else:
                write_export(target, saved.read_bytes())


def make_folder(folder: Path) -> None:
    """Makes it if it is missing. Inside a run's folder, it must not be a link."""
    if _in_a_run(folder):
        require_no_link(folder)
    folder.mkdir(parents=True, exist_ok=True)


def require_no_link(folder: Path) -> None:
    if folder.is_symlink():
        raise FileExistsError(
            f"{folder} is a link to {os.readlink(folder)}, and nothing in a run's folder is "
            "written through a link. Remove it, or put a copy of the folder in its place"
        )


def _in_a_run(path: Path) -> bool:
    """Directly, or in one of its folders of frames."""
    return any(os.path.lexists(folder / RUN_SETTINGS) for folder in path.absolute().parents[:2])
