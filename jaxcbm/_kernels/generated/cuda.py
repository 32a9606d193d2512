"""Compiles a kernel with NVRTC, which the `cuda` extra brings, and has the driver load it."""

import ctypes
import functools
import importlib.util
from collections.abc import Sequence
from pathlib import Path

from .building import Unavailable, cached

# Within the `nvidia` package, for the `cuda` extra and for `cuda12`.
NVRTC_FILES = ("cu*/lib/libnvrtc.so.*", "cuda_nvrtc/lib/libnvrtc.so.*")
SYSTEM_NVRTC = ("libnvrtc.so.13", "libnvrtc.so.12")
DRIVER = "libcuda.so.1"


def compiled(source: str, architecture: str, kind: str = "CUBIN") -> bytes:
    """For an `architecture` such as "90". `kind` is "CUBIN" or "PTX".

    Runs load a CUBIN, since a driver refuses PTX from an NVRTC that is newer than itself.
    """
    nvrtc = _nvrtc()
    program = ctypes.c_void_p()

    def output(name: str) -> bytes:
        size = ctypes.c_size_t()
        getattr(nvrtc, f"nvrtcGet{name}Size")(program, ctypes.byref(size))
        buffer = ctypes.create_string_buffer(size.value)
        getattr(nvrtc, f"nvrtcGet{name}")(program, buffer)
        return buffer.raw

    nvrtc.nvrtcCreateProgram(ctypes.byref(program), source.encode(), b"kernel.cu", 0, None, None)
    try:
        options = [b"--std=c++17", f"--gpu-architecture=sm_{architecture}".encode()]
        listed = (ctypes.c_char_p * len(options))(*options)
        if nvrtc.nvrtcCompileProgram(program, len(options), listed):
            log = output("ProgramLog").decode(errors="replace").strip("\0\n")
            raise Unavailable(f"NVRTC failed ({log[:500]})")
        return output(kind)
    finally:
        nvrtc.nvrtcDestroyProgram(ctypes.byref(program))


def load(source: str, architecture: str, names: Sequence[str]) -> tuple[int, list[int]]:
    """The address of cuLaunchKernel, and a handle for it of each kernel of these names.

    The handles belong to no context, so they serve all GPUs of the process.
    """
    driver = _driver()
    version = [ctypes.c_int(), ctypes.c_int()]
    _nvrtc().nvrtcVersion(*map(ctypes.byref, version))

    def build(target: Path) -> None:
        target.write_bytes(compiled(source, architecture))

    path = cached((source, architecture, *(str(part.value) for part in version)), ".cubin", build)
    library = ctypes.c_void_p()
    no_options = (None, None, 0) * 2
    _check(driver.cuLibraryLoadData(ctypes.byref(library), path.read_bytes(), *no_options))
    handles = []
    for name in names:
        kernel = ctypes.c_void_p()
        _check(driver.cuLibraryGetKernel(ctypes.byref(kernel), library, name.encode()))
        handles.append(kernel.value or 0)
    return ctypes.cast(driver.cuLaunchKernel, ctypes.c_void_p).value or 0, handles


def _check(code: int) -> None:
    if code:
        raise Unavailable(f"NVIDIA's driver refuses a kernel, with the CUDA error {code}")


@functools.cache
def _driver() -> ctypes.CDLL:
    try:
        driver = ctypes.CDLL(DRIVER)
    except OSError as error:
        raise Unavailable(f"NVIDIA's driver cannot be loaded ({error})") from error
    _check(driver.cuInit(0))
    return driver


@functools.cache
def _nvrtc() -> ctypes.CDLL:
    package = importlib.util.find_spec("nvidia")
    roots = [Path(root) for root in (package and package.submodule_search_locations) or ()]
    for path in (path for pattern in NVRTC_FILES for root in roots for path in root.glob(pattern)):
        # NVRTC looks for this library by name, and finds it only if it is loaded already.
        for builtins in path.parent.glob("libnvrtc-builtins.so.*"):
            ctypes.CDLL(str(builtins))
        return ctypes.CDLL(str(path))
    for name in SYSTEM_NVRTC:
        try:
            return ctypes.CDLL(name)
        except OSError:
            continue
    raise Unavailable("NVRTC is missing. Install jaxcbm's `cuda` or `cuda12` extra")
