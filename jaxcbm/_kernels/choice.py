"""The one place that asks which device a run is on, and chooses the kernels for it."""

import functools
import os
from typing import NamedTuple

import jax

from .._core.checks import warn_once
from .._core.devices.kernels import Kernels
from .generated import building, cuda, launch
from .generated.kernels import GeneratedKernels
from .generated.listing import ListingKernels
from .generated.walking import WalkingKernels
from .xla.kernels import XlaKernels

SWITCH = "JAXCBM_KERNELS"
ORIGINS = ("generated", "xla")
LAYOUTS = ("cpu", "gpu")
COMMAND_SWITCH = "JAXCBM_COMMAND_BUFFERS"


class Choice(NamedTuple):
    kernels: Kernels
    reason: str = ""  # why they are XLA's
    is_fault: bool = False  # whether generated ones were due, and cannot be had

    def __str__(self) -> str:
        return f"{self.kernels}, since {self.reason}" if self.reason else str(self.kernels)

    def announced(self) -> Kernels:
        """The kernels, with a warning the first time that a fault slows a run."""
        if self.is_fault:
            warn_once(f"XLA's slower kernels are used, since {self.reason}")
        return self.kernels

    def unless(self, obstacle: str | None) -> "Choice":
        """XLA's kernels for the same device, if something stands in the way of generated ones."""
        if obstacle is None or not isinstance(self.kernels, GeneratedKernels):
            return self
        return Choice(in_xla(self.kernels), obstacle, is_fault=True)


def in_xla(kernels: Kernels, plain: bool = False) -> XlaKernels:
    return XlaKernels(lockstep=kernels.lockstep, on_host=kernels.on_host, plain=plain)


def kernels_for(device: jax.Device) -> Choice:
    """Those that suit the device, unless the environment asks for others."""
    _refuse_command_buffers()
    origin, layout = _asked()
    on_host = device.platform == "cpu"
    lockstep = layout == "gpu" if layout else not on_host
    xla = XlaKernels(lockstep=lockstep, on_host=on_host)
    if origin == "xla":
        return Choice(xla, f"{SWITCH} asks for them")
    if origin is None and lockstep == on_host:
        return Choice(xla, f"{SWITCH} asks for the layout of another device")
    if on_host:
        kind = WalkingKernels if lockstep else ListingKernels
        return Choice(kind(lockstep=lockstep)).unless(_obstacle(None, *_environment()))
    capability = str(getattr(device, "compute_capability", ""))
    if not capability.replace(".", "").isdigit():
        return Choice(xla, f"kernels are only generated for NVIDIA's GPUs, not {device}", True)
    architecture = capability.replace(".", "")
    walking = WalkingKernels(lockstep=lockstep, on_host=False, architecture=architecture)
    return Choice(walking).unless(_obstacle(architecture, *_environment()))


def _asked() -> tuple[str | None, str | None]:
    """One of ORIGINS and one of LAYOUTS, as far as the environment names them."""
    given = os.environ.get(SWITCH, "")
    words = set(given.lower().replace(",", " ").split()) - {"auto"}
    origins, layouts = (words.intersection(kind) for kind in (ORIGINS, LAYOUTS))
    if len(origins) > 1 or len(layouts) > 1 or words - origins - layouts:
        raise ValueError(
            f"{SWITCH} must be auto, generated or xla, or cpu or gpu, or one of each such as "
            f"generated,gpu. Got {given!r}"
        )
    return next(iter(origins), None), next(iter(layouts), None)


def _environment() -> tuple[str | None, ...]:
    return os.environ.get("CXX"), os.environ.get("PATH")


@functools.cache
def _obstacle(architecture: str | None, *environment: str | None) -> str | None:
    """Why no kernel can be built here, if so. It is found out by building what all of them need."""
    try:
        building.compiler()
        launch.handler("cpu" if architecture is None else "CUDA")
        if architecture is not None:
            cuda.load('extern "C" __global__ void probe() {}', architecture, ["probe"])
    except building.Unavailable as reason:
        return str(reason)
    return None


def _refuse_command_buffers() -> None:
    asked = os.environ.get(COMMAND_SWITCH) or "0"
    if asked not in ("0", "1"):
        raise ValueError(f"{COMMAND_SWITCH} must be 0 or 1, got {asked!r}")
    if asked == "1":
        warn_once(
            f"--command-buffers and {COMMAND_SWITCH} have no effect: a run that left its loops to "
            "the GPU never ended. XLA still uses command buffers for the work between two branches"
        )
