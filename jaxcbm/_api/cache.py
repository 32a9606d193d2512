"""Keeps compiled code on disk, for later processes."""

from pathlib import Path

import jax
from jax.experimental.compilation_cache import compilation_cache

from .._core.files import PathLike, cache_folder


def keep_compiled(directory: PathLike | None = None) -> Path:
    """Keeps compiled code on disk, so that a new notebook kernel or script need not compile again.

    It turns on JAX's compilation cache, for all that this process compiles from now on. Generated
    kernels, which are always kept, go there too. The cache can be deleted while nothing runs. Its
    code is run as it is, so let nobody else write to it.

    Args:
        directory: where to keep it. By default that is JAX's own setting if there is one, such as
            `JAX_COMPILATION_CACHE_DIR`, and else `~/.cache/jaxcbm`, which the commands use too.

    Returns:
        The directory.
    """
    current = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
    if directory is None:
        chosen = current or str(cache_folder())
    else:
        chosen = str(Path(directory).expanduser().absolute())
        Path(chosen).mkdir(parents=True, exist_ok=True)
    jax.config.update("jax_compilation_cache_dir", chosen)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    # JAX reads the directory once, when it first compiles, and that may have happened already.
    compilation_cache.reset_cache()
    if jax.config.jax_logging_level in (None, "NOTSET"):  # type: ignore[attr-defined]
        # On AVX-512 machines XLA logs a false "machine type doesn't match" for each cached program.
        # Going back to None restores Python's warnings, and leaves XLA's own log quiet.
        jax.config.update("jax_logging_level", "CRITICAL")
        jax.config.update("jax_logging_level", None)
    return Path(chosen)
