"""Keeps compiled loops on disk by the structure of their arguments, for the command line.

JAX's own cache is keyed by the lowered program, so it spares compiling but not tracing, which takes
three times as long as loading. The structure does not hold the code of a user's own classes, so
only the command line, which has none, stores programs.
"""

import contextlib
import contextvars
import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import equinox
import jax
import jaxlib.version
import numpy as np
from jax.experimental import serialize_executable
from jax.experimental.compilation_cache import compilation_cache

FORMAT = 1


class Store:
    def __init__(self, directory: Path) -> None:
        self.directory, self.setting = directory, _setting()
        self.loaded: dict[Any, Any] = {}

    def call(self, function: Callable[..., Any], settings: dict[str, Any], *arguments: Any) -> Any:
        """As `jax.jit(function, **settings)(*arguments)`."""
        leaves, structure = jax.tree.flatten(arguments)
        key = (function.__qualname__, structure, tuple(map(jax.typeof, leaves)))
        if key not in self.loaded:
            name = repr((self.setting, key))
            path = self.directory / f"{hashlib.sha256(name.encode()).hexdigest()}.program"
            if " at 0x" in name:  # an address means nothing in the next process
                self.loaded[key] = jax.jit(function, **settings)
            else:
                stored = _load(path, arguments)
                self.loaded[key] = stored or _compile(function, settings, arguments, path)
        return self.loaded[key](*arguments)


in_use: contextvars.ContextVar[Store | None] = contextvars.ContextVar("store", default=None)


@contextlib.contextmanager
def stored_in(directory: Path | None) -> Iterator[None]:
    token = in_use.set(None if directory is None else Store(directory))
    try:
        yield
    finally:
        in_use.reset(token)


def _load(path: Path, arguments: Any) -> Any:
    """None if the file is missing or damaged."""
    try:
        content = path.read_bytes()
    except OSError:
        return None
    checksum, payload = content[:32], content[32:]
    if hashlib.sha256(payload).digest() != checksum:
        return None
    program, results = pickle.loads(payload)
    given, returned = jax.tree.structure((arguments, {})), jax.tree.structure(results)
    return serialize_executable.deserialize_and_load(
        program, given, returned, execution_devices=jax.local_devices()[:1]
    )


@contextlib.contextmanager
def _without_jax_cache() -> Iterator[None]:
    was_on = jax.config.jax_enable_compilation_cache  # type: ignore[attr-defined]
    try:
        jax.config.update("jax_enable_compilation_cache", False)
        compilation_cache.reset_cache()
        yield
    finally:
        jax.config.update("jax_enable_compilation_cache", was_on)
        compilation_cache.reset_cache()


def _compile(function: Any, settings: dict[str, Any], arguments: Any, path: Path) -> Any:
    # A program that came out of a cache is saved without its code, so this one must be new.
    lowered = jax.jit(lambda *given: function(*given), **settings).lower(*arguments)
    with _without_jax_cache():
        compiled = lowered.compile()
    if "custom_call" in lowered.as_text():  # lowering is what registers its target
        return compiled
    program, _, returned = serialize_executable.serialize(compiled)
    # A tree of modules survives pickling. Its structure does not.
    payload = pickle.dumps((program, returned.unflatten(range(returned.num_leaves))))
    with contextlib.suppress(OSError):  # a full or read-only cache only costs time
        path.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            partial = Path(folder, path.name)
            partial.write_bytes(hashlib.sha256(payload).digest() + payload)
            partial.replace(path)
    return compiled


def _setting() -> tuple[Any, ...]:
    """All else that a program depends on."""
    source = hashlib.sha256()
    for file in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(file.read_bytes())
    versions = [module.__version__ for module in (jax, jaxlib.version, equinox, np)]
    options = sorted((name, str(value)) for name, value in jax.config.values.items())
    flags = os.environ.get("XLA_FLAGS")
    return FORMAT, source.digest(), platform.python_version(), versions, options, flags, _cpu()


def _cpu() -> tuple[Any, ...]:
    """The nodes of a cluster share a cache, but not their instruction sets."""
    try:
        lines = Path("/proc/cpuinfo").read_text().splitlines()
    except OSError:
        return platform.node(), platform.processor(), os.cpu_count()
    features = sorted({line for line in lines if line.startswith(("flags", "Features"))})
    return features or platform.node(), len(os.sched_getaffinity(0))
