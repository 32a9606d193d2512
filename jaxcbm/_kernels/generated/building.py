"""Builds C++ with the system's compiler, and keeps what is built on disk."""

import ctypes
import functools
import hashlib
import os
import shlex
import shutil
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import jax

from ..._core.files import cache_folder

COMPILERS = ("c++", "g++", "clang++")
# Nothing here lets the compiler reorder arithmetic, or assume that there is no NaN.
FLAGS = (
    *("-x", "c++", "-std=c++17", "-O2", "-ftree-vectorize", "-fpeel-loops"),
    *("-fwrapv", "-fno-strict-aliasing"),
    *("-fno-math-errno", "-fno-trapping-math", "-fno-exceptions", "-w", "-Wno-psabi", "-fPIC"),
)
# Compilers differ in how they are asked for the instructions of this very processor.
NATIVE = (("-march=native",), ("-mcpu=native",), ())


class Unavailable(RuntimeError):
    """Kernels cannot be built on this machine. The message says why."""


class Compiler(NamedTuple):
    command: tuple[str, ...]  # with its flags
    # Its predefined macros, which name its version, the C library's and the processor's features.
    # Nodes of a cluster may share a home folder but not a processor, so the cache is keyed by them.
    identity: str


def compiler() -> Compiler:
    return _compiler(os.environ.get("CXX", ""), os.environ.get("PATH"))


@functools.cache
def _compiler(asked: str, path: str | None) -> Compiler:
    candidates = [shlex.split(asked)] if asked.strip() else [[name] for name in COMPILERS]
    for name, *options in candidates:
        program = shutil.which(name, path=path)
        if program is None:
            continue
        for native in NATIVE:
            command = (program, *options, *FLAGS, *native)
            found = _run([*command, "-dM", "-E", "-"], "#include <limits.h>\n")
            if found.returncode == 0:
                return Compiler(command, "\n".join(sorted(found.stdout.splitlines())))
        raise Unavailable(f"the C++ compiler {program} does not work ({_complaint(found)})")
    if asked.strip():
        raise Unavailable(f"CXX names {asked!r}, and there is no such compiler")
    raise Unavailable("there is no C++ compiler. Install g++ or clang++, or name one in CXX")


def library(source: str) -> ctypes.CDLL:
    """The source as a loaded library. It may include XLA's headers."""
    command, identity = compiler()

    def build(target: Path) -> None:
        headers = ("-I", jax.ffi.include_dir())
        built = _run([*command, *headers, "-shared", "-", "-o", str(target), "-lm"], source)
        if built.returncode:
            raise Unavailable(f"the C++ compiler {command[0]} failed ({_complaint(built)})")

    path = cached((source, identity, *command[1:]), ".so", build)
    try:
        return ctypes.CDLL(str(path))
    except OSError as error:  # such as on a file system that forbids running code
        raise Unavailable(f"a built kernel cannot be loaded ({error})") from error


def cached(ingredients: tuple[str, ...], suffix: str, build: Callable[[Path], None]) -> Path:
    """The file that `build` makes from these ingredients.

    Processes that start together may all build it. Each does so in a folder of its own and then
    renames the file, so none ever sees half of one, and none waits for a lock that another holds.
    A checksum in the name shows up a file that a full disk or a crash has cut short.
    """
    folder = _folder(cache_folder() / "kernels") / digest("\0".join(ingredients).encode())
    for path in sorted(folder.glob(f"*{suffix}")):
        if digest(path.read_bytes()) == path.stem:
            return path
    try:
        folder.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder) as private:
            target = Path(private, f"kernel{suffix}")
            build(target)
            return target.replace(folder / f"{digest(target.read_bytes())}{suffix}")
    except OSError as error:
        raise Unavailable(f"a kernel cannot be stored in {folder.parent} ({error})") from error


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:32]


def _folder(wanted: Path) -> Path:
    """Code in it is run as it is, so only the user may write there."""
    try:
        wanted.mkdir(mode=0o700, parents=True, exist_ok=True)
    except OSError:
        return Path(_temporary_folder().name)
    return wanted if os.access(wanted, os.W_OK) else Path(_temporary_folder().name)


@functools.cache
def _temporary_folder() -> tempfile.TemporaryDirectory[str]:
    """For a process without a home that it may write to. It goes when the process ends."""
    return tempfile.TemporaryDirectory(prefix="jaxcbm-kernels-")


def _run(command: list[str], source: str) -> subprocess.CompletedProcess[str]:
    try:
        return subprocess.run(
            command, input=source, capture_output=True, text=True, errors="replace", check=False
        )
    except OSError as error:
        raise Unavailable(f"the C++ compiler {command[0]} cannot be started ({error})") from error


def _complaint(process: subprocess.CompletedProcess[str]) -> str:
    lines = process.stderr.strip().splitlines() or [f"exit status {process.returncode}"]
    return next((line for line in lines if "error" in line), lines[0])
